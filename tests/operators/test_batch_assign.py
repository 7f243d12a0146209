"""`assign`, against a plain float64 loop and against `Result.assign`."""

import numpy as np
import pandas as pd
import plain_batches as plain
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from patching import tune
from plain_batches import SIMILARITIES, one_of, with_bad_value

import torchsub as ts
from torchsub._input import memory
from torchsub._input.tuning import MEMORY
from torchsub._operators import dispatch


def check(found, wanted, place=()):
    """Compare one problem of an `Assignment` with the plain loop's results."""
    assert found.places[place].tolist() == wanted[0].tolist()
    np.testing.assert_allclose(found.weights[place].cpu(), wanted[1], rtol=1e-12)
    np.testing.assert_allclose(found.similarities[place].cpu(), wanted[2], rtol=1e-11, atol=1e-14)


def random_batch(seed, n, d, similarity):
    """Return two problems, and the options that have a row for each. Some picks are not usable."""
    rng = np.random.default_rng(seed)
    dtype, height = rng.choice(["f2", "f4", "f8"]), rng.choice([None, 9])
    x, mask = rng.normal(size=(2, n, d)), rng.random((2, n)) < 0.8
    each = {
        "indices": rng.integers(-1, n, (2, rng.integers(0, 40))),
        "mask": mask if seed % 2 else None,
        "weights": rng.random((2, height or n)).astype("f4") if seed % 3 else None,
    }
    if similarity == "precomputed":
        return rng.integers(-2, 4, (2, height or n, n)).astype(dtype), each
    x[~mask] = np.nan if seed % 2 else 0
    return x.astype(dtype), {**each, "targets": height and rng.normal(size=(2, 9, d)).astype(dtype)}


@pytest.mark.parametrize("similarity", SIMILARITIES)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 70), d=st.integers(2, 40))
def test_results_are_those_of_a_plain_loop(backend, similarity, seed, n, d):
    x, each = random_batch(seed, n, d, similarity)
    named = {"similarity": similarity}
    named["bandwidth"] = d**0.5 if similarity == "gaussian" and seed % 5 < 2 else None
    found = ts.assign(torch.tensor(x, device=backend), **each, **named)
    assert found.places.device == backend and found.distances is None and found.recall == 1
    for b in range(2):
        check(found, plain.assign(x[b], **one_of(each, b), **named), b)


@pytest.mark.parametrize("similarity", SIMILARITIES)
@pytest.mark.parametrize("seed", range(4))
def test_sparse_problems(similarity, seed):
    x, each = random_batch(seed, 40, 6, similarity)
    x, each = np.nan_to_num(x[0].astype("f8")), one_of(each, 0)
    found = ts.assign(scipy.sparse.csr_array(x), similarity=similarity, **each)
    check(found, plain.assign(x, similarity=similarity, **each))


@pytest.mark.parametrize("similarity", SIMILARITIES[:3])
def test_many_rows_with_copies_agree_with_a_result(similarity):
    """There are several blocks of rows for each thread, and float32 cannot separate some picks."""
    x = torch.randn(300, 200)[torch.randint(300, (1500,))]
    x[::2] *= 1 + 1e-7 * torch.randn(750, 200)
    picks, weights = torch.randperm(1500)[:200], torch.rand(1500)
    found = ts.assign(x, picks, similarity=similarity, weights=weights)
    check(found, plain.assign(x, picks.numpy(), weights.numpy(), similarity=similarity))
    objective = ts.FacilityLocation.from_embeddings(x, similarity=similarity, weights=weights)
    torch.testing.assert_close(
        found.similarities, ts.evaluate(objective, picks).assign().similarities
    )


def test_ties_go_to_the_lowest_index_as_in_a_result(backend):
    x, picks = torch.eye(3, device=backend)[[0, 0, 1, 0, 2]], [3, 2, 1]
    found = ts.assign(x, picks)
    assert (found.places.tolist(), found.weights.tolist()) == ([2, 2, 1, 2, -1], [0, 1, 3])
    result = ts.evaluate(ts.FacilityLocation.from_embeddings(x.cpu(), device="cpu"), picks)
    assert result.assign().places.tolist() == found.places.tolist()


