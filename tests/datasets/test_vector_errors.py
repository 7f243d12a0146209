"""A bad file gives one clear error, which names the file, and the row or column."""

import sys
import threading

import ml_dtypes
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pytest
import torch
from patching import tune
from vector_files import FORMATS, IDS, X, fixed, shards, table_of, write

from torchsub.datasets import open_vectors
from torchsub.datasets._vectors.tuning import READING


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", ml_dtypes.bfloat16])
@pytest.mark.parametrize("value", [np.nan, -np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite(tmp_path, small_blocks, dtype, value):
    x = X.astype(dtype)
    x[0, :2] = ml_dtypes.finfo(dtype).max, ml_dtypes.finfo(dtype).min
    np.save(tmp_path / "a.npy", x)
    x[77, 5] = value
    np.save(tmp_path / "b.npy", x)
    with pytest.raises(ValueError, match=rf"Row 77 of .*b\.npy has {value} at coordinate 5"):
        open_vectors(tmp_path)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("row", [0, 40])
@pytest.mark.parametrize(
    ("vector", "name", "message"),
    [
        (None, "x", "is null"),
        ([1.0], "x", "has length 1,"),
        ([], "x", "has length 0,"),
        ([0.0] * 23 + [None], "x", "has a null at coordinate 23"),
        ([0.0] * 23 + [np.nan], "x", "has nan at coordinate 23"),
        ([0.0] * 24, None, "has no id"),
    ],
)
def test_bad_rows_are_named(tmp_path, small_blocks, form, row, vector, name, message):
    rows, ids = X.tolist(), list(IDS)
    rows[51 + row], ids[51 + row] = vector, name
    shards(tmp_path, pa.table({"v": rows, "id": ids}), form, 7)
    with pytest.raises(ValueError, match=rf"Row {row} of .*3\.\w+ {message}"):
        open_vectors(tmp_path, id_column="id")


@pytest.mark.parametrize("form", ["parquet", "file"])
def test_a_null_among_fixed_size_lists(tmp_path, form):
    column = pa.array([[1, 2], [3, 4], None, [5, 6]], pa.list_(pa.float32(), 2))
    try:
        path = write(tmp_path / "a", pa.table({"v": column}), form)
    except pa.ArrowNotImplementedError:
        pytest.skip("This version of pyarrow cannot write it.")
    with pytest.raises(ValueError, match=r"Row 2 of .* is null"):
        open_vectors(path)


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (table_of(X.astype("f2")), {}, r"b\.parquet has vectors of type float16, but .*float32"),
        (table_of(X[:, :5]), {}, r"b\.parquet has length 5, but .*a\.parquet have length 24"),
        (table_of(ids=list(range(120))), {"id_column": "id"}, "ids of type int64"),
        (table_of(X[:2], ["new", "doc-7"]), {"id_column": "id"}, "'doc-7' is in row 7 .* row 1 of"),
        (
            table_of().drop_columns("id"),
            {"id_column": "id"},
            r"b\.parquet has no column named 'id'",
        ),
        (table_of().drop_columns("v"), {}, "no column of vectors"),
        (pa.table({"w": fixed(X)}), {}, "in the column w, but"),
        (table_of().append_column("w", fixed(X)), {}, r"\['v', 'w'\]. Choose one"),
        (table_of(), {"column": "vec"}, "no column named 'vec'. Its columns are 'text'"),
        (table_of(), {"column": "text"}, "holds string"),
        (table_of(), {"id_column": "v"}, "single values"),
    ],
)
def test_bad_columns(tmp_path, second, options, message):
    write(tmp_path / "a.parquet", table_of())
    write(tmp_path / "b.parquet", second)
    with pytest.raises(ValueError, match=message):
        open_vectors(tmp_path, **options)


@pytest.mark.parametrize("form", [*FORMATS, "npy"])
@pytest.mark.parametrize("length", [0, 3, 9, 60, 5000, -20])
def test_truncated_files(tmp_path, form, length):
    path = tmp_path / "cut.npy"
    np.save(path, X) if form == "npy" else write(path, table_of(), form, 30)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match=r"cut\.npy .*(truncated|is not a)"):
        open_vectors(path)


def test_bad_sources(tmp_path, monkeypatch):
    for source in (tmp_path, tmp_path / "*.npy", tmp_path / "a.npy", [], ""):
        with pytest.raises(FileNotFoundError):
            open_vectors(source)
    for source in (X, [X, X], pd.DataFrame(X), None):
        with pytest.raises(TypeError, match="passed directly"):
            open_vectors(source)
    path = tmp_path / "a.npy"
    for x, message in ((X[0], "shape"), (X.astype(object), "real numbers"), (X[:0], "no rows")):
        np.save(path, x)
        with pytest.raises(ValueError, match=message):
            open_vectors(path)
    np.savez(tmp_path / "a.npz", X)
    parquet = write(tmp_path / "a.parquet", table_of())
    for source, message in (
        (tmp_path, "several formats"),
        ([path, path], "twice"),
        (tmp_path / "a.npz", "zip archive"),
    ):
        with pytest.raises(ValueError, match=message):
            open_vectors(source)
    with pytest.raises(ValueError, match="without columns"):
        open_vectors(path, id_column="id")
    stream = write(tmp_path / "a.arrow", table_of(), "stream")
    stream.write_bytes(stream.read_bytes()[:-8])
    with pytest.warns(UserWarning, match="may be truncated"):
        open_vectors(stream)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"torchsub\[files\]"):
        open_vectors(parquet)


def test_files_that_are_decoded_ahead_report_the_first_bad_row(tmp_path, small_blocks, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    tune(monkeypatch, READING, blocks_ahead=4)
    bad = X.copy()
    bad[100, 3] = np.nan
    for name, x in enumerate([X, bad, X, X, X, X]):
        write(tmp_path / f"{name}.parquet", table_of(x))
    write(tmp_path / "2.parquet", pa.table({"v": pa.array([None], fixed(X).type)}))
    with pytest.raises(ValueError, match=r"Row 100 of .*1\.parquet has nan"):
        open_vectors(tmp_path)
    assert not [thread for thread in threading.enumerate() if thread.name == "torchsub decoding"]
