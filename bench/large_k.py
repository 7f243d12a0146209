"""Large k on points, beside k-means, random folds and a random subset."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import _data
import numpy as np
from _measure import Targets, fastest, measured, timed

import torchsub as ts

from_points = partial(ts.FacilityLocation.from_points, device="cpu")
# Exact greedy's costs, from `ts.Greedy()`. It takes minutes to find each.
EXACT = {
    "images": {500: 16531.9, 5000: 11250.9},
    "glosses": {1000: 118033.3, 10000: 85711.9},
}
SEEDS = [0, 1, 2]


def one_pass(x: np.ndarray) -> float:
    """NumPy's time for X·Xᵀ, from a tile."""
    a, b, out = x[:4096], x[4096:8192], np.empty((4096, 4096), x.dtype)
    return fastest(lambda: np.matmul(a, b.T, out=out), rounds=8)[0] * (len(x) / 4096) ** 2


def pick(x: np.ndarray, k: int, seed: int = 0, **options: Any) -> ts.Result:
    return ts.maximize(from_points(x, **options), k, seed=seed)


def cost(x: np.ndarray, picks: Any, rows: Any = slice(None), **options: Any) -> float:
    chosen = x[np.unique(picks)]
    return ts.evaluate(from_points(x[rows], chosen, **options), range(len(chosen))).cost or 0.0


def k_means(x: np.ndarray, k: int) -> np.ndarray:
    import faiss

    means = faiss.Kmeans(x.shape[1], k, niter=10, seed=0, min_points_per_centroid=1)
    means.train(x)
    return faiss.knn(np.asarray(means.centroids), x, 1)[1].ravel()


