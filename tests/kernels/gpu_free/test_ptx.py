"""The executor of `tests/ptx/` finds faults that are planted, and whole calls are right on it."""

import re
from pathlib import Path

import gpu_work
import numpy as np
import plain
import pytest
import scipy.sparse
import torch

import torchsub as ts
from torchsub.kernels import formulas, links
from torchsub.kernels.matrices import Dense
from torchsub.kernels.sources import Rows

pytestmark = pytest.mark.ptx
triton = pytest.importorskip("triton", reason="Triton is not installed")

import triton.language as tl  # noqa: E402
from ptx import arithmetic, device, instructions  # noqa: E402
from ptx.instructions import PtxFault  # noqa: E402

from torchsub.kernels import cuda  # noqa: E402
from torchsub.kernels.cuda import launch  # noqa: E402


def test_whole_calls_reach_every_kernel(ptx_gpu, no_shortcuts):
    x = plain.blobs(90, 20)
    matrix = np.random.default_rng(0).random((70, 60), "f4") ** 8
    sparse = scipy.sparse.csr_array(matrix * (matrix > 0.1))
    runs = [
        (lambda **o: ts.FacilityLocation.from_embeddings(x, **o), ts.Greedy()),
        (lambda **o: ts.FacilityLocation(matrix, **o), ts.Greedy()),
        (lambda **o: ts.FacilityLocation(sparse, **o), ts.MiniBatch(0.5)),
        (
            lambda **o: ts.FacilityLocation(sparse, **o) + ts.ConcaveSum(matrix, **o),
            ts.Greedy("lazy"),
        ),
        (lambda **o: ts.LogDeterminant.from_embeddings(x, **o), None),
    ]
    device.launched.clear()
    for build, method in runs:
        on_gpu, on_cpu = (
            ts.maximize(build(device=d), 6, method=method, seed=0) for d in (ptx_gpu, "cpu")
        )
        assert on_gpu.indices.tolist() == on_cpu.indices.tolist()
        assert on_gpu.value == pytest.approx(on_cpu.value, rel=1e-9)
    for call in (
        lambda x: ts.select(x, 6),
        lambda x: ts.select(x, 6, objective="log_determinant"),
        lambda x: ts.assign(x, [3, 1, 4]).weights,
        lambda x: ts.farthest_first(x[None], 6),
    ):
        assert call(torch.tensor(x, device=ptx_gpu)).tolist() == call(x).tolist()
    sources = "".join(path.read_text() for path in Path(cuda.__file__).parent.rglob("*.py"))
    assert set(device.launched) == set(re.findall(r"@kernel\ndef (\w+)", sources))


@pytest.mark.parametrize("name", gpu_work.tied_problems(8))
def test_greedy_among_many_ties(ptx_gpu, no_shortcuts, name):
    build = gpu_work.tied_problems(11)[name]
    wanted = ts.maximize(build(device="cpu"), 12, method=ts.Greedy()).indices
    assert gpu_work.per_pick(build, 12)[2] == wanted.tolist()


def test_cosine_without_float64_matrix_products(ptx_gpu, no_shortcuts, monkeypatch):
    monkeypatch.setattr(cuda.tiles, "_TRITON_VERSION", (3, 3))
    on_gpu, on_cpu = (
        ts.maximize(ts.FacilityLocation.from_embeddings(plain.blobs(90, 20), device=d), 9).indices
        for d in (ptx_gpu, "cpu")
    )
    assert on_gpu.tolist() == on_cpu.tolist()


def test_select_multiplies_little_in_float64(ptx_gpu):
    x, picks = gpu_work.tokens(1, 576, 256), []
    assert (
        gpu_work.float64_share(lambda: picks.extend(ts.select(x.to(ptx_gpu), 32).tolist())) < 0.02
    )
    assert picks == ts.select(x, 32).tolist()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("similarity", ["cosine", "dot"])
def test_the_error_bound_of_select_holds(ptx_gpu, similarity, dtype):
    """Positive coordinates make the tensor cores' truncations add up."""
    from torchsub.kernels.batches import Problems, tables
    from torchsub.kernels.cuda.batches.fixed_point import fixed_point

    x = ((1 + torch.rand(1, 40, 1000)) * 10 ** (4 * torch.rand(1, 40, 1) - 2)).to(dtype)
    problems = Problems(1, x, None, None, None, torch.rand(1, 40), None, None, 1, 1e-13, similarity)
    found = fixed_point(problems._replace(x=x.to(ptx_gpu), weights=problems.weights.to(ptx_gpu)))
    errors = (found.matrix.cpu() - tables(problems).matrix / found.units.cpu()).abs()
    assert 0.005 < (errors / found.margins.cpu()[..., None]).max() < 0.5


# Faults that are planted in the PTX.


def column_sums(gpu):
    matrix = torch.arange(40.0 * 9).view(40, 9)
    found = cuda.gains(Dense(matrix.to(gpu)), formulas.identity, Rows(40), None, None)
    assert found.tolist() == matrix.sum(0).tolist()


