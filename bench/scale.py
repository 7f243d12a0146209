"""Large problems: time, memory and quality without the N×n matrix. It takes about six minutes."""

import argparse
import os
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import _data
import numpy as np
import psutil
from _measure import OUT, Targets, fastest, measured, timed

import torchsub as ts

from_points = partial(ts.FacilityLocation.from_points, device="cpu")
EXACT_COST = 20721.6  # FashionMNIST, N = n = 50,000, k = 100, by NumPy


def default_method(targets: Targets) -> None:
    x = _data.fashion(50_000).vectors.numpy()
    tile = np.zeros((2000, len(x)), np.float32)

    def one_pass() -> None:
        for start in range(0, len(x), len(tile)):
            np.matmul(x[start : start + len(tile)], x.T, out=tile)

    def run(seed: int) -> ts.Result:
        return ts.maximize(from_points(x), 100, seed=seed)

    run(5)
    before = timed(one_pass)[1]
    excess, seconds, memory = [], [], []
    for seed in range(5):
        # The best of three: a virtual machine can take seconds to hand out fresh memory.
        result, time, peak = min(
            (measured(partial(run, seed)) for _ in range(3)), key=lambda m: m[1]
        )
        excess.append(100 * ((result.cost or 0) / EXACT_COST - 1))
        seconds.append(time)
        memory.append(peak)
    numpy = min(before, timed(one_pass)[1])
    targets.add(
        "50,000², default: worst % over exact cost",
        max(excess),
        high=0.5,
        detail=f"{np.round(excess, 2)}",
    )
    detail = f"{np.round(seconds, 2)} s; NumPy {numpy:.1f} s"
    targets.add(
        "50,000², default: slowest seed / NumPy pass",
        max(seconds) / numpy,
        high=0.25,
        detail=detail,
    )
    targets.add("50,000², default: working MB", max(memory), high=1500)


def quality(targets: Targets) -> None:
    problems = {
        "Uber": from_points(*_data.uber(), "manhattan"),
        "CIFAR-100 subset": from_points(_data.cifar()),
        "retail": ts.Coverage(_data.retail(), device="cpu"),
    }
    for name, objective in problems.items():
        for k in (10, 50):
            exact = ts.maximize(objective, k, method=ts.Greedy())
            runs = [
                ts.maximize(objective, k, method=ts.Adaptive(), seed=seed) for seed in range(10)
            ]
            losses = [100 * (exact.value - run.value) / (exact.cost or exact.value) for run in runs]
            calls = np.mean([run.oracle_calls for run in runs]) / exact.oracle_calls
            detail = f"mean {np.mean(losses):.2f}; {calls:.0%} of exact greedy's calls"
            targets.add(
                f"Adaptive, {name}, k={k}: worst % lost in 10 seeds",
                max(losses),
                high=0.5,
                detail=detail,
            )
    objective = problems["Uber"]
    exact = ts.maximize(objective, 20, method=ts.Greedy("full"))
    runs = [ts.maximize(objective, 20, method=ts.MiniBatch(0.01), seed=seed) for seed in range(20)]
    losses = [100 * (exact.value - run.value) / (exact.cost or 0) for run in runs]
    calls = np.mean([run.oracle_calls for run in runs]) / exact.oracle_calls
    detail = f"worst {max(losses):.2f}; {calls:.2%} of full greedy's calls"
    targets.add(
        "MiniBatch(0.01), Uber, k=20: mean % over exact cost",
        float(np.mean(losses)),
        high=2,
        detail=detail,
    )


def outliers(targets: Targets) -> None:
    """Squared distances with heavy tails, where a uniform sample goes badly wrong."""
    rng, pickups = np.random.default_rng(0), _data.uber().points.numpy()
    for name, x in (
        ("Student's t", rng.standard_t(2.5, (60_000, 3))),
        ("Uber pickups", rng.permutation(pickups)[:60_000]),
    ):
        objective = from_points(x)
        exact = ts.maximize(objective, 50, method=ts.Greedy()).cost or 0
        for method in (ts.Adaptive(), ts.MiniBatch(batch_size=8192)):
            costs = [
                ts.maximize(objective, 50, method=method, seed=seed).cost or 0 for seed in range(5)
            ]
            what = f"{type(method).__name__}, 60,000² {name}, k=50: worst % over exact cost"
            targets.add(
                what,
                100 * (max(costs) / exact - 1),
                detail=f"mean {100 * (np.mean(costs) / exact - 1):.2f}",
            )


