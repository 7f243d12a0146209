"""On the mock GPU: the waits and launches of a step, and the fallback when Triton fails."""

import json
import re
import runpy
import sys
from pathlib import Path

import gpu_work
import numpy as np
import plain
import pytest
import scipy.sparse
import torch
from mock_device import counts
from patching import tune

import torchsub as ts
from torchsub._input.tuning import MEMORY
from torchsub._methods.base import Run
from torchsub._methods.dispatch import Algorithm, choose_algorithm
from torchsub._methods.problem import make_problem
from torchsub._objectives.base import oracle_of
from torchsub.kernels import choice, formulas, loading
from torchsub.kernels.batches import Problems
from torchsub.kernels.matrices import Dense
from torchsub.kernels.sources import Rows

pytestmark = pytest.mark.mock_gpu
cuda = pytest.importorskip("torchsub.kernels.cuda", reason="Triton is not installed")
X = plain.blobs(400, 20)
MATRIX = np.random.default_rng(0).random((500, 400), "f4") ** 8
SPARSE = scipy.sparse.csr_array(MATRIX * (MATRIX > 0.3))
EXACT = {
    "dense": lambda **o: ts.FacilityLocation(MATRIX, **o),
    "half": lambda **o: ts.FacilityLocation(MATRIX, cap=0.95, dtype="float16", **o),
    "distances": lambda **o: ts.FacilityLocation.from_distances(MATRIX.astype(float), **o),
    "coverage": lambda **o: ts.Coverage(MATRIX > 0.95, **o),
    "sparse": lambda **o: ts.FacilityLocation(SPARSE, **o),
    "sparse sums": lambda **o: ts.ConcaveSum(SPARSE, **o),
    "sums": lambda **o: ts.ConcaveSum(MATRIX, **o),
    "2d points": lambda **o: ts.FacilityLocation.from_points(X[:, :2], **o),
    "vectors": lambda **o: ts.FacilityLocation.from_points(X, **o),
    "cosine": lambda **o: ts.FacilityLocation.from_embeddings(X, **o),
}


def per_step(build, short, long, **options):
    """Return the waits and the launches for each step beyond `short`, and the long run's result."""
    totals = []
    for k in (short, long):
        objective = build()
        counts.clear()
        result = ts.maximize(objective, k, seed=0, **options)
        totals.append(np.array([counts["waits"], counts["launches"]]))
    return *(totals[1] - totals[0]) / (long - short), result


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("constraint", [None, ts.Partition(np.arange(400) % 7, 20)])
def test_greedy_waits_at_most_once_in_16_steps(mock_gpu, name, constraint):
    waits, launches, result = per_step(EXACT[name], 20, 116, constraint=constraint)
    assert waits <= 1 / 16 and launches <= (20 if name == "sums" else 13)
    on_host = ts.maximize(EXACT[name](device="cpu"), 116, constraint=constraint)
    assert result.backend == "triton" and result.indices.tolist() == on_host.indices.tolist()


@pytest.mark.parametrize(
    "method", [ts.MiniBatch(0.3), ts.Greedy("full"), ts.Greedy(ts.Stochastic())]
)
@pytest.mark.parametrize("name", ["dense", "sparse", "2d points"])
def test_minibatch_full_and_stochastic_never_wait(mock_gpu, name, method):
    waits, _, result = per_step(EXACT[name], 3, 9, method=method)
    on_host = ts.maximize(EXACT[name](device="cpu"), 9, method=method, seed=0)
    assert waits == 0 and result.indices.tolist() == on_host.indices.tolist()


@pytest.mark.parametrize(
    ("size", "candidates", "short", "long"), [(60_000, 100, 8, 40), (2500, None, 60, 240)]
)
def test_adaptive_waits_once_a_step_at_most(mock_gpu, size, candidates, short, long):
    x = plain.blobs(size, 20)

    def build():
        return ts.FacilityLocation.from_points(x, x[:candidates])

    waits, launches, result = per_step(build, short, long, method=ts.Adaptive())
    assert waits <= 1 and launches <= 24
    exact = ts.maximize(
        ts.FacilityLocation.from_points(x, x[:candidates], device="cpu"), long, method=ts.Greedy()
    )
    assert result.cost < 1.02 * exact.cost


@pytest.mark.parametrize(
    "name", [name for name in gpu_work.tied_problems(20) if "Gauss" not in name]
)
def test_ties_do_not_multiply_the_launches(mock_gpu, name):
    """A narrow Gaussian is not among these. Its ties are compared row by row, in Python."""
    build = gpu_work.tied_problems(30)[name]
    launches, _, picks = gpu_work.per_pick(build, 200)
    assert launches <= 20
    assert picks == ts.maximize(build(device="cpu"), 200, method=ts.Greedy()).indices.tolist()


