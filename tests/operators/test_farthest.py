"""`farthest_first`, against the textbook loop and brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from patching import tune
from plain import blobs, mapped
from plain_batches import farthest_first as textbook
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

import torchsub as ts
from torchsub._operators.dispatch import SELECT
from torchsub.kernels import metrics

METRICS = [
    entry.name.replace("manhattan", "cityblock") for entry in metrics.METRICS if entry.is_public
]


@pytest.fixture(autouse=True, params=["kernel", "shortlists"])
def _loop(request, monkeypatch):
    """Run each test once as it is, and once with no problem small enough for the batched kernel."""
    if request.param == "shortlists":
        limits = {"max_cpu_coordinates": 0, "max_gpu_coordinates": 0, "few_coordinates": 0}
        tune(monkeypatch, SELECT, **limits)


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 200),
    size=st.sampled_from([2, 20]),
    metric=st.sampled_from(["euclidean", "cityblock"]),
)
def test_ties_fall_as_in_the_textbook(backend, seed, n, size, metric):
    rng = np.random.default_rng(seed)
    x, initial = rng.integers(0, 4, (n, size)).astype("f4"), [n - 1] * (seed % 2)
    k = int(rng.integers(0, n))
    picks = ts.farthest_first(x, k, metric, initial=initial)
    assert picks.tolist() == textbook(cdist(x, x, metric), k, initial)


def test_within_twice_the_best_radius():
    x = blobs(12, 2)
    distances = cdist(x, x)
    best = min(distances[:, s].min(1).max() for s in combinations(range(12), 3))
    assert distances[:, ts.farthest_first(x, 3)].min(1).max() <= 2 * best


@pytest.mark.parametrize("metric", ["cosine", "chebyshev"])
def test_other_forms(tmp_path, metric):
    x = np.where(blobs(400, 30) > 3, blobs(400, 30), 0) + np.eye(400, 30, dtype="f4")
    wanted, frame = textbook(cdist(x, x, metric), 5, range(90)), pd.DataFrame(x).rename(str)
    for data in (mapped(tmp_path, x), scipy.sparse.csr_array(x), frame):
        initial = frame.index[:90] if data is frame else range(90)
        assert ts.farthest_first(data, 5, metric, initial=initial).tolist() == wanted


def test_orthogonal_points_tie(backend):
    x = [[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]]
    assert ts.farthest_first(x, 2, "cosine").tolist() == [0, 1]


@pytest.mark.parametrize("form", [np.float32, np.float64, scipy.sparse.csr_array])
@pytest.mark.parametrize("metric", ["cosine", "correlation"])
@pytest.mark.parametrize("size", [4, 24])
def test_rounding_breaks_no_tie_between_directions(backend, form, metric, size):
    """There are more points than a shortlist holds, and many have the same direction."""
    rng = np.random.default_rng(size)
    x = rng.random((150, size)) < 0.1
    x[:, -1], x[np.arange(150), rng.integers(0, size - 1, 150)] = False, True
    x = x * rng.integers(1, 8, (150, 1))
    wanted = textbook(cdist(x, x, metric).round(10), 150)
    assert ts.farthest_first(form(x), 150, metric).tolist() == wanted


def test_rounding_breaks_no_tie_on_a_grid(backend):
    x = np.random.default_rng(0).integers(0, 12, (200, 2))
    assert ts.farthest_first(x / 10, 200).tolist() == textbook(cdist(x, x), 200)


def distances_of(x, metric):
    """Return the distances by SciPy or scikit-learn."""
    if metric == "haversine":
        return haversine_distances(np.radians(x)) * 6371.0088
    x = x != 0 if metric == "jaccard" else x
    return x if metric == "precomputed" else cdist(x, x, metric).round(11)


@pytest.mark.parametrize("metric", [*METRICS, "precomputed"])
@given(seed=st.integers(0, 10**6), n=st.integers(1, 90))
def test_batches_with_masks_and_a_least_distance(backend, metric, seed, n):
    rng = np.random.default_rng(seed)
    d = {"haversine": 2, "precomputed": n}.get(metric, rng.integers(3, 20))
    x = rng.uniform(0, 80, (2, n, d)).astype(rng.choice(["f2", "f4", "f8"]))
    x = x * (rng.random(x.shape) < 0.5) if metric in ("hamming", "jaccard") else x
    x = np.where(rng.random(x.shape) < 0.2, np.inf, x) if metric == "precomputed" else x
    distances = [distances_of(points.astype(float), metric) for points in x]
    mask, initial = rng.random((2, n)) < 0.8, rng.integers(-1, n, (2, seed % 3))
    x[~mask] = np.nan
    least = float(np.median(np.nan_to_num(distances[0], posinf=99)) * 0.777) if seed % 2 else None
    k = None if seed % 4 == 1 else int(rng.integers(0, min(n, 20) + 3))
    options = {"initial": initial, "mask": mask, "min_distance": least}
    found = ts.farthest_first(torch.tensor(x, device=backend), k, metric, **options)
    assert found.device == backend and found.shape == (2, n if k is None else k)
    for b in range(2):
        wanted = textbook(distances[b], found.shape[1], initial[b], mask[b], least)
        assert found[b].tolist() == wanted + [-1] * (found.shape[1] - len(wanted))
    given = np.unique(initial[1][initial[1] >= 0])
    if k is None or k <= n - len(given):
        options = {"initial": given, "mask": mask[1], "min_distance": least}
        assert ts.farthest_first(x[1], k, metric, **options).tolist() == wanted


def test_a_point_at_exactly_the_least_distance_is_near_enough(backend):
    x = torch.arange(11.0, dtype=torch.float64, device=backend)[None, :, None] / 10
    assert ts.farthest_first(x, 6, min_distance=0.2).tolist() == [[0, 10, 5, -1, -1, -1]]
    copies = torch.tensor([[1.0, 2], [3, 6], [1, 0], [0.1, 0.2]], device=backend)
    assert ts.farthest_first(copies, metric="cosine", min_distance=0).tolist() == [0, 2]


def test_precomputed_distances_in_other_forms(tmp_path):
    x, names = blobs(80, 2), [f"p{i}" for i in range(80)]
    distances, mask = cdist(x, x), np.arange(80) % 7 > 0
    frame = pd.DataFrame(distances, names, names).sample(frac=1, random_state=0)
    found = ts.farthest_first(
        frame, 9, "precomputed", initial=["p5"], mask=pd.Series(mask, names)[::-1]
    )
    assert found.tolist() == textbook(distances, 9, [5], mask)
    found = ts.farthest_first(mapped(tmp_path, distances), 9, "precomputed", mask=mask)
    assert found.tolist() == textbook(distances, 9, (), mask)
    is_near = distances < np.median(distances) / 3  # An absent pair is infinitely far apart.
    near = scipy.sparse.csr_array(distances * is_near)
    found = ts.farthest_first(near, None, "precomputed", min_distance=1e9)
    assert found.tolist() == textbook(np.where(is_near, distances, np.inf), 80, min_distance=1e9)


def test_forms_of_a_batch():
    x = np.random.default_rng(0).integers(0, 9, (2, 3, 30, 4))
    wanted = [[textbook(cdist(p, p, "cityblock"), 6, [7]) for p in row] for row in x]
    for data, metric in [
        (x, "l1"),
        (x.tolist(), "l1"),
        (x.astype("u1"), "l1"),
        (x, lambda a, b: torch.cdist(a, b, 1)),
    ]:
        assert ts.farthest_first(data, 0.2, metric, initial=[7]).tolist() == wanted
    frames = [pd.DataFrame(points).rename(str) for points in x[0]]
    assert ts.farthest_first(frames, 6, "l1", initial=["7"]).tolist() == wanted[0]
    assert ts.farthest_first(x[0, 0], 6, "l1", initial=[7]).tolist() == wanted[0][0]
    assert ts.farthest_first(list(x[0]), 6).shape == (6,)  # These are shards, and not a batch.
    assert ts.farthest_first(x[:, :, :0], 2).unique().tolist() == [-1]


def spoiled(value, *shape):
    data = torch.ones(shape)
    data[(-1,) * (len(shape) - 1) + (0,)] = value
    return data


BAD_VALUES = {
    r"points\[1, 4, 0\] is nan": {"points": spoiled(torch.nan, 2, 5, 3)},
    r"points\[1, 4, 0\] is inf": {"points": spoiled(torch.inf, 2, 5, 3), "metric": "jaccard"},
    "is 91. haversine takes": {"points": spoiled(91, 2, 5, 2), "metric": "haversine"},
    "is nan. A distance must": {"points": spoiled(torch.nan, 2, 5, 5), "metric": "precomputed"},
    r"initial\[1, 0\] is 5": {"points": torch.ones(2, 5, 3), "initial": [[-1], [5]]},
}


@pytest.mark.parametrize("_loop", ["kernel"], indirect=True)
@pytest.mark.parametrize("message", BAD_VALUES)
def test_a_bad_value_is_an_error_on_the_cpu_and_marked_on_a_gpu(backend, message):
    arguments = {**BAD_VALUES[message], "points": BAD_VALUES[message]["points"].to(backend)}
    if backend.type == "cpu":
        with pytest.raises(ValueError, match=message):
            ts.farthest_first(k=2, **arguments)
    else:
        assert ts.farthest_first(k=2, **arguments).tolist() == [[0, 1], [-1, -1]]


ERRORS = {
    "Give k or min_distance": {"k": None},
    "k=-1 is negative": {"k": -1},
    "min_distance=-1 is out of range": {"min_distance": -1.0},
    "min_distance=nan is out of range": {"min_distance": np.nan},
    "metric='dot' is unknown.*'precomputed'": {"metric": "dot"},
    r"must be \(..., n, n\)": {"metric": "precomputed"},
    r"takes \(latitude, longitude\)": {"metric": "haversine"},
    r"mask has shape \(4,\)": {"mask": [True] * 4},
    "mask has dtype": {"mask": torch.ones(5)},
    "initial must hold integers": {"initial": [0.5]},
}


@pytest.mark.parametrize("shape", [(5, 3), (2, 5, 3)])
@pytest.mark.parametrize("message", ERRORS)
def test_errors(message, shape):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.farthest_first(**{"points": torch.ones(shape), "k": 2, **ERRORS[message]})


def test_one_problem_refuses_more_picks_than_points():
    with pytest.raises(ValueError, match="k=5 exceeds the 4 of 5 candidates"):
        ts.farthest_first(torch.ones(5, 3), 5, initial=[0])
