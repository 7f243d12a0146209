import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchsub as ts
from torchsub.sklearn import SubsetSelector

X = np.random.default_rng(0).random((60, 5)) * (np.random.default_rng(1).random((60, 5)) < 0.6)
Y = np.repeat(["a", "b", "c"], [40, 18, 2])
OBJECTIVES = {
    "facility_location": ts.FacilityLocation.from_points,
    "sqrt": lambda x: ts.ConcaveSum(x.T),
    "log1p": lambda x: ts.ConcaveSum(x.T, "log1p"),
    "coverage": lambda x: ts.Coverage(x.T),
}


@parametrize_with_checks([SubsetSelector(2)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("form", [np.array, sp.coo_array, pd.DataFrame, np.ndarray.tolist])
def test_samples_are_rows(name, form):
    expected = ts.maximize(OBJECTIVES[name](X), 4)
    selector = SubsetSelector(4, objective=name)
    rows, labels = selector.fit_resample(form(X), Y)
    assert selector.indices_.tolist() == expected.indices.tolist()
    np.testing.assert_allclose(selector.gains_, expected.gains)
    np.testing.assert_array_equal(
        rows.toarray() if sp.issparse(rows) else rows, X[selector.indices_]
    )
    assert labels.tolist() == Y[selector.indices_].tolist()
    assert (
        SubsetSelector(4, objective=OBJECTIVES[name]).fit(X).indices_.tolist()
        == expected.indices.tolist()
    )


def test_frames_stay_frames():
    frame = pd.DataFrame(X, index=range(100, 160), columns=list("vwxyz"))
    selector = SubsetSelector(3)
    rows, labels = selector.fit_resample(frame, pd.Series(Y, index=frame.index))
    pd.testing.assert_frame_equal(rows, frame.iloc[selector.indices_])
    assert labels.index.equals(rows.index)


def test_sample_weight_is_repetition():
    weights = np.arange(60) % 3 + 1
    weighted = SubsetSelector(5).fit(X, sample_weight=weights)
    repeated = SubsetSelector(5).fit(X.repeat(weights, 0))
    np.testing.assert_array_equal(X[weighted.indices_], X.repeat(weights, 0)[repeated.indices_])
    np.testing.assert_array_equal(weighted.weights_, repeated.weights_)


@pytest.mark.parametrize(
    ("k", "quotas", "counts"),
    [
        (12, "balanced", [5, 5, 2]),
        (10, "proportional", [7, 3, 0]),
        (None, {"c": 1, "a": 2}, [2, 0, 1]),
    ],
)
def test_quotas(k, quotas, counts):
    selector = SubsetSelector(k, quotas=quotas, refine=True).fit(X, Y)
    for label, count in zip("abc", counts):
        chosen = Y[selector.indices_] == label
        assert chosen.sum() == count
        assert selector.weights_[chosen].sum() == (label == Y).sum() * bool(count)


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        (SubsetSelector(61), "n_samples=60"),
        (SubsetSelector(3, quotas={"c": 3}), "has 2 samples"),
        (SubsetSelector(3, quotas={"a": 1}), "add up to 1"),
        (SubsetSelector(3, objective="best"), "objective='best'"),
        (SubsetSelector(3, objective=ts.Coverage), "one candidate for each"),
    ],
)
def test_errors(selector, message):
    with pytest.raises(ValueError, match=message):
        selector.fit(X, Y)


def test_clone_and_pickle():
    selector = SubsetSelector(
        4, method=ts.MiniBatch(0.2, search=ts.Stochastic()), random_state=0
    ).fit(X)
    for twin in (clone(selector).fit(X), pickle.loads(pickle.dumps(selector))):
        assert twin.get_params() == selector.get_params()
        assert twin.indices_.tolist() == selector.indices_.tolist()


def test_pickles_of_earlier_releases_find_their_classes():
    # A stored selector names these. A class that moves must leave its old name behind.
    for module, names in {
        "torchsub.sklearn": ["SubsetSelector"],
        "torchsub._methods.exact": ["Greedy"],
        "torchsub._methods.sampled": ["MiniBatch", "Sparsifier"],
        "torchsub._methods.search": ["Stochastic"],
        "torchsub._methods.adaptive": ["Adaptive"],
    }.items():
        for name in names:
            assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == name
