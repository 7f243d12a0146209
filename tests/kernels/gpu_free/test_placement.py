"""On fake CUDA tensors, which hold no values: a run mixes no devices and never waits."""

import io
import pickle

import numpy as np
import plain
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsub as ts
from torchsub._methods.base import Run
from torchsub._objectives.base import oracle_of
from torchsub._oracle.statistics import importance_of
from torchsub.kernels import formulas
from torchsub.kernels.backend import Backend
from torchsub.kernels.sources import Dense, Rows

pytestmark = pytest.mark.triton
cuda = pytest.importorskip("torchsub.kernels.cuda", reason="Triton is not installed")
GPU = torch.device("cuda", 1)  # not the current device, so that a bare "cuda" would be caught


class Traffic(TorchDispatchMode):
    """Catch what fake tensors let through: copies that block, and host tensors in device work."""

    def __init__(self):
        super().__init__()
        self.is_stepping = False

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        out = function(*arguments, **(options or {}))
        tensors = [t for t in tree_leaves((arguments, options, out)) if isinstance(t, torch.Tensor)]
        devices = {t.device for t in tensors}
        is_upload = function is torch.ops.aten._to_copy.default and out.device == GPU
        if self.is_stepping and not (is_upload and options.get("non_blocking")):
            assert len(devices) <= 1, f"{function} mixes {devices}"
            assert function is not torch.ops.aten.lift_fresh.default or GPU not in devices
        return out


def moved(objective):
    """Copy an objective with all its tensors replaced by fake ones on the GPU."""
    held = []

    class Writer(pickle.Pickler):
        def persistent_id(self, value):
            if isinstance(value, torch.Tensor):
                held.append(
                    torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device=GPU)
                )
            elif isinstance(value, torch.device | Backend):
                held.append(GPU if isinstance(value, torch.device) else Backend("triton"))
            else:
                return None
            return len(held) - 1

    Writer(buffer := io.BytesIO()).dump(objective)
    reader = pickle.Unpickler(io.BytesIO(buffer.getvalue()))
    reader.persistent_load = held.__getitem__
    return reader.load()


@pytest.mark.parametrize("kind", [kind for kind in plain.KINDS if kind != "own"])
@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("partition", [False, True])
def test_steps_stay_on_the_device(monkeypatch, kind, storage, partition):
    monkeypatch.setenv("TORCHSUB_BACKEND", "torch")
    objective, _ = plain.instance(kind, np.random.default_rng(0), 40, 12, storage, weighted=True)
    importance_of(oracle_of(objective))  # preprocessing comes before the first step, and does wait
    ts.maximize(objective, 1, method=ts.Greedy("full"))  # so does a first look for huge entries
    constraint = ts.Partition(np.arange(12) % 3, 1) if partition else None
    traffic, launches = Traffic(), []

    def launch(function, programs, device, *arguments, **constants):
        assert {device} == {a.device for a in arguments if isinstance(a, torch.Tensor)} == {GPU}
        launches.append(function)

    def start(self, *arguments, init=Run.__init__, **options):
        init(self, *arguments, **options)
        traffic.is_stepping = True

    monkeypatch.setattr(cuda.dense, "launch", launch)
    monkeypatch.setattr(cuda.sparse, "launch", launch)
    monkeypatch.setattr(Run, "__init__", start)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 0))
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda self: self)
    with FakeTensorMode(allow_non_fake_inputs=True), traffic:
        objective = moved(objective)
        for method in plain.METHODS:
            if getattr(method, "search", "auto") not in ("auto", "lazy"):
                traffic.is_stepping, before = False, len(launches)
                result = ts.maximize(objective, 4, method=method, constraint=constraint, seed=0)
                assert result.indices.device == GPU
                assert len(launches) >= before + len(result.indices) >= before + 3


class Waits(TorchFunctionMode):
    NAMES = (
        "nonzero",
        "item",
        "tolist",
        "cpu",
        "numpy",
        "unique",
        "__bool__",
        "__int__",
        "__float__",
        "__index__",
    )
    count = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        name = function.__name__
        masked = name.endswith("etitem__") and any(
            getattr(i, "dtype", None) == torch.bool for i in tree_leaves(arguments[1])
        )
        self.count += name in self.NAMES or masked
        return function(*arguments, **(options or {}))


def test_lazy_search_waits_once_a_block_at_most(monkeypatch):
    monkeypatch.setenv("TORCHSUB_BACKEND", "torch")  # the same calls around the kernels as on CUDA
    objective = ts.FacilityLocation(np.random.default_rng(1).random((50, 300)))
    ts.maximize(objective, 1, method=ts.Greedy("lazy"))  # the first looks for huge entries
    blocks, score = [], Run.score
    monkeypatch.setattr(Run, "score", lambda *arguments: blocks.append(1) or score(*arguments))
    with Waits() as waits:
        ts.maximize(objective, 10, method=ts.Greedy("lazy"), seed=0)
    assert 10 < waits.count <= len(blocks)


def test_kernels_start_on_the_data_device(monkeypatch):
    events = []

    class Guard:
        def __init__(self, device):
            self.device = device

        def __enter__(self):
            events.append(self.device)

        def __exit__(self, *_):
            events.append("left")

    monkeypatch.setattr(torch.cuda, "device", Guard)
    cuda.launch.launch({(7,): lambda **_: events.append("ran")}, 7, GPU)
    assert events == [GPU, "ran", "left"]


@pytest.mark.parametrize("shape", [(652_435, 100), (50_000, 50_000)])
def test_the_papers_shapes_fill_a_gpu(monkeypatch, shape):
    grids = []
    monkeypatch.setattr(
        cuda.dense, "launch", lambda _, programs, *__, **___: grids.append(programs)
    )
    source = Dense(torch.empty(shape, device="meta"))
    cuda.gains(source, formulas.excess, Rows(shape[0]), None, None)
    assert grids[0] >= 8 * 132  # blocks for each core of an H100
