"""Selection within groups, `deduplicate` beside faiss and semhash, and the command."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import _data
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from _measure import fastest, timed, with_own_memory
from _report import Report, duration, megabytes, named, rounded, run, versus
from large_k import one_pass
from numpy import ndarray

import torchsub as ts
from torchsub.datasets import open_vectors

THRESHOLD, PAIR_RECALL = 0.95, 0.995
FAISS_INDEXES = "IVF1024,Flat", "IVF4096,Flat", "IVF1024,PQ64x4fs", "IVF4096,PQ64x4fs"
FAISS_NEIGHBORS = 4  # a row finds itself too, and few rows have more copies
_ARRAY_SCRIPT = """
import sys, numpy as np, torchsub as ts
objective = ts.FacilityLocation.from_embeddings(np.load(sys.argv[1]))
ts.maximize(objective, 0.1, seed=0).assign(recall=0.9)
"""


def groups(report: Report) -> None:
    step = report.either(1, 10)
    x, classes = np.ascontiguousarray(_data.glosses()[::step]), _data.gloss_classes()[::step]
    small = np.random.default_rng(0).integers(0, 10_000 // step, len(x))
    labels = {"No groups": None, "45 classes": classes, "10,000 groups": small}

    def pick(share: float, groups: ndarray | None) -> None:
        ts.maximize(ts.FacilityLocation.from_embeddings(x, groups=groups), share, seed=0)

    for share in (0.01, 0.05, 0.2):
        works = (partial(pick, share, each) for each in labels.values())
        seconds = dict(zip(labels, fastest(*works, rounds=3)))
        for name in list(labels)[1:]:
            ratio = seconds[name] / seconds["No groups"]
            report.check(f"{share:.0%} with {name}: time / without", ratio, high=1)
        cells = {name: duration(time) for name, time in seconds.items()}
        report.row("groups", {"Picks": f"{share:.0%} of {len(x):,}", **cells})


def cosines(x: ndarray, pairs: ndarray) -> ndarray:
    """Return the float64 cosines of (2, M) pairs of rows, by the plain formula."""
    found = []
    for some in np.array_split(pairs, 1 + pairs.shape[1] // 20_000, axis=1):
        a, b = x[some].astype(float)
        found.append((a * b).sum(1) / np.sqrt((a * a).sum(1) * (b * b).sum(1)))
    return np.concatenate(found)


def planted(size: int) -> tuple[ndarray, ndarray]:
    """Return the documents, and their planted pairs that are still close in float16."""
    x, pairs = _data.documents_with_copies(size)
    ts.deduplicate(x[:60_000])  # compiles
    return x, pairs[:, cosines(x, pairs) >= THRESHOLD]


def share_found(pairs: ndarray, kept: Any) -> float:
    return 1 - float(np.isin(pairs, kept).all(0).mean())


def duplicates(report: Report) -> None:
    x, pairs = planted(report.either(10**6, 70_000))
    work = partial(ts.deduplicate, x, THRESHOLD, seed=0)
    (found, seconds), memory = with_own_memory(partial(timed, work))
    passes = seconds / (one_pass(x[:8192].astype("f4")) * (len(x) / 8192) ** 2)
    keep, match = found.keep.cpu().numpy(), found.duplicate_of.cpu().numpy()
    is_close = cosines(x, np.stack([np.arange(len(x)), match])) >= THRESHOLD - 1e-12
    share = share_found(pairs, keep)
    detail = f"it reports {found.recall:.2%}"
    report.check("deduplicate: pairs found, %", 100 * share, low=100 * PAIR_RECALL, detail=detail)
    report.check("deduplicate: passes", passes, high=0.01, detail=duration(seconds))
    report.check("deduplicate: MB", memory, high=1000)
    unmatched = int((~(is_close & np.isin(match, keep))).sum())
    report.check("deduplicate: rows dropped without a kept match", unmatched, high=0)
    report.figure(
        "curation",
        f"`deduplicate` on {len(x):,} documents",
        f"{share:.2%} of the pairs, in {duration(seconds)} or {rounded(passes)} pass, and "
        f"{megabytes(memory)}",
    )
    copies_seconds = timed(partial(ts.deduplicate, x[:1].repeat(len(x), 0)))[1]
    report.figure("curation", "The same on as many copies of one row", duration(copies_seconds))


def faiss_search(x: ndarray, pairs: ndarray) -> tuple[str, float, float]:
    """Return the fastest index's name, its seconds, and the share of the pairs that it finds."""
    import faiss

    def share_among(neighbors: ndarray, of_pairs: ndarray) -> float:
        forwards, backwards = (neighbors[i] == of_pairs[1 - i, :, None] for i in (0, 1))
        return float((forwards.any(1) | backwards.any(1)).mean())

    sample, plans = pairs[:, :: max(1, pairs.shape[1] // 10_000)], []
    for name in FAISS_INDEXES:
        index: Any = faiss.index_factory(x.shape[1], name, faiss.METRIC_INNER_PRODUCT)
        index.cp.niter, index.cp.min_points_per_centroid = 4, 1
        build_seconds = timed(partial(index.train, x[: 16 * index.nlist]))[1]
        build_seconds += timed(partial(index.add, x))[1]
        for index.nprobe in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64):
            found, seconds = timed(partial(index.search, x[sample.ravel()], FAISS_NEIGHBORS))
            if share_among(found[1].reshape(2, -1, FAISS_NEIGHBORS), sample) >= PAIR_RECALL:
                estimate = build_seconds + seconds * len(x) / sample.size
                plans.append((estimate, name, index, build_seconds))
                break
    _, name, index, build_seconds = min(plans, key=lambda plan: plan[0])
    (_, neighbors), seconds = timed(partial(index.search, x, FAISS_NEIGHBORS))
    share = share_among(neighbors[pairs], pairs)
    return f"faiss `{name}` with {index.nprobe} probes", build_seconds + seconds, share


def semhash_search(x: ndarray, pairs: ndarray) -> tuple[str, float, float]:
    from semhash import SemHash

    no_model: Any = None  # only new records would need one
    texts = list(map(str, range(len(x))))
    found, seconds = timed(
        lambda: SemHash.from_embeddings(x, texts, no_model).self_deduplicate(THRESHOLD)
    )
    return "semhash", seconds, share_found(pairs, np.array(found.selected, int))


def duplicate_peers(report: Report) -> None:
    for search in (faiss_search, semhash_search):
        x, pairs = planted(report.either(10**6, 70_000))
        ours = timed(partial(ts.deduplicate, x, THRESHOLD, seed=0))[1]
        name, seconds, share = search(x.astype("f4"), pairs)
        detail = f"{duration(ours)} and {duration(seconds)}; it finds {share:.2%}"
        report.check(f"deduplicate: time / {name}", ours / seconds, high=1, detail=detail)
        measured = f"{share:.2%} in {duration(seconds)}; we are {versus(ours, seconds)}"
        report.figure("curation", f"The same documents by {name}", measured)


def command(report: Report) -> None:
    x = open_vectors(_data.documents(report.either(10**6, 70_000)))[:].numpy()
    with tempfile.TemporaryDirectory() as name:
        (data := Path(name, "data")).mkdir()
        np.save(array := Path(name, "x.npy"), x)
        for number, rows in enumerate(np.array_split(np.arange(len(x)), 10)):
            vectors = pa.FixedSizeListArray.from_arrays(x[rows].ravel(), x.shape[1])
            table = pa.table({"id": [f"doc-{row}" for row in rows], "embedding": vectors})
            pq.write_table(table, data / f"{number}.parquet")
        options = [str(data), "--id", "id", "-k", "10%", "-o", f"{name}/picks.parquet"]
        lines = ["-m", "torchsub", "select", *options], ["-c", _ARRAY_SCRIPT, str(array)]
        launch = partial(subprocess.run, check=True, capture_output=True)
        works = (partial(launch, [sys.executable, *line]) for line in lines)
        from_files, from_array = fastest(*works, rounds=2)
    detail = f"{duration(from_files)} and {duration(from_array)}"
    report.check("select: time / on an array", from_files / from_array, high=1.25, detail=detail)
    report.figure(
        "curation",
        f"`torchsub select -k 10%` on {len(x):,} documents",
        f"{duration(from_files)}, against {duration(from_array)} on an array",
    )


if __name__ == "__main__":
    run(named(groups, duplicates, duplicate_peers, command), __doc__)
