"""What each constructor means, beyond the formulas that the property tests cover."""

import copy
import math
import pickle
from functools import partial

import numpy as np
import pandas as pd
import plain
import pytest
import scipy.sparse as sp
import torch
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise

import torchsub as ts
from torchsub.kernels import backend as backends

from_points = ts.FacilityLocation.from_points
METRICS = {
    "sqeuclidean": lambda x, y: cdist(x, y, "sqeuclidean"),
    "euclidean": cdist,
    "manhattan": lambda x, y: cdist(x, y, "cityblock"),
    "cosine": pairwise.cosine_distances,
    "haversine": lambda x, y: (
        6371.0088 * pairwise.haversine_distances(np.radians(x), np.radians(y))
    ),
    "l1": lambda x, y: cdist(x, y, "cityblock"),
    "l2": cdist,
    **{name: partial(cdist, metric=name) for name in ("cityblock", "chebyshev", "hamming")},
    "correlation": lambda x, y: np.nan_to_num(cdist(x, y, "correlation"), nan=1),
    "jaccard": lambda x, y: cdist(x != 0, y != 0, "jaccard"),
    "callable": lambda x, y: cdist(x, y, "chebyshev"),
}


def chebyshev(x, y):
    return (x[:, None] - y).abs().amax(2)


def assert_like_distances(objective, distances, rel=1e-9):
    ours, theirs = (
        ts.maximize(f, 5) for f in (objective, ts.FacilityLocation.from_distances(distances))
    )
    picks = ours.indices.tolist()
    assert picks == theirs.indices.tolist()
    assert ours.value == pytest.approx(theirs.value, rel=rel)
    assert ours.cost == pytest.approx(distances[:, picks].min(1).sum(), rel=rel)
    chosen = distances[np.arange(len(distances)), ours.assignments.tolist()]
    np.testing.assert_allclose(chosen, distances[:, picks].min(1), rtol=rel)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(("dimensions", "dtype"), [(2, "f8"), (9, "f4"), (30, "f4")])
def test_metrics(backend, metric, dimensions, dtype):
    rng = np.random.default_rng(0)
    x, y = (
        rng.uniform(-80, 80, (size, 2 if metric == "haversine" else dimensions)).astype(dtype)
        for size in (45, 23)
    )
    if metric in ("hamming", "jaccard"):
        x, y = (x / 60).round(), (y / 60).round()
    if metric == "correlation" and dimensions == 2:  # two coordinates give only 0 and 2
        x, y = (np.column_stack([z, z[:, 0] * z[:, 1]]) for z in (x, y))
    x[3] = 0
    objective = from_points(x, y, chebyshev if metric == "callable" else metric)
    distances = METRICS[metric](x.astype(float), y.astype(float))
    assert_like_distances(objective, distances, 1e-5 if metric == "callable" else 1e-9)


@pytest.mark.parametrize(
    "metric", [name for name in METRICS if name not in ("haversine", "callable")]
)
@pytest.mark.parametrize("density", [0.15, 0.6])
def test_sparse_points(backend, metric, density):
    x = sp.random(60, 50, density, "csr", random_state=0)
    dense = x.toarray()
    assert_like_distances(
        from_points(x, dense[:17], metric), METRICS[metric](dense, dense[:17]), 1e-7
    )


@pytest.mark.parametrize("count", [1, 4, 30, 99])
def test_neighbors(backend, count):
    x = np.random.default_rng(1).integers(0, 6, (30, 2))  # with many ties
    distances = cdist(x, x, "sqeuclidean")
    listed = np.zeros((30, 30), bool)
    np.put_along_axis(listed, distances.argsort(1, kind="stable")[:, :count], True, 1)
    picks = [distances.sum(0).argmin()]
    while len(picks) < 6:
        gains = (listed * (distances[:, picks].min(1)[:, None] - distances).clip(0)).sum(0)
        picks.append(np.where(np.isin(range(30), picks), -1, gains).argmax())
    cost, objective = distances[:, picks].min(1).sum(), from_points(x, neighbors=count)
    for method in plain.EXACT:
        ours = ts.maximize(objective, 6, method=method)
        assert (ours.indices.tolist(), ours.cost) == (picks, cost)
    assert ours.value == ours.gains.sum() == distances.max(1).sum() - cost
    assert ts.certify(ours).cost_lower_bound <= ts.refine(ours, 3, seed=0).cost <= cost


