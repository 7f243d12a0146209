"""`refine` and `certify`, against brute force."""

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import torchsub as ts

PROBLEMS = {
    "seed": st.integers(0, 10**6),
    "rows": st.integers(1, 30),
    "n": st.integers(2, 8),
    "storage": st.sampled_from(list(plain.STORAGES)),
    "limit": st.sampled_from(plain.CONSTRAINTS),
    "method": st.sampled_from(
        [ts.Greedy(), ts.MiniBatch(batch_size=1), ts.Greedy(ts.Stochastic(0.9))]
    ),
    "flags": st.tuples(st.booleans(), st.booleans(), st.booleans()),
}


def solved(kind, seed, rows, n, storage, limit, method, flags):
    rng, (weighted, coarse, start) = np.random.default_rng(seed), flags
    objective, f = plain.instance(kind, rng, rows, n, storage, weighted, coarse)
    constraint, allowed, _ = plain.constraint(limit, rng, n)
    initial = [1] if start and allowed([1]) else []
    k = None if constraint and seed % 3 == 0 else int(rng.integers(0, n))
    result = ts.maximize(
        objective, k, method=method, constraint=constraint, initial=initial, seed=seed
    )
    return result, f, n if k is None else k, allowed, initial


@pytest.mark.parametrize("kind", plain.KINDS)
@given(**PROBLEMS, steps=st.sampled_from([0, 3, 40]))
def test_no_bound_is_false(backend, kind, seed, rows, n, storage, limit, method, flags, steps):
    result, f, k, allowed, initial = solved(kind, seed, rows, n, storage, limit, method, flags)
    best, proof = plain.optimum(f, n, k, allowed, initial), ts.certify(result, steps=steps)
    assert proof.upper_bound >= best
    assert proof.ratio * proof.upper_bound == pytest.approx(result.value)
    assert (proof.cost_lower_bound is None) == (result.cost is None)
    if result.cost is not None and len(result.indices):
        assert proof.cost_lower_bound <= result.cost - (best - result.value) + 1e-12


@pytest.mark.parametrize("kind", plain.KINDS)
@given(**PROBLEMS, restarts=st.sampled_from([0, 3]))
def test_refinements_are_feasible_local_optima_and_no_worse(
    backend, kind, seed, rows, n, storage, limit, method, flags, restarts
):
    result, f, k, allowed, initial = solved(kind, seed, rows, n, storage, limit, method, flags)
    before, refined = result.indices.tolist(), ts.refine(result, restarts, seed)
    picks = [*initial, *refined.indices.tolist()]
    assert result.indices.tolist() == before
    assert len(set(picks)) == len(picks) <= k + len(initial) and allowed(picks)
    assert refined.value == pytest.approx(f(picks), abs=1e-10)
    assert refined.value >= result.value
    for out in picks[len(initial) :]:
        for new in set(range(n)) - set(picks):
            swapped = [new if pick == out else pick for pick in picks]
            assert not allowed(swapped) or f(swapped) <= refined.value + 1e-8


def test_steps_tighten_the_bound_and_restarts_close_the_gap(backend):
    x = np.random.default_rng(0).random((120, 2))
    greedy = ts.maximize(ts.FacilityLocation.from_points(x, metric="euclidean"), 12)
    refined = ts.refine(greedy, restarts=6, seed=0)
    loose, tight = (ts.certify(refined, steps=steps).cost_lower_bound for steps in (0, 300))
    assert loose < 0.9 * tight
    assert tight <= refined.cost < 1.005 * tight < greedy.cost
    assert ts.refine(greedy, restarts=6, seed=0).indices.tolist() == refined.indices.tolist()


@pytest.mark.parametrize("limit", [None, 1 << 20])
def test_float32_distances_cannot_falsify_a_tight_bound(backend, limit):
    for seed in range(10):
        x = (np.random.default_rng(seed).random((40, 300)) + 50).astype("f4")
        distances = cdist(x, x, "sqeuclidean")
        proof = ts.certify(
            ts.maximize(ts.FacilityLocation.from_points(x, memory_limit=limit), 1), steps=60
        )
        assert 0.99 * distances.sum(0).min() < proof.cost_lower_bound <= distances.sum(0).min()
        assert proof.upper_bound >= distances.max(1).sum() - distances.sum(0).min()


def test_refine_says_when_its_tables_do_not_fit(backend):
    x = np.random.default_rng(1).random((5000, 2))
    tight, roomy = (
        ts.FacilityLocation.from_points(x[:30], x, memory_limit=limit) for limit in (1 << 20, None)
    )
    with pytest.warns(RuntimeWarning, match="slower search"):
        refined = ts.refine(ts.maximize(tight, 9))
    assert refined.cost < ts.maximize(roomy, 9).cost
