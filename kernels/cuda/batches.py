"""Exact greedy for `select`, in which one program takes all the steps of one small problem.

These loops exist beside `torchsub/_runs/greedy.py` and the torch loop in `batch_reference.py`
because both of those need several launches for each step, and a small problem's step has very
little work. The objectives have separate kernels because they keep different state.

A modular score of −∞ marks a candidate that is masked or already picked.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..batches import Problems, first_variances, tables
from ..traversals import mmr
from .launch import kernel, launch
from .traversals import traverse

# Gains are updated by subtraction. They are recomputed from scratch once the largest falls below
# this fraction of the largest at the last recomputation. That keeps their accumulated rounding
# error below the tolerance for ties.
RECOMPUTE_BELOW = tl.constexpr(2.0**-6)


def select(problems: Problems) -> Tensor:
    """Do `Backend.select`, with one launch after torch has computed the similarities."""
    if problems.objective == "mmr":
        return mmr(problems, traverse)
    matrix, scores, scales = tables(problems)
    (size, width), count, device = problems.shape, problems.count, scores.device
    steps = min(problems.k, width)
    picks = scores.new_full((count, problems.k), -1, dtype=torch.int64)
    options = {"TIE": problems.tie, "num_warps": 8}
    if problems.objective == "log_determinant":
        variances, floors = first_variances(problems, matrix)
        ridge = scores.new_full((1,), problems.ridge)  # a plain argument would become float32
        cholesky = scores.new_empty((count, steps, width))
        tensors = matrix, scores, scales, ridge, floors, variances, cholesky, picks
        sizes = *matrix.stride(), width, steps, problems.k
        launch(log_det_greedy, count, device, *tensors, *sizes, BLOCK=512, **options)
        return picks
    gains = torch.zeros_like(scores)
    rows = scores.new_zeros((count, 3, size))  # the state; the changed rows' old and new states
    changed = picks.new_empty((count, size))
    arguments = matrix, scores, scales, gains, rows, changed, picks
    sizes = *matrix.stride(), size, width, steps, problems.k
    launch(facility_greedy, count, device, *arguments, *sizes, BLOCK_ROWS=16, BLOCK=256, **options)
    return picks


@kernel
def facility_greedy(
    matrix_ptr: tl.tensor,
    scores_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    gains_ptr: tl.tensor,
    rows_ptr: tl.tensor,
    changed_ptr: tl.tensor,
    picks_ptr: tl.tensor,
    stride: tl.int64,
    row_stride: tl.int64,
    column_stride: tl.int64,
    size: tl.int64,
    width: tl.int64,
    steps: tl.int64,
    k: tl.int64,
    TIE: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Maximize facility location, updating the gains from only the rows that a pick improves."""
    problem, block = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK).to(tl.int64)
    matrix_ptr += problem * stride
    scores_ptr += problem * width
    scales_ptr += problem * width
    gains_ptr += problem * width
    changed_ptr += problem * size
    state_ptr = rows_ptr + problem * 3 * size
    old_ptr, new_ptr = state_ptr + size, state_ptr + 2 * size
    largest_recomputed = tl.full((), float("inf"), tl.float64)  # so the first step recomputes
    for step in range(steps):
        top, largest = _largest_gains(gains_ptr, scores_ptr, scales_ptr, width, BLOCK)
        if largest < largest_recomputed * RECOMPUTE_BELOW:
            _sum_rows(
                matrix_ptr,
                row_stride,
                column_stride,
                width,
                gains_ptr,
                changed_ptr,
                state_ptr,
                new_ptr,
                size,
                True,
                BLOCK_ROWS,
                BLOCK,
            )
            top, largest_recomputed = _largest_gains(
                gains_ptr, scores_ptr, scales_ptr, width, BLOCK
            )
        pick = width.to(tl.int64) + 0 * problem
        for first in range(0, width, BLOCK):
            totals, _ = _facility_gains(gains_ptr, scores_ptr, scales_ptr, first + block, width)
            is_tied = (totals >= top - TIE * tl.abs(top)) & (totals > float("-inf"))
            pick = tl.minimum(pick, tl.min(tl.where(is_tied, first + block, width)))
        tl.debug_barrier()
        if pick < width:
            tl.store(picks_ptr + problem * k + step, pick)
            tl.store(scores_ptr + pick, float("-inf"))
            # List the rows that the pick improves, with their old and new states.
            count = 0 * problem
            for first in range(0, size, BLOCK):
                rows = first + block
                new = tl.load(matrix_ptr + rows * row_stride + pick * column_stride, rows < size, 0)
                old = tl.load(state_ptr + rows, rows < size, 0.0)
                rises = new > old
                positions = count + tl.cumsum(rises.to(tl.int32), 0) - 1
                tl.debug_barrier()
                tl.store(state_ptr + rows, new, rises)
                tl.store(changed_ptr + positions, rows, rises)
                tl.store(old_ptr + positions, old, rises)
                tl.store(new_ptr + positions, new, rises)
                count += tl.sum(rises.to(tl.int32))
            tl.debug_barrier()
            _sum_rows(
                matrix_ptr,
                row_stride,
                column_stride,
                width,
                gains_ptr,
                changed_ptr,
                old_ptr,
                new_ptr,
                count,
                False,
                BLOCK_ROWS,
                BLOCK,
            )


