"""`groups=`, against plain formulas in which the pairs between groups are masked."""

import pickle

import numpy as np
import pandas as pd
import plain
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from patching import tune
from scipy.spatial.distance import cdist

import torchsub as ts
from torchsub._entries.grouped import GROUPED_SOURCE
from torchsub._index.tuning import ASSIGNMENT
from torchsub._methods.tuning import BY_GROUPS
from torchsub._oracle.tuning import PASSES, STORAGE, SUBPROBLEMS

FL = ts.FacilityLocation
KINDS = ["distances", "cosine", "dot", "known", "balls", "function"]
UNREACHABLE = 2.0**14  # for the plain formulas; it exceeds every cost here
seeds = st.integers(0, 2**32)


@pytest.fixture(params=["listed", "alone", "both"])
def division(request, monkeypatch):
    """Make all groups count as small, or all as large, or some of each. Ask for few picks."""
    pairs = {"listed": 10**6, "alone": -1, "both": 20}[request.param]
    tune(monkeypatch, SUBPROBLEMS, max_small_group_pairs=max(0, pairs), max_listed_pairs=40)
    tune(monkeypatch, GROUPED_SOURCE, max_listed_pairs=pairs // 4, pairs_at_once=16)
    tune(monkeypatch, BY_GROUPS, spare_picks=0, exact_margin=1.1)


def instance(kind, rng, has_sites=True, is_weighted=True):
    """Return an objective with groups, its plain value, and its entries with the pairs masked."""
    size, count = rng.integers(6, 25), rng.integers(2, 6)

    def points(number):
        # Integers give many exact ties. But equal cosines would differ by rounding.
        return rng.integers(-3, 4, (number, 5)) + rng.random((number, 5)) * (kind == "cosine")

    x, labels = points(size), rng.integers(0, count, size)
    labels[:2] = 0, 1
    y, site_labels, options = x, labels, {"groups": labels}
    if has_sites and rng.random() < 0.5:
        y, site_labels = points(14), rng.integers(0, count, 14)
        site_labels[:2] = 0, 1
        options = {"candidates": y, "groups": (labels, site_labels)}
    weights, floor = np.ones(size), 0
    if is_weighted and rng.random() < 0.5:
        weights = options["weights"] = rng.integers(0, 4, size)
    is_within, outside = labels[:, None] == site_labels, 0
    if kind in ("distances", "function"):
        metric = (
            "sqeuclidean" if kind == "distances" else lambda a, b: (a[:, None] - b).square().sum(2)
        )
        objective, outside = FL.from_points(x, metric=metric, **options), -UNREACHABLE
        entries = -cdist(x, y, "sqeuclidean")
    elif kind == "balls":
        objective, entries = ts.Coverage.from_points(x, radius=6, **options), cdist(x, y) <= 6
    elif kind == "cosine":
        objective, entries = (
            FL.from_embeddings(x, **options),
            np.nan_to_num(1 - cdist(x, y, "cosine")),
        )
    else:
        known = x[:1] / 4 if kind == "known" else None
        objective, entries = (
            FL.from_embeddings(x, similarity="dot", known=known, **options),
            x @ y.T,
        )
        floor = 0 if known is None else (x @ known.T).clip(0)
    entries = np.where(is_within, entries - floor, outside).clip(outside)

    def value(picks):
        return float(weights @ (entries[:, list(picks)].max(1) - outside)) if len(picks) else 0.0

    return objective, value, entries, weights


@pytest.mark.parametrize("kind", KINDS)
@given(seed=seeds)
def test_exact_greedy_makes_the_plain_picks(kind, seed, division, backend):
    rng = np.random.default_rng(seed)
    objective, value, entries, _ = instance(kind, rng)
    n = entries.shape[1]
    initial, excluded = np.split(rng.permutation(n)[: rng.integers(0, 4)], [rng.integers(0, 3)])
    k = rng.integers(0, n - len(initial) - len(excluded) + 1)
    result = ts.maximize(objective, k, initial=initial, exclude=excluded)
    expected = plain.greedy(value, n, k, lambda s: s[-1] not in excluded, initial.tolist())
    assert result.indices.tolist() == expected
    assert result.method == ts.Greedy()


@pytest.mark.parametrize("kind", ["distances", "cosine", "balls"])
@pytest.mark.parametrize("limit", ["partition", "both", "independence"])
@given(seed=seeds)
def test_constraints_and_scores(kind, limit, seed, division):
    rng = np.random.default_rng(seed)
    objective, value, entries, _ = instance(kind, rng)
    n, scores = entries.shape[1], rng.integers(-2, 3, entries.shape[1]) * rng.integers(0, 2)
    constraint, allowed, _ = plain.constraint(limit, rng, n)
    result = ts.maximize(2 * objective + ts.Modular(scores), n, constraint=constraint)
    expected = plain.greedy(lambda s: 2 * value(s) + scores[s].sum(), n, n, allowed)
    assert result.indices.tolist() == expected


@pytest.mark.parametrize("kind", KINDS)
@given(seed=seeds)
def test_reports_match_the_plain_formulas(kind, seed, division, backend):
    rng = np.random.default_rng(seed)
    objective, value, entries, weights = instance(kind, rng)
    picks = rng.permutation(entries.shape[1])[: rng.integers(1, entries.shape[1])]
    result, best = ts.evaluate(objective, picks), entries[:, picks].max(1)
    plain_gains = np.diff([value(picks[:j]) for j in range(len(picks) + 1)])
    assert float(result.gains.sum()) == pytest.approx(result.value)
    if result.cost is None:
        assert result.gains.tolist() == pytest.approx(plain_gains.tolist(), abs=1e-9)
        is_served = best > 1e-12
    else:
        is_served, is_later = best > -UNREACHABLE, plain_gains < UNREACHABLE / 2
        assert result.cost == (-weights @ best if is_served[weights > 0].all() else np.inf)
        assert result.gains.cpu().numpy()[is_later] == pytest.approx(plain_gains[is_later])
    if kind != "known":
        owners = result.assignments.cpu().numpy()
        assert ((owners >= 0) == is_served).all()
        assert entries[np.arange(len(best)), owners][is_served] == pytest.approx(best[is_served])
        assert result.weights.tolist() == [weights[owners == pick].sum() for pick in picks]
        assert result.assign().weights.tolist() == result.weights.tolist()


@pytest.mark.parametrize("kind", ["distances", "cosine", "balls"])
@given(seed=seeds)
def test_stopping_rules(kind, seed, division):
    rng = np.random.default_rng(seed)
    objective, value, entries, _ = instance(kind, rng)
    n = entries.shape[1]
    whole = plain.greedy(value, n, n)
    gains = np.diff([value(whole[:j]) for j in range(n + 1)])
    for least in (0, 1.3):
        count = int(((gains > 1e-9) & (gains >= least)).sum())
        assert ts.maximize(objective, min_gain=least).indices.tolist() == whole[:count]
    count = rng.integers(0, (gains > 1e-9).sum() + 1)
    target = objective.value(whole[:count])
    assert ts.maximize(objective, target=target).indices.tolist() == whole[:count]


@pytest.mark.parametrize("method", plain.METHODS, ids=repr)
def test_every_group_gets_a_pick_first(method, division):
    rng = np.random.default_rng(0)
    labels = np.r_[np.zeros(200, int), np.arange(1, 9).repeat(3), 9]
    objective = FL.from_points(rng.random((len(labels), 3)), groups=labels)
    result = ts.maximize(objective, 30, method=method, seed=0)
    assert sorted(labels[result.indices[:10]]) == list(range(10))
    assert len(set(result.indices.tolist())) == 30 and result.method == method
    assert result.cost < 1.6 * ts.maximize(objective, 30).cost


@pytest.mark.parametrize("kind", ["distances", "cosine", "balls"])
@pytest.mark.parametrize("are_listed", [True, False])
@given(seed=seeds)
def test_refine_and_certify(kind, are_listed, seed, monkeypatch):
    tune(monkeypatch, STORAGE, max_grouped_pairs=10**6 * are_listed)
    objective, value, entries, _ = instance(kind, np.random.default_rng(seed))
    start = ts.evaluate(objective, [0, 1, 2])
    refined = ts.refine(start)
    assert value(refined.indices.tolist()) >= value([0, 1, 2]) - 1e-9
    best = max(objective.value(s) for s in [ts.maximize(objective, 3).indices, refined.indices])
    assert ts.certify(start).upper_bound >= best
    if kind != "distances":
        assert ts.certify(start).upper_bound >= plain.optimum(value, entries.shape[1], 3) - 1e-9


def test_large_groups_are_sampled_refined_and_indexed(monkeypatch):
    rng = np.random.default_rng(0)
    x, labels = rng.normal(size=(9000, 16)).astype("f4"), rng.choice(3, 9000, p=[0.7, 0.29, 0.01])
    exact = ts.maximize(FL.from_points(x, groups=labels), 600)
    tune(monkeypatch, PASSES, slow_pass_time=1e7)
    tune(monkeypatch, BY_GROUPS, max_exact_time=1e7, min_rows_for_two_rounds=5000)
    tune(monkeypatch, STORAGE, max_grouped_pairs=0)
    tune(monkeypatch, ASSIGNMENT, min_rows=5000, min_picks=100, max_time_fraction=100)
    result = ts.maximize(FL.from_points(x, groups=labels), 600, seed=0)
    assert (exact.method, result.method) == (ts.Greedy(), ts.Adaptive())
    assert result.cost < 1.01 * exact.cost
    refined = ts.refine(result)
    assert refined.cost < result.cost
    assert (np.bincount(labels[refined.indices]) == np.bincount(labels[result.indices])).all()
    found = result.assign(recall=0.7)
    owners = result.indices[found.places]
    assert (labels[owners] == labels).all() and 0.7 < found.recall < 1
    assert float((owners == result.assignments).double().mean()) == pytest.approx(
        found.recall, abs=0.02
    )


@pytest.mark.parametrize("has_zeros", [False, True])
def test_float32_directions_give_the_float64_picks(has_zeros, division, backend):
    x, labels = plain.blobs(90, 20), np.arange(90) % 4
    x[5 : 5 + 8 * has_zeros] = 0
    narrow, wide = (
        ts.maximize(FL.from_embeddings(each, groups=labels), 40) for each in (x, x.astype(float))
    )
    assert narrow.indices.tolist() == wide.indices.tolist()


def test_a_hundred_thousand_groups():
    labels = np.arange(200_000) % 100_000
    x = np.random.default_rng(0).random((200_000, 2))
    result = ts.maximize(FL.from_points(x, groups=labels), 110_000)
    gaps = np.square(x[:100_000] - x[100_000:]).sum(1)
    assert result.indices[:100_000].tolist() == gaps.argsort().tolist()
    assert result.cost == pytest.approx(np.sort(gaps)[:90_000].sum())


@pytest.mark.parametrize("form", ["sparse", "mapped", "shards", "float16", "pickled"])
def test_forms_of_data(form, division, tmp_path):
    rng = np.random.default_rng(0)
    x = (rng.integers(1, 9, (60, 80)) * (rng.random((60, 80)) < 0.1)).astype("f4")
    labels = np.sort(rng.choice(["a", "b", "c", "d"], 60, p=[0.6, 0.3, 0.05, 0.05]))
    data = {
        "sparse": scipy.sparse.csr_array(x),
        "mapped": plain.mapped(tmp_path, x),
        "shards": [x[:25], x[25:]],
        "float16": torch.from_numpy(x).half(),
    }.get(form, x)
    for build in (FL.from_points, FL.from_embeddings):
        objective = build(data, groups=labels.tolist())
        objective = pickle.loads(pickle.dumps(objective)) if form == "pickled" else objective
        result, expected = ts.maximize(objective, 12), ts.maximize(build(x, groups=labels), 12)
        assert result.indices.tolist() == expected.indices.tolist()
        assert result.weights.tolist() == expected.weights.tolist()


def test_labels_are_matched_by_index():
    frame = pd.DataFrame({"x": [0.0, 1, 2, 50]}, index=list("abcd"))
    groups = pd.Series({"d": "big", "c": "big", "b": "big", "a": "small"})
    assert ts.maximize(FL.from_points(frame, groups=groups), 2).labels == ["c", "a"]


@pytest.mark.parametrize("build", [FL.from_points, FL.from_embeddings])
def test_candidates_whose_group_has_no_rows_come_last(build, division):
    sites = [[1.0, 0], [1, 1], [0, 1], [2, 1]]
    objective = build([[1.0, 0], [0, 1]], sites, groups=(["b", "b"], ["a", "a", "b", "a"]))
    assert ts.maximize(objective, 4).indices.tolist() == [2, 0, 1, 3]


def test_one_group_is_no_groups():
    x = plain.blobs(50, 3)
    assert ts.maximize(FL.from_points(x, groups=[7] * 50), 5).value == pytest.approx(
        ts.maximize(FL.from_points(x), 5).value
    )


def test_mistakes_are_named(tmp_path):
    x = np.arange(8.0).reshape(4, 2)
    for options, message in [
        ({"groups": [0, 1]}, r"groups has shape \(2,\)"),
        ({"groups": [0, None, 1, 1]}, r"groups\[1\] is None"),
        ({"groups": [0, 0, 1, 1], "candidates": x[:2]}, "must be a pair"),
        ({"groups": [0, 0, 1, 1], "neighbors": 2}, "neighbors= cannot"),
    ]:
        with pytest.raises(ValueError, match=message):
            FL.from_points(x, **options)
    with pytest.raises(TypeError, match="one label for each row"):
        FL.from_points(x, groups="class")
    with pytest.warns(UserWarning, match="no label in common"):
        FL.from_points(x, x[:2], groups=([0, 0, 1, 1], ["0", "1"]))
    with pytest.raises(ValueError, match="new points have no group"):
        ts.maximize(FL.from_points(x, groups=[0, 0, 1, 1]), 2).assign(x)
    x[2, 1] = np.nan
    for data in (x, plain.mapped(tmp_path, x)):
        for build in (FL.from_points, FL.from_embeddings):
            with pytest.raises(ValueError, match=r"\[2, 1\]"):
                ts.maximize(build(data, groups=[0, 0, 1, 1]), 2)
