"""Fixtures for all tests: seeding, the backends to run on, and real data files."""

import os
from pathlib import Path

# Idle OpenMP threads spin, and would take the cores that other test processes need.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import pytest
import torch
from hypothesis import HealthCheck, settings
from patching import tune

from torchsub._methods.tuning import DISPATCH, RACE, SEARCH
from torchsub.kernels import loading

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
BACKENDS = [
    "numba",
    "torch",
    pytest.param("cuda", marks=[pytest.mark.cuda, NO_GPU]),
    pytest.param("mock", marks=pytest.mark.mock_gpu),
    pytest.param("ptx", marks=pytest.mark.ptx),
]

# Executing PTX is slow, so the tests on that backend are only those whose ids start like this.
# TORCHSUB_PTX=all runs the others too, some of which take minutes.
ON_PTX = (
    "tests/kernels/",
    "tests/operators/",
    "tests/entries/test_metrics.py::test_every_entry",
    "tests/entries/test_unreachable.py",
    "tests/objectives/test_groups.py::test_exact_greedy",
    "tests/objectives/test_objectives.py",
    "tests/runs/test_properties.py",
)

settings.register_profile(
    "quick",
    max_examples=int(os.environ.get("TORCHSUB_EXAMPLES", 20)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    if os.environ.get("TORCHSUB_PTX") != "all":
        items[:] = [
            i for i in items if not i.get_closest_marker("ptx") or i.nodeid.startswith(ON_PTX)
        ]


@pytest.fixture(autouse=True)
def _seeded():
    """Seed torch's generator, from which a call without `seed=` draws its seed."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _on_the_cpu_by_default(request, monkeypatch):
    """Hide a real GPU from tests that are not marked `cuda`."""
    monkeypatch.delenv("TORCHSUB_BACKEND", raising=False)
    if not request.node.get_closest_marker("cuda"):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


@pytest.fixture(params=BACKENDS)
def backend(request, _on_the_cpu_by_default, monkeypatch):
    """Make new objectives use one backend, and return its device."""
    if request.param == "cuda":
        return torch.device("cuda", torch.cuda.current_device())
    if request.param in ("mock", "ptx"):
        return request.getfixturevalue(f"{request.param}_gpu")
    monkeypatch.setenv("TORCHSUB_BACKEND", request.param)
    return torch.device("cpu")


@pytest.fixture
def mock_gpu(_simulated_gpu, monkeypatch):
    """Run the test on a simulated GPU whose kernels' values come from plain torch."""
    import mock_kernels

    mock_kernels.install(monkeypatch)
    return _simulated_gpu


@pytest.fixture
def ptx_gpu(_simulated_gpu, monkeypatch):
    """Run the test on a simulated GPU that executes the compiled kernels, as `ptx/` describes."""
    from ptx import device

    device.install(monkeypatch)
    return _simulated_gpu


@pytest.fixture
def _simulated_gpu(_on_the_cpu_by_default, monkeypatch):
    """Return a device of `mock_device.py`."""
    pytest.importorskip("triton", reason="Triton is not installed")
    import mock_device

    loading.load.cache_clear()  # a loaded backend keeps the functions that it was loaded with
    with mock_device.two_gpus(monkeypatch) as device:
        yield device
    loading.load.cache_clear()


@pytest.fixture
def no_shortcuts(monkeypatch):
    """Make small problems use the algorithms of large ones, such as lazy search and the race."""
    tune(monkeypatch, DISPATCH, tiny_pass_time=0)
    tune(
        monkeypatch,
        RACE,
        screen_rows=2,
        screen_rows_per_pick=0,
        free_screen_time=0,
        max_screen_time=0,
    )
    tune(monkeypatch, SEARCH, lazy_min_block=1)


@pytest.fixture
def data_file():
    """Return a function that finds a real data file, or skips the test if it is absent.

    It looks in $TORCHSUB_DATA, or else in shared/data beside the checkout.
    """
    folder = Path(os.environ.get("TORCHSUB_DATA", Path(__file__).parents[2] / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{folder / name} is absent")
        return folder / name

    return find


@pytest.fixture
def small_blocks(monkeypatch, tmp_path):
    """Make `open_vectors` use many blocks and a scratch file. Return the folder of that file."""
    from patching import tune

    from torchsub.datasets._vectors.tuning import READING

    tune(monkeypatch, READING, block_bytes=1000, max_memory_bytes=2000, check_bytes=300)
    (folder := tmp_path / "_scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder
