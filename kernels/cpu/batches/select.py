"""Share a batch out among the threads."""

import threading
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import formulas
from ...batches import Problems
from .. import dense, products, tasks, threads
from ..compiler import compiled
from ..pairs import measure_for
from ..tiles import PADDING, aligned
from . import matrices, steps
from .state import COSINE, DOT, GAUSSIAN, PRECOMPUTED, Desk

_KINDS = {"cosine": COSINE, "dot": DOT, "gaussian": GAUSSIAN, "precomputed": PRECOMPUTED}
_KEPT_BYTES = 16 << 20  # desks up to this size are kept for the calling thread's next call
_kept = threading.local()


class _Layout(NamedTuple):
    kind: int
    dtype: torch.dtype
    rows: int
    columns: int
    dimensions: int
    is_symmetric: bool
    is_shared: bool  # threads share each problem, and not the batch


def select(problems: Problems) -> Tensor:
    count, x, targets, scores, mask, similarity, *_ = problems
    key = x.shape, x.dtype, targets is None or (targets.shape, targets.dtype), similarity, count
    plan, _kept.plan = getattr(_kept, "plan", None), None
    if plan is None or plan.key != key or plan.threads != torch.get_num_threads():
        plan = _Plan(key, problems)
    x = _plain(x, plan.dtype)
    targets = x if targets is None else _plain(targets, plan.dtype)
    scores = None if scores is None else _plain(scores, torch.float64)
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
        self.solve, self.cost = _kernels(kind, dtype)[0], rows * columns * (3 + 0.02 * size) + 1
        lanes = threads.lanes_for(problems.count, self.cost)
        is_symmetric, is_shared = targets is None and kind != PRECOMPUTED, lanes == 1
        layout = _Layout(kind, dtype, rows, columns, size, is_symmetric, is_shared)
        self.desks = [_new_desk(layout) for _ in range(lanes)]
        strides = [
            (t.shape[0] > 1) * t.shape[1] * t.shape[2] * dtype.itemsize
            for t in (x, x if targets is None else targets)
        ]
        for desk in self.desks:
            desk.x_step, desk.targets_step = strides
            desk.masks_rows = problems.masks_rows
        self.is_small = lanes * _bytes(layout) <= _KEPT_BYTES


def _plain(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return (tensor if tensor.dtype == dtype else tensor.to(dtype)).contiguous()


def _bytes(layout: _Layout) -> int:
    rows, columns = layout.rows + 64, layout.columns + 64
    return layout.dtype.itemsize * (rows * columns + (rows + 2 * columns) * layout.dimensions)


@cache
def _kernels(kind: int, dtype: torch.dtype) -> tuple[Any, int, int]:
    """`solve_range`, and the addresses of the kernels that fill and that sum a matrix."""
    number, width, fill = {"NUMBER": dtype}, products.panel_width(dtype.itemsize), 0
    measure = measure_for("sqeuclidean" if kind == GAUSSIAN else "dot", dtype)
    if kind == PRECOMPUTED:
        prepare = compiled(matrices.copy_entries, exact=True, **number)
    else:
        mode = products.SQUARES if kind == GAUSSIAN else products.PRODUCTS
        only_gaussian = GAUSSIAN * (kind == GAUSSIAN)
        prepare = compiled(
            matrices.scale_vectors,
            exact=True,
            KIND=kind,
            EPSILON=torch.finfo(dtype).eps,
            product=measure_for("dot", dtype),
            rescale=compiled(matrices.scale_vector, KIND=only_gaussian, **number),
            spread=compiled(matrices.mean_square, **number)
            if kind == GAUSSIAN
            else matrices.no_spread,
            **number,
        )
        fill = compiled(
            matrices.fill_panels, KIND=only_gaussian, MODE=mode, WIDTH=width, **number
        ).address
    entry = compiled(matrices.exact_entry, exact=True, KIND=kind, measure=measure, **number)
    gain = compiled(steps.gain_in_float64, exact=True, exact_entry=entry, **number)
    loop = compiled(steps.steps, exact=True, exact_gain=gain, **number)
    solve = compiled(steps.solve_range, exact=True, prepare=prepare, take_steps=loop, WIDTH=width)
    summing = compiled(dense.sum_by_rows, STORED=dtype, formula=formulas.between, GATHER=False)
    return solve, fill, summing.address


def _new_desk(layout: _Layout) -> Desk:
    kind, dtype, rows, columns, dimensions, is_symmetric, is_shared = layout
    width = products.panel_width(dtype.itemsize)
    wide, high = -(-columns // width) * width, rows + width + products.BLOCK_ROWS
    desk = Desk(all_rows=rows, all_columns=columns, dimensions=dimensions, sign=1.0)
    desk.team = tasks.team_for(columns) if is_shared else tasks.Team(threads=1, worth=1.0)
    desk.launch, (_, desk.fill, desk.summing) = tasks.launch.address, _kernels(kind, dtype)
    desk.is_symmetric, desk.row_stride = is_symmetric, wide + width // 2
    desk.values, desk.panels = (
        aligned(high * desk.row_stride, dtype),
        aligned(wide * dimensions, dtype),
    )
    # Spare rows are computed and thrown away, and zeros keep that fast.
    step, kept = dimensions + PADDING, f"f{dtype.itemsize}"
    desk.scaled_sites = np.zeros((wide + products.BLOCK_ROWS) * step, kept)
    desk.scaled_rows = desk.scaled_sites if is_symmetric else np.zeros(high * step, kept)
    desk.site_scales, desk.gains, desk.bonus, desk.caps = np.empty((4, columns))
    desk.row_scales, desk.state, desk.weight, desk.a, desk.b = np.empty((5, rows))
    desk.row_scales = desk.site_scales if is_symmetric else desk.row_scales
    desk.live, desk.chosen = np.empty((2, columns), np.int64)
    desk.ids, desk.centre = np.empty(rows, np.int64), np.empty(dimensions)
    desk.soon = np.full(dimensions, desk.address)
    return desk
