"""Share a batch out among the threads."""

import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...batches import Problems
from .. import threads
from . import desks
from .desks import Layout
from .state import COSINE, DOT, GAUSSIAN, PRECOMPUTED

_KINDS = {"cosine": COSINE, "dot": DOT, "gaussian": GAUSSIAN, "precomputed": PRECOMPUTED}
_KEPT_BYTES = 16 << 20  # desks up to this size are kept for the calling thread's next call
_kept = threading.local()


def select(problems: Problems) -> Tensor:
    count, x, targets, scores, mask, similarity, *_ = problems
    key: tuple[Any, ...]
    key = x.shape, x.dtype, targets is None or (targets.shape, targets.dtype), similarity, count
    key += (problems.k if problems.objective == "log_determinant" else None,)
    plan, _kept.plan = getattr(_kept, "plan", None), None
    if plan is None or plan.key != key or plan.threads != torch.get_num_threads():
        plan = _Plan(key, problems)
    x = _plain(x, plan.dtype)
    targets = x if targets is None else _plain(targets, plan.dtype)
    scores = None if scores is None else _doubles(scores)
    mask = None if mask is None else mask.contiguous()
    picks = np.empty((count, problems.k), np.int64)

    def work(lane: int, start: int, stop: int) -> None:
        desk = plan.desks[lane]
        desk.k, desk.tie, desk.bandwidth = problems.k, problems.tie, problems.bandwidth or 0.0
        desk.scores_step = 0 if scores is None or scores.shape[0] == 1 else scores.shape[1]
        desk.mask_step = 0 if mask is None or mask.shape[0] == 1 else mask.shape[1]
        plan.solve(desk, x, targets, scores, mask, picks, start, stop)

    threads.spread(work, count, plan.cost, len(plan.desks))
    _kept.plan = plan if plan.is_small else None
    return torch.from_numpy(picks)


class _Plan:
    """A desk for each thread, and all else that depends only on the shapes."""

    def __init__(self, key: Any, problems: Problems) -> None:
        x, targets, (rows, columns) = problems.x, problems.targets, problems.shape
        dtype = x.dtype if targets is None else torch.promote_types(x.dtype, targets.dtype)
        if dtype not in (torch.float32, torch.float64):
            dtype = torch.float32 if dtype.itemsize <= 2 else torch.float64
        kind = _KINDS[problems.similarity]
        size = 0 if kind == PRECOMPUTED else x.shape[2]
        self.key, self.dtype, self.threads = key, dtype, torch.get_num_threads()
        is_volume = problems.objective == "log_determinant"
        self.cost = 1 + columns * (
            problems.k * 0.2 * size if is_volume else rows * (3 + 0.02 * size)
        )
        lanes = threads.lanes_for(problems.count, self.cost)
        is_symmetric, is_shared = targets is None and kind != PRECOMPUTED, lanes == 1
        layout = Layout(kind, dtype, rows, columns, size, is_symmetric, is_shared)
        if is_volume:
            self.solve, each = desks.volume_kernel(kind, dtype), 8 * columns * (problems.k + 8)
            self.desks = [desks.for_volumes(layout, problems.k) for _ in range(lanes)]
        else:
            self.solve, each = desks.kernels(kind, dtype)[0], desks.bytes_for(layout)
            self.desks = [desks.for_facilities(layout) for _ in range(lanes)]
        strides = [
            (t.shape[0] > 1) * t.shape[1] * t.shape[2] * dtype.itemsize
            for t in (x, x if targets is None else targets)
        ]
        for desk in self.desks:
            desk.x_step, desk.targets_step = strides
            desk.masks_rows = problems.masks_rows
        self.is_small = lanes * each <= _KEPT_BYTES


def _doubles(tensor: Tensor) -> Any:
    if tensor.dtype == torch.float32:  # NumPy converts a short one in a fraction of the time
        return tensor.numpy().astype(np.float64, order="C")
    return _plain(tensor, torch.float64)


def _plain(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return (tensor if tensor.dtype == dtype else tensor.to(dtype)).contiguous()
