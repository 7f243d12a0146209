"""`Result.curve`, against the plain value and cost of each prefix."""

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from patching import tune
from scipy.spatial.distance import cdist

import torchsub as ts
from torchsub._runs.curve import CURVE

FL = ts.FacilityLocation


@pytest.mark.parametrize("kind", [*plain.MATRIX_KINDS, "own", "mixture"])
@given(seed=st.integers(0, 2**32))
def test_values_are_those_of_the_prefixes(kind, seed, backend):
    objective, value = plain.instance(kind, np.random.default_rng(seed), 10, 7)
    result = ts.maximize(objective, 6, initial=[3])
    sizes, picked, random = result.curve()
    rows = 23 if kind == "mixture" else 10
    assert sizes.tolist() == [1, 2, 3, 4, 5, 6]
    expected = [value([3, *result.indices[:size].tolist()]) / rows for size in sizes]
    assert picked.tolist() == pytest.approx(expected)
    assert picked[0] >= random[0] - 1e-9 and picked[-1] == pytest.approx(random[-1])


def test_costs_are_weighted_means(backend):
    x, weights = plain.blobs(300, 20), np.random.default_rng(0).random(300)
    result = ts.maximize(FL.from_points(x, weights=weights), 100)
    sizes, picked, _ = result.curve([100, 0.1, 1, 30])
    distances = cdist(x, x[result.indices.cpu()], "sqeuclidean")
    assert sizes.tolist() == [100, 30, 1, 30]
    assert picked.tolist() == pytest.approx(
        [np.average(distances[:, :size].min(1), weights=weights) for size in sizes]
    )


def test_the_random_line_is_a_seeded_random_subset():
    result = ts.maximize(ts.Modular([8, 4, 2, 1, 100]), 4, exclude=[4])
    lines = [result.curve(seed=seed).random.tolist() for seed in range(30)]
    assert {line[0] for line in lines} == {8, 4, 2, 1} and {line[-1] for line in lines} == {15}
    assert result.curve(seed=7).random.tolist() == lines[7]


def test_groups_cost_infinitely_much_until_each_has_a_pick():
    labels = np.r_[np.zeros(48, int), 1, 2]
    result = ts.maximize(FL.from_points(plain.blobs(50, 3), groups=labels), 5)
    _, picked, random = result.curve()
    assert picked.isfinite().tolist() == random.isfinite().tolist() == [False] * 2 + [True] * 3
    assert picked[-1] == pytest.approx(result.cost / 50)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_sample_is_close(is_weighted, monkeypatch):
    x = plain.blobs(20_000, 8)
    weights = np.random.default_rng(0).pareto(1, len(x)) if is_weighted else None
    result = ts.maximize(FL.from_embeddings(x, x[:300], weights=weights, query=x[:9]), 40)
    exact = result.curve()
    assert exact.picked[-1] == pytest.approx(
        result.value / (weights.sum() if is_weighted else len(x))
    )
    tune(monkeypatch, CURVE, time=0)
    sampled = result.curve()
    assert sampled.picked.tolist() == pytest.approx(exact.picked.tolist(), rel=0.05)
    assert sampled.picked.tolist() != exact.picked.tolist()


def test_sizes_are_checked():
    result = ts.maximize(ts.Modular([1, 2, 3]), 2)
    with pytest.raises(ValueError, match="holds 3, but the result has only 2"):
        result.curve([1, 3])
    with pytest.raises(ValueError, match="at least 1"):
        result.curve([0])
    with pytest.raises(TypeError, match="a list"):
        result.curve(2)
    assert not len(ts.maximize(ts.Modular([1]), 0).curve().picked)
