"""The same values and picks as apricot and submodlib, on scikit-learn's digits."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import torchsub as ts

X = load_digits().data
SQUARES = cdist(X, X, "sqeuclidean")
SIMILARITY = SQUARES.max() - SQUARES
INK = (X > 14) * 1.0
PAIRS = {
    "facility location": (
        "FacilityLocationSelection",
        {},
        X,
        lambda: ts.FacilityLocation(SIMILARITY),
    ),
    "sqrt": ("FeatureBasedSelection", {"concave_func": "sqrt"}, X, lambda: ts.ConcaveSum(X.T)),
    "log": (
        "FeatureBasedSelection",
        {"concave_func": "log"},
        X,
        lambda: ts.ConcaveSum(X.T, "log1p"),
    ),
    "saturated": (
        "SaturatedCoverageSelection",
        {"alpha": 0.01},
        X,
        lambda: ts.SaturatedCoverage(SIMILARITY, 0.01 * SIMILARITY.sum(1)),
    ),
    "coverage": ("MaxCoverageSelection", {}, INK, lambda: ts.Coverage(INK.T)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_apricot(name):
    apricot = pytest.importorskip("apricot")
    selection, options, data, build = PAIRS[name]
    theirs = getattr(apricot, selection)(25, optimizer="naive", **options).fit(data)
    objective = build()
    ours = ts.maximize(objective, 25)
    assert ours.value == pytest.approx(theirs.gains.sum(), rel=1e-9)
    assert objective.value(theirs.ranking) == pytest.approx(theirs.gains.sum(), rel=1e-9)
    np.testing.assert_allclose(ours.gains, theirs.gains, rtol=1e-7, atol=1e-6)
    gaining = ours.gains.numpy() > 1e-6  # afterwards every candidate ties
    assert gaining.sum() >= 5
    assert ours.indices[gaining].tolist() == theirs.ranking[gaining].tolist()
    if name == "facility location":
        assert (
            ts.maximize(ts.FacilityLocation.from_points(X), 25).indices.tolist()
            == theirs.ranking.tolist()
        )


def test_submodlib():
    submodlib = pytest.importorskip("submodlib")
    chances = X / 40
    peer = submodlib.ProbabilisticSetCoverFunction(len(X), chances.tolist(), X.shape[1])
    picks = [pick for pick, _ in peer.maximize(10, show_progress=False)]
    ours = ts.maximize(ts.ProbabilisticCoverage(chances.T), 10)
    assert ours.indices.tolist() == picks
    assert ours.value == pytest.approx(peer.evaluate(set(picks)), rel=1e-6)
