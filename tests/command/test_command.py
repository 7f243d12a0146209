"""The `torchsub` command, against the library's calls on the same arrays."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import plain
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from patching import tune
from vector_files import FORMATS, fixed, shards

import torchsub as ts
from torchsub._cli import checkpoint, tables
from torchsub._cli.main import main
from torchsub._runs.callback import CALLBACK

X = plain.blobs(120, 16)
X[100:] = 2 * X[:20]  # duplicates, by cosine
IDS = [f"doc-{i}" for i in range(120)]
LABELS, SCORES = np.array(["a", "b", "b", "c"] * 30), np.arange(120.0)
TABLE = pa.table({"id": IDS, "v": fixed(X), "label": LABELS, "score": SCORES})
FL = ts.FacilityLocation


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Work in a folder that has TABLE in data/. Return a function that runs a command line."""
    monkeypatch.chdir(tmp_path)
    shards(tmp_path / "data", TABLE)

    def run(line, status=0):
        try:
            found = main(line.split())
        except SystemExit as error:
            found = error.code
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status else printed.out

    return run


def ids_of(positions):
    return [IDS[i] for i in positions]


@pytest.mark.parametrize("form", FORMATS)
def test_select_writes_the_librarys_picks(run, form):
    shards(Path("other"), TABLE, form, batch=20)
    printed = run("select other --id id --group label --weight score -k 10% -o p.parquet")
    expected = ts.maximize(FL.from_embeddings(X, groups=LABELS, weights=SCORES), 12)
    table = pq.read_table("p.parquet")
    assert table.to_pydict() == {
        "id": ids_of(expected.indices),
        "rank": list(range(12)),
        "weight": expected.weights.tolist(),
    }
    facts = json.loads(table.schema.metadata[b"torchsub"])
    assert (facts["format"], facts["settings"]["k"], facts["settings"]["group"]) == (1, 12, "label")
    assert (
        f"is {expected.value / SCORES.sum():.4g}." in printed
        and "3 of 3 groups have picks" in printed
    )
    assert sorted(path.name for path in Path().iterdir()) == ["data", "other", "p.parquet"]


def test_npy_files_a_metric_and_a_plot(run):
    np.save("x.npy", X)
    run("select x.npy -k 5 --metric manhattan --plot curve.png -o p.csv")
    expected = ts.maximize(FL.from_points(X, metric="manhattan"), 5)
    assert pd.read_csv("p.csv")["row"].tolist() == expected.indices.tolist()
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_dedup_then_select_then_more(run, suffix):
    read = pd.read_csv if suffix == "csv" else pd.read_parquet
    run(f"dedup data --id id --threshold 0.999 --priority score -o rows.{suffix}")
    rows = read(f"rows.{suffix}")
    assert rows["id"].tolist() == IDS and rows["keep"].tolist() == [False] * 20 + [True] * 100
    assert rows["duplicate_of"].tolist() == IDS[100:] + IDS[20:]
    assert rows["similarity"].tolist() == pytest.approx([1] * 120)
    select = f"select data --id id --keep rows.{suffix}"
    run(f"{select} -k 10% -o data/first.{suffix}")
    run(f"{select} -k 5 --initial data/first.{suffix} -o more.{suffix}")
    expected = ts.maximize(FL.from_embeddings(X[20:]), 15)
    picks = pd.concat([read(f"data/first.{suffix}"), read(f"more.{suffix}")])
    assert picks["id"].tolist() == ids_of(20 + expected.indices)
    assert picks["weight"].tolist()[10:] == expected.weights[10:].tolist()
    run(f"{select} -k 5 --initial data/first.{suffix} --include-initial -o all.{suffix}")
    assert read(f"all.{suffix}")["weight"].tolist() == expected.weights.tolist()


def test_new_data_is_added_to_old(run):
    pq.write_table(TABLE[:100], "old.parquet")
    pq.write_table(TABLE[100:], "new.parquet")
    run("dedup old.parquet --id id --threshold 0.999 -o old.csv")
    run("dedup new.parquet --id id --threshold 0.999 --against old.parquet -o new.csv")
    run("select old.parquet new.parquet --id id --keep old.csv --keep new.csv -k 100% -o p.csv")
    assert sorted(pd.read_csv("p.csv")["id"]) == sorted(IDS[:100])


