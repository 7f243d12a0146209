"""`select` with weights, scales, a ridge, a share and MMR, against plain float64 loops."""

import numpy as np
import pandas as pd
import plain_batches as plain
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from patching import tune
from plain_batches import SIMILARITIES, one_of

import torchsub as ts
from torchsub._operators import dispatch

SIZES = {"seed": st.integers(0, 10**6), "n": st.integers(1, 50), "d": st.integers(2, 30)}


def random_batch(seed, n, d, similarity, objective):
    """Return two problems, k, the options that have a row for each problem, and the others."""
    rng = np.random.default_rng(seed)
    x, dtype = rng.normal(size=(2, n, d)), rng.choice(["f4", "f8"])
    is_facility, named = objective == "facility_location", {"similarity": similarity}
    height = 9 if is_facility and rng.random() < 0.4 else None
    each = {"scores": rng.normal(size=(2, n)).astype(dtype), "mask": rng.random((2, n)) < 0.8}
    if similarity == "precomputed":
        is_kernel = objective == "log_determinant"
        x = x @ x.transpose(0, 2, 1) if is_kernel else rng.random((2, height or n, n))
    else:
        each["targets"] = height and rng.normal(size=(2, height, d)).astype(dtype)
        x[~each["mask"]] = np.nan
    if objective != "mmr":
        each["scales"] = (rng.exponential(size=(2, n)) * (rng.random((2, n)) < 0.9)).astype(dtype)
        each["scales"][~each["mask"]] = -1
    if is_facility:
        shape = 2, height or n
        each["weights"] = (rng.pareto(1, shape) * (rng.random(shape) < 0.9)).astype(dtype)
        each["scores"] = each["scores"] if seed % 2 else None
    elif objective == "mmr":
        named["diversity"] = float(rng.choice([0, 0.3, 0.5, 0.9, 1]))
    else:
        named["ridge"] = float(rng.choice([1e-3, 0.1, 1, 7]))
    k = int(rng.integers(0, min(n, 15) + 3))
    return x.astype(dtype), k, each, {**named, "objective": objective}


@pytest.mark.parametrize("objective", ["facility_location", "log_determinant", "mmr"])
@pytest.mark.parametrize("similarity", SIMILARITIES)
@given(**SIZES)
def test_picks_are_those_of_a_plain_loop(backend, similarity, objective, seed, n, d):
    x, k, each, named = random_batch(seed, n, d, similarity, objective)
    found = ts.select(torch.tensor(x, device=backend), k, **named, **each)
    assert found.tolist() == [plain.select(x[b], k, **named, **one_of(each, b)) for b in range(2)]


@pytest.mark.parametrize("objective", ["facility_location", "log_determinant", "mmr"])
@pytest.mark.parametrize("similarity", SIMILARITIES)
@pytest.mark.parametrize("seed", range(3))
def test_sparse_problems(similarity, objective, seed):
    x, k, each, named = random_batch(seed, 90, 12, similarity, objective)
    x, each = np.nan_to_num(x[0]), one_of(each, 0)
    found = ts.select(scipy.sparse.csr_array(x), k + 3, **named, **each)
    assert found.tolist() == plain.select(x, k + 3, **named, **each)


def test_weights_reach_maximize(monkeypatch):
    x, weights = torch.randn(2, 30, 5), torch.rand(2, 30) ** 9
    options = {"weights": weights, "mask": weights < 0.5}
    direct = ts.select(x, 6, **options)
    tune(monkeypatch, dispatch.SELECT, max_entries=100, brief_multiplications=0)
    assert torch.equal(ts.select(x, 6, **options), direct)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_many_near_ties_with_weights_and_scales(dtype):
    """Random vectors in many dimensions have nearly equal gains, and copies have equal ones."""
    x = torch.randn(200, 700).to(dtype)[torch.randint(200, (300,))]
    options = {"weights": 1 + torch.rand(300) / 1e4, "scales": 1 + torch.rand(300).round() / 1e7}
    # Once every distinct vector is picked, the plain loop chooses by its rounding errors.
    assert ts.select(x, 220, **options).tolist()[:140] == plain.select(x.double(), 140, **options)