def replacing(pattern, replacement):
    """Return an edit of the PTX that replaces every match. There must be some."""

    def edit(ptx):
        edited, count = re.subn(pattern, replacement, ptx)
        assert count, pattern
        return edited

    return edit


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (replacing(r"bar\.sync\s+0;", ""), "race in shared memory"),
        (
            replacing(r"(st\.global\S* \[ %rd\d+ \+) 0", r"\1 8"),
            "outside all the tensors.*st.global",
        ),
        (replacing(r"(st\.global\S* \[ %rd\d+ \+) 0", r"\1 2"), "misaligned"),
        (replacing(r"(ld\.shared\S*\s.*\[%r\d+)\]", r"\1+65536]"), "outside the shared memory"),
        (replacing(r"add\.s64", "addc.s64"), "The opcode addc.s64 is unknown"),
        (replacing(r"add\.f64", "add.rz.f64"), "The opcode add.rz.f64 is unknown"),
        (replacing(r"%tid\.x", "%tid.y"), "The operand %tid.y is unknown"),
    ],
)
def test_a_planted_fault_is_found(ptx_gpu, monkeypatch, edit, message):
    column_sums(ptx_gpu)
    device.install(monkeypatch, edit=edit)
    with pytest.raises(PtxFault, match=message):
        column_sums(ptx_gpu)


def rounded_cosine(x, a, b):
    return op.where(x > -0.9999999999999964, 1 + x, 0 * x)  # noqa: F821


def test_a_rounded_literal_gives_a_wrong_answer(ptx_gpu, monkeypatch):
    """This cosine link is right in torch. But Triton rounds its literal to float32, which is −1."""

    def weights():
        objective = ts.FacilityLocation.from_embeddings(np.eye(6)[[0, 0, 1, 2, 3, 4, 5]])
        return ts.maximize(objective, 1).weights.tolist()

    assert weights() == [2]
    faulty = formulas.with_globals(rounded_cosine, op=torch, __name__=links.__name__)
    monkeypatch.setattr(links, "cosine", faulty)
    assert weights()[0] > 2  # Rows that are orthogonal to the pick now count as similar to it.


# Small kernels that show how the executor behaves.


@triton.jit
def store_program_number(out_ptr):
    tl.store(out_ptr, tl.program_id(0) + 1)


@triton.jit
def draw_tickets(counter_ptr, tickets_ptr):
    threads = tl.program_id(0) * 128 + tl.arange(0, 128)
    tl.store(tickets_ptr + threads, tl.atomic_add(counter_ptr + 0 * threads, 1, sem="relaxed"))


@triton.jit
def multiply(x_ptr, y_ptr, out_ptr):
    square = tl.arange(0, 32)[:, None] * 32 + tl.arange(0, 32)[None, :]
    tl.store(out_ptr + square, tl.dot(tl.load(x_ptr + square), tl.load(y_ptr + square)))


def test_a_race_between_programs_is_found(ptx_gpu):
    launch.start(store_program_number, 1, torch.zeros(1, dtype=torch.int32))
    with pytest.raises(PtxFault, match="race in global memory"):
        launch.start(store_program_number, 2, torch.zeros(1, dtype=torch.int32))


def test_the_seed_decides_the_order_of_programs_and_of_warps(ptx_gpu, monkeypatch):
    def order(seed):
        device.install(monkeypatch, seed)
        counter, tickets = torch.zeros(1, dtype=torch.int32), torch.zeros(512, dtype=torch.int32)
        launch.start(draw_tickets, 4, counter, tickets)
        assert sorted(tickets.tolist()) == list(range(512))
        return tuple(tickets.view(16, 32)[:, 0].argsort().tolist())

    orders = [order(seed) for seed in range(6)]
    assert order(0) == orders[0]
    assert len({each[0] // 4 for each in orders}) > 1 and len({each[0] % 4 for each in orders}) > 1


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.int8])
def test_matrix_products_of_small_integers_are_exact(ptx_gpu, dtype):
    x, y = torch.randint(-9, 10, (2, 32, 32))
    out = torch.empty(32, 32, dtype=torch.int32 if dtype == torch.int8 else torch.float32)
    launch.start(multiply, 1, x.to(dtype), y.to(dtype), out)
    assert out.tolist() == (x @ y).tolist()


def test_tensor_cores_truncate(ptx_gpu):
    """The last bit of 1 is 2⁻²³. Terms keep one more bit, and their sum is cut off."""
    x, y, out = torch.zeros(32, 32).half(), torch.zeros(32, 32).half(), torch.empty(32, 32)
    y[0], y[1:] = 1, 2.0**-12
    x[:, 0], x[0, 1:4], x[1, 1:8], x[2, 1:3] = 1, 2.0**-12, 2.0**-13, 2.0**-12
    launch.start(multiply, 1, x, y, out)
    # Rounding the exact sums to nearest would give 2, 2 and 1.
    assert ((out[:3, 0] - 1) * 2**23).tolist() == [1, 0, 1]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_as_by_torch(dtype):
    import numba

    kind = instructions.BFLOAT if dtype == torch.bfloat16 else instructions.FLOAT
    rounded = numba.njit(lambda x: arithmetic.real(arithmetic.bits_of(x, kind, 16), kind, 16))
    values = torch.randn(2000) * 10 ** (16 * torch.rand(2000) - 9)
    values = torch.cat(
        [values, torch.tensor([0, torch.inf, 65520, 2049, 2051, 257, 259, 2.0**-25])]
    )
    assert list(map(rounded, values.tolist())) == values.to(dtype).tolist()