def test_positions_from_other_data_are_refused(run):
    np.save("reversed.npy", X[::-1])
    np.save("longer.npy", np.r_[X, X + 1])
    run("select data -k 3 -o p.parquet")
    assert "another order" in run("select reversed.npy --initial p.parquet -k 1 -o q.csv", 1)
    run("select longer.npy --initial p.parquet -k 1 -o q.csv")


def test_dedup_against_other_files(run):
    pq.write_table(pa.table({"id": ["old"], "v": fixed(X[50:51]), "label": ["a"]}), "old.parquet")
    np.save("old.npy", X[50:51])
    for options, match in [
        ("--id id --against old.parquet", "old"),
        ("--id id --against old.parquet --group label", "doc-50"),
        ("--id id --column v --against old.npy", None),
        ("--against old.npy", 120),
    ]:
        run(f"dedup data {options} --threshold 0.999 -o rows.parquet")
        row = pq.read_table("rows.parquet").to_pylist()[50]
        assert (row["duplicate_of"], row["keep"]) == (match, match == "doc-50")


def test_files_of_pandas_and_polars(run):
    frame = pd.DataFrame({"v": list(X), "label": pd.Categorical(LABELS)}, pd.Index(IDS, name="id"))
    frame.to_parquet("pandas.parquet")
    frame.to_parquet("partitioned", partition_cols=["label"])
    pl.DataFrame({"id": IDS, "v": X, "label": LABELS}).cast(
        {"label": pl.Categorical}
    ).write_parquet("polars.parquet")
    expected = ts.maximize(FL.from_points(X, groups=LABELS), 9)
    for name in ("pandas.parquet", "partitioned", "polars.parquet"):
        run(f"select {name} --id id --group label --metric sqeuclidean -k 9 -o p.csv")
        assert pd.read_csv("p.csv")["id"].tolist() == ids_of(expected.indices)


@pytest.mark.parametrize(
    "ids",
    [
        pa.array(range(-60, 60), pa.int8()),
        pa.array([2**64 - 1 - i for i in range(120)], pa.uint64()),
        pa.array(range(120), pa.timestamp("ns", "UTC")),
        pa.array([f"{i:05}" for i in range(120)], pa.large_string()),
        pa.array([bytes([i] * 16) for i in range(120)], pa.binary(16)),
    ],
    ids=lambda ids: str(ids.type),
)
def test_ids_come_out_as_they_went_in(run, ids):
    pq.write_table(TABLE.set_column(0, "id", ids), "x.parquet")
    run("dedup x.parquet --id id --threshold 0.999 -o rows.parquet")
    rows = pq.read_table("rows.parquet")
    assert rows["id"].combine_chunks().equals(ids) and rows["duplicate_of"].type == ids.type
    if ids.type == pa.binary(16):
        assert "cannot hold ids" in run("dedup x.parquet --id id -o rows.csv", 1)
        return
    run("dedup x.parquet --id id --threshold 0.999 -o rows.csv")
    run("select x.parquet --id id --keep rows.csv -k 100% -o p.parquet")
    assert pq.read_table("p.parquet")["id"].combine_chunks().sort().equals(ids[:100].sort())