@pytest.mark.parametrize("form", [torch.tensor, scipy.sparse.csr_array])
@pytest.mark.parametrize("similarity", SIMILARITIES)
def test_without_a_ridge_no_duplicate_is_picked(backend, similarity, form):
    rng = np.random.default_rng(0)
    x, scores = rng.normal(size=(6, 9)).repeat(2, 0), rng.random(6).repeat(2)
    x = x @ x.T if similarity == "precomputed" else x
    options = {"objective": "log_determinant", "similarity": similarity, "ridge": 0}
    data = torch.tensor(x, device=backend) if form is torch.tensor else form(x)
    picks = ts.select(data, 8, scores=scores, **options).tolist()
    assert sorted(picks[:6]) == [0, 2, 4, 6, 8, 10] and picks[6:] == [-1, -1]
    assert picks[:6] == plain.select(x, 6, scores=scores, **options)


def test_without_a_ridge_zero_vectors_give_an_empty_answer(backend):
    x = torch.zeros(3, 2, device=backend)
    assert ts.select(x, 2, objective="log_determinant", ridge=0).tolist() == [-1, -1]


@pytest.mark.parametrize("scales", [None, np.linspace(1, 2, 30)])
def test_a_tiny_ridge_beyond_the_rank(scales):
    """Beyond the rank, a variance is the ridge times the candidate's leverage among the picks."""
    x, ridge = np.random.default_rng(0).normal(size=(30, 3)), 1e-14
    options = {"objective": "log_determinant", "similarity": "dot", "scales": scales}
    picks = ts.select(x, 10, ridge=ridge, **options).tolist()
    for step in range(3, 10):
        inverse = np.linalg.inv(x[picks[:step]].T @ x[picks[:step]])
        gains = np.log(ridge * (1 + ((x @ inverse) * x).sum(1))) * (1 if scales is None else scales)
        gains[picks[:step]] = -np.inf
        assert picks[step] == gains.argmax()


@pytest.mark.parametrize("diversity", [0, 0.2, 0.5, 0.8])
@pytest.mark.parametrize("similarity", ["cosine", "dot"])
def test_mmr_gives_the_picks_of_pyversity(similarity, diversity):
    pyversity = pytest.importorskip("pyversity")
    rng, metric = np.random.default_rng(0), pyversity.Metric(similarity)
    for x, scores in zip(rng.normal(size=(20, 200, 16)), rng.random((20, 200))):
        wanted = pyversity.diversify(x, scores, 15, "mmr", diversity, metric=metric).indices
        options = {"scores": scores, "similarity": similarity, "diversity": diversity}
        assert ts.select(x, 15, objective="mmr", **options).tolist() == wanted.tolist()


@pytest.mark.parametrize(
    ("share", "count"), [(0.07, 7), (0.001, 1), (np.float32(0.25), 25), (3.0, 3)]
)
def test_k_may_be_a_share_of_the_candidates(share, count):
    x = torch.rand(2, 100, 4)
    assert torch.equal(ts.select(x, share), ts.select(x, count))
    assert ts.select(x.mT, share, similarity="precomputed").shape == (2, count)


def test_weights_and_scales_are_matched_by_label():
    rng, names = np.random.default_rng(0), list("abcdefgh")
    x, targets = (pd.DataFrame(rng.random((n, 8)), list("abcdefgh")[:n], names) for n in (8, 5))
    weights, scales = (pd.Series(rng.random(8) ** 4, names) for _ in range(2))
    wanted = plain.select(x, 4, weights=weights, scales=scales)
    assert ts.select(x, 4, weights=weights[::-1], scales=dict(scales[::-1])).tolist() == wanted
    found = ts.select([x, x], 4, weights=[weights, weights[::-1]], scales=scales[::-1])
    assert found.tolist() == [wanted, wanted]
    wanted = plain.select(x, 4, targets=targets, weights=weights[:5])
    assert ts.select(x, 4, targets=targets, weights=weights[4::-1]).tolist() == wanted
    # The rows of a square matrix are put in the order of its columns, and their weights follow.
    wanted = plain.select(x, 4, similarity="precomputed", weights=weights)
    for given_weights in (weights, weights.to_numpy()[::-1]):
        found = ts.select(x[::-1], 4, similarity="precomputed", weights=given_weights)
        assert found.tolist() == wanted


@pytest.mark.parametrize("name", ["weights", "scales"])
@pytest.mark.parametrize("value", [-1.0, torch.nan])
def test_a_gpu_marks_a_problem_with_a_bad_factor(backend, name, value):
    x, factors = torch.randn(2, 9, 3).to(backend), torch.ones(2, 9)
    factors[1, 4] = value
    if backend.type == "cpu":
        with pytest.raises(ValueError, match=rf"{name}\[1, 4\] is"):
            ts.select(x, 2, **{name: factors})
    else:
        assert ts.select(x, 2, **{name: factors}).tolist() == [
            plain.select(x[0].cpu(), 2),
            [-1, -1],
        ]
