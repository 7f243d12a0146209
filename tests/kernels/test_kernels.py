"""Every kernel against the reference, and the reference against NumPy and SciPy in float64."""

import numpy as np
import pytest
import scipy.sparse
import torch
from patching import tune
from scipy.spatial.distance import cdist

from torchsub._input import matrices
from torchsub.kernels import formulas
from torchsub.kernels.backend import Backend
from torchsub.kernels.choice import choose
from torchsub.kernels.matrices import Dense
from torchsub.kernels.points import Points, Sites
from torchsub.kernels.sources import Rows

REFERENCE = Backend("torch")
PLAIN = {
    formulas.identity: lambda x, a, b: x,
    formulas.excess: lambda x, a, b: np.maximum(x - a, 0),
    formulas.between: lambda x, a, b: np.clip(x, a, b) - a,
    formulas.capped: lambda x, a, b: np.minimum(x, b),
    formulas.exceeds: lambda x, a, b: 1.0 * (x > a),
    formulas.scaled: lambda x, a, b: x * a,
    formulas.root_step: lambda x, a, b: (x > 0) * (np.sqrt(a + x) - b),
    formulas.log_step: lambda x, a, b: np.log1p(x * a),
    formulas.hazard: lambda x, a, b: -np.log1p(-x),
}


def dense(rng, shape, device, dtype=torch.float32, layout="rows", sign=1.0):
    size, width = shape
    padded = torch.tensor(
        rng.random((2 * size, 2 * width + 3)) * (3 if dtype == torch.uint8 else 0.9)
    )
    padded = padded.to(device, dtype)
    matrix = {
        "rows": padded[:size, :width].contiguous(),
        "columns": padded[:size, :width].T.contiguous().T,
        "padded": padded[::2, 1 : width + 1],
        "stepped": padded[::2, : 2 * width : 2],
    }[layout]
    return Dense(matrix, sign), sign * matrix.double().cpu().numpy()


def sparse(rng, shape, device, dtype=np.float32):
    matrix = (0.9 * rng.random(shape) * (rng.random(shape) < 0.6)).astype(dtype)
    matrix[::3] = 0
    return matrices.parse("m", scipy.sparse.csr_array(matrix)).data.to(device), matrix.astype(float)


def points(rng, shape, device, dimensions, metric, dtype=torch.float32, precise=False):
    x, y = (torch.tensor(100 + rng.random((size, dimensions))).to(dtype) for size in shape)
    if metric in ("hamming", "jaccard"):
        x, y = (x > 100.6).to(dtype), (y > 100.6).to(dtype)
    y[0] = x[0]
    truth = -cdist(x.double(), y.double(), metric.replace("manhattan", "cityblock"))
    return Points(x.to(device), Sites(y.to(device)), metric, precise=precise), truth


SOURCES = {
    **{f"{dtype}": (dense, {"dtype": dtype}) for dtype in matrices.KERNEL_DTYPES},
    **{layout: (dense, {"layout": layout}) for layout in ("columns", "padded", "stepped")},
    "negated": (dense, {"sign": -1.0}),
    "sparse32": (sparse, {}),
    "sparse64": (sparse, {"dtype": np.float64}),
    "points1d": (points, {"dimensions": 1, "metric": "sqeuclidean"}),
    "points2d": (points, {"dimensions": 2, "metric": "manhattan", "dtype": torch.float64}),
    "points3d": (points, {"dimensions": 3, "metric": "euclidean", "dtype": torch.float64}),
    "differences": (points, {"dimensions": 7, "metric": "sqeuclidean"}),
    "absolutes": (points, {"dimensions": 19, "metric": "manhattan"}),
    "products": (points, {"dimensions": 37, "metric": "euclidean"}),
    "products64": (points, {"dimensions": 18, "metric": "sqeuclidean", "dtype": torch.float64}),
    **{
        f"{metric}{dimensions}": (points, {"dimensions": dimensions, "metric": metric})
        for metric in ("chebyshev", "hamming", "jaccard")
        for dimensions in (3, 21)
    },
    "as_float64": (points, {"dimensions": 18, "metric": "sqeuclidean", "precise": True}),
}


