"""torchsub against apricot and submodlib, each in its own process. It needs the `peers` extra.

Every exact optimizer of a peer is tried, and the fastest counts. apricot's compilation, which it
repeats on every fit, is measured and left out. Our time includes building the objective.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import _contenders
import _data
import numpy as np
import scipy.sparse
import torch
from _measure import OUT, Targets, fastest, save, table
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

APRICOT = [("apricot", setting) for setting in ("lazy", "two-stage", "naive")]
SUBMODLIB = [("submodlib", setting) for setting in ("LazyGreedy", "NaiveGreedy")]
OURS = ("torchsub", "exact")
ENTRIES = {
    "stored": [OURS, *APRICOT, *SUBMODLIB],
    "vectors": [
        OURS,
        APRICOT[0],
        APRICOT[1],
        ("apricot", "lazy, NumPy kernel"),
        ("apricot", "two-stage, NumPy kernel"),
        ("submodlib", "LazyGreedy, NumPy kernel"),
    ],
    "uber": [OURS, ("torchsub", "mini-batch"), APRICOT[0], *SUBMODLIB],
    "retail": [OURS, *APRICOT, *SUBMODLIB],
    "features": [OURS, *APRICOT],
    "tiny": [OURS, ("numpy", "loop")],
}
SPEED_UPS = {"stored": 40, "vectors": 8, "uber": 40, "retail": 25, "features": 5, "tiny": 0.5}
TIME_LIMIT = 100
FIRST_ANSWER = """import torch, torchsub as ts
ts.maximize(ts.FacilityLocation(torch.rand(999, 999), device="cpu"), 10)"""


def prepare(folder: Path) -> None:
    vectors = _data.fashion(10_000).vectors.numpy()
    stored, pixels = _contenders.similarities(vectors), _data.fashion(60_000).images.flatten(1)
    arrays: dict[str, Any] = {
        "stored": stored,
        "tiny": stored[:200, :200],
        "vectors": vectors,
        "features": pixels.float(),
    }
    for name, array in {
        **arrays,
        "uber": _data.uber().points,
        "centres": _data.uber().centres,
    }.items():
        np.save(folder / f"{name}.npy", array)
    scipy.sparse.save_npz(folder / "retail.npz", _data.retail().astype(np.float32))


def quality(problem: str, data: Any, picks: list[int]) -> float:
    """The cost, or else the value, by a plain formula."""
    if problem == "retail":
        return float((data[:, picks].sum(1) > 0).sum())
    if problem == "features":
        return float(np.sqrt(data[picks].sum(0, dtype=float)).sum())
    if problem == "uber":
        return float(cdist(data[0], data[1][picks], "cityblock").min(1).sum())
    if problem == "vectors":
        return float(cdist(data, data[picks], "sqeuclidean").min(1).sum())
    return float((4 - data[:, picks].max(1).astype(float)).sum())


def contend(folder: Path, problem: str, library: str, setting: str) -> dict[str, Any]:
    row: dict[str, Any] = {"problem": problem, "library": library, "setting": setting}
    command = [sys.executable, _contenders.__file__, str(folder), problem, library, setting]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT)
    except subprocess.TimeoutExpired:
        return {**row, "failure": f"not done after {TIME_LIMIT} s"}
    if done.returncode:
        killed = f"killed by signal {-done.returncode} (9 is usually lack of memory)"
        return {
            **row,
            "failure": killed if done.returncode < 0 else done.stderr.splitlines()[-1][:90],
        }
    figures = json.loads(done.stdout.splitlines()[-1])
    picks = figures.pop("picks")
    return {
        **row,
        **figures,
        "cost or value": f"{quality(problem, _contenders.load(folder, problem), picks):.2f}",
    }


def compare(targets: Targets, rows: list[dict[str, Any]]) -> None:
    problem, finished = rows[0]["problem"], [row for row in rows if "seconds" in row]
    peers = [row for row in finished if row["library"] != "torchsub"]
    if not peers:
        print(f"{problem}: no peer finished")
        return
    peer = min(peers, key=lambda row: row["seconds"])
    for ours in (row for row in finished if row["library"] == "torchsub"):
        detail = f"{ours['seconds']:.3g} s against {peer['library']}'s {peer['seconds']:.3g} s"
        least = SPEED_UPS[problem] if ours["setting"] == "exact" else 500
        targets.add(
            f"{problem}, {ours['setting']}: speed-up",
            peer["seconds"] / ours["seconds"],
            low=least,
            detail=detail,
        )
        if ours["setting"] != "exact":
            excess = 100 * (float(ours["cost or value"]) / float(peer["cost or value"]) - 1)
            targets.add(f"{problem}, {ours['setting']}: % over the exact cost", excess, high=2)


def against_the_machine(targets: Targets, folder: Path) -> None:
    matrix = _contenders.load(folder, "stored")
    ours, total = fastest(
        _contenders.torchsub("stored", matrix, "exact"), torch.from_numpy(matrix).sum, rounds=15
    )
    targets.add(
        "stored: time / one torch.sum",
        ours / total,
        high=7,
        detail=f"{ours:.3f} s and {total:.4f} s",
    )
    first, bare = fastest(
        lambda: subprocess.run([sys.executable, "-c", FIRST_ANSWER], check=True),
        lambda: subprocess.run([sys.executable, "-c", "import torch"], check=True),
        rounds=7,
    )
    targets.add(
        "new process: first answer / import torch",
        first / bare,
        high=1.5,
        detail=f"{first:.2f} s and {bare:.2f} s",
    )


def plot(rows: list[dict[str, Any]]) -> None:
    best: dict[tuple[str, str], float] = {}
    for row in (row for row in rows if "seconds" in row):
        key = row["problem"], row["library"] + ", 1%" * (row["setting"] == "mini-batch")
        best[key] = min(row["seconds"], best.get(key, np.inf))
    figure = Figure(figsize=(7, 0.28 * len(best) + 1), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="seconds, with each library's fastest setting")
    colours = ["C0" if library.startswith("torchsub") else "0.7" for _, library in best]
    axes.bar_label(
        axes.barh([": ".join(key) for key in best], list(best.values()), color=colours), fmt=" %.3g"
    )
    axes.margins(x=0.12, y=0.01)
    axes.invert_yaxis()
    figure.savefig(OUT / "peers.png", dpi=100)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", nargs="+", choices=ENTRIES, default=list(ENTRIES))
    problems, targets, rows = arguments.parse_args().only, Targets("peers_targets"), []
    with tempfile.TemporaryDirectory() as name:
        prepare(folder := Path(name))
        for problem in problems:
            found = [contend(folder, problem, *entry) for entry in ENTRIES[problem]]
            compare(targets, found)
            rows += found
        against_the_machine(targets, folder)
    print(table(rows))
    save("peers", {"rows": rows})
    plot(rows)


if __name__ == "__main__":
    main()