def folds(x: np.ndarray, k: int) -> np.ndarray:
    parts = np.array_split(np.random.default_rng(0).permutation(len(x)), 50)
    runs = (ts.maximize(from_points(x[part]), k // 50, method=ts.Greedy()) for part in parts)
    return np.concatenate([part[run.indices] for part, run in zip(parts, runs)])


def at_random(x: np.ndarray, k: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(len(x))[:k]


def compare(
    targets: Targets, name: str, x: np.ndarray, k: int, over: Callable[[Any], float], **most: float
) -> tuple[list[float], float]:
    """Return our seconds for each seed, and those of k-means."""
    runs = [measured(partial(pick, x, k, seed)) for seed in SEEDS]
    times, whole = [seconds for _, seconds, _ in runs], one_pass(x)
    excesses = [over(result.indices) for result, _, _ in runs]
    listed = ", ".join(f"{e:.2f}% in {t:.1f} s" for e, t in zip(excesses, times))
    limits = {"excess": np.inf, "passes": np.inf, "memory": 1000, **most}
    targets.add(f"{name}: excess cost, %", max(excesses), high=limits["excess"], detail=listed)
    detail = f"a pass is {whole:.0f} s"
    targets.add(f"{name}: passes", max(times) / whole, high=limits["passes"], detail=detail)
    targets.add(f"{name}: MB", max(size for *_, size in runs), high=limits["memory"])
    others = {}
    for other in (k_means, folds, at_random):
        picks, seconds = timed(partial(other, x, k))
        others[other] = over(picks), seconds
        targets.add(f"{name}, {other.__name__}: %", others[other][0], detail=f"{seconds:.1f} s")
    better, seconds = timed(partial(ts.refine, runs[0][0]))
    targets.add(f"{name}, refined: %", over(better.indices), high=others[k_means][0])
    targets.add(f"{name}: refine / run", seconds / times[0], high=3, detail=f"{seconds:.1f} s")
    return times, others[k_means][1]


def embeddings(targets: Targets) -> None:
    data = ("images", _data.fashion(50_000).vectors.numpy(), 0.5), ("glosses", _data.glosses(), 1.5)
    for name, x, most in data:
        for (k, exact), passes in zip(EXACT[name].items(), (0.15, 0.25)):
            excess = partial(_excess, x, slice(None), exact)
            compare(targets, f"{name}, k={k}", x, k, excess, excess=most, passes=passes)


def _excess(x: np.ndarray, rows: Any, base: float, picks: Any) -> float:
    return 100 * (cost(x, picks, rows) / base - 1)


def patches(targets: Targets) -> None:
    """Exact greedy is out of reach, so costs are on a tenth of the rows, over a random subset's.

    The others are compared at a tenth of N and k, where k-means does a hundredth of its products.
    """
    x, rows = _data.patches(10**6), slice(5, None, 10)
    tenth = x[:100_000]
    excess = partial(_excess, tenth, slice(None), cost(tenth, at_random(tenth, 1000)))
    small, theirs = compare(targets, "a tenth of the patches, k=1000", tenth, 1000, excess)
    runs = [measured(partial(pick, x, 10_000, seed)) for seed in SEEDS]
    (result, *_), times = runs[0], [seconds for _, seconds, _ in runs]
    excess = partial(_excess, x, rows, cost(x, at_random(x, 10_000), rows))
    detail = f"{', '.join(f'{t:.0f}' for t in times)} s against {100 * theirs:.0f} s, extrapolated"
    targets.add("patches: time / k-means", max(times) / (100 * theirs), high=0.25, detail=detail)
    targets.add("patches: MB", max(size for *_, size in runs), high=2000)
    targets.add("patches: time at ten times N, n and k", min(times) / min(small), high=20)
    better, seconds = timed(partial(ts.refine, result))
    detail = f"{seconds:.0f} s, from {excess(result.indices):.1f}% to {excess(better.indices):.1f}%"
    targets.add("patches: refine / run", seconds / times[0], high=3, detail=detail)
    _, seconds, size = measured(partial(pick, x, 100_000))
    targets.add(
        "patches: k=100000 / k=10000", seconds / times[0], high=3, detail=f"{seconds:.0f} s"
    )
    targets.add("patches, k=100000: MB", size, high=2000)


def uber(targets: Targets) -> None:
    from sklearn.cluster import kmeans_plusplus

    x = np.asarray(_data.uber().points)
    some = x[np.random.default_rng(0).permutation(len(x))[:40_000]]
    for k in (100, 10_000):
        # Its time is linear in k, and it makes more trials a pick as k grows.
        made, trials = min(k, 200), 2 + int(np.log(k))
        theirs = timed(partial(kmeans_plusplus, x, made, n_local_trials=trials))[1] * k / made
        for metric in ("sqeuclidean", "haversine"):
            name, objective = f"Uber, {metric}, k={k}", from_points(some, metric=metric)
            exact = ts.maximize(objective, k, method=ts.Greedy()).cost or 0.0
            costs = [ts.maximize(objective, k, method=ts.Adaptive(), seed=s).cost for s in SEEDS]
            excess = 100 * (max(c or 0.0 for c in costs) / exact - 1)
            targets.add(f"{name}: excess cost on a sample, %", excess, high=1)
            runs = [measured(partial(pick, x, k, seed, metric=metric))[1:] for seed in SEEDS]
            seconds, size = np.max(runs, 0)
            detail = f"{seconds:.1f} s against {theirs:.1f} s"
            targets.add(f"{name}: time / kmeans_plusplus", seconds / theirs, high=1, detail=detail)
            targets.add(f"{name}: MB", size, high=1000)


def hard(targets: Targets) -> None:
    rng, glosses = np.random.default_rng(0), _data.glosses()
    for name, x in {
        "uniform": rng.random((20_000, 256), np.float32),
        "heavy tails": rng.standard_t(2, (20_000, 256)).astype(np.float32),
        "copies": glosses[rng.zipf(1.15, 20_000) % len(glosses)],
    }.items():
        objective = from_points(x)
        exact = np.cumsum(ts.maximize(objective, 2000, method=ts.Greedy()).gains.numpy())
        for k in (200, 2000):
            runs = [pick(x, k, seed) for seed in SEEDS]
            whole = objective.value(runs[0].indices) + (runs[0].cost or 0.0)
            worst = max(result.cost or 0.0 for result in runs) / (whole - exact[k - 1])
            targets.add(f"{name}, k={k}: excess cost, %", 100 * (worst - 1), high=2)


def main() -> None:
    parts = {part.__name__: part for part in (embeddings, uber, hard, patches)}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments.add_argument("--seeds", nargs="+", type=int, default=SEEDS.copy())
    options = arguments.parse_args()
    SEEDS[:] = options.seeds
    for dimensions, metric in (
        (64, "sqeuclidean"),
        (2, "sqeuclidean"),
        (2, "haversine"),
    ):  # compile
        x = np.random.default_rng(0).random((5000, dimensions), "f4" if dimensions > 2 else "f8")
        ts.refine(ts.maximize(from_points(x, metric=metric), 1000, method=ts.Adaptive()))
    for name in options.only:
        parts[name](Targets(f"large_k_{name}"))


if __name__ == "__main__":
    main()