@pytest.mark.parametrize("method", plain.METHODS, ids=str)
def test_neighbors_count_a_far_row_by_its_distance(backend, method):
    objective = from_points([[0], [1], [2], [3], [4], [5], [1000]], neighbors=3)
    assert ts.maximize(objective, 2).cost <= 55
    result = ts.maximize(objective, 3, method=method, seed=0)
    assert result.cost == ts.evaluate(from_points(np.r_[0:6, 1000][:, None]), result.indices).cost


def test_jaccard_of_sets(backend):
    objective = from_points([[1, 0], [1, 1], [0, 1]], metric="jaccard")
    assert ts.maximize(objective, 1).indices.tolist() == [1]


def test_a_metric_function_may_handle_nan(backend):
    def known_part(x, y):
        return (x[:, None] - y).abs().nansum(2)

    x = np.array([[0, np.nan], [1, 1], [2, 5], [np.nan, 4], [9, 9]])
    distances = np.nansum(np.abs(x[:, None] - x), 2)
    assert_like_distances(from_points(x, metric=known_part), distances)


def test_padding_and_equal_elements(backend):
    padded = np.array([[1, np.nan, np.nan], [1, 2, np.nan]])
    for sets in (padded, torch.tensor(padded), np.ma.masked_invalid(padded), [[1, None], [1, 2]]):
        assert ts.maximize(ts.Coverage.from_sets(sets), 1).indices.tolist() == [1]
        assert ts.Coverage.from_sets(sets, weights=[0, 3, 4]).value([1]) == 7
    for element in (torch.tensor(7), np.array(7), (torch.tensor(7), "a")):
        assert ts.Coverage.from_sets([[element], [copy.deepcopy(element)]]).value([0, 1]) == 1


def test_whole_floats_and_columns_of_weights(backend):
    x, weights = np.arange(6.0)[:, None], np.array([9, 1, 1, 1, 1, 1])
    result = ts.maximize(from_points(x, weights=weights[:, None]), np.ceil(1.8))
    assert (
        result.indices.tolist() == ts.maximize(from_points(x, weights=weights), 2).indices.tolist()
    )


def test_multiples_and_sums_of_distances_have_a_cost(backend):
    x = np.random.default_rng(5).random((40, 2))
    once, twice = (ts.maximize(f, 4) for f in (from_points(x), 2 * from_points(x)))
    assert twice.cost == 2 * once.cost
    assert twice.assignments.tolist() == once.assignments.tolist()
    assert ts.refine(twice).cost == pytest.approx(2 * ts.refine(once).cost)
    assert ts.certify(twice).gap == pytest.approx(ts.certify(once).gap, abs=1e-3)
    both = ts.evaluate(from_points(x[:9], x) + from_points(x[9:], x), once.indices)
    assert both.cost == pytest.approx(once.cost)


def test_negative_scores(backend):
    objective = ts.Modular([-0.2, 0.5]) + ts.FacilityLocation(np.eye(2))
    assert ts.maximize(objective, 1).indices.tolist() == [1]
    scores = ts.Modular([-1, 2, -3])
    assert ts.maximize(scores, 3).gains.tolist() == [2, -1, -3]
    assert ts.maximize(scores, 3, min_gain=0).indices.tolist() == [1]
    assert ts.maximize(scores, constraint=ts.Knapsack([1, 1, 1], 3)).indices.tolist() == [1]


def test_of_two_equal_covers_the_cheaper_wins(backend):
    objective, prices = (
        ts.Coverage.from_sets([[0], [1], [0, 1]]),
        ts.Knapsack([10, 15, 21], math.inf),
    )
    assert ts.maximize(objective, constraint=prices, min_gain=0).indices.tolist() == [2]


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine"])
def test_a_pickled_result_holds_no_matrix(backend, metric):
    x = np.random.default_rng(6).random((600, 64), "f4")
    result = ts.maximize(from_points(x, metric=metric), 10)
    cost, stored = result.cost, pickle.dumps(result)
    assert len(stored) < (1.2 if metric == "sqeuclidean" else 2.3) * x.nbytes
    assert ts.refine(pickle.loads(stored)).cost == ts.refine(result).cost <= cost


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, "float32", np.float64])
def test_storage_dtypes(backend, dtype):
    matrix = np.random.default_rng(2).integers(0, 200, (300, 12))
    result = ts.maximize(ts.FacilityLocation(matrix, dtype=dtype), 3)
    assert result.value == matrix[:, result.indices.tolist()].max(1).sum()