@kernel
def log_det_greedy(
    matrix_ptr: tl.tensor,
    scores_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    ridge_ptr: tl.tensor,
    floors_ptr: tl.tensor,
    variances_ptr: tl.tensor,
    cholesky_ptr: tl.tensor,
    picks_ptr: tl.tensor,
    stride: tl.int64,
    row_stride: tl.int64,
    column_stride: tl.int64,
    width: tl.int64,
    steps: tl.int64,
    k: tl.int64,
    TIE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Maximize log det(K_SS + ridge·I), by the Cholesky updates of `batch_reference.py`."""
    problem, block = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK).to(tl.int64)
    matrix_ptr += problem * stride
    scores_ptr += problem * width
    scales_ptr += problem * width
    floors_ptr += problem * width
    variances_ptr += problem * width
    cholesky_ptr += problem * steps * width
    ridge = tl.load(ridge_ptr)
    for step in range(steps):
        tops = tl.full((BLOCK,), float("-inf"), tl.float64)
        for first in range(0, width, BLOCK):
            totals = _log_det_gains(
                variances_ptr, floors_ptr, scores_ptr, scales_ptr, ridge, first + block, width
            )
            tops = tl.maximum(tops, totals)
        top, pick = tl.max(tops), width.to(tl.int64) + 0 * problem
        for first in range(0, width, BLOCK):
            totals = _log_det_gains(
                variances_ptr, floors_ptr, scores_ptr, scales_ptr, ridge, first + block, width
            )
            is_tied = (totals >= top - TIE * tl.abs(top)) & (totals > float("-inf"))
            pick = tl.minimum(pick, tl.min(tl.where(is_tied, first + block, width)))
        inverse_pivot = 1 / tl.sqrt(ridge + tl.load(variances_ptr + pick, pick < width, 1.0))
        tl.debug_barrier()
        if pick < width:
            tl.store(picks_ptr + problem * k + step, pick)
            tl.store(scores_ptr + pick, float("-inf"))
            for first in range(0, width, BLOCK):
                columns = first + block
                inside = columns < width
                new_row = tl.load(
                    matrix_ptr + pick * row_stride + columns * column_stride, inside, 0
                )
                for earlier in range(step):
                    old_ptr = cholesky_ptr + earlier * width
                    new_row -= tl.load(old_ptr + pick) * tl.load(old_ptr + columns, inside, 0.0)
                variances = tl.load(variances_ptr + columns, inside, 0.0)
                limit = tl.sqrt(variances)  # so that a tiny ridge cannot amplify rounding errors
                new_row = tl.minimum(tl.maximum(new_row * inverse_pivot, -limit), limit)
                remaining = variances - new_row * new_row
                tl.store(cholesky_ptr + step * width + columns, new_row, inside)
                tl.store(variances_ptr + columns, tl.maximum(remaining, 0.0), inside)
        tl.debug_barrier()


@triton.jit
def _log_det_gains(
    variances_ptr: tl.tensor,
    floors_ptr: tl.tensor,
    scores_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    ridge: tl.tensor,
    columns: tl.tensor,
    width: tl.tensor,
) -> tl.tensor:
    """Return the scaled gains with their modular scores, or −∞ where the determinant would be 0."""
    inside = columns < width
    pivots = ridge + tl.load(variances_ptr + columns, inside, 0.0)
    is_regular = pivots > tl.load(floors_ptr + columns, inside, 0.0)
    gains = tl.log(tl.where(is_regular, pivots, 1.0)) * tl.load(scales_ptr + columns, inside, 0.0)
    return gains + tl.load(scores_ptr + columns, inside & is_regular, float("-inf"))


@triton.jit
def _facility_gains(
    gains_ptr: tl.tensor,
    scores_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    columns: tl.tensor,
    width: tl.tensor,
) -> tuple:
    """Return the scaled gains with their modular scores, and without them."""
    inside = columns < width
    gains = tl.load(gains_ptr + columns, inside, 0.0) * tl.load(scales_ptr + columns, inside, 0.0)
    return gains + tl.load(scores_ptr + columns, inside, float("-inf")), gains


@triton.jit
def _largest_gains(
    gains_ptr: tl.tensor,
    scores_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    width: tl.tensor,
    BLOCK: tl.constexpr,
) -> tuple:
    """Return the largest scaled gain including its modular score, and the largest without it."""
    top, largest = tl.full((BLOCK,), float("-inf"), tl.float64), tl.zeros((BLOCK,), tl.float64)
    for first in range(0, width, BLOCK):
        columns = first + tl.arange(0, BLOCK).to(tl.int64)
        totals, gains = _facility_gains(gains_ptr, scores_ptr, scales_ptr, columns, width)
        top = tl.maximum(top, totals)
        largest = tl.maximum(largest, tl.where(totals > float("-inf"), gains, 0.0))
    return tl.max(top), tl.max(largest)


@triton.jit
def _sum_rows(
    matrix_ptr: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    width: tl.tensor,
    gains_ptr: tl.tensor,
    changed_ptr: tl.tensor,
    old_ptr: tl.tensor,
    new_ptr: tl.tensor,
    count: tl.tensor,
    FROM_SCRATCH: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Compute all gains from the first `count` rows if FROM_SCRATCH, and otherwise update them.

    An update subtracts what the `count` changed rows lost as their states rose from old to new.
    """
    for left in range(0, width, BLOCK):
        columns = left + tl.arange(0, BLOCK).to(tl.int64)
        total = tl.zeros((BLOCK_ROWS, BLOCK), tl.float64)
        for first in range(0, count, BLOCK_ROWS):
            positions = first + tl.arange(0, BLOCK_ROWS).to(tl.int64)
            rows = (
                positions
                if FROM_SCRATCH
                else tl.load(changed_ptr + positions, positions < count, 0)
            )
            offsets = rows[:, None] * row_stride + columns[None, :] * column_stride
            x = tl.load(
                matrix_ptr + offsets, (positions < count)[:, None] & (columns < width)[None, :], 0
            )
            old = tl.load(old_ptr + positions, positions < count, 0.0)[:, None]
            if not FROM_SCRATCH:
                x = tl.minimum(x, tl.load(new_ptr + positions, positions < count, 0.0)[:, None])
            total += tl.maximum(x, old) - old
        gains = tl.sum(total, 0)
        if not FROM_SCRATCH:
            gains = tl.load(gains_ptr + columns, columns < width, 0.0) - gains
        tl.debug_barrier()
        tl.store(gains_ptr + columns, gains, columns < width)
    tl.debug_barrier()
