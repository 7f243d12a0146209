"""Counts of a GPU's work, on the simulated devices of the tests. They are not speeds.

It needs Triton and pytest, and no GPU.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import _data
import torch
from _report import Report, named, run

import torchsub as ts
from torchsub.kernels import loading

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
work: Any = import_module("gpu_work")


@contextmanager
def simulated_gpu(kernels: str) -> Iterator[torch.device]:
    """Yield a device whose kernels come from this module: "mock_kernels" or "ptx.device"."""
    with import_module("pytest").MonkeyPatch.context() as patches:
        import_module(kernels).install(patches)
        loading.load.cache_clear()
        with import_module("mock_device").two_gpus(patches) as device:
            yield device
    loading.load.cache_clear()


def ties(report: Report) -> None:
    side, k = report.either(50, 20), 200
    for name, build in work.tied_problems(side).items():
        wanted = ts.maximize(build(device="cpu"), k, method=ts.Greedy()).indices.tolist()
        with simulated_gpu("mock_kernels"):
            launches, waits, picks = work.per_pick(build, k)
        assert picks == wanted
        report.check(f"{name}: launches a pick", launches, high=20, detail=f"{waits:.2f} waits")


def large_k(report: Report) -> None:
    """Run the default method on the glosses, and count for `maximize` alone."""
    x = _data.glosses()[: report.either(None, 3000)]
    counts, method = import_module("mock_device").counts, report.either(None, ts.Adaptive())
    with simulated_gpu("mock_kernels"):
        objective = ts.FacilityLocation.from_points(x)
        counts.clear()
        result = ts.maximize(objective, report.either(10_000, 300), method=method, seed=0)
        for name, most in (("launches", 500), ("waits", 60)):
            report.check(f"large k: {name}", counts[name], high=most, detail=str(result.method))


def select(report: Report) -> None:
    """Executing the PTX is slow, so the multiplications are counted on two of the problems."""
    x = work.tokens(*report.either((32, 576, 1024), (2, 100, 64)))
    with simulated_gpu("mock_kernels") as device:
        size = work.working_bytes(partial(ts.select, x.to(device), 64))
    report.check("select: MB of working memory", size / 1e6, high=150)
    with simulated_gpu("ptx.device") as device:
        share = work.float64_share(partial(ts.select, x[:2].to(device), 64))
    report.check("select: % of the multiplications in float64", 100 * share, high=2)


if __name__ == "__main__":
    run(named(ties, large_k, select), __doc__)