def test_negative_similarities_count_as_zero(backend):
    matrix = [[-5, 1], [2, -7], [-1, -1]]
    result = ts.maximize(ts.FacilityLocation(matrix), 2)
    assert (result.gains.tolist(), result.assignments.tolist()) == ([2, 1], [1, 0, -1])
    assert (result.weights.tolist(), result.cost) == ([1, 1], None)
    assert ts.SaturatedCoverage(matrix, [9, 1, 9]).value([0, 1]) == 2


def test_any_non_zero_entry_covers(backend):
    assert ts.Coverage([[-2.0], [1e-300], [0.0]], dtype=torch.float16).value([0]) == 2
    assert ts.Coverage(np.uint8([[7], [0]])).value([0]) == 1
    assert ts.Coverage(sp.csr_array(([0.0, 3.0], ([0, 1], [0, 0])))).value([0]) == 1


def test_coverage_from_sets(backend):
    sets = [{"a", "b"}, (), ["b", "c", "c"]]
    assert ts.Coverage.from_sets(sets).value([0, 1, 2]) == 3
    assert ts.Coverage.from_sets(iter(sets), weights={"a": 1, "b": 2, "c": 4}).value([2]) == 6
    assert ts.Coverage.from_sets([[0, 2], torch.tensor([1])], weights=[1, 2, 4, 8]).value([0]) == 5


def test_a_set_counts_each_candidate_once(backend):
    assert ts.ConcaveSum([[4, 5]]).value([0, 0]) == 2
    assert sum([ts.Modular([1, 2]), np.float64(2) * ts.Modular([3, 4])]).value({1}) == 10


def test_a_concave_function_says_that_it_falls_back():
    backends._fall_back.cache_clear()
    matrix = np.random.default_rng(3).random((20, 9))
    with pytest.warns(RuntimeWarning, match="callable"):
        result = ts.maximize(ts.ConcaveSum(matrix, lambda x: (x + 1) ** 0.3), 4)
    assert result.backend == "torch"
    assert result.indices.tolist() == plain.greedy(
        lambda s: ((matrix[:, s].sum(1) + 1) ** 0.3).sum(), 9, 4
    )
    assert result.value == pytest.approx(((matrix[:, result.indices].sum(1) + 1) ** 0.3 - 1).sum())
    assert ts.maximize(ts.ConcaveSum(matrix, np.sqrt), 1).backend == "numba"
    with pytest.raises(ValueError, match="must be concave"):  # and there is no second warning
        ts.ConcaveSum(matrix, torch.square)


def test_partition_limits_in_every_form(backend):
    labels = pd.Series(["x", "y", "x", "y"], dtype="category")
    for limits in ({"x": 2, "y": 0}, pd.Series({"y": 0, "x": 2})):
        result = ts.maximize(ts.Modular([1, 9, 2, 9]), constraint=ts.Partition(labels, limits))
        assert result.indices.tolist() == [2, 0]


def test_knapsack_rounding(backend):
    def count(costs, budget):
        return len(
            ts.maximize(ts.Modular([1] * len(costs)), constraint=ts.Knapsack(costs, budget)).indices
        )

    assert count([0.1] * 11, 1.0) == 10
    assert count([0.1] * 3, 0.3) == 2  # in floating point, three of them come to more
    assert count([0, 0, 1], 0) == 2


def test_weighted_set_cover(backend):
    objective = ts.Coverage.from_sets([range(6), [0, 1, 2], [3, 4, 5], [0]])
    cheap = ts.maximize(objective, target=6, constraint=ts.Knapsack([9, 2, 2, 1], math.inf))
    assert cheap.indices.tolist() == [1, 2]
    assert ts.maximize(objective, min_gain=0).indices.tolist() == [0]
    with pytest.warns(UserWarning, match="before reaching target=7"):
        assert ts.maximize(objective, target=7).indices.tolist() == [0]


def test_results_print_and_pickle(backend):
    result = ts.maximize(
        from_points(np.arange(30.0)[:, None], metric="cosine"), 12, method=ts.MiniBatch(0.5), seed=3
    )
    assert "12 in all" in repr(result) and "MiniBatch(fraction=0.5" in repr(result)
    assert "value" not in vars(result)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.value, copy.method) == (result.value, result.method)
    assert "value=" in repr(result)


def test_a_pick_that_the_threshold_replaces_reports_its_own_gain(backend):
    objective = from_points(np.arange(50.0)[:, None])
    best = objective.value([24])
    result = ts.maximize(objective, min_gain=best, method=ts.MiniBatch(batch_size=1), seed=0)
    assert (result.indices.tolist(), result.estimated_gains.tolist()) == ([24], [best])