def compare(rng, source, truth, formula, sampled):
    """Check `gains`, `fold` and `entries` against the reference, and that against `truth`.

    Bit 0 of `sampled` selects a subset of the rows, and bit 1 a subset of the candidates.
    """
    device, (size, width) = source.device, truth.shape
    ids = rng.permutation(size)[: size // 2 + 1] if sampled & 1 else np.arange(size)
    columns = rng.permutation(width)[: width // 2 + 1] if sampled & 2 else np.arange(width)
    x = truth[np.ix_(ids, columns)]
    a = np.median(x) * (0.5 + rng.random(len(ids)))
    b, weight, scale = a + rng.random(len(ids)), rng.random(len(ids)), rng.random(len(columns))
    mask = rng.random(len(columns)) < 0.8
    weight = weight if sampled else np.ones_like(weight)
    terms = PLAIN[formula](x, a[:, None], b[:, None])

    def put(array, wanted=True):
        return torch.tensor(array, device=device) if wanted else None

    rows = Rows(len(ids), put(ids, sampled & 1), put(weight, sampled), put(a), put(b))
    candidates = put(columns, sampled & 2)
    rounded = isinstance(source, Points) and source.dtype == torch.float32
    error = (1e-5 if rounded else 1e-12) * max(1, np.abs(x).max())
    results = []
    for kernels in (choose(device), REFERENCE):
        sums = kernels.gains(source, formula, rows, candidates, put(mask))[put(mask)]
        folds = [
            kernels.fold(
                source, formula, rows, candidates, put(np.abs(a)), largest=largest, scale=put(scale)
            )
            for largest in (True, False)
        ]
        results.append(
            [t.cpu().numpy() for t in (sums, *folds, kernels.entries(source, rows, candidates))]
        )
    plain = (
        (weight @ terms)[mask],
        np.maximum(np.abs(a), (terms * scale).max(1)),
        np.abs(a) + terms @ scale,
        x,
    )
    for ours, reference, expected, count in zip(*results, plain, (size, 1, width, 1)):
        np.testing.assert_allclose(ours, reference, rtol=0, atol=error * count)
        np.testing.assert_allclose(reference, expected, rtol=0, atol=error * count)


@pytest.mark.parametrize("name", SOURCES)
def test_every_source(backend, name):
    rng, (make, options) = np.random.default_rng(0), SOURCES[name]
    cases = [((67, 3), 2), ((5, 131), 3), ((1, 1), 0), ((70, 67), 1), ((33, 35), 0)]
    for shape, sampled in cases:
        compare(rng, *make(rng, shape, backend, **options), formulas.between, sampled)


@pytest.mark.parametrize("make", [dense, sparse])
@pytest.mark.parametrize("formula", PLAIN)
def test_every_formula(backend, make, formula):
    rng = np.random.default_rng(1)
    for sampled in (1, 2):
        source, truth = make(rng, (9, 21), backend)
        compare(rng, source, truth, formula, sampled)


@pytest.mark.parametrize("shape", [(3, 1100), (1100, 3)])
def test_long_sparse_rows_and_columns(backend, shape):
    rng = np.random.default_rng(2)
    for sampled in (0, 2):
        compare(rng, *sparse(rng, shape, backend), formulas.excess, sampled)


def test_every_formula_is_listed_here():
    defined = {f for f in vars(formulas).values() if formulas.is_compilable(f)}
    assert defined - {formulas.with_globals, formulas.is_compilable} == set(PLAIN)


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("name", ["padded", "columns", "sparse32", "points2d", "products"])
def test_threads_and_tiles(name, pool, monkeypatch):
    from torchsub.kernels.cpu import many_dimensions, threads

    tune(monkeypatch, threads.THREADS, min_thread_time=10)
    tune(monkeypatch, threads.THREADS, max_call_time=3000)
    tune(monkeypatch, many_dimensions.TILING, cache_bytes=8000)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if pool:
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    rng, (make, options) = np.random.default_rng(3), SOURCES[name]
    for sampled in range(4):
        compare(
            rng, *make(rng, (1301, 157), torch.device("cpu"), **options), formulas.between, sampled
        )


@pytest.mark.parametrize("size", [191, 192, 500, 700])
def test_a_distance_has_the_same_bits_in_every_tile(size):
    x = torch.randn(size, 40, generator=torch.Generator().manual_seed(0))
    kernels, source = choose(x.device), Points(x, Sites(x), "euclidean")
    mirrored, some = kernels.entries(source, Rows(size)), torch.arange(5, size, 7)
    assert torch.equal(mirrored, kernels.entries(source, Rows(size, torch.arange(size))))
    assert torch.equal(
        mirrored[some][:, some], kernels.entries(source, Rows(len(some), some), some)
    )
    assert not mirrored.diagonal().any()


def test_distant_clusters_keep_their_digits(backend):
    rng = np.random.default_rng(4)
    x = torch.tensor(rng.random((20, 24)) + 1e4 * (np.arange(20) % 2)[:, None], dtype=torch.float32)
    source = Points(x.to(backend), Sites(x.to(backend)), "sqeuclidean")
    found = -choose(backend).entries(source, Rows(20)).cpu()
    np.testing.assert_allclose(found, cdist(x.double(), x.double(), "sqeuclidean"), rtol=1e-5)


def test_sparse_sums_keep_small_gains_beside_huge_ones(backend):
    source = matrices.parse("m", scipy.sparse.csr_array([[1e15, 0], [0, 1.1]])).data.to(backend)
    gains = choose(backend).gains(source, formulas.excess, Rows(2))
    assert gains.tolist() == pytest.approx([1e15, 1.1], rel=1e-12)


def test_sparse_sums_of_negative_terms(backend):
    source = matrices.parse("m", scipy.sparse.csr_array([[-59.0, 0], [-3, -0.5]])).data.to(backend)
    assert choose(backend).gains(source, formulas.identity, Rows(2)).tolist() == [-62, -0.5]


@pytest.mark.parametrize("make", [dense, sparse])
def test_raise_state(backend, make):
    source, truth = make(np.random.default_rng(5), (40, 6), backend)
    state = torch.full((40,), 0.3, dtype=torch.float64, device=backend)
    pick = torch.tensor([4], device=backend)
    places, old, new = choose(backend).raise_state(source, Rows(40), state, pick)
    assert places.tolist() == np.flatnonzero(truth[:, 4] > 0.3).tolist()
    assert set(old.tolist()) == {0.3}
    assert new.tolist() == truth[places.tolist(), 4].tolist()
    assert state.tolist() == np.maximum(truth[:, 4], 0.3).tolist()


def test_best_takes_the_first_of_the_tied(backend):
    scores = torch.tensor([np.inf, -2, -1 - 1e-15, -1, -1.1], dtype=torch.float64, device=backend)
    mask, kernels = scores < 0, choose(backend)
    assert kernels.best(scores, mask, 1e-13).tolist() == [2]
    pick = kernels.best(scores, mask, 0.0)
    assert pick.tolist() == [3]
    assert kernels.count_near(scores, mask, pick, 0.5) == 3


@pytest.mark.parametrize("dtype", matrices.KERNEL_DTYPES[:4])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, -1])
def test_all_within_checks_every_entry_and_no_padding(backend, dtype, bad):
    kernels, high = choose(backend), torch.finfo(torch.float64).max
    for row, column in np.ndindex(3, 7):
        matrix = torch.ones(3, 7, dtype=dtype, device=backend)
        matrix[row, column] = bad
        assert not kernels.all_within(matrix, 0, high)
        assert kernels.all_within(matrix[:, :5].T, 0, high) == (column >= 5)


