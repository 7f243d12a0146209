"""Millions of embeddings in files, beside hierarchical SuperKMeans and the last release."""

import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import _data
import numpy as np
import torch
from _measure import timed, with_own_memory
from _release import RELEASE, python, release
from _report import Report, duration, megabytes, named, percent, rounded, run
from large_k import EXACT, SEEDS, at_random, compile_for, cost, from_points, one_pass

import torchsub as ts
from torchsub.datasets import open_vectors
from torchsub.kernels.cpu.integer_products import VARIANTS, fastest_variant

INSTRUCTIONS = VARIANTS[fastest_variant()].name
LOOSE_TOLERANCE = 0.15
SAMPLED_ROWS = 50_000  # on which costs and the true recall are measured
BOUND_ROWS = 1000  # that `least_cost` compares with all rows
# The release cannot read shards, so it gets one array. Its first run compiles its kernels.
_RELEASE_SCRIPT = """
import glob, json, sys, time, numpy as np, torchsub as ts
paths = sorted(glob.glob(sys.argv[1] + "/*.npy"), key=lambda path: (len(path), path))
x, build = np.concatenate([np.load(path) for path in paths]), ts.FacilityLocation.from_points
ts.maximize(build(x[:20_000], device="cpu"), 2000, method=ts.Adaptive())
start = time.perf_counter()
picks = ts.maximize(build(x, device="cpu"), len(x) // 10, seed=0).indices
print(json.dumps([picks.tolist(), time.perf_counter() - start]))
"""


def super_k_means(x: np.ndarray, k: int) -> np.ndarray:
    """Return the point nearest to each centre, among those of its cluster."""
    from superkmeans import SuperKMeans

    model = SuperKMeans(k, x.shape[1], hierarchical=True, quantizer="sq8")
    centres = model.train(x)
    cluster = model.assign_training_points(x, centres).astype(np.int64)
    distances = np.empty(len(x), np.float32)
    for start in range(0, len(x), 1024):
        steps = x[start : start + 1024] - centres[cluster[start : start + 1024]]
        distances[start : start + 1024] = np.einsum("ij,ij->i", steps, steps)
    order = np.lexsort((distances, cluster))
    return order[np.diff(cluster[order], prepend=-1) > 0]


def release_picks(folder: Path) -> tuple[np.ndarray, float]:
    """Return the picks and the seconds of the last release."""
    with release() as copy:
        printed = python(copy, _RELEASE_SCRIPT, str(folder.resolve())).communicate()[0]
    picks, seconds = json.loads(printed)
    return np.array(picks), seconds


def glosses(report: Report) -> None:
    x = np.ascontiguousarray(_data.glosses()[:: report.either(1, 20)])
    k = report.either(10_000, 500)
    exact = (
        EXACT.get(("glosses", len(x), k))
        or ts.maximize(from_points(x), k, method=ts.Greedy()).cost
        or 0.0
    )
    compile_for(x.shape[1])

    def ours(seed: int, **options: Any) -> np.ndarray:
        return ts.maximize(from_points(x), k, seed=seed, **options).indices.numpy()

    loose = f"`tolerance={LOOSE_TOLERANCE}`"
    ways: dict[str, Callable[[int], np.ndarray]] = {
        "torchsub": ours,
        loose: partial(ours, method=ts.Adaptive(LOOSE_TOLERANCE)),
        "SuperKMeans": lambda seed: super_k_means(x, k),
    }
    rounds = [[timed(partial(way, seed)) for way in ways.values()] for seed in SEEDS]
    excess, seconds = {}, {}
    for name, runs in zip(ways, zip(*rounds)):
        excess[name] = max(100 * (cost(x, picks) / exact - 1) for picks, _ in runs)
        seconds[name] = float(np.median([time for _, time in runs]))
    peer = "SuperKMeans"
    report.check(
        "glosses: time / SuperKMeans",
        seconds["torchsub"] / seconds[peer],
        high=1.25,
        detail=INSTRUCTIONS,
    )
    report.check("glosses: excess cost, %", excess["torchsub"], high=1.5)
    report.check("glosses, looser: time / SuperKMeans", seconds[loose] / seconds[peer], high=1)
    report.check("glosses, looser: excess / SuperKMeans", excess[loose] / excess[peer], high=0.5)
    cells = {name: f"{percent(excess[name])} in {duration(seconds[name])}" for name in ways}
    report.row(
        "superkmeans",
        {"Picks": f"{k:,} of {len(x):,} glosses", **cells, "Instructions": INSTRUCTIONS},
    )