def test_leading_axes_are_broadcast(backend):
    x, picks = torch.randn(2, 1, 9, 4).to(backend), torch.randint(9, (3, 2), dtype=torch.int32)
    found = ts.assign(x, picks, weights=torch.arange(9))
    assert (found.places.shape, found.weights.shape) == ((2, 3, 9), (2, 3, 2))
    check(found, plain.assign(x[1, 0].cpu(), picks[2].numpy(), np.arange(9)), (1, 2))
    assert ts.assign(x[:0], [0]).places.shape == (0, 1, 9)
    assert ts.assign(x, []).places.unique().tolist() == [-1]
    assert ts.assign([], ts.select([], 2)).weights.tolist() == [0, 0]


def test_labels():
    x = pd.DataFrame(np.eye(3)[[0, 1, 1, 2]], list("abcd"))
    found = ts.assign(x, ["d", -1, "b"], weights={"d": 1, "c": 2, "b": 4, "a": 8})
    assert (found.places.tolist(), found.weights.tolist()) == ([-1, 2, 2, 0], [1, 0, 6])
    assert ts.assign([x, x[::-1]], ["d"]).places.tolist() == [[-1, -1, -1, 0], [0, -1, -1, -1]]
    x.index = [3, 2, 0, 1]
    result = ts.maximize(ts.FacilityLocation.from_embeddings(x), 2)
    assert torch.equal(ts.assign(x, result.labels).places, result.assign().places)
    with pytest.warns(UserWarning, match="read as positions"):
        assert ts.assign(x, [0, -1]).places.tolist() == [0, -1, -1, -1]


@pytest.mark.parametrize("size", [100, 3000])
def test_a_batch_too_large_for_memory(monkeypatch, size):
    """The smaller problems are solved in chunks, and the larger ones by the general code."""
    x, picks = torch.randn(9, size, 8), torch.randint(size, (9, 20))
    whole = ts.assign(x, picks)
    monkeypatch.setenv("TORCHSUB_BACKEND", "torch")
    tune(monkeypatch, dispatch.SELECT, brief_multiplications=0)
    tune(monkeypatch, MEMORY, assumed_free_bytes=0)
    monkeypatch.setattr(memory, "free_bytes", lambda device: 1 << 21)
    found = ts.assign(x, picks)
    assert torch.equal(found.places, whole.places) and torch.equal(found.weights, whole.weights)


BAD_VALUES = {
    r"x\[1, 4, 2\] is nan": {"x": with_bad_value(2, 5, 3)},
    r"x\[1, 4, 2\] is inf": {
        "x": with_bad_value(2, 5, 3, value=torch.inf),
        "targets": torch.ones(4, 3),
        "similarity": "gaussian",
        "bandwidth": 1,
    },
    r"x\[1, 4, 4\] is nan": {
        "x": with_bad_value(2, 5, 5),
        "similarity": "precomputed",
        "indices": [4],
    },
    r"targets\[1, 1, 2\] is nan": {"targets": with_bad_value(2, 2, 3)},
    r"weights\[1, 4\] is -1": {"weights": with_bad_value(2, 5, value=-1)},
    r"indices\[1, 0\] is 5, but the candidates are 0 to 4": {"indices": [[0], [5]]},
    r"indices\[1, 0\] is -2": {"indices": [[0], [-2]]},
}


@pytest.mark.parametrize("message", BAD_VALUES)
def test_a_bad_value_is_an_error_on_the_cpu_and_nan_on_a_gpu(backend, message):
    arguments = {"x": torch.ones(2, 5, 3), "indices": [0, 1], **BAD_VALUES[message]}
    arguments["x"] = arguments["x"].to(backend)
    if backend.type == "cpu":
        with pytest.raises(ValueError, match=message):
            ts.assign(**arguments)
        return
    found = ts.assign(**arguments)
    assert found.weights[0].isfinite().all() and found.weights[1].isnan().all()
    assert found.similarities[1].isnan().all() and (found.places[1] == -1).all()


ERRORS = {
    "indices must hold integers, but got dtype float64": {"indices": [0.5]},
    "indices must hold integers, but got dtype torch.bool": {"indices": torch.ones(5) > 0},
    "not a collection": {"indices": 3},
    "indices is None": {"indices": None},
    r"x has shape \(5,\)": {"x": torch.ones(5)},
    r"weights has shape \(4,\)": {"weights": torch.ones(4)},
    "do not broadcast": {"x": torch.ones(2, 5, 3), "indices": [[0]] * 3},
    "needs similarity='gaussian'": {"bandwidth": 1},
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.assign(**{"x": torch.ones(5, 3), "indices": [0], **ERRORS[message]})