def test_all_within_sees_tiny_values(backend):
    values = torch.tensor([[0, 1, -2e-9]] * 9, device=backend)
    assert choose(backend).all_within(values, -1, 1, 1e-9)
    assert not choose(backend).all_within(values, -1, 1, 1e-8)


def test_checking_a_transposed_matrix_makes_no_copy():
    with torch.profiler.profile(profile_memory=True) as profile:
        assert REFERENCE.all_within(torch.from_numpy(np.ones((500, 500))).T, 0, 1)
    assert max(event.cpu_memory_usage for event in profile.events()) < 1e5


def test_offsets_above_two_to_the_31(backend):
    # The memory between the rows is reserved and never touched.
    stride = 2**30 + 7
    if backend.type == "cuda" and torch.cuda.mem_get_info()[0] < 3 * stride:
        pytest.skip("this needs 3 GB of free GPU memory")
    matrix = torch.empty(2 * stride + 5, dtype=torch.uint8, device=backend).as_strided(
        (3, 5), (stride, 1)
    )
    values = torch.arange(1, 16, dtype=torch.uint8, device=backend).view(3, 5)
    matrix.copy_(values)
    kernels = choose(backend)
    for source, truth in ((Dense(matrix), values), (Dense(matrix.T), values.T)):
        rows, out = Rows(len(truth)), torch.zeros(len(truth), dtype=torch.float64, device=backend)
        assert kernels.gains(source, formulas.excess, rows).tolist() == truth.sum(0).tolist()
        assert kernels.entries(source, rows).tolist() == truth.tolist()
        kernels.fold(source, formulas.excess, rows, None, out, largest=False)
        assert out.tolist() == truth.sum(1).tolist()


@pytest.mark.parametrize("size", [1, 5, 700, 5000])
def test_best_and_rivals_on_long_vectors(backend, size):
    rng, kernels = np.random.default_rng(size), choose(backend)
    scores = rng.integers(-40, 40, 3000) * (1 + 1e-15 * rng.integers(0, 3, 3000))
    mask, scored = rng.random(3000) < 0.9, rng.random(3000) < 0.01
    tensors = [torch.tensor(array, device=backend) for array in (scores, mask, scored)]
    rounded = scores.round()
    assert int(kernels.best(*tensors[:2], 1e-13)) == np.where(mask, rounded, -99).argmax()
    best = int(np.flatnonzero(mask & (rounded == 30))[5])
    could_win = mask & ~scored & ((rounded > 30) | ((rounded == 30) & (np.arange(3000) < best)))
    found = kernels.top_unscored(
        *tensors, torch.tensor([best], device=backend), 1e-13, size
    ).tolist()
    assert found == sorted(set(found)) and could_win[found].all()
    assert sorted(scores[found]) == sorted(scores[could_win])[-size:]
