"""`select`, `assign` and `farthest_first` at the sizes of real models, beside their peers."""

from functools import partial
from typing import Any

import _data
import numpy as np
import torch
from _measure import fastest, in_bursts
from _report import Report, duration, named, rounded, run, versus
from torch import Tensor

import torchsub as ts

TOKENS = {(32, 576, 1024): 64, (1, 2880, 4096): 320}
# For each batch of point clouds: k, and the least speed-ups over torch and over fpsample.
CLOUDS = {(32, 1024, 3): (256, 5, 1), (8, 16_384, 3): (4096, 0, 0)}


def _tokens(shape: tuple[int, int, int]) -> Tensor:
    """Return synthetic tokens: image patches, passed through one random layer."""
    patches = torch.from_numpy(_data.patches(shape[0] * shape[1]))
    layer = torch.randn(patches.shape[1], shape[2]) / patches.shape[1] ** 0.5
    return torch.nn.functional.gelu(4 * (patches - patches.mean(0)) @ layer).view(shape)


def tokens(report: Report) -> None:
    torch.manual_seed(0)
    for full_shape, k in TOKENS.items():
        shape = report.either(full_shape, (2, full_shape[1] // 4, 64))
        name = f"{' × '.join(f'{size:,}' for size in shape)} → {k}"
        # Random vectors are the hardest case, since all their gains are nearly equal.
        for kind, x in (("patches", _tokens(shape)), ("random", torch.randn(shape))):
            weights, scales = torch.randn(shape[:2]).softmax(1), 0.5 + torch.rand(shape[:2])
            plain, weighted, assigning = fastest(
                partial(ts.select, x, k),
                partial(ts.select, x, k, weights=weights, scales=scales),
                partial(ts.assign, x, ts.select(x, k), weights=weights),
                rounds=report.either(9, 1),
            )
            report.check(f"{name}, {kind}: weights and scales / none", weighted / plain, high=1.15)
            report.check(
                f"{name}, {kind}: assign / select", assigning / min(plain, weighted), high=0.5
            )
            columns = "`select`", "With weights and scales", "`assign`"
            times = dict(zip(columns, map(duration, (plain, weighted, assigning))))
            report.row("tokens", {"Batch × n × d → k": name, "Tokens": kind, **times})


def _row(report: Report, work: str, ours: float, peer: str, theirs: float) -> None:
    beside = {"Beside": f"{peer}: {duration(theirs)}", "We are": versus(ours, theirs)}
    report.row("operators", {"Work": work, "torchsub": duration(ours), **beside})


def mmr(report: Report) -> None:
    """Both sides compute cosines, and then both are told that the vectors have unit length."""
    import pyversity

    vectors = _data.glosses()
    relevance = vectors @ vectors[40_000]
    for n in (100, 10_000):
        found = np.argsort(-relevance)[1 : n + 1]
        x, scores = vectors[found], relevance[found]
        ours = partial(
            ts.select, torch.from_numpy(x), 10, objective="mmr", scores=torch.from_numpy(scores)
        )
        theirs = partial(pyversity.diversify, x, scores, 10, strategy="mmr")
        assert ours().tolist() == theirs().indices.tolist()
        for kind, pair in {
            "": (ours, theirs),
            ", unit vectors": (partial(ours, similarity="dot"), partial(theirs, normalize=False)),
        }.items():
            times = in_bursts(pair, 20, rounds=report.either(40, 1))
            work = f"MMR, 10 of {n:,}{kind}"
            report.check(f"{work}: speed-up", times[1] / times[0], low=2.5)
            _row(report, work, times[0], "pyversity", times[1])


@torch.inference_mode()
def _torch_traversal(points: Tensor, k: int) -> Tensor:
    """Run farthest-first traversal in batched torch, with the coordinates stored by axis."""
    by_axis, every = points.mT.contiguous(), torch.arange(len(points))
    distances, picks = torch.full(points.shape[:2], torch.inf), [torch.zeros_like(every)]
    for _ in range(k - 1):
        new = (by_axis - points[every, picks[-1], :, None]).square_().sum(1)
        picks.append(torch.minimum(distances, new, out=distances).argmax(1))
    return torch.stack(picks, 1)


def clouds(report: Report) -> None:
    """The points lie on the surfaces of ellipsoids, as those of a scanned object do."""
    import fpsample

    def each(method: partial[np.ndarray], batch: np.ndarray, k: int) -> list[np.ndarray]:
        return [method(cloud, k, start_idx=0) for cloud in batch]

    methods = [partial(fpsample.fps_sampling), partial(fpsample.bucket_fps_kdtree_sampling)]
    methods += [partial(fpsample.bucket_fps_kdline_sampling, h=h) for h in range(2, 8)]
    torch.manual_seed(0)
    for shape, (full_k, *targets) in CLOUDS.items():
        points, k = (
            torch.nn.functional.normalize(torch.randn(shape), dim=2),
            report.either(full_k, 8),
        )
        points *= 0.5 + torch.rand(shape[0], 1, 3)
        works = [partial(ts.farthest_first, points, k), partial(_torch_traversal, points, k)]
        agreement = float((works[0]() == works[1]()).double().mean())  # float32 decides some ties
        peers = [partial(each, method, points.numpy(), k) for method in methods]
        ours, in_torch, *others = in_bursts([*works, *peers], *((3, 10) if k < 1000 else (1, 2)))
        work = f"`farthest_first`, {shape[0]} × {shape[1]:,} × 3 → {k:,}"
        for peer, theirs, least in zip(
            ("a torch loop", "fpsample"), (in_torch, min(others)), targets
        ):
            detail = f"{rounded(100 * agreement, 4)}% of the picks are those of torch"
            report.check(
                f"{work}: speed-up over {peer}", theirs / ours, low=least or -np.inf, detail=detail
            )
            _row(report, work, ours, peer, theirs)


def duplicates(report: Report) -> None:
    """Run the manual's re-ranking recipe on the glosses, with each one stored twice."""
    distinct = torch.from_numpy(_data.glosses()[: report.either(None, 5000)])
    stored, rng = torch.cat([distinct, distinct]), np.random.default_rng(0)
    recipes: dict[str, dict[str, Any]] = {
        "The ten most relevant": {"objective": "mmr", "diversity": 0.0},
        "The recipe: a log-determinant with `ridge=0`": {
            "objective": "log_determinant",
            "ridge": 0,
        },
        "The same with the default ridge": {"objective": "log_determinant"},
        "MMR": {"objective": "mmr"},
    }
    queries = distinct[rng.choice(len(distinct), 100, replace=False)]
    relevance, found = (queries @ stored.T).topk(100)
    x = stored[found]
    for name, options in recipes.items():
        factor = 1 if options["objective"] == "mmr" else 5
        order = ts.select(x, 10, scores=factor * relevance, **options)
        assert (order >= 0).all()
        repeats = sum(len(results[ids].unique(dim=0)) < 10 for results, ids in zip(x, order))
        report.check(
            f"{name}: queries with a duplicate", repeats, high=0 if "recipe" in name else np.inf
        )
        mean = f"{relevance.gather(1, order).mean():.3f}"
        report.row(
            "reranking",
            {"Ten results by": name, "Queries with a duplicate": repeats, "Mean relevance": mean},
        )


if __name__ == "__main__":
    run(named(tokens, mmr, clouds, duplicates), __doc__)
