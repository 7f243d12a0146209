"""Spread serial kernels over `torch.get_num_threads()` threads.

Numba's own parallel layers overwrite torch's thread count, die in forked workers, or abort when
two threads call them. Serial kernels that free the GIL do none of that. They run on torch's own
OpenMP threads where those can be reached: idle ones spin after every torch operation, and would
take cores from a second pool. Elsewhere they run on an ordinary pool.
"""

import ctypes
import math
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np
import torch

from .. import openmp, status

_Work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_WORTH_A_THREAD = 100_000  # nanoseconds of work; waking a thread takes about half as long
WORTH_A_NATIVE_THREAD = 30_000  # the same, where no Python stands between the threads
_LONG_TASK = 1_000_000  # nanoseconds, beside which the cost of starting one is small
_LONGEST_TASK = 50_000_000  # nanoseconds between two chances for Ctrl-C


def lanes_for(size: int, cost: float) -> int:
    """How many threads to use on `size` items of `cost` nanoseconds each."""
    # Threads start one after another, through the GIL, so their best number grows as a root.
    shares = size * cost / _WORTH_A_THREAD
    useful = int(min(size, shares, 2 * math.sqrt(shares)))
    return 1 if useful < 2 else min(useful, torch.get_num_threads())


def spread(
    task: Callable[[int, int, int], object], size: int, cost: float, lanes: int = 0, unit: int = 1
) -> None:
    """Call `task(lane, start, stop)` on ranges that cover `size` items.

    Ranges start at multiples of `unit`. Which lane gets which range is fixed, and a lane takes
    its ranges in order, so sums kept by lane come out the same on every run.
    """
    threads = lanes or lanes_for(size, cost)
    if not lanes:  # nothing is kept by lane, so have several each: a delayed thread takes fewer
        lanes = threads * (
            1 if threads == 1 else max(1, min(8, int(size * cost / (threads * _LONG_TASK))))
        )
    rounds = 1 + int(size * cost / (lanes * _LONGEST_TASK))
    if lanes == rounds == 1:
        task(0, 0, size)
        return
    step = -(-size // (lanes * rounds * unit)) * unit
    errors: list[BaseException] = []
    waiting, finished = deque(range(lanes)), []

    def work(_: object = None) -> None:
        try:
            while (lane := _next(waiting)) is not None:
                for start in range(lane * step, size, lanes * step):
                    if not errors:
                        if rounds > 8 and not lane:
                            status.share = start / size
                        task(lane, start, min(start + step, size))
                finished.append(lane)
        except BaseException as error:
            errors.append(error)

    # OpenMP rebuilds a team that changes size, and waking all of it for a few lanes is a waste.
    team = torch.get_num_threads()
    if threads > max(1, team // 2) and (run_team := _openmp()) is not None:
        run_team(_Work(work), None, team, 0)
    else:
        futures = [_pool().submit(work) for _ in range(1, threads)]
        work()
        wait([future for future in futures if not future.cancel()])
    if rounds > 8:
        status.share = None
    if errors:
        raise errors[0]
    if len(finished) < lanes:  # Ctrl-C just outside the `try`, which ctypes swallows
        raise KeyboardInterrupt


def is_brief(cost: float) -> bool:
    """Whether so many nanoseconds of work may go to OpenMP in one piece, with no Python at all."""
    return cost < _LONGEST_TASK / 4 and _openmp() is not None


def openmp_address() -> int:
    return (
        0 if (run_team := _openmp()) is None else ctypes.c_void_p.from_buffer(run_team).value or 0
    )


def _next(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def summed(
    task: Callable[[int, int, np.ndarray], object],
    size: int,
    cost: float,
    width: int,
    unit: int = 1,
) -> np.ndarray:
    """Return the (width,) total that `task(start, stop, out)` adds up over all ranges."""
    if size * cost < _WORTH_A_THREAD:
        total = np.zeros(width)
        task(0, size, total)
        return total
    lanes = lanes_for(size, cost)
    parts = [np.zeros(width + 16)[:width] for _ in range(lanes)]  # padded: no shared cache line
    spread(lambda lane, start, stop: task(start, stop, parts[lane]), size, cost, lanes, unit)
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


@cache
def _openmp() -> Any:
    if (run_team := openmp.function("GOMP_parallel")) is not None:
        run_team.argtypes = [_Work, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        run_team.restype = None
    return run_team


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchsub")


if hasattr(os, "register_at_fork"):  # threads do not survive a fork
    os.register_at_fork(after_in_child=_pool.cache_clear)
