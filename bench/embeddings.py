"""Targeted and diverse selection from vectors, beside pyversity, submodlib and apricot."""

from collections.abc import Callable
from functools import partial
from typing import Any

import _data
import numpy as np
import torch
from _measure import fastest, in_bursts, measured, timed
from _report import Report, duration, megabytes, named, run, versus
from numba.core import event

import torchsub as ts


def _row(report: Report, work: str, ours: tuple[float, ...], other: str, *theirs: float) -> None:
    """Add a row to the table. `ours` and `theirs` hold the seconds and, optionally, the MB."""
    cells = [", ".join([duration(side[0]), *map(megabytes, side[1:])]) for side in (ours, theirs)]
    against = {"Beside": f"{other}: {cells[1]}", "We are": versus(ours[0], theirs[0])}
    report.row("embeddings", {"Work": work, "torchsub": cells[0], **against})


def reranking(report: Report) -> None:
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
        ours, theirs = in_bursts(works, 10)
        detail = f"{1e3 * ours:.2f} ms against {1e3 * theirs:.2f} ms"
        report.check(f"log-determinant, 10 of {n}: speed-up", theirs / ours, low=3, detail=detail)
        work = f"`select` by log-determinant with scores, 10 of {n:,}"
        _row(report, work, (ours,), "pyversity", theirs)


def _peers(x: np.ndarray, query: np.ndarray) -> dict[str, dict[str, Callable[[], Any]]]:
    """Return the peers' runs for each objective. NumPy computes their similarities, for speed."""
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


def peers(report: Report) -> None:
    vectors = _data.glosses()[np.random.default_rng(0).permutation(117_659)]
    x, query = vectors[: report.either(10_000, 1000)], vectors[10_000:10_020]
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
        report.check(f"{name}: speed-up", seconds / ours, low=20, detail=detail)
        most = np.inf if "facility" in name else 0.1
        detail = f"{size:.0f} MB against {peak:.0f} MB"
        report.check(f"{name}: memory / the peer's", size / max(peak, 1), high=most, detail=detail)
        _row(report, f"{name.capitalize()}, 100 of {len(x):,}", (ours, size), peer, seconds, peak)


def _thousand(build: Callable[..., ts.Objective], x: np.ndarray) -> None:
    ts.maximize(build(x, device="cpu"), 1000, seed=0)


def large(report: Report) -> None:
    x = _data.glosses()[: report.either(None, 6000)]
    builders: dict[str, Callable[..., ts.Objective]] = {
        "plain": ts.FacilityLocation.from_points,
        "Gaussian facility location": partial(
            ts.FacilityLocation.from_embeddings, similarity="gaussian"
        ),
        "Coverage at radius 1": partial(ts.Coverage.from_points, radius=1.0),
    }
    runs = {}
    for name, build in builders.items():
        ts.maximize(build(x[:5000], device="cpu"), 300, method=ts.Adaptive())  # compile
        runs[name] = measured(partial(_thousand, build, x))[1:]
    plain, _ = runs.pop("plain")
    for name, (seconds, size) in runs.items():
        detail = f"{seconds:.1f} s against {plain:.1f} s"
        report.check(f"{name}: time / plain", seconds / plain, high=2, detail=detail)
        report.check(f"{name}: MB", size, high=1500)
        _row(report, f"{name}, 1,000 of {len(x):,}", (seconds, size), "our `from_points`", plain)


def farthest(report: Report) -> None:
    x = _data.fashion(report.either(50_000, 5000)).vectors
    ts.farthest_first(x[:2000], 50)
    ours, (once,) = timed(partial(ts.farthest_first, x, 1000))[1], fastest(x.sum, rounds=20)
    detail = f"{ours:.1f} s against {1000 * once:.1f} s"
    report.check(
        "farthest_first / a sum for each pick", ours / (1000 * once), high=0.5, detail=detail
    )
    work = f"`farthest_first`, 1,000 of {len(x):,} FashionMNIST images"
    _row(report, work, (ours,), "a `torch.sum` for each pick", 1000 * once)


if __name__ == "__main__":
    run(named(reranking, peers, large, farthest), __doc__)
