"""`Partition(minimum=)`, against greedy and brute force on the sets that can meet the minimums."""

from itertools import combinations

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from patching import tune

import torchsub as ts
from torchsub._oracle.tuning import PASSES
from torchsub._runs.callback import CALLBACK


def instance(kind, seed):
    """Return an objective, its plain value, a partition, k, and a plain test of feasibility."""
    rng = np.random.default_rng(seed)
    objective, value = plain.instance(kind, rng, 12, 9)
    labels, least = rng.permutation(9) % 3, rng.integers(0, 3, 3)
    most = least + rng.integers(0, 3, 3) if rng.random() < 0.5 else None
    top = np.full(3, 3) if most is None else most.clip(max=3)
    k = rng.integers(least.sum(), top.sum() + 1)

    def allowed(picks):
        counts = np.bincount(labels[list(picks)], minlength=3)
        return (counts <= top).all() and np.maximum(counts, least).sum() <= k

    return objective, value, ts.Partition(labels, most, minimum=least), k, allowed


@pytest.mark.parametrize("kind", ["facility", "points", "mixture"])
@given(seed=st.integers(0, 2**32))
def test_greedy_makes_the_plain_picks(kind, seed, backend):
    objective, value, constraint, k, allowed = instance(kind, seed)
    expected = plain.greedy(value, 9, k, allowed)
    result = ts.maximize(objective, k, constraint=constraint)
    assert result.indices.tolist() == expected and len(expected) == k
    assert result.estimated_gains.tolist() == pytest.approx(result.gains.tolist(), abs=1e-9)
    later = ts.maximize(objective, k - k // 2, constraint=constraint, initial=expected[: k // 2])
    assert later.indices.tolist() == expected[k // 2 :]


@pytest.mark.parametrize("kind", ["facility", "points", "sqrt"])
@given(seed=st.integers(0, 2**32))
def test_other_methods_refine_and_certify(kind, seed):
    objective, value, constraint, k, allowed = instance(kind, seed)
    method = plain.METHODS[seed % len(plain.METHODS)]
    result = ts.maximize(objective, k, method=method, constraint=constraint, seed=0)
    refined = ts.refine(ts.evaluate(objective, result.indices, constraint=constraint), 2, 0)
    for picks in (result.indices.tolist(), refined.indices.tolist()):
        assert len(picks) == k and allowed(picks)
    best = max(value(s) for s in combinations(range(9), k) if allowed(s))
    assert ts.certify(result).upper_bound >= best - 1e-9


def test_the_bound_counts_the_minimums():
    constraint = ts.Partition([0, 0, 0, 1], None, minimum={1: 1})
    result = ts.maximize(ts.Modular([9, 8, 7, 1]), 2, constraint=constraint)
    assert ts.certify(result).upper_bound == pytest.approx(10)


@pytest.mark.parametrize("has_groups", [False, True])
def test_many_picks(has_groups, monkeypatch):
    tune(monkeypatch, PASSES, slow_pass_time=1e6)
    x, labels = plain.blobs(6000, 24), np.arange(6000) // 100 * (np.arange(6000) < 500)
    objective = ts.FacilityLocation.from_points(x, groups=labels if has_groups else None)
    result = ts.maximize(objective, 400, constraint=ts.Partition(labels, None, minimum=50), seed=0)
    for each in (result, ts.refine(result)):
        assert np.bincount(labels[each.indices]).tolist() == [200, 50, 50, 50, 50]


def test_an_interrupt_in_the_second_stage_keeps_the_first(monkeypatch):
    tune(monkeypatch, CALLBACK, interval=0)
    seen = []

    def interrupt(picks):
        seen.append(picks.tolist())
        if 3 in seen[-1]:
            raise KeyboardInterrupt

    constraint = ts.Partition([0, 0, 0, 1, 1], None, minimum={1: 2})
    with pytest.raises(KeyboardInterrupt) as caught:
        ts.maximize(ts.Modular([9, 8, 7, 2, 1]), 3, constraint=constraint, callback=interrupt)
    assert caught.value.result.indices.tolist() == seen[-1] and seen[-1][:2] == [0, 3]


def test_mistakes_are_named():
    objective, labels = ts.Modular([4, 3, 2, 1]), list("aaab")
    one_each = ts.Partition(labels, None, minimum=1)
    for options, message in [
        ({"k": 1}, "need 2 new picks, but k is 1"),
        ({"k": 1, "initial": [0], "exclude": [3]}, "'b' is 1, but only 0 candidates"),
        ({}, "needs k"),
        ({"min_gain": 0}, "known number of picks"),
        ({"k": 2, "constraint": one_each & ts.Knapsack([1] * 4, 2)}, "cannot be joined"),
    ]:
        with pytest.raises(ValueError, match=message):
            ts.maximize(objective, **{"constraint": one_each, **options})
    with pytest.raises(ValueError, match="breaks Partition"):
        ts.evaluate(objective, [0, 1], constraint=one_each)
    with pytest.raises(ValueError, match="'a' is 2, which exceeds its limit of 1"):
        ts.Partition(labels, 1, minimum=2)
    with pytest.raises(ValueError, match="entry for 'c'"):
        ts.Partition(labels, None, minimum={"c": 1})
    with pytest.raises(TypeError, match="limits, or minimum"):
        ts.Partition(labels, None)
