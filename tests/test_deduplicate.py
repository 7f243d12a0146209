"""`deduplicate`, against a plain loop over a full matrix of similarities."""

import numpy as np
import pandas as pd
import plain
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from patching import tune

import torchsub as ts
from torchsub._duplicates.cells import CellLists
from torchsub._duplicates.tuning import RECALL, VISIT
from torchsub._input.tuning import MEMORY


def similarities(x, kind):
    x = x.astype(float) if kind == "cosine" else (x != 0).astype(float)
    products, squares = x @ x.T, (x * x).sum(1)
    if kind == "cosine":
        return products / np.sqrt(np.outer(squares, squares)).clip(1e-300)
    return products / (squares[:, None] + squares - products).clip(1)


def plain_loop(matrix, threshold, size, priority=None):
    """Return each row's match. The rows from `size` on are those of `against`."""
    kept, match = list(range(size, len(matrix))), np.arange(size)
    for row in sorted(range(size), key=lambda i: 0 if priority is None else -priority[i]):
        close = np.flatnonzero(matrix[row, kept] >= threshold - 1e-15)
        if len(close):
            match[row] = kept[close[0]]
        else:
            kept.append(row)
    return match


def drawn(rng, kind, size, dimensions):
    """Return shuffled random walks, so that close rows form chains. Some rows are copies, or 0."""
    if kind == "cosine":
        x = rng.integers(-3, 4, dimensions) + rng.integers(-1, 2, (size, dimensions)).cumsum(0)
    else:
        flips = rng.random((size, dimensions)) < 1.5 / dimensions
        x = (rng.integers(0, 2, dimensions) + flips.cumsum(0)) % 2
    x = x[rng.integers(0, size, size)] if rng.random() < 0.7 else x
    return (x * (rng.random((size, 1)) < 0.95)).astype("f4")


@pytest.mark.parametrize("kind", ["cosine", "jaccard"])
@pytest.mark.parametrize("form", [np.array, np.float64, scipy.sparse.csr_array])
@pytest.mark.parametrize("dimensions", [3, 24, 70])
@given(seed=st.integers(0, 2**32))
def test_it_equals_a_plain_loop(kind, form, dimensions, seed, backend, monkeypatch):
    rng = np.random.default_rng(seed)
    batch, pairs = map(int, rng.choice([1, 4, 1000], 2))
    tune(monkeypatch, VISIT, first_batch=batch, max_pairs=pairs, block_rows=7, block_columns=5)
    tune(monkeypatch, VISIT, pairs_at_once=8000, wanted_pairs=pairs, wanted_pairs_per_row=1)
    size, known = rng.integers(1, 60), rng.choice([0, 9])
    x, threshold = drawn(rng, kind, size + known, dimensions), rng.choice([0.5, 0.8, 0.96, 1])
    matrix, options = similarities(x, kind), {"against": form(x[size:])} if known else {}
    priority = rng.integers(-2, 3, size) if rng.random() < 0.5 else None
    if rng.random() < 0.5:
        labels = rng.integers(0, 2, len(x))
        labels[[0, -1]] = 0
        matrix *= labels[:, None] == labels
        options["groups"] = (labels[:size], labels[size:]) if known else labels
    found = ts.deduplicate(
        form(x[:size]), threshold, similarity=kind, priority=priority, recall=1, **options
    )
    expected = plain_loop(matrix, threshold, size, priority)
    is_kept = expected == np.arange(size)
    assert found.duplicate_of.tolist() == expected.tolist()
    assert found.keep.tolist() == found.labels == np.flatnonzero(is_kept).tolist()
    values = np.where(is_kept, 1, matrix[np.arange(size), expected])
    assert found.similarity.tolist() == pytest.approx(values.tolist(), abs=1e-13)
    assert found.similarity.min() >= threshold and found.recall == 1


def test_a_row_whose_only_match_was_dropped_is_kept():
    angles = np.radians([0, 15, 30, 45])
    x = np.c_[np.cos(angles), np.sin(angles)]
    assert ts.deduplicate(x).duplicate_of.tolist() == [0, 0, 2, 2]
    assert ts.deduplicate(x, priority=[0, 1, 0, 0]).duplicate_of.tolist() == [1, 1, 1, 3]


@pytest.mark.parametrize("dimensions", [8, 32, 128])
def test_float64_decides_pairs_at_the_threshold(dimensions, backend):
    x = np.random.default_rng(0).normal(size=(2, dimensions)).astype("f4") + 3
    cosine = similarities(x, "cosine")[0, 1]
    assert len(ts.deduplicate(x, cosine - 1e-13).keep) == 1
    assert len(ts.deduplicate(x, cosine + 1e-13).keep) == 2


def with_near_copies(kind, size=3000):
    rng = np.random.default_rng(0)
    if kind == "jaccard":
        x = rng.random((size, 400)) < 0.1
        return np.r_[x, x ^ (rng.random(x.shape) < 0.01)][rng.permutation(2 * size)]
    x = rng.normal(size=(size, 12)) @ rng.normal(size=(12, 64))
    copies = x + 0.4 * x[::-1] * rng.random((size, 1))
    return np.r_[x, copies][rng.permutation(2 * size)].astype("f4")


def missed_share(found, matrix, threshold):
    """Check that no row was dropped wrongly, and return the kept close pairs per dropped row."""
    match, keep = found.duplicate_of.cpu().numpy(), found.keep.cpu().numpy()
    assert np.isin(match, keep).all()
    assert matrix[np.arange(len(match)), match].min() >= threshold - 1e-12
    return np.triu(matrix[np.ix_(keep, keep)] >= threshold, 1).sum() / (len(match) - len(keep))