COSINES = {
    "contiguous": lambda **o: ts.FacilityLocation.from_embeddings(X, **o),
    "transposed": lambda **o: ts.FacilityLocation.from_embeddings(np.asfortranarray(X), **o),
    "with a zero": lambda **o: ts.FacilityLocation.from_embeddings(np.vstack([X, 0 * X[:1]]), **o),
    "correlation": lambda **o: ts.FacilityLocation.from_points(X, metric="correlation", **o),
}


@pytest.mark.parametrize("version", [(3, 3), (3, 6)])
@pytest.mark.parametrize("name", COSINES)
def test_cosine_keeps_its_fast_path(mock_gpu, monkeypatch, name, version):
    monkeypatch.setattr(cuda.tiles, "_TRITON_VERSION", version)
    waits, launches, result = per_step(COSINES[name], 20, 116)
    assert waits <= 1 / 16 and launches <= 13
    assert result.indices.tolist() == ts.maximize(COSINES[name](device="cpu"), 116).indices.tolist()


@pytest.mark.parametrize(
    ("capability", "k", "is_exact"),
    [((8, 9), 100, True), ((8, 9), 2000, False), ((8, 0), 2000, True), ((8, 0), 8000, False)],
)
def test_the_default_depends_on_k_and_on_the_float64_rate(
    mock_gpu, monkeypatch, capability, k, is_exact
):
    objective = ts.FacilityLocation.from_points(
        torch.zeros(1, 256).expand(60_000, -1) + torch.rand(60_000, 1)
    )
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    run = Run(make_problem(oracle_of(objective), k, None), 0)
    assert choose_algorithm(run, None).algorithm is (
        Algorithm.EXACT if is_exact else Algorithm.LARGE_K
    )


@pytest.mark.parametrize(("dtype", "vector_bytes"), [(torch.float16, 2), (torch.float32, 4)])
def test_select_needs_little_more_than_its_matrices(mock_gpu, dtype, vector_bytes):
    x = gpu_work.tokens(4, 200, 128).to(mock_gpu, dtype)
    needed = 4 * 200 * (4 * 200 + vector_bytes * 128)  # the matrices, and a copy of the vectors
    problems = Problems(4, x, *[None] * 6, 9, 1e-13, "cosine")
    assert (
        needed
        < gpu_work.working_bytes(lambda: ts.select(x, 9))
        <= 4 * cuda.batch_bytes(problems)[0]
        < 1.4 * needed
    )


def test_select_does_not_wait_while_a_graph_is_captured(mock_gpu, monkeypatch):
    """Too little memory seems free for one matrix, which would send it to the general code."""
    x = torch.randn(2, 700, 100).to(mock_gpu)
    tune(monkeypatch, MEMORY, assumed_free_bytes=0)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (0, 0))
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    counts.clear()
    ts.select(x, 3)
    assert counts["triton"] and not counts["waits"]


def test_the_device_never_reads_a_buffer_of_the_user_later(mock_gpu, monkeypatch):
    pinned, scores = [], torch.rand(9)
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: pinned.append(tensor) or tensor)
    ts.select(torch.randn(9, 3).to(mock_gpu), 2, scores=scores)
    assert len(pinned) == 1 and pinned[0].data_ptr() != scores.data_ptr()