@given(st.lists(st.text("'=+-@\t\r\n\",; a1é", max_size=4), min_size=1, max_size=8))
def test_csv_escapes_formulas_and_reads_them_back(tmp_path, ids):
    tables.write(path := tmp_path / "t.csv", {"id": ids, "rank": range(len(ids))}, {})
    assert tables.read(path)["id"].to_pylist() == ids
    cells = pd.read_csv(path, dtype=str, keep_default_na=False)["id"]
    assert not any(cell.startswith(tuple("=+-@\t\r")) for cell in cells)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("select absent -k 1 -o p.csv", "no file or folder 'absent'"),
        ("select data -k 1,5 -o p.csv", "'1,5' is neither"),
        ("select data -k 121 -o p.csv", "121 picks, but only 120 rows"),
        ("select data -k 1", "-o/--output"),
        ("select data -k 1 -o p.txt", "p.txt must end in .parquet or .csv"),
        ("select data -k 1 -o bad.parquet", "bad.parquet holds vectors"),
        ("select ids.csv -k 1 -o p.csv", "Save its table as Parquet"),
        ("dedup data --against data/2.parquet -o p.csv", "in both FILES and --against"),
        ("select data -k 1 -o absent/p.csv", "no folder absent"),
        ("select data -k 1 -o data/0.parquet", "data/0.parquet is an input"),
        ("select data -k 1 -o p.csv --initial p.csv", "p.csv: No such file"),
        ("select data -k 1 -o ids.csv --initial ids.csv", "ids.csv is an input"),
        ("select data -k 1 -o p.csv --initial ids.csv", "ids.csv must have one column 'row'"),
        ("select data -k 1 -o p.csv --initial ids.csv --id id", "Row 1 of ids.csv has id='other'"),
        ("select data -k 1 -o p.csv --keep ids.csv --id id", "ids.csv has no column 'keep'"),
        ("select data -k 1 -o p.csv --keep few.csv", "few.csv has no row for row=1"),
        ("select data -k 1 -o p.csv --id name", "data/0.parquet has no column named 'name'"),
        ("select data -k 1 -o p.csv --id label", "'a' is in row 0 of data/0.parquet, and again"),
        ("select data -k 1 -o p.csv --id v", "ids must be single values"),
        ("select data -k 1 -o p.csv --group v", "'v' of data/0.parquet holds"),
        ("select data -k 1 -o p.csv --weight label", "holds string, and not numbers"),
        ("select data -k 1 -o p.csv --metric cos", "--metric 'cos' is unknown"),
        ("select data -k 1 -o p.csv --device tpu", "--device 'tpu'"),
        ("select data -k 1 -o p.csv --plot c.bmp", "c.bmp must end in"),
        ("select bad.parquet -k 1 -o p.csv", "Choose one with --column"),
        ("select bad.parquet -k 1 -o p.csv --column w", "Row 1 of bad.parquet has nan"),
        ("select bad.parquet -k 1 -o p.csv --weight n", "Row 1 of bad.parquet has -1"),
        ("select bad.parquet -k 1 -o p.csv --group g", "Row 0 of bad.parquet has no value"),
        ("dedup cut.parquet --id id -o p.csv", "cut.parquet cannot be read"),
        ("dedup data --threshold 95 -o p.csv", "'95' is not a number above 0"),
        ("dedup data --column v --against bad.parquet -o p.csv", "bad.parquet have length 1"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(run, line, message):
    columns = {"v": [[1.0], [2]], "w": [[1], [np.nan]], "n": [1, -1], "g": [None, "a"]}
    pq.write_table(pa.table(columns), "bad.parquet")
    Path("cut.parquet").write_bytes(Path("data/0.parquet").read_bytes()[:500])
    Path("ids.csv").write_text("id\ndoc-1\nother\n")
    Path("few.csv").write_text("row,keep\n0,true\n")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    is_usage = (
        "neither" in message or "--output" in message or "p.txt" in line or "--threshold" in line
    )
    (printed,) = run(line, 2 if is_usage else 1).splitlines()
    assert printed.startswith("torchsub: error: ") and message in printed
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_a_failed_write_leaves_the_old_output(run, monkeypatch):
    def fail(table, file):
        file.write(b"PAR1")
        raise OSError(28, "No space left on device")

    Path("p.parquet").write_text("old")
    monkeypatch.setattr(pq, "write_table", fail)
    assert "Cannot write p.parquet: No space" in run("select data -k 3 -o p.parquet", 1)
    assert Path("p.parquet").read_text() == "old" and not list(Path().glob(".*"))


def test_resuming_after_ctrl_c(run, monkeypatch):
    tune(monkeypatch, CALLBACK, interval=0)
    line, save = "select data --id id --weight score -k 30", checkpoint.Checkpoint.save

    def interrupt(self, picks):
        monkeypatch.setattr(checkpoint.Checkpoint, "save", save)
        raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "save", interrupt)
    assert "--resume" in run(f"{line} -o p.csv", 130) and not Path("p.csv").exists()
    assert 0 < len(np.load("p.csv.checkpoint")["picks"]) < 30
    assert "-k was 30, and is now 31" in run(f"{line[:-1]}1 -o p.csv --resume", 1)
    for column, values, cause in [
        (1, fixed(X + (X > 9)), "the input"),
        (3, SCORES[::-1], "--weight"),
    ]:
        shards(Path("data"), TABLE.set_column(column, TABLE.column_names[column], pa.array(values)))
        assert cause in run(f"{line} -o p.csv --resume", 1)
    shards(Path("data"), TABLE)
    run(f"{line} -o p.csv --resume")
    run(f"{line} -o unbroken.csv --resume")
    assert Path("p.csv").read_text() == Path("unbroken.csv").read_text()
    assert not list(Path().glob("*.checkpoint"))


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_stored_outputs_of_format_1_are_read(run, suffix):
    """`rows` drops the last 20 rows of TABLE, and `picks` lists three of the others."""
    for name in ("rows", "picks"):
        shutil.copy(Path(__file__).with_name("format-1") / f"{name}.{suffix}", ".")
    run(f"select data --id id --keep rows.{suffix} --initial picks.{suffix} -k 97 -o p.csv")
    earlier = tables.read(Path(f"picks.{suffix}"))["id"].to_pylist()
    assert sorted(pd.read_csv("p.csv")["id"].tolist() + earlier) == sorted(IDS[:100])


