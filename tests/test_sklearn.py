"""`SubsetSelector` makes the picks of `maximize`, and follows scikit-learn's conventions."""

import pickle

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import torch
from imblearn.ensemble import BalancedBaggingClassifier
from scipy.spatial.distance import cdist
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
    for restored in (clone(selector).fit(X), pickle.loads(pickle.dumps(selector))):
        assert restored.get_params() == selector.get_params()
        assert restored.indices_.tolist() == selector.indices_.tolist()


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


P = np.array([[0], [1], [3], [20], [21], [26]])
SHAPES = {
    "autograd": lambda: torch.tensor(P * 1.0, requires_grad=True),
    "bfloat16": lambda: torch.tensor(P).bfloat16(),
    "sparse tensor": lambda: torch.tensor(P).to_sparse(),
    "images": lambda: P.reshape(6, 1, 1),
    "polars": lambda: pl.DataFrame(P),
    "arrow": lambda: pa.table({"x": P[:, 0]}),
    "series of vectors": lambda: pd.Series(list(P)),
}


@pytest.mark.parametrize("form", SHAPES)
def test_picks_come_back_in_their_own_shape(form):
    data, selector = SHAPES[form](), SubsetSelector(2)
    rows, labels = selector.fit_resample(data, np.arange(6))
    assert labels.tolist() == [3, 1]
    assert type(rows) is type(data) and rows.shape == (2, *data.shape[1:])
    assert selector.predict(rows).tolist() == [0, 1]


def test_an_hdf5_data_set(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["x"], file["y"] = P, np.arange(6)
        rows, labels = SubsetSelector(2).fit_resample(file["x"], file["y"])
    assert (rows.tolist(), labels.tolist()) == ([[20], [1]], [3, 1])


@pytest.mark.filterwarnings("ignore:Using the fractional")
def test_inside_imbalanced_learn():
    model = BalancedBaggingClassifier(sampler=SubsetSelector(2), random_state=0)
    assert model.fit(P, P[:, 0] > 10).predict([[2], [30]]).tolist() == [False, True]


def test_a_fraction_and_predict():
    assert SubsetSelector(1 / 3).fit(P).predict([[2], [30]]).tolist() == [1, 0]
    assert [len(SubsetSelector(k).fit(P).indices_) for k in (0.01, 1, 1.0, 2.0)] == [1, 1, 6, 2]
    selector = SubsetSelector(5, metric="cosine").fit(sp.csr_array(X + 0.01))
    nearest = cdist(X + 0.01, X[selector.indices_] + 0.01, "cosine").argmin(1)
    assert selector.predict(X + 0.01).tolist() == nearest.tolist()


def test_precomputed_distances():
    selector = SubsetSelector(2, metric="precomputed").fit((P - P.T) ** 2)
    assert selector.indices_.tolist() == [3, 1]
    assert selector.predict([(2 - P[:, 0]) ** 2, [np.inf] * 6]).tolist() == [1, -1]
    by_class = SubsetSelector(6, quotas="balanced", metric="precomputed")
    expected = SubsetSelector(6, quotas="balanced").fit(X, Y).indices_.tolist()
    assert by_class.fit(cdist(X, X, "sqeuclidean"), Y).indices_.tolist() == expected
    with pytest.raises(ValueError, match="square"):
        selector.fit(X)


def test_classes_and_weights_are_matched_by_label():
    frame, order = pd.DataFrame(X), np.random.default_rng(2).permutation(60)
    y, weights = pd.Series(Y), pd.Series(np.arange(60) % 7)
    expected = SubsetSelector(6, quotas="balanced").fit_resample(frame, y, weights)
    found = SubsetSelector(6, quotas="balanced").fit_resample(frame, y[order], weights[order])
    assert found[0].equals(expected[0]) and found[1].equals(expected[1])


def test_a_missing_class():
    with pytest.raises(ValueError, match=r"y\[4\] is NaN"):
        SubsetSelector(2, quotas="balanced").fit(P, [0, 0, 1, 1, np.nan, 1])


def test_classes_share_k_by_gain():
    x, y = np.array([[0.0], [0], [0], [0], [0], [10], [30], [31]]), list("aaaaabbb")
    selector = SubsetSelector(3, quotas="by_gain").fit(x, y)
    assert selector.indices_.tolist() == [0, 6, 5]
    assert selector.weights_.tolist() == [5, 2, 1]
    with pytest.raises(ValueError, match="needs facility location"):
        SubsetSelector(3, quotas="by_gain", objective="sqrt").fit(x, y)
