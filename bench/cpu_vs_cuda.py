"""The same problems and methods on the CPU and on CUDA. The data is generated."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from _measure import OUT, machine, measured, save, table
from matplotlib.figure import Figure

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


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--scale", type=float, default=1.0, help="multiplies the sizes")
    devices = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
    gpu = torch.cuda.get_device_name() if "cuda" in devices else "CUDA was not measured: no GPU"
    rows: list[dict[str, Any]] = []
    for name, build in problems(arguments.parse_args().scale).items():
        for label, method in METHODS.items():
            picks, figures = zip(*(run(build, method, device) for device in devices))
            rows.append({"problem": name, "method": label, **figures[0], **figures[-1]})
            rows[-1]["same picks"] = picks[0] == picks[1] if "cuda" in devices else "not measured"
    print(machine(), gpu, table(rows), sep="\n")
    save("cpu_vs_cuda", {"gpu": gpu, "rows": rows})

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