def test_a_later_format_is_refused(run):
    table = pa.table({"row": [0]}).replace_schema_metadata({"torchsub": '{"format": 2}'})
    pq.write_table(table, "p.parquet")
    assert "has format 2" in run("select data -k 1 --initial p.parquet -o q.csv", 1)


@pytest.mark.parametrize("command", [[], ["select"], ["dedup"]])
def test_help_imports_no_torch(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "torchsub", *command, "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--id doc_id" in done.stdout and "argparse" in imported
    assert not imported & {"torch", "numpy", "pyarrow"}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "options"), [(0, []), (1, ["--group", "label"]), (2, [])])
def test_a_killed_run_resumes_to_the_same_cost(run, seed, options):
    rng = np.random.default_rng(seed)
    x, labels = plain.blobs(60_000, 24, seed), rng.integers(0, 2, 60_000)
    pq.write_table(pa.table({"v": fixed(x), "label": labels}), "x.parquet")
    line = ["select", "x.parquet", "-k", "10%", "--metric", "sqeuclidean", *options]
    # The run saves at every chance, and then waits, so that the kill comes before its end.
    script = """if True:
        import sys, time
        from torchsub._cli import checkpoint, main, tables
        from torchsub._runs.callback import CALLBACK
        object.__setattr__(CALLBACK, "interval", 0)
        save = checkpoint.Checkpoint.save
        checkpoint.Checkpoint.save = lambda *arguments: (save(*arguments), time.sleep(1))
        tables.write = lambda *arguments: time.sleep(60)
        main.main(sys.argv[1:])
    """
    with subprocess.Popen([sys.executable, "-c", script, *line, "-o", "p.parquet"]) as child:
        while child.poll() is None and not Path("p.parquet.checkpoint").exists():
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 1.5 if options else 6))
        child.kill()
    assert child.returncode == -signal.SIGKILL and not Path("p.parquet").exists()
    run(" ".join([*line, "-o p.parquet --resume"]))
    run(" ".join([*line, "-o unbroken.parquet"]))
    objective = FL.from_points(x, groups=labels if options else None)
    resumed, unbroken = (
        ts.evaluate(objective, pq.read_table(name)["row"].to_numpy())
        for name in ("p.parquet", "unbroken.parquet")
    )
    assert len(resumed.indices) == 6000 and resumed.cost == pytest.approx(unbroken.cost, rel=0.01)
