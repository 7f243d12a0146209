"""`Result.assign`, compared with SciPy's distances."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from patching import tune
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

import torchsub as ts
from torchsub._index.ivf import IVFIndex
from torchsub._index.tuning import ASSIGNMENT, IVF
from torchsub._input.tuning import MEMORY
from torchsub._oracle.tuning import PASSES
from torchsub.kernels.backend import Backend
from torchsub.kernels.points import Points, Sites

from_points, from_embeddings = ts.FacilityLocation.from_points, ts.FacilityLocation.from_embeddings


def vectors(size, dimensions=64, rank=10, seed=0):
    basis = np.random.default_rng(0).normal(size=(rank, dimensions))
    return (np.random.default_rng(seed).normal(size=(size, rank)) @ basis).astype("f4")


@pytest.fixture
def small_index(monkeypatch):
    """Let small problems use the index, in several chunks and rounds."""
    tune(monkeypatch, ASSIGNMENT, min_picks=1, min_rows=4096)
    tune(monkeypatch, IVF, max_chunk_rows=2500, max_results_at_once=10_000, probe_time=0)


@pytest.mark.parametrize("metric", ["sqeuclidean", "manhattan", "cosine"])
def test_exact_assignment_of_the_rows_and_of_new_points(backend, metric):
    x, new, weights = vectors(200, 9), vectors(50, 9, seed=1), np.arange(200.0)
    result = ts.maximize(from_points(x, metric=metric, weights=weights), 12, initial=[150, 7])
    picks = np.append([150, 7], result.indices.cpu())
    for found, rows, row_weights in (
        (result.assign(), x, weights),
        (result.assign(new), new, None),
    ):
        distances = cdist(
            rows.astype(float), x[picks].astype(float), metric.replace("manhattan", "cityblock")
        )
        assert found.places.tolist() == distances.argmin(1).tolist()
        np.testing.assert_allclose(found.distances.cpu(), distances.min(1), 1e-12, 1e-14)
        assert found.weights.tolist() == np.bincount(distances.argmin(1), row_weights, 14).tolist()
        assert found.recall == 1 and found.similarities is None
    assert result.assign().weights[2:].tolist() == result.weights.tolist()


def test_rows_without_a_pick(backend):
    found = ts.evaluate(from_embeddings([[1, 0], [0, 0], [-1, 1], [3, 4]]), [0]).assign()
    assert found.places.tolist() == [0, -1, -1, 0] and found.weights.tolist() == [2]
    assert found.similarities.tolist() == pytest.approx([1, 0, 0, 0.6]) and found.distances is None
    routes = ts.FacilityLocation.from_distances([[1, np.inf], [np.inf, 2], [5, 3]])
    found = ts.evaluate(routes, [1]).assign(recall=0.5)
    assert found.places.tolist() == [-1, 0, 0] and found.distances.tolist() == [np.inf, 2, 3]
    found = ts.evaluate(from_points([[1.0], [2.0]]), []).assign()
    assert found.places.tolist() == [-1, -1] and not len(found.weights)
    assert ts.evaluate(from_points([[1.0]]), [0]).assign(np.empty((0, 1))).weights.tolist() == [0]


def test_a_tie_goes_to_the_lowest_index():
    result = ts.evaluate(from_points([[0], [1], [2]]), [2, 0])
    assert (
        result.assign().places.tolist()
        == result.assign([[0], [1], [2]]).places.tolist()
        == [1, 1, 0]
    )


def test_new_points_in_other_forms(tmp_path):
    x, new = vectors(60, 6).clip(0), vectors(20, 6, seed=1).clip(0)
    wanted, names = cdist(new, x[:9]).argmin(1).tolist(), list("abcdef")
    np.save(tmp_path / "new.npy", new)
    forms = (
        new.tolist(),
        np.split(new, 2),
        np.load(tmp_path / "new.npy", mmap_mode="r"),
        sp.csr_array(new),
    )
    for given in (x, sp.csr_array(x), np.split(x, 3)):
        result = ts.evaluate(from_points(given), range(9))
        assert all(result.assign(form).places.tolist() == wanted for form in forms)
    result = ts.evaluate(from_points(pd.DataFrame(x, columns=names)), range(9))
    assert result.assign(pd.DataFrame(new, columns=names)[names[::-1]]).places.tolist() == wanted


def test_refusals():
    result = ts.evaluate(from_points([[0.0], [1.0]]), [0])
    with pytest.raises(ValueError, match="recall"):
        result.assign(recall=90)
    with pytest.raises(ValueError, match="2 coordinates"):
        result.assign([[1, 2]])
    with pytest.raises(ValueError, match=r"points\[1, 0\]"):
        result.assign([[1], [np.nan]])
    with pytest.raises(ValueError, match="only a matrix"):
        ts.evaluate(ts.FacilityLocation([[1, 2]]), [0]).assign([[1]])
    with pytest.raises(ValueError, match="facility location"):
        ts.evaluate(ts.Modular([1, 2]), [0]).assign()


def check_recall(found, distances, wanted):
    named = distances[np.arange(len(distances)), found.places.cpu()]
    true_recall = (named == distances.min(1)).mean()
    assert wanted <= true_recall < 1 and found.recall == pytest.approx(true_recall, abs=0.02)
    assert (
        found.weights.tolist()
        == np.bincount(found.places.cpu(), minlength=distances.shape[1]).tolist()
    )
    reported = 1 - found.similarities if found.distances is None else found.distances
    np.testing.assert_allclose(reported.cpu(), named, 1e-12, 1e-14)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
def test_recall_through_the_index(backend, small_index, metric):
    x = vectors(6000, 10)
    result = ts.evaluate(from_points(x, metric=metric), range(5999, 0, -6))
    distances = cdist(x.astype(float), x[result.indices.cpu()].astype(float), metric)
    check_recall(result.assign(recall=0.8), distances, 0.8)


@pytest.mark.parametrize("recall", [0.6, 0.9, 0.97])
@pytest.mark.parametrize("is_in_place", [False, True])
def test_recall_with_integer_codes(monkeypatch, small_index, recall, is_in_place):
    tune(monkeypatch, MEMORY, max_widened_bytes=1 if is_in_place else 1e9)
    x, new = vectors(7000).astype("f2"), vectors(5000, seed=1)
    result = ts.maximize(from_embeddings(np.split(x, 2)), 1500, method=ts.Adaptive(), seed=0)
    for given, rows in ((None, x), (new, new), (new.astype("f2"), new.astype("f2"))):
        distances = cdist(rows.astype(float), x[result.indices].astype(float), "cosine")
        check_recall(result.assign(given, recall=recall), distances, recall)


def test_picks_that_are_copies_of_each_other(small_index):
    x = vectors(6000, 10)
    x[:1000] = x[np.arange(1000) % 150]
    found = ts.evaluate(from_points(x), range(1000)).assign(recall=0.8)
    distances = cdist(x.astype(float), x[:1000].astype(float), "sqeuclidean")
    named = distances[np.arange(6000), found.places]
    assert found.recall == pytest.approx((named == distances.min(1)).mean(), abs=0.02)
    assert found.recall >= 0.8


def test_sparse_points_through_the_index(small_index):
    rng = np.random.default_rng(0)
    x = np.zeros((5000, 100))
    x[np.arange(5000)[:, None], 5 * rng.integers(0, 20, (5000, 1)) + np.arange(5)] = rng.random(
        (5000, 5)
    )
    found = ts.evaluate(from_points(sp.csr_array(x)), range(900)).assign(recall=0.7)
    named = cdist(x, x[:900], "sqeuclidean")[np.arange(5000), found.places]
    np.testing.assert_allclose(found.distances, named, 1e-9, 1e-12)
    assert found.recall >= 0.7


def test_a_long_exact_assignment_warns_once(monkeypatch):
    tune(monkeypatch, PASSES, warning_assignment_seconds=0)
    result = ts.evaluate(from_points(vectors(300)), range(100))
    with pytest.warns(UserWarning, match=r"assign\(recall=0.9\)") as caught:
        assert result.weights.sum() == 300 and result.cost > 0
    assert len(caught) == 1


@pytest.mark.parametrize("dimensions", [10, 64])
def test_the_index_finds_several_neighbours_within_its_time(dimensions):
    x, kernels, ids = (
        torch.from_numpy(vectors(3000, dimensions)),
        Backend("numba"),
        np.arange(2000, 3000),
    )
    source = kernels.for_approximate_search(Points(x, Sites(x), "sqeuclidean"))
    distances = cdist(x[ids].double(), x[:2000].double(), "sqeuclidean")
    index, truth = IVFIndex(kernels, source, np.arange(2000)), distances.argsort()[:, :5]
    plans = [index.plan(source, ids, truth, 0.99, max_time) for max_time in (600, 1e9)]
    assert plans[0].time <= 600 and plans[0].recall < 0.99 <= plans[1].recall
    for plan in plans:
        found, values = index.nearest(source, ids, plan.nprobe, 5, 2)
        assert (found[:, :, None] == truth[:, None]).any(1).mean() == pytest.approx(
            plan.recall, abs=0.03
        )
        assert all(len(set(row)) == 5 for row in found.tolist())
        np.testing.assert_allclose(-values, np.take_along_axis(distances, found[:, :2], 1), 1e-4)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "haversine"])
def test_balls_assign_each_covered_row_to_its_nearest_pick(metric, backend):
    rng = np.random.default_rng(0)
    x, weights = rng.integers(1, 12, (80, 2)).astype(float), rng.random(80)
    radius = {"euclidean": 2, "cosine": 0.001, "haversine": 250}[metric]
    result = ts.maximize(
        ts.Coverage.from_points(x, metric=metric, radius=radius, weights=weights), 4
    )
    picks = result.indices.cpu().numpy()
    if metric == "haversine":
        distances = 6371.0088 * haversine_distances(np.radians(x), np.radians(x[picks]))
    else:
        distances = cdist(x, x[picks], metric)
    is_covered, owners = distances.min(1) <= radius, result.assignments.cpu().numpy()
    assert ((owners >= 0) == is_covered).all() and not is_covered.all()
    assert float(result.weights.sum()) == pytest.approx(result.value)
    for found in (result.assign(), result.assign(x)):
        assert (picks[found.places.cpu()] == owners)[is_covered].all()
        expected = np.where(is_covered, distances.min(1), np.inf)
        assert found.distances.cpu().numpy() == pytest.approx(expected, abs=1e-9)