@pytest.fixture
def always_indexed(monkeypatch):
    tune(monkeypatch, RECALL, max_exact_time=0, min_speedup=0.5)


@pytest.mark.parametrize("kind", ["cosine", "jaccard", "sparse cosine"])
def test_the_reported_recall_is_the_true_one(kind, always_indexed):
    x, threshold = with_near_copies("cosine" if kind == "cosine" else "jaccard"), 0.9
    data, kind = x if kind == "cosine" else scipy.sparse.csr_array(x), kind.split()[-1]
    matrix = similarities(x, kind)
    rough = ts.deduplicate(data, threshold, similarity=kind, recall=0.6, seed=0)
    assert 0.6 <= rough.recall < 0.99
    missed = missed_share(rough, matrix, threshold)
    assert missed / (1 + missed) == pytest.approx(1 - rough.recall, rel=0.5)
    again = ts.deduplicate(data, threshold, similarity=kind, recall=0.6, seed=0)
    assert again.keep.equal(rough.keep)
    found = ts.deduplicate(data, threshold, similarity=kind, seed=0)
    assert found.recall >= 0.999 and missed_share(found, matrix, threshold) < 0.003


def test_a_low_recall_is_noticed_and_mended(always_indexed, monkeypatch, backend):
    monkeypatch.setattr("torchsub._duplicates.cosine._cells_needed", lambda *_: 1)
    x = with_near_copies("cosine", 600)
    found = ts.deduplicate(x, recall=0.99, seed=0)
    assert found.recall >= 0.99 and missed_share(found, similarities(x, "cosine"), 0.95) < 0.02


@pytest.mark.parametrize("kind", ["cosine", "jaccard"])
@pytest.mark.parametrize("place", ["first", "last", "against"])
def test_many_copies_are_not_compared_with_each_other(kind, place, monkeypatch):
    x, pairs, search = with_near_copies(kind, 1000), [], CellLists._search

    def counted(self, table, *rest):
        pairs.append(((table[:, 1] - table[:, 0]) * (table[:, 3] - table[:, 2])).sum())
        return search(self, table, *rest)

    monkeypatch.setattr(CellLists, "_search", counted)
    tune(monkeypatch, VISIT, max_pairs=1 << 16, pairs_at_once=1 << 21)
    copies = np.ones((60_000, x.shape[1]), x.dtype) * (np.arange(x.shape[1]) < 9)
    data = np.r_[copies, x] if place == "first" else np.r_[x, copies]
    against = data[::-1][: len(copies)] if place == "against" else None
    found = ts.deduplicate(data, 0.999, similarity=kind, against=against, seed=0)
    is_copy = (data == copies[0]).all(1)
    assert is_copy[found.keep].sum() == (against is None)
    assert sum(pairs) < len(copies) ** 2 / 20


@pytest.mark.parametrize("form", ["mapped", "shards", "bfloat16", "int8", "lists"])
def test_forms_of_data(form, tmp_path, monkeypatch):
    tune(monkeypatch, MEMORY, max_widened_bytes=0, max_copied_bytes=0)
    x = drawn(np.random.default_rng(1), "cosine", 200, 64)
    data = {
        "mapped": plain.mapped(tmp_path, x.astype("f2")),
        "shards": [x[:90], x[90:]],
        "bfloat16": torch.from_numpy(x).bfloat16(),
        "int8": x.astype("i1"),
        "lists": x.tolist(),
    }[form]
    expected = plain_loop(similarities(np.r_[x, x[:3]], "cosine"), 0.98, 200)
    assert ts.deduplicate(data, 0.98, against=x[:3]).duplicate_of.tolist() == expected.tolist()


def test_labels_times_and_columns_are_matched():
    frame = pd.DataFrame({"a": [1.0, 2, 0], "b": [0.0, 0, 1]}, index=["old", "new", "seen"])
    start = pd.Timestamp("2026-01-01")
    times = pd.Series({"seen": start, "new": start + pd.Timedelta(1, "ns"), "old": start})
    found = ts.deduplicate(frame, priority=times, against=pd.DataFrame({"b": [5.0], "a": [0.0]}))
    assert found.labels == ["new"] and found.duplicate_of.tolist() == [1, 1, 3]
    assert repr(found) == "Duplicates(1 of 3 rows kept, recall=1)"


def test_nothing_to_compare():
    assert ts.deduplicate(np.zeros((3, 2))).keep.tolist() == [0, 1, 2]
    assert ts.deduplicate(np.zeros((0, 2))).keep.tolist() == []
    assert ts.deduplicate(np.eye(2), against=np.zeros((0, 2))).keep.tolist() == [0, 1]


def test_mistakes_are_named():
    x = np.eye(3)
    for options, message in [
        ({"threshold": 95}, "threshold=95 is out of range"),
        ({"recall": 0}, "recall=0 is out of range"),
        ({"similarity": "dot"}, "'cosine', 'jaccard'"),
        ({"priority": [1, 2]}, r"priority has shape \(2,\)"),
        ({"priority": [1, np.nan, 2]}, r"priority\[1\] is NaN"),
        ({"against": np.eye(2)}, "x have 3 coordinates, but those of against have 2"),
        ({"against": [[0, 0, 1], [0, np.inf, 0]]}, r"against\[1, 1\]"),
        ({"against": x, "groups": [0, 0, 1]}, "must be a pair"),
        ({"groups": ([0, 0, 1], [0, 0, 1])}, "needs against="),
        ({"similarity": "jaccard", "against": x / 2}, "against is dense and has negative or"),
    ]:
        with pytest.raises(ValueError, match=message):
            ts.deduplicate(x, **options)
