"""`select`, against `maximize` on a matrix that NumPy and SciPy built in float64."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from patching import tune
from plain_batches import SIMILARITIES, unmasked_matrix, with_bad_value

import torchsub as ts
from torchsub._input import memory
from torchsub._input.tuning import MEMORY
from torchsub._operators import dispatch, one_at_a_time


def expected(
    x,
    k,
    similarity="cosine",
    bandwidth=None,
    targets=None,
    scores=None,
    mask=None,
    objective="facility_location",
):
    """Return the reference picks for one problem, padded with −1."""
    matrix, _, unmasked = unmasked_matrix(x, similarity, bandwidth, targets, mask)
    if not len(unmasked):
        return [-1] * k
    if objective == "log_determinant":
        objective = ts.LogDeterminant(matrix, device="cpu")
    else:
        objective = ts.FacilityLocation(matrix.clip(0), device="cpu")
    if scores is not None:
        objective += ts.Modular(np.asarray(scores, float)[unmasked], device="cpu")
    picks = ts.maximize(objective, min(k, len(unmasked)), method=ts.Greedy("full")).indices
    return unmasked[picks.numpy()].tolist() + [-1] * (k - len(picks))


@pytest.fixture
def device(backend, monkeypatch):
    """Use the tested backend in `select` only: `expected` is slow on executed PTX."""
    choose = dispatch.choose(backend)
    monkeypatch.setattr(dispatch, "choose", lambda device: choose)
    monkeypatch.delenv("TORCHSUB_BACKEND", raising=False)
    return backend


@pytest.mark.parametrize("similarity", SIMILARITIES)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 70),
    d=st.integers(2, 40),
    flags=st.tuples(*[st.booleans()] * 5),
)
def test_picks_are_those_of_maximize(device, similarity, seed, n, d, flags):
    rng, (targeted, scored, masked, is_float32, fixed) = np.random.default_rng(seed), flags
    dtype, k = "f4" if is_float32 else "f8", int(rng.integers(0, min(n, 20) + 3))
    options = {
        "targets": rng.normal(size=(3, 9, d)).astype(dtype) if targeted else None,
        "scores": rng.normal(size=(3, n)) if scored else None,
        "mask": rng.random((3, n)) < 0.7 if masked else None,
    }
    x = rng.normal(size=(3, n, d)).astype(dtype)
    if similarity == "precomputed":
        x, options["targets"] = rng.integers(0, 5, (3, d if targeted else n, n)).astype(dtype), None
    elif masked:
        x[~options["mask"]] = np.nan
    named = {
        "similarity": similarity,
        "bandwidth": d**0.5 if fixed and similarity == "gaussian" else None,
    }
    found = ts.select(torch.tensor(x, device=device), k, **named, **options)
    assert found.dtype == torch.int64 and found.device == device
    for b in range(3):
        own = {name: None if value is None else value[b] for name, value in options.items()}
        assert found[b].tolist() == expected(x[b], k, **named, **own)


@pytest.mark.parametrize("similarity", SIMILARITIES)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 40), d=st.integers(2, 20))
def test_log_determinants(device, similarity, seed, n, d):
    rng, k = np.random.default_rng(seed), seed % 25
    x = rng.normal(size=(2, n, d)).astype("f4" if seed % 2 else "f8")
    x = x @ x.transpose(0, 2, 1) if similarity == "precomputed" else x
    options = {"scores": rng.normal(size=(2, n)) * (seed % 3), "mask": rng.random((2, n)) < 0.9}
    named = {"similarity": similarity, "objective": "log_determinant"}
    found = ts.select(torch.tensor(x, device=device), k, **named, **options)
    for b in range(2):
        own = {name: value[b] for name, value in options.items()}
        assert found[b].tolist() == expected(x[b], k, **named, **own)


def test_a_log_determinant_of_huge_products_beyond_their_rank():
    x = 1e9 * np.random.default_rng(0).normal(size=(30, 3))
    wanted = ts.maximize(ts.LogDeterminant.from_embeddings(x, "dot"), 12).indices
    assert torch.equal(ts.select(x, 12, objective="log_determinant", similarity="dot"), wanted)


@pytest.mark.parametrize("similarity", SIMILARITIES[:3])
@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, 30)])
def test_scales_and_offsets(device, similarity, scale, offset):
    x = (np.random.default_rng(0).normal(size=(40, 24)) * scale + offset).astype("f4")
    k = 3 if similarity == "dot" else 12  # later gains are nearly 0
    found = ts.select(torch.tensor(x, device=device), k, similarity=similarity)
    assert found.tolist() == expected(x / np.float64(scale), k, similarity)


def test_copies_and_zero_vectors(device):
    x = torch.eye(4, device=device)[[0, 0, 1, 1, 1, 2]]
    x = torch.cat([x.new_zeros(2, 4), x])
    assert ts.select(x, 9).tolist() == [4, 2, 7, 0, 1, 3, 5, 6, -1]


def test_a_huge_entry_does_not_hide_small_gains(device):
    x = np.random.default_rng(1).random((30, 20))
    x[0] = 1e17 * (np.arange(20) > 9) * np.linspace(1, 2, 20)
    found = ts.select(torch.tensor(x, device=device), 8, similarity="precomputed")
    assert found.tolist() == expected(x, 8, "precomputed")


def test_leading_axes_are_broadcast(device):
    x, scores = torch.randn(2, 1, 9, 4, device=device), torch.randn(3, 9, device=device)
    found = ts.select(x, 3, scores=scores, targets=x[0, 0, :5], mask=torch.arange(9) % 4)
    assert found.shape == (2, 3, 3)
    options = {"targets": x[0, 0, :5].cpu(), "mask": np.arange(9) % 4}
    assert found[1, 2].tolist() == expected(x[1, 0].cpu(), 3, scores=scores[2].cpu(), **options)
    assert ts.select(x[:0], 3).shape == (0, 1, 3)
    assert ts.select(x[0, 0, :0], 2).tolist() == [-1, -1]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int32])
def test_other_dtypes(device, dtype):
    x = (9 * torch.randn(30, 8, generator=torch.Generator().manual_seed(0))).to(dtype)
    with torch.autocast(device.type, torch.bfloat16):
        found = ts.select(x.to(device), 7)
    assert found.tolist() == expected(x.double(), 7)


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.asfortranarray, pd.DataFrame])
def test_other_forms(form):
    x = np.random.default_rng(2).normal(size=(12, 3))
    assert ts.select(form(x), np.int64(4), mask=[True] * 12).tolist() == expected(x, 4)


@pytest.mark.parametrize("count", [1, 7])
def test_threads_divide_the_batch_or_one_problem(count):
    x = torch.randn(count, 500, 70, generator=torch.Generator().manual_seed(1))
    assert ts.select(x, 200)[-1].tolist() == expected(x[-1], 200)


@pytest.mark.parametrize("similarity", SIMILARITIES)
def test_a_large_problem_goes_through_maximize(monkeypatch, similarity):
    x, scores = torch.rand(2, 30, 30), torch.rand(2, 30) / 9
    options = {"similarity": similarity, "scores": scores, "mask": scores > 0.02}
    direct, runs = ts.select(x, 6, **options), []
    tune(monkeypatch, dispatch.SELECT, max_entries=100, brief_multiplications=0)
    monkeypatch.setattr(
        one_at_a_time, "maximize", lambda *a, **k: runs.append(1) or ts.maximize(*a, **k)
    )
    assert torch.equal(ts.select(x, 6, **options), direct) and len(runs) == 2


def test_a_batch_too_large_for_memory_is_solved_in_chunks(monkeypatch):
    x = torch.randn(9, 100, 8)
    whole = ts.select(x, 5)
    monkeypatch.setenv("TORCHSUB_BACKEND", "torch")
    tune(monkeypatch, dispatch.SELECT, brief_multiplications=0)
    tune(monkeypatch, MEMORY, assumed_free_bytes=0)
    monkeypatch.setattr(memory, "free_bytes", lambda device: 0)
    assert torch.equal(ts.select(x, 5), whole)


ERRORS = {
    r"x\[1, 4, 2\] is nan": {"x": with_bad_value(2, 5, 3)},
    r"x\[4, 2\] is inf": {"x": with_bad_value(5, 3, value=torch.inf), "similarity": "gaussian"},
    r"x\[4, 2\] is nan": {"x": with_bad_value(5, 3), "similarity": "precomputed"},
    r"targets\[1, 2\] is nan": {"targets": with_bad_value(2, 3)},
    r"scores\[4\] is -inf": {"scores": with_bad_value(5, value=-torch.inf)},
    "negated distances": {"x": -torch.ones(3, 3), "similarity": "precomputed"},
    r"x has shape \(5,\)": {"x": torch.ones(5)},
    r"scores has shape \(4,\)": {"scores": torch.ones(4)},
    r"targets has shape \(2, 4\)": {"targets": torch.ones(2, 4)},
    "no rows to represent": {"objective": "log_determinant", "targets": torch.ones(2, 3)},
    "positive semi-definite": {
        "x": 1 - torch.eye(3),
        "objective": "log_determinant",
        "similarity": "precomputed",
    },
    "do not broadcast": {"x": torch.ones(2, 5, 3), "scores": torch.ones(3, 5)},
    "k=-1 is negative": {"k": -1},
    "k must be an integer": {"k": 1.5},
    "needs similarity='gaussian'": {"bandwidth": 1},
    "similarity='rbf' is unknown": {"similarity": "rbf"},
    r"weights\[1, 4\] is -1.0": {
        "x": torch.ones(2, 5, 3),
        "weights": with_bad_value(2, 5, value=-1),
    },
    r"weights\[4\] is nan": {"weights": with_bad_value(5)},
    r"scales\[4\] is -1.0": {"scales": with_bad_value(5, value=-1), "objective": "log_determinant"},
    r"scales\[4\] is inf": {"scales": with_bad_value(5, value=torch.inf)},
    r"weights has shape \(5,\)": {"weights": torch.ones(5), "targets": torch.ones(2, 3)},
    r"scales has shape \(4,\)": {"scales": [1, 2, 3, 4]},
    "overflow float64: rescale the vectors or the weights": {"weights": [1e308] * 5},
    "Leave weights out": {"objective": "log_determinant", "weights": torch.ones(5)},
    "no gains to scale": {"objective": "mmr", "scores": torch.ones(5), "scales": torch.ones(5)},
    "needs scores=": {"objective": "mmr"},
    r"x\[4, 2\] is nan. Replace": {
        "x": with_bad_value(5, 3),
        "k": 1,
        "objective": "mmr",
        "scores": [5, 4, 3, 2, 1],
    },
    "needs objective='log_determinant'": {"ridge": 0.1},
    "ridge=-1 must be at least 0": {"ridge": -1.0, "objective": "log_determinant"},
    "needs objective='mmr'": {"diversity": 0.3},
    "diversity=2 is out of range": {"diversity": 2, "objective": "mmr"},
    "mask has dtype torch.float32": {"mask": torch.ones(5)},
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.select(**{"x": torch.ones(5, 3), "k": 2, **ERRORS[message]})


@pytest.mark.parametrize(
    "empty", [[], {}, np.empty(0), pd.DataFrame(), pd.Series([], dtype=object)]
)
def test_no_candidates(empty):
    assert ts.select(empty, 2).tolist() == [-1, -1]
    assert ts.select(empty, 1, targets=np.ones((2, 3)), scores=[], mask=[]).tolist() == [-1]


@pytest.mark.parametrize("similarity", SIMILARITIES)
def test_sparse_problems(similarity):
    rng = np.random.default_rng(3)
    x = rng.random((30, 30)) * (rng.random((30, 30)) < 0.2)
    scores, mask = rng.random((2, 30)) / 9, rng.random(30) < 0.8
    found = ts.select(scipy.sparse.csr_array(x), 5, similarity=similarity, scores=scores, mask=mask)
    assert found.tolist() == [expected(x, 5, similarity, scores=s, mask=mask) for s in scores]
