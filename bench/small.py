"""Where Python's overhead decides: small problems, batches, a large set cover, and a cold start."""

import argparse
import heapq
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import _data
import numpy as np
import torch
from _measure import Targets, fastest, timed
from torch import Tensor

import torchsub as ts

BATCHES = {(1, 20, 4): 3, (1, 100, 10): 3, (256, 100, 10): 2.5, (32, 576, 64): 25}


@torch.inference_mode()
def eager(x: Tensor, k: int) -> Tensor:
    """The loop as it is usually written."""
    x = torch.nn.functional.normalize(x, dim=2)
    similar, every = x @ x.mT, torch.arange(len(x))
    best, picks = x.new_zeros(len(x), 1, x.shape[1]), []
    for _ in range(k):
        picks.append((similar - best).clamp(min=0).sum(2).argmax(1))
        best = torch.maximum(best, similar[every, picks[-1], None])
    return torch.stack(picks, 1)


@torch.inference_mode()
def tuned(x: Tensor, k: int) -> Tensor:
    """The same with one pass less, and no temporary."""
    x = torch.nn.functional.normalize(x, dim=2)
    similar, every = x @ x.mT, torch.arange(len(x))
    best, work, picks = x.new_zeros(len(x), 1, x.shape[1]), torch.empty_like(similar), []
    for _ in range(k):
        picks.append(torch.maximum(similar, best, out=work).sum(2).argmax(1))
        best = torch.maximum(best, similar[every, picks[-1], None])
    return torch.stack(picks, 1)


def value(x: Tensor, picks: Tensor) -> float:
    x = x.double()
    chosen = x.gather(1, picks[..., None].expand(-1, -1, x.shape[2]))
    return float((x @ chosen.mT).amax(2).clamp(min=0).sum())


def by_maximize(x: Tensor, k: int) -> Tensor:
    return ts.maximize(ts.FacilityLocation.from_points(x[0], device="cpu"), k).indices[None]


def in_bursts(works: Sequence[Callable[[], object]], calls: int) -> list[float]:
    """The least time of each. They take turns at so many calls in a row, as a server makes them."""
    times = fastest(*(work for work in works for _ in range(calls)), rounds=4 if calls == 1 else 10)
    return [min(times[start : start + calls]) for start in range(0, len(times), calls)]


def batches(targets: Targets) -> None:
    vectors, rng = torch.from_numpy(_data.glosses()), np.random.default_rng(0)
    cases = [(ts.select, shape, least) for shape, least in BATCHES.items()]
    for solve, (count, n, k), least in [*cases, (by_maximize, (1, 576, 64), 4)]:
        x = vectors[rng.choice(len(vectors), (count, n))]
        works = partial(solve, x, k), partial(eager, x, k), partial(tuned, x, k)
        ours, theirs, best = in_bursts(works, 1 if count > 1 else 10)
        share = value(x, works[0]()) / value(x, works[1]())
        targets.add(
            f"{'select' if solve is ts.select else 'maximize'}, {count} × {n} → {k}: speed-up",
            theirs / ours,
            low=least,
            detail=f"{1e3 * ours:.2f} ms against {1e3 * theirs:.2f} ms "
            f"({1e3 * best:.2f} if tuned); {share:.4f} of its value",
        )


def heap_cover(sets: list[set[int]], rows: int) -> list[int]:
    heap, picks = [(-len(members), e) for e, members in enumerate(sets)], []
    covered: set[int] = set()
    heapq.heapify(heap)
    while len(covered) < rows:
        old, e = heap[0]
        gain = len(sets[e] - covered)
        if gain == -old:
            picks.append(e)
            covered |= sets[e]
        if gain in (0, -old):
            heapq.heappop(heap)
        else:
            heapq.heapreplace(heap, (-gain, e))
    return picks


def cover(targets: Targets) -> None:
    members = np.random.default_rng(0).integers(0, 500_000, (2_000_000, 5))
    sets, rows = list(map(set, members.tolist())), len(np.unique(members))

    def solve(sets: list[set[int]]) -> list[int]:
        return ts.maximize(ts.Coverage.from_sets(sets, device="cpu"), min_gain=0).indices.tolist()

    solve(sets[:10_000])
    (picks, theirs), runs = (
        timed(lambda: heap_cover(sets, rows)),
        [timed(lambda: solve(sets)) for _ in range(2)],
    )
    ours = min(seconds for _, seconds in runs)
    assert picks == runs[0][0]
    detail = f"{ours:.2f} s against {theirs:.1f} s, for the same {len(picks):,} picks"
    targets.add("cover: speed-up over a lazy heap", theirs / ours, low=10, detail=detail)


def cold(targets: Targets) -> None:
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    sample = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]

    def run(code: str) -> None:
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, "-c", code], env=environment, check=True, capture_output=True
            )

    ours, bare = fastest(partial(run, sample), partial(run, "import torch"), rounds=3)
    detail = f"{ours:.1f} s and {bare:.1f} s"
    targets.add("the README's sample, cold / import torch", ours / bare, high=3, detail=detail)


def main() -> None:
    parts = {part.__name__: part for part in (batches, cover, cold)}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    targets = Targets("small")
    for name in arguments.parse_args().only:
        parts[name](targets)


if __name__ == "__main__":
    main()