# For each call, its Triton launches. It takes vectors, k and a number for each vector.
OPERATORS = {
    "facility location": (3, lambda x, k, v: ts.select(x, k, weights=v, scales=v, mask=v > 0.1)),
    "log-determinant": (1, lambda x, k, v: ts.select(x, k, objective="log_determinant", ridge=0)),
    "mmr": (1, lambda x, k, v: ts.select(x, k, objective="mmr", similarity="gaussian", scores=v)),
    "assign": (2, lambda x, k, v: ts.assign(x, list(range(k)), weights=v, mask=v > 0.1)),
    "farthest_first": (
        1,
        lambda x, k, v: ts.farthest_first(
            x, k, "cosine", initial=[1], mask=v > 0.1, min_distance=0.1
        ),
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_never_waits(mock_gpu, name):
    (launches, call), totals = OPERATORS[name], []
    x, numbers = torch.randn(3, 40, 8).half().to(mock_gpu), torch.rand(3, 40).to(mock_gpu)
    for k in (2, 2, 30):
        counts.clear()
        call(x, k, numbers)
        totals.append((counts["launches"], counts["triton"], counts["waits"]))
    assert totals[1] == totals[2] == (counts["launches"], launches, 0)


@pytest.fixture
def fail_kernels(mock_gpu, monkeypatch):
    """Return a function that makes kernels with matching names fail, as without a C compiler."""

    def fail(pattern, start=cuda.launch.start):
        def start_or_fail(function, *arguments, **constants):
            if re.match(pattern, function.__name__):
                raise RuntimeError("Failed to find C compiler")
            start(function, *arguments, **constants)

        monkeypatch.setattr(cuda.launch, "start", start_or_fail)

    caches = choice._fastest, loading.fall_back_to_torch, loading.load
    for cache in caches:
        cache.cache_clear()
    yield fail
    for cache in caches:
        cache.cache_clear()


@pytest.mark.parametrize("pattern", ["", "fold_tiles", "pick_if_proved|sum_packed_rows"])
def test_the_readme_works_where_triton_does_not(fail_kernels, pattern):
    fail_kernels(pattern)
    points = torch.rand(300, 2, generator=torch.Generator().manual_seed(0))
    with pytest.warns(RuntimeWarning, match="Failed to find C compiler"):
        on_gpu, on_cpu = (
            ts.refine(ts.maximize(ts.FacilityLocation.from_points(points, device=device), 6))
            for device in (None, "cpu")
        )
        gaps = [ts.certify(result, steps=5).gap for result in (on_gpu, on_cpu)]
    assert on_gpu.indices.is_cuda and on_gpu.indices.tolist() == on_cpu.indices.tolist()
    assert gaps[0] == pytest.approx(gaps[1]) and (on_gpu.backend == "torch") == (not pattern)


@pytest.mark.parametrize(
    ("backend_config", "bound_device", "data", "default", "exchange"),
    [
        ("cuda:nccl", None, None, "cuda:1", "cuda:1"),
        ("cuda:nccl", None, "cuda:0", "cuda:0", "cuda:0"),
        ("cuda:nccl", "cuda:0", None, "cuda:0", "cuda:0"),
        ("cpu:gloo,cuda:nccl", None, None, "cuda:1", "cpu"),
    ],
)
def test_each_rank_uses_its_own_gpu(
    mock_gpu, monkeypatch, backend_config, bound_device, data, default, exchange
):
    """Act as local rank 1 after a plain `init_process_group()`, with stubs for communication."""
    dist, seen = torch.distributed, set()
    world = type("World", (), {"bound_device_id": bound_device and torch.device(bound_device)})()
    for name, value in {
        "is_initialized": True,
        "get_rank": 0,
        "get_world_size": 1,
        "get_backend": "undefined",
        "get_backend_config": backend_config,
    }.items():
        monkeypatch.setattr(dist, name, lambda *_, value=value: value)
    monkeypatch.setattr(dist, "group", type("Groups", (), {"WORLD": world}))
    monkeypatch.setattr(dist, "all_reduce", lambda tensor, *_, **__: seen.add(str(tensor.device)))
    monkeypatch.setattr(dist, "all_gather_object", lambda *_, **__: None)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setenv("LOCAL_RANK", "1")
    result = ts.maximize(ts.Sharded(ts.Coverage(np.eye(3), device=data)), 2)
    assert str(result.indices.device) == default and seen == {exchange}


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
    cuda.launch.launch({(7,): lambda **_: events.append("ran")}, 7, torch.device("cuda", 1))
    assert events == [torch.device("cuda", 1), "ran", "left"]


@pytest.mark.parametrize("shape", [(652_435, 100), (50_000, 50_000)])
def test_the_papers_shapes_fill_a_gpu(monkeypatch, shape):
    grids = []
    monkeypatch.setattr(
        cuda.launch, "start", lambda _, programs, *__, **___: grids.append(programs)
    )
    source = Dense(torch.empty(shape, device="meta"))
    rows = Rows(shape[0], a=torch.empty(shape[0], device="meta", dtype=torch.float64))
    cuda.gains(source, formulas.excess, rows, None, None)
    cuda.float32_gains(source, rows)
    assert min(grids[0], grids[-1]) >= 7 * 132  # 7 programs for each of an H100's 132 cores


def test_the_benchmark_runs_and_agrees(mock_gpu, monkeypatch, tmp_path):
    bench = Path(__file__).parents[3] / "bench"
    monkeypatch.syspath_prepend(bench)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["cpu_vs_cuda", "--scale", "0.02"])
    monkeypatch.setattr(
        "_measure.fastest", lambda *works, rounds=0: [work() is None or 1 for work in works]
    )
    runpy.run_path(str(bench / "cpu_vs_cuda.py"), run_name="__main__")
    report = json.loads((tmp_path / "out" / "cpu_vs_cuda.json").read_text())
    assert all(row.get("same picks", True) for row in report["rows"] if row["method"] != "adaptive")
    assert all(row["off eager by"] < 1e-3 for row in report["kernels"])