class Job(NamedTuple):
    """The measurements of picking a tenth of some documents, and assigning all to the picks."""

    size: int
    cost: float
    random_cost: float
    pick_seconds: float
    assign_seconds: float
    megabytes: float
    recall: float
    true_recall: float

    @property
    def below_random(self) -> float:
        return 100 * (1 - self.cost / self.random_cost)

    @property
    def cells(self) -> dict[str, str]:
        return {
            "Picks": f"{self.size // 10:,} of {self.size:,}",
            "Picking": duration(self.pick_seconds),
            "Assigning": duration(self.assign_seconds),
            "Recall: reported, true": f"{self.recall:.3f}, {self.true_recall:.3f}",
            "Cost below random": percent(self.below_random),
            "Working memory": megabytes(self.megabytes),
            "Instructions": INSTRUCTIONS,
        }


def sampled_rows(size: int) -> np.ndarray:
    return np.arange(0, size, max(1, size // SAMPLED_ROWS))


def sampled_distances(vectors: Any, picks: Any) -> np.ndarray:
    """Return the exact distances from the sampled rows to their nearest picks."""
    rows, sites = vectors[sampled_rows(len(vectors))], vectors[np.unique(picks)]
    found = ts.evaluate(from_points(rows, sites), range(len(sites))).assign()
    assert found.distances is not None
    return found.distances.numpy()


def sampled_cost(vectors: Any, picks: Any) -> float:
    """Return an estimate of the cost.

    The picks' own rows cost nothing. Their number is known, so it is not left to the sample.
    """
    is_pick = np.isin(sampled_rows(len(vectors)), picks)
    mean = sampled_distances(vectors, picks)[~is_pick].mean()
    return float(mean) * (len(vectors) - len(np.unique(picks)))


def least_cost(vectors: Any, k: int) -> float:
    """Return an estimate of a lower bound on the cost of any k picks.

    A row that is not picked costs at least the distance to its nearest other row.
    """
    rows = vectors[:: len(vectors) // BOUND_ROWS].float()
    nearest = torch.full((len(rows), 2), torch.inf)  # the first is the row itself
    for start in range(0, len(vectors), 20_000):
        distances = torch.cdist(rows, vectors[start : start + 20_000].float()).square_()
        nearest = torch.cat([nearest, distances], 1).topk(2, largest=False).values
    unpicked = nearest[:, 1].sort().values[: round(len(rows) * (1 - k / len(vectors)))]
    return float(unpicked.mean()) * (len(vectors) - k)


def whole_job(size: int) -> Job:
    folder = _data.documents(size)
    compile_for_files()

    def pick() -> ts.Result:
        return ts.maximize(from_points(open_vectors(folder)), size // 10, seed=0)

    def both() -> tuple[ts.Result, float, ts.Assignment, float]:
        result, seconds = timed(pick)
        return result, seconds, *timed(partial(result.assign, recall=0.9))

    (result, pick_seconds, found, assign_seconds), memory = with_own_memory(both)
    vectors = open_vectors(folder)
    nearest = sampled_distances(vectors, result.indices)
    assert found.distances is not None
    assigned = found.distances.numpy()[sampled_rows(size)]
    random_cost = sampled_cost(vectors, at_random(np.empty((size, 0)), size // 10))
    true_recall = np.isclose(assigned, nearest, 1e-12, 0).mean()
    return Job(
        size,
        sampled_cost(vectors, result.indices.numpy()),
        random_cost,
        pick_seconds,
        assign_seconds,
        memory,
        found.recall,
        true_recall,
    )


@cache
def compile_for_files() -> None:
    vectors = open_vectors(_data.documents(70_000))
    ts.maximize(from_points(vectors), 7000).assign(recall=0.5)


def million(report: Report) -> None:
    job = whole_job(size := report.either(10**6, 70_000))
    vectors = open_vectors(_data.documents(size))
    old, old_seconds = release_picks(_data.documents(size))
    theirs, their_seconds = timed(lambda: super_k_means(vectors[:].float().numpy(), size // 10))
    old_cost, their_cost = (sampled_cost(vectors, picks) for picks in (old, theirs))
    seconds, their_excess = job.pick_seconds, percent(100 * (their_cost / job.cost - 1))
    detail = f"{duration(seconds)} and {duration(old_seconds)}, {INSTRUCTIONS}"
    report.check(f"million: {RELEASE}'s time / ours", old_seconds / seconds, low=2.5, detail=detail)
    report.check(
        "million: time / SuperKMeans",
        seconds / their_seconds,
        high=0.3,
        detail=duration(their_seconds),
    )
    report.check(f"million: cost over {RELEASE}'s, %", 100 * (job.cost / old_cost - 1), high=0.3)
    report.check("million: MB", job.megabytes, high=800)
    report.check("million: assigning / picking", job.assign_seconds / seconds, high=1)
    report.check("million: error of the recall", abs(job.recall - job.true_recall), high=0.02)
    report.row(
        "superkmeans",
        {
            "Picks": f"{size // 10:,} of {size:,} documents",
            "torchsub": duration(seconds),
            "SuperKMeans": f"{their_excess} over ours, in {duration(their_seconds)}",
            "Instructions": INSTRUCTIONS,
        },
    )


def ten_million(report: Report) -> None:
    small, large = jobs = [
        whole_job(size) for size in report.either((10**6, 10**7), (70_000, 140_000))
    ]
    before, after = (job.pick_seconds + job.assign_seconds for job in jobs)
    detail = f"{rounded(after / small.pick_seconds)} times its picking alone"
    report.check("ten million: time / the million's", after / before, high=20, detail=detail)
    bound = least_cost(open_vectors(_data.documents(large.size)), large.size // 10)
    report.check(
        "ten million: below random, %",
        large.below_random,
        low=small.below_random - 1,
        detail=f"no subset is more than {percent(100 * (1 - bound / large.random_cost))} below",
    )
    report.check("ten million: MB", large.megabytes, high=6000)
    report.check(
        "ten million: error of the recall", abs(large.recall - large.true_recall), high=0.02
    )
    for job in jobs:
        report.row("documents", job.cells)


def certificate(report: Report) -> None:
    x = np.load(_data.find("wordnet/minilm-float16.npy"))[:: report.either(1, 10)].astype("f4")
    ts.certify(ts.maximize(from_points(x[: report.either(18_000, 500)]), 1800), steps=1)  # compiles
    result = ts.refine(ts.maximize(from_points(x), len(x) // 10, seed=0))
    proof, seconds = timed(partial(ts.certify, result))
    passes = seconds / one_pass(np.resize(x, (max(4096, len(x)), x.shape[1])))
    report.check("certify: passes", passes, high=3, detail=duration(seconds))
    report.check("certify: gap, %", 100 * proof.gap, high=0.35)
    report.figure(
        "large-certificate",
        f"`certify` of {len(x) // 10:,} refined picks among {len(x):,} MiniLM embeddings",
        f"a gap of {percent(100 * proof.gap)}, in {duration(seconds)} or {rounded(passes)} passes",
    )


if __name__ == "__main__":
    run(named(glosses, million, ten_million, certificate), __doc__)