def independence(targets: Targets) -> None:
    rng, method = np.random.default_rng(0), ts.MiniBatch(batch_size=4096)
    sites = rng.random((100, 8), np.float32)
    builders = {
        "2-d points": lambda size: from_points(rng.random((size, 2)), sites[:, :2]),
        "8-d points": lambda size: from_points(rng.random((size, 8), np.float32), sites),
        "stored matrix": lambda size: ts.FacilityLocation(
            rng.random((size, 100), np.float32), device="cpu"
        ),
    }
    for name, build in builders.items():
        small, large = fastest(
            *(partial(ts.maximize, build(size), 20, method=method) for size in (10**5, 10**7)),
            rounds=15,
        )
        detail = f"{1e3 * small:.1f} and {1e3 * large:.1f} ms"
        targets.add(
            f"MiniBatch, {name}: time at N=10⁷ / N=10⁵", large / small, high=2, detail=detail
        )

    with (
        tempfile.TemporaryDirectory(dir=OUT) as folder,
        open(Path(folder, "points"), "w+b") as file,
    ):
        for _ in range(100):
            rng.random((10**6, 8), np.float32).tofile(file)
        file.flush()
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)  # start from the disk
        points, process = np.memmap(file.name, np.float32, "r", shape=(10**8, 8)), psutil.Process()
        before = process.io_counters().read_bytes
        tracemalloc.start()
        seconds = timed(lambda: ts.maximize(from_points(points, sites), 20, method=method))[1]
        allocated = tracemalloc.get_traced_memory()[1] / 1e6
        detail = f"{seconds:.1f} s from a cold disk; {allocated:.1f} MB allocated"
        tracemalloc.stop()
        share = 100 * (process.io_counters().read_bytes - before) / points.nbytes
        targets.add("MiniBatch, 10⁸ mapped points: % of the 3.2 GB read", share, detail=detail)


def exact(targets: Targets) -> None:
    x = _data.fashion(50_000).vectors
    result, seconds, peak = measured(
        lambda: ts.maximize(from_points(x, memory_limit=2e9), 100, method=ts.Greedy())
    )
    assert result.indices[:5].tolist() == [35089, 47284, 22156, 47138, 3412], result
    detail = (
        f"cost {result.cost:.2f}; {seconds:.0f} s; {result.oracle_calls / len(x) ** 2:.1f} passes"
    )
    targets.add(
        "50,000², exact: cost less the reference",
        abs((result.cost or 0) - EXACT_COST),
        high=0.05,
        detail=detail,
    )
    targets.add("50,000², exact: working MB", peak, high=2000)


def growth(targets: Targets) -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 32))[rng.integers(0, 200, 10**6)] + rng.normal(size=(10**6, 32))
    x = x.astype(np.float32)

    def run(method: ts.Greedy | ts.Adaptive | ts.MiniBatch, size: int, k: int) -> int:
        objective = from_points(x[:size], x[:2000], memory_limit=2e8)
        return ts.maximize(objective, k, method=method, seed=0).oracle_calls

    for method in (ts.Greedy(), ts.Adaptive(), ts.MiniBatch(batch_size=4096)):
        run(method, 10**5, 20)
        base = min(
            (measured(partial(run, method, 10**5, 20)) for _ in range(3)), key=lambda m: m[1]
        )
        for name, size, k in (("rows", 10**6, 20), ("k", 10**5, 200)):
            calls, seconds, peak = min(
                (measured(partial(run, method, size, k)) for _ in range(2)), key=lambda m: m[1]
            )
            detail = f"calls ×{calls / base[0]:.1f}; {base[2]:.0f} → {peak:.0f} MB"
            targets.add(
                f"{type(method).__name__}, 10× {name}: time ×", seconds / base[1], detail=detail
            )

    def refusal() -> str:
        try:
            ts.maximize(from_points(x, memory_limit=1e8), 10)
        except MemoryError as error:
            return str(error)
        raise AssertionError("a million candidates cannot fit in 100 MB")

    message, seconds = timed(refusal)
    targets.add("seconds to refuse what cannot fit", seconds, high=1, detail=message)


def main() -> None:
    parts = {
        part.__name__: part
        for part in (default_method, quality, outliers, independence, exact, growth)
    }
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    names, targets = arguments.parse_args().only, Targets("scale")
    OUT.mkdir(exist_ok=True)
    for name in names:
        parts[name](targets)


if __name__ == "__main__":
    main()
