"""Targeted and diverse selection from vectors, beside pyversity, submodlib and apricot."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import _data
import numpy as np
import torch
from _measure import Targets, fastest, measured, timed
from numba.core import event

import torchsub as ts


def reranking(targets: Targets) -> None:
    import pyversity

    vectors = _data.glosses()
    relevance = vectors @ vectors[40_000]
    for n in (100, 1000, 10_000):
        found = np.argsort(-relevance)[1 : n + 1]
        x, scores = vectors[found], relevance[found]
        z = torch.from_numpy((scores - scores.mean()) / scores.std())
        works = (
            partial(ts.select, torch.from_numpy(x), 10, objective="log_determinant", scores=z),
            partial(pyversity.diversify, x, scores, 10, strategy="dpp"),
        )
        times = fastest(*(work for work in works for _ in range(10)), rounds=10)
        ours, theirs = min(times[:10]), min(times[10:])
        detail = f"{1e3 * ours:.2f} ms against {1e3 * theirs:.2f} ms"
        targets.add(f"log-determinant, 10 of {n}: speed-up", theirs / ours, low=3, detail=detail)


def _peers(x: np.ndarray, query: np.ndarray) -> dict[str, dict[str, Callable[[], Any]]]:
    """Each is given NumPy's similarities, which is faster than its own."""
    import apricot
    import submodlib

    def lazily(function: Any) -> Any:
        return function.maximize(100, "LazyGreedy", show_progress=False)

    def alike(other: np.ndarray) -> np.ndarray:
        products = x @ other.T
        return np.maximum(products, 0, out=products)

    n, targeted = len(x), submodlib.FacilityLocationMutualInformationFunction
    cut = partial(apricot.GraphCutSelection, 100, "precomputed", alpha=2, n_jobs=-1)
    return {
        "log-determinant": {
            "submodlib": lambda: lazily(submodlib.LogDeterminantFunction(n, "dense", 1, x @ x.T))
        },
        "graph cut": {
            "submodlib": lambda: lazily(
                submodlib.GraphCutFunction(n, "dense", 0.5, False, ggsijs=alike(x))
            ),
            "apricot": lambda: cut(optimizer="lazy").fit(alike(x).astype(float)),
        },
        "targeted facility location": {
            "submodlib": lambda: lazily(targeted(n, len(query), alike(x), alike(query)))
        },
    }


def peers(targets: Targets) -> None:
    vectors = _data.glosses()[np.random.default_rng(0).permutation(117_659)]
    x, query = vectors[:10_000], vectors[10_000:10_020]
    builders: dict[str, Any] = {
        "log-determinant": ts.LogDeterminant.from_embeddings,
        "graph cut": ts.GraphCut.from_embeddings,
        "targeted facility location": partial(ts.FacilityLocation.from_embeddings, query=query),
    }
    for name, others in _peers(x, query).items():

        def work(build: Any = builders[name]) -> None:
            ts.maximize(build(x, device="cpu"), 100)

        (ours,), size, runs = fastest(work, rounds=3), measured(work)[2], []
        for peer, theirs in others.items():
            compiling = [0.0]
            with event.install_timer("numba:compile", compiling.append):
                _, seconds, peak = measured(theirs)
            runs.append((seconds - sum(compiling), peak, peer))
        seconds, peak, peer = min(runs)
        detail = f"{ours:.2f} s against {peer}'s {seconds:.1f} s"
        targets.add(f"{name}: speed-up", seconds / ours, low=20, detail=detail)
        most = np.inf if "facility" in name else 0.1
        detail = f"{size:.0f} MB against {peak:.0f} MB"
        targets.add(f"{name}: share of the memory", size / peak, high=most, detail=detail)


def _thousand(build: Callable[..., ts.Objective], x: np.ndarray) -> None:
    ts.maximize(build(x, device="cpu"), 1000, seed=0)


def large(targets: Targets) -> None:
    x = _data.glosses()
    builders: dict[str, Callable[..., ts.Objective]] = {
        "plain": ts.FacilityLocation.from_points,
        "Gaussian": partial(ts.FacilityLocation.from_embeddings, similarity="gaussian"),
        "radius 1": partial(ts.Coverage.from_points, radius=1.0),
    }
    runs = {}
    for name, build in builders.items():
        ts.maximize(build(x[:5000], device="cpu"), 300, method=ts.Adaptive())  # compile
        runs[name] = measured(partial(_thousand, build, x))[1:]
    plain, _ = runs.pop("plain")
    for name, (seconds, size) in runs.items():
        detail = f"{seconds:.1f} s against {plain:.1f} s"
        targets.add(f"{name}: time / plain", seconds / plain, high=2, detail=detail)
        targets.add(f"{name}: MB", size, high=1500)


def farthest(targets: Targets) -> None:
    x = _data.fashion(50_000).vectors
    ts.farthest_first(x[:2000], 50)
    ours, (once,) = timed(partial(ts.farthest_first, x, 1000))[1], fastest(x.sum, rounds=20)
    detail = f"{ours:.1f} s against {1000 * once:.1f} s"
    targets.add(
        "farthest_first / a sum for each pick", ours / (1000 * once), high=0.5, detail=detail
    )


def main() -> None:
    parts = {part.__name__: part for part in (reranking, peers, large, farthest)}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    targets = Targets("embeddings")
    for name in arguments.parse_args().only:
        parts[name](targets)


if __name__ == "__main__":
    main()
