"""Measure time and memory for the benchmarks. Memory is measured on Linux only."""

import ctypes
import gc
import json
import math
import platform
import re
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
OUT = Path("out")


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def fastest(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """Return each function's least time after a warm-up. They alternate, so noise affects all."""
    times = [[timed(work)[1] for work in works] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:])]


def in_bursts(works: Sequence[Callable[[], object]], calls: int, rounds: int = 10) -> list[float]:
    """Return each function's least time. Each is called `calls` times in a row, as in a server."""
    times = fastest(*(work for work in works for _ in range(calls)), rounds=rounds)
    return [min(times[start : start + calls]) for start in range(0, len(times), calls)]


def measured(work: Callable[[], T]) -> tuple[T, float, float]:
    """Return the outcome, the seconds, and how many MB the resident memory rose at its peak."""
    if platform.system() != "Linux":
        return *timed(work), math.nan
    _release_freed()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    return *timed(work), resident("VmHWM") - before


def with_own_memory(work: Callable[[], T]) -> tuple[T, float]:
    """Return the outcome, and the peak rise in MB without the pages of mapped files, by polling."""
    _release_freed()
    sizes, is_done = [resident("RssAnon")], threading.Event()

    def watch() -> None:
        while not is_done.wait(0.05):
            sizes.append(resident("RssAnon"))

    threading.Thread(target=watch, daemon=True).start()
    try:
        return work(), max(sizes) - sizes[0]
    finally:
        is_done.set()


def _release_freed() -> None:
    """Return freed memory to the system. Reusing it would not show as a rise in resident memory."""
    gc.collect()
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def resident(field: str) -> float:
    return (
        int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    )


def machine() -> str:
    import torch

    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    name = names[0] if names else platform.machine()
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def table(rows: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"
        return "" if value is None else str(value)

    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [
        names,
        ["---"] * len(names),
        *([cell(row.get(name)) for name in names] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def save(name: str, content: dict[str, Any]) -> None:
    OUT.mkdir(exist_ok=True)
    (OUT / f"{name}.json").write_text(json.dumps({"machine": machine(), **content}, indent=1))
