"""Named metrics, metric functions and neighbour lists, against SciPy and scikit-learn."""

import pickle
from functools import partial

import numpy as np
import plain
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise

import torchsub as ts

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


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine"])
def test_a_pickled_result_holds_no_matrix(backend, metric):
    x = np.random.default_rng(6).random((600, 64), "f4")
    result = ts.maximize(from_points(x, metric=metric), 10)
    cost, stored = result.cost, pickle.dumps(result)
    assert len(stored) < (1.2 if metric == "sqeuclidean" else 2.3) * x.nbytes
    assert ts.refine(pickle.loads(stored)).cost == ts.refine(result).cost <= cost
