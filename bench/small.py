"""Where Python's overhead matters: small problems, batches, a large set cover, and a cold start."""

import heapq
import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import _data
import numpy as np
import torch
from _measure import fastest, in_bursts, timed
from _release import CHECKOUT, RELEASE, python, release
from _report import Report, duration, named, rounded, run, versus
from torch import Tensor

import torchsub as ts

BATCHES = {(1, 20, 4): 3, (1, 100, 10): 3, (256, 100, 10): 2.5, (32, 576, 64): 25}


@torch.inference_mode()
def eager(x: Tensor, k: int) -> Tensor:
    """Run batched greedy in torch, as it is usually written."""
    x = torch.nn.functional.normalize(x, dim=2)
    similar, every = x @ x.mT, torch.arange(len(x))
    best, picks = x.new_zeros(len(x), 1, x.shape[1]), []
    for _ in range(k):
        picks.append((similar - best).clamp(min=0).sum(2).argmax(1))
        best = torch.maximum(best, similar[every, picks[-1], None])
    return torch.stack(picks, 1)


@torch.inference_mode()
def tuned(x: Tensor, k: int) -> Tensor:
    """Run the same loop as `eager`, with one pass less at each step and no temporary matrix."""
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


def batches(report: Report) -> None:
    vectors, rng = torch.from_numpy(_data.glosses()), np.random.default_rng(0)
    cases = [(ts.select, shape, least) for shape, least in BATCHES.items()]
    for solve, (count, n, k), least in [*cases, (by_maximize, (1, 576, 64), 4)]:
        count = min(count, report.either(count, 4))
        x = vectors[rng.choice(len(vectors), (count, n))]
        works = partial(solve, x, k), partial(eager, x, k), partial(tuned, x, k)
        ours, theirs, best = in_bursts(works, 1, rounds=4) if count > 1 else in_bursts(works, 10)
        value_ratio = value(x, works[0]()) / value(x, works[1]())
        name = f"`{'select' if solve is ts.select else 'maximize'}`, {count} × {n} → {k}"
        detail = f"{value_ratio:.4f} of its value"
        report.check(f"{name}: speed-up", theirs / ours, low=least, detail=detail)
        report.row(
            "batches",
            {
                "Batch × n → k": name,
                "torchsub": duration(ours),
                "Eager loop": duration(theirs),
                "Tuned loop": duration(best),
                "Against the faster, we are": versus(ours, min(theirs, best)),
            },
        )
        if count > 1 and n == 576:
            others = f"a tuned torch loop: {duration(best)}"
            report.headline(f"{k} of {n} tokens, in a batch of {count}", duration(ours), others)


# It prints the least time of a burst of calls, for each line that names a case.
_TIMER = """
import sys, timeit, torch, torchsub as ts
cases = torch.load(sys.argv[1])
for line in sys.stdin:
    name, x, k = cases[int(line)]
    build = lambda: ts.FacilityLocation.from_points(x[0], device="cpu")
    timer = timeit.Timer(lambda: ts.select(x, k) if name == "select" else ts.maximize(build(), k))
    print(min(timer.repeat(max(2, int(0.005 / timer.timeit(1))), 1)), flush=True)
"""


def since_release(report: Report) -> None:
    """Time the rows of `batches` in two processes that take turns: this code, and the release."""
    vectors, rng = torch.from_numpy(_data.glosses()), np.random.default_rng(0)
    shapes = [*(("select", shape) for shape in BATCHES), ("maximize", (1, 576, 64))]
    cases = [(name, vectors[rng.choice(len(vectors), (b, n))], k) for name, (b, n, k) in shapes]

    def ask(process: Any, case: int) -> float:
        print(case, file=process.stdin, flush=True)
        seconds = float(process.stdout.readline())
        time.sleep(0.02)  # until its idle threads stop spinning
        return seconds

    with release() as copy:
        torch.save(cases, saved := str(copy / "cases.pt"))
        with python(CHECKOUT, _TIMER, saved) as new, python(copy, _TIMER, saved) as old:
            for case, (name, shape) in enumerate(shapes):
                rounds = [(ask(new, case), ask(old, case)) for _ in range(report.either(60, 2))]
                ours, theirs = np.min(rounds, 0)
                detail = f"{1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms"
                report.check(f"{name} {shape} / {RELEASE}", ours / theirs, high=1.15, detail=detail)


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


def cover(report: Report) -> None:
    size = report.either(500_000, 20_000)
    members = np.random.default_rng(0).integers(0, size, (4 * size, 5))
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
    report.check("cover: speed-up over a lazy heap", theirs / ours, low=10, detail=detail)
    what = f"Covering {size:,} rows from {len(sets):,} Python sets of five, building included"
    against = f"against {duration(theirs)} for a lazy heap in plain Python"
    report.figure("overheads", what, f"{duration(ours)}, {against}")


def cold(report: Report) -> None:
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    large, small = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)

    def start(code: str) -> None:
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, "-c", code], env=environment, check=True, capture_output=True
            )

    works = partial(start, small), partial(start, "import torch")
    ours, bare = fastest(*works, rounds=report.either(3, 1))
    report.check("the README's small sample, cold / import torch", ours / bare, high=3)
    for name, seconds in {"first": timed(partial(start, large))[1], "second": ours}.items():
        what = f"The README's {name} sample, in a new process with nothing compiled"
        report.figure(
            "overheads", what, f"{duration(seconds)}, {rounded(seconds / bare)}× `import torch`"
        )


if __name__ == "__main__":
    run(named(batches, since_release, cover, cold), __doc__)
