"""`farthest_first`, against the textbook loop and brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from plain import blobs, mapped
from scipy.spatial.distance import cdist

import torchsub as ts


def textbook(distances, k, initial=()):
    picks = list(initial)
    for _ in range(k):
        apart = distances[:, picks].min(1, initial=np.inf)
        apart[picks] = -1
        picks.append(int(apart.argmax()))
    return picks[len(initial) :]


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
