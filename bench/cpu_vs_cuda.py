"""The same problems and methods on the CPU and on CUDA. The data is generated."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
import torch
from _kernel_rates import rates
from _measure import OUT, fastest, machine, measured, save, table
from matplotlib.figure import Figure
from torch import Tensor

import torchsub as ts

METHODS = {
    "exact": ts.Greedy(),
    "lazy": ts.Greedy("lazy"),
    "mini-batch": ts.MiniBatch(0.02),
    "adaptive": ts.Adaptive(),
}
Build = Callable[..., ts.Objective]


def problems(scale: float) -> dict[str, Build]:
    rng, tall, square = np.random.default_rng(0), int(652_435 * scale), int(10_000 * scale)
    places = rng.standard_t(4, (tall, 2))
    vectors = (rng.normal(size=(square, 12)) @ rng.normal(size=(12, 256))).astype(np.float32)
    ends = rng.integers(0, tall // 4, tall), (rng.zipf(1.3, tall) - 1) % 5000
    return {
        f"points {tall}×100": partial(
            ts.FacilityLocation.from_points, places, places[:100], "manhattan"
        ),
        f"matrix {square}²": partial(ts.FacilityLocation, vectors @ vectors.T.copy()),
        f"vectors {square}², no matrix": partial(
            ts.FacilityLocation.from_points, vectors, memory_limit=2e8 * scale
        ),
        f"coverage, {tall} edges": partial(
            ts.Coverage, scipy.sparse.csr_array((np.ones(tall), ends))
        ),
    }


def run(build: Build, method: Any, device: str) -> tuple[list[int], dict[str, float]]:
    """Time `maximize` alone, on an objective that is already on the device."""
    objective = build(device=device)

    def work() -> ts.Result:
        result = ts.maximize(objective, 20, method=method, seed=0)
        if device == "cuda":
            torch.cuda.synchronize()
        return result

    work()
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        held = torch.cuda.memory_allocated()
    result, seconds, peak = min((measured(work) for _ in range(3)), key=lambda each: each[1])
    if device == "cuda":
        peak = (torch.cuda.max_memory_allocated() - held) / 1e6
    figures = {"s": seconds, "calls/s": result.oracle_calls / seconds, "peak MB": peak}
    return result.indices.tolist(), {f"{device} {name}": value for name, value in figures.items()}


# Each takes a batch of tokens in half precision, and a score for each token.
OPERATORS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "select": lambda x, scores: ts.select(x, 64),
    "select, weighted": lambda x, scores: ts.select(x, 64, weights=scores, scales=1 + scores),
    "log-determinant": lambda x, scores: ts.select(x, 64, objective="log_determinant"),
    "MMR": lambda x, scores: ts.select(x, 64, objective="mmr", scores=scores),
    "assign": lambda x, scores: ts.assign(x, list(range(64))).places,
    "farthest_first, 3 coordinates": lambda x, scores: ts.farthest_first(x[..., :3], 64),
}


def _listed(operator: Callable[[Tensor, Tensor], Tensor], x: Tensor, scores: Tensor) -> list[Any]:
    return operator(x, scores).tolist()  # This waits for the device.


def operators(scale: float, devices: list[str]) -> list[dict[str, Any]]:
    rng, rows = np.random.default_rng(1), []
    tokens = torch.from_numpy(rng.normal(size=(max(1, int(32 * scale)), 576, 1024))).half()
    scores = torch.from_numpy(rng.random(tokens.shape[:2]))
    for name, operator in OPERATORS.items():
        works = [partial(_listed, operator, tokens.to(d), scores.to(d)) for d in devices]
        times = {f"{d} s": t for d, t in zip(devices, fastest(*works, rounds=3))}
        same = works[0]() == works[1]() if "cuda" in devices else "not measured"
        problem = f"{len(tokens)} × 576 × 1,024 → 64"
        rows.append({"problem": problem, "method": name, **times, "same picks": same})
    return rows


def curation(scale: float, devices: list[str]) -> list[dict[str, Any]]:
    """Time the calls for large data. Their sampled results differ, so a figure of each is shown."""
    rng, size = np.random.default_rng(1), max(2100, int(100_000 * scale))
    points = (rng.normal(size=(size, 12)) @ rng.normal(size=(12, 256))).astype(np.float32)
    labels, k, rows = rng.integers(0, 10, size), size // 10, []

    def large(x: Tensor, **options: Any) -> ts.Result:
        objective = ts.FacilityLocation.from_points(x, device=x.device, **options)
        return ts.maximize(objective, k, method=ts.Adaptive(), seed=0)

    def assigned(x: Tensor) -> float:
        result = ts.evaluate(ts.FacilityLocation.from_points(x, device=x.device), range(k))
        return result.assign(recall=0.9).recall

    def kept(x: Tensor) -> int:
        with mock.patch("torch.cuda.is_available", lambda: x.is_cuda):  # It has no `device=`.
            return len(ts.deduplicate(x, 0.9, seed=0).keep)

    calls: dict[str, Callable[[Tensor], Any]] = {
        "large k: cost": lambda x: large(x).cost,
        "in ten groups: cost": lambda x: large(x, groups=labels).cost,
        "assign: recall": assigned,
        "deduplicate: rows kept": kept,
    }
    for name, call in calls.items():
        works = [partial(call, torch.from_numpy(points).to(device)) for device in devices]
        figures = {f"{d} figure": work() for d, work in zip(devices, works)}
        times = {f"{d} s": t for d, t in zip(devices, fastest(*works, rounds=1))}
        rows.append({"problem": f"{k} of {size} vectors", "method": name, **times, **figures})
    return rows


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--scale", type=float, default=1.0, help="multiplies the sizes")
    devices = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
    gpu = torch.cuda.get_device_name() if "cuda" in devices else "CUDA was not measured: no GPU"
    rows: list[dict[str, Any]] = []
    scale = arguments.parse_args().scale
    for name, build in problems(scale).items():
        for label, method in METHODS.items():
            picks, figures = zip(*(run(build, method, device) for device in devices))
            rows.append({"problem": name, "method": label, **figures[0], **figures[-1]})
            rows[-1]["same picks"] = picks[0] == picks[1] if "cuda" in devices else "not measured"
    rows += operators(scale, devices) + curation(scale, devices)
    last = f"cuda:{torch.cuda.current_device()}" if "cuda" in devices else "cpu"
    kernels = rates(torch.device(last), scale)
    print(machine(), gpu, table(rows), f"\nKernels on {devices[-1]}", table(kernels), sep="\n")
    save("cpu_vs_cuda", {"gpu": gpu, "rows": rows, "kernels": kernels})

    figure = Figure(figsize=(8, 6), layout="constrained")
    axes, places = (
        figure.add_subplot(xscale="log", xlabel="seconds", title=gpu),
        np.arange(len(rows)),
    )
    for shift, device in enumerate(devices):
        axes.barh(places + 0.4 * shift, [row[f"{device} s"] for row in rows], 0.4, label=device)
    axes.set_yticks(places, [f"{row['problem']}: {row['method']}" for row in rows])
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(OUT / "cpu_vs_cuda.png", dpi=100)


if __name__ == "__main__":
    main()
