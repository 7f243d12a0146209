"""A batch of small problems: one program takes all the steps of one problem."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..batches import Problems, tables
from .launch import kernel, launch

# Gains are kept by subtraction. They are summed afresh once the best is this far below the best
# that was last summed, so that drift stays below the tolerance of ties.
REFRESH = tl.constexpr(2.0**-6)


def select(problems: Problems) -> Tensor:
    (matrix, scores), (size, width) = tables(problems), problems.shape
    count, steps = problems.count, min(problems.k, width)
    picks = scores.new_full((count, problems.k), -1, dtype=torch.int64)
    if problems.objective == "log_determinant":
        residuals = matrix.diagonal(dim1=1, dim2=2).clamp(min=0).contiguous()
        lines = scores.new_empty((count, steps, width))
        given = matrix, scores, residuals, lines, picks, *matrix.stride(), width, steps, problems.k
        launch(span_volumes, count, scores.device, *given, TIE=problems.tie, BLOCK=512, num_warps=8)
        return picks
    gains, rows = torch.zeros_like(scores), scores.new_zeros((count, 3, size))
    changed = picks.new_empty((count, size))
    arguments = matrix, scores, gains, rows, changed, picks, *matrix.stride(), size, width
    launch(
        take_steps,
        count,
        scores.device,
        *arguments,
        steps,
        problems.k,
        TIE=problems.tie,
        BLOCK_ROWS=16,
        BLOCK=256,
        num_warps=8,
    )
    return picks


@kernel
def take_steps(
    matrix_ptr: tl.tensor,
    scores_ptr: tl.tensor,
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
    problem, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK).to(tl.int64)
    matrix_ptr += problem * stride
    scores_ptr += problem * width
    gains_ptr += problem * width
    changed_ptr += problem * size
    state_ptr = rows_ptr + problem * 3 * size
    old_ptr, new_ptr = state_ptr + size, state_ptr + 2 * size
    summed = tl.full((), float("inf"), tl.float64)
    for step in range(steps):
        top, largest = _peaks(gains_ptr, scores_ptr, width, BLOCK)
        if largest < summed * REFRESH:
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
            top, summed = _peaks(gains_ptr, scores_ptr, width, BLOCK)
        pick = width.to(tl.int64) + 0 * problem
        for first in range(0, width, BLOCK):
            inside = first + lanes < width
            totals = tl.load(gains_ptr + first + lanes, inside, 0.0)
            totals += tl.load(scores_ptr + first + lanes, inside, float("-inf"))
            is_tied = (totals >= top - TIE * tl.abs(top)) & (totals > float("-inf"))
            pick = tl.minimum(pick, tl.min(tl.where(is_tied, first + lanes, width)))
        tl.debug_barrier()
        if pick < width:
            tl.store(picks_ptr + problem * k + step, pick)
            tl.store(scores_ptr + pick, float("-inf"))
            count = 0 * problem
            for first in range(0, size, BLOCK):
                rows = first + lanes
                new = tl.load(matrix_ptr + rows * row_stride + pick * column_stride, rows < size, 0)
                old = tl.load(state_ptr + rows, rows < size, 0.0)
                rises = new > old
                slots = count + tl.cumsum(rises.to(tl.int32), 0) - 1
                tl.debug_barrier()
                tl.store(state_ptr + rows, new, rises)
                tl.store(changed_ptr + slots, rows, rises)
                tl.store(old_ptr + slots, old, rises)
                tl.store(new_ptr + slots, new, rises)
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
def span_volumes(
    matrix_ptr: tl.tensor,
    scores_ptr: tl.tensor,
    residuals_ptr: tl.tensor,
    lines_ptr: tl.tensor,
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
    """log det(K_SS + I), by incremental Cholesky."""
    problem, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK).to(tl.int64)
    matrix_ptr += problem * stride
    scores_ptr += problem * width
    residuals_ptr += problem * width
    lines_ptr += problem * steps * width
    for step in range(steps):
        tops = tl.full((BLOCK,), float("-inf"), tl.float64)
        for first in range(0, width, BLOCK):
            tops = tl.maximum(tops, _volume_gains(residuals_ptr, scores_ptr, first + lanes, width))
        top, pick = tl.max(tops), width.to(tl.int64) + 0 * problem
        for first in range(0, width, BLOCK):
            totals = _volume_gains(residuals_ptr, scores_ptr, first + lanes, width)
            is_tied = (totals >= top - TIE * tl.abs(top)) & (totals > float("-inf"))
            pick = tl.minimum(pick, tl.min(tl.where(is_tied, first + lanes, width)))
        pivot = 1 / tl.sqrt(1 + tl.load(residuals_ptr + pick, pick < width, 0.0))
        tl.debug_barrier()
        if pick < width:
            tl.store(picks_ptr + problem * k + step, pick)
            tl.store(scores_ptr + pick, float("-inf"))
            for first in range(0, width, BLOCK):
                columns = first + lanes
                inside = columns < width
                line = tl.load(matrix_ptr + pick * row_stride + columns * column_stride, inside, 0)
                for earlier in range(step):
                    old_ptr = lines_ptr + earlier * width
                    line -= tl.load(old_ptr + pick) * tl.load(old_ptr + columns, inside, 0.0)
                line *= pivot
                left = tl.load(residuals_ptr + columns, inside, 0.0) - line * line
                tl.store(lines_ptr + step * width + columns, line, inside)
                tl.store(residuals_ptr + columns, tl.maximum(left, 0.0), inside)
        tl.debug_barrier()


@triton.jit
def _volume_gains(
    residuals_ptr: tl.tensor, scores_ptr: tl.tensor, columns: tl.tensor, width: tl.tensor
) -> tl.tensor:
    gains = tl.log(1 + tl.load(residuals_ptr + columns, columns < width, 0.0))
    return gains + tl.load(scores_ptr + columns, columns < width, float("-inf"))


@triton.jit
def _peaks(
    gains_ptr: tl.tensor, scores_ptr: tl.tensor, width: tl.tensor, BLOCK: tl.constexpr
) -> tuple:
    """The highest gain with its score, and without."""
    top, largest = tl.full((BLOCK,), float("-inf"), tl.float64), tl.zeros((BLOCK,), tl.float64)
    for first in range(0, width, BLOCK):
        columns = first + tl.arange(0, BLOCK).to(tl.int64)
        gains = tl.load(gains_ptr + columns, columns < width, 0.0)
        scores = tl.load(scores_ptr + columns, columns < width, float("-inf"))
        top = tl.maximum(top, gains + scores)
        largest = tl.maximum(largest, tl.where(scores > float("-inf"), gains, 0.0))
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
    AFRESH: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Sum all rows' gains, or take back what the changed rows no longer offer."""
    for left in range(0, width, BLOCK):
        columns = left + tl.arange(0, BLOCK).to(tl.int64)
        total = tl.zeros((BLOCK_ROWS, BLOCK), tl.float64)
        for first in range(0, count, BLOCK_ROWS):
            slots = first + tl.arange(0, BLOCK_ROWS).to(tl.int64)
            rows = slots if AFRESH else tl.load(changed_ptr + slots, slots < count, 0)
            offsets = rows[:, None] * row_stride + columns[None, :] * column_stride
            x = tl.load(
                matrix_ptr + offsets, (slots < count)[:, None] & (columns < width)[None, :], 0
            )
            old = tl.load(old_ptr + slots, slots < count, 0.0)[:, None]
            if not AFRESH:
                x = tl.minimum(x, tl.load(new_ptr + slots, slots < count, 0.0)[:, None])
            total += tl.maximum(x, old) - old
        gains = tl.sum(total, 0)
        if not AFRESH:
            gains = tl.load(gains_ptr + columns, columns < width, 0.0) - gains
        tl.debug_barrier()
        tl.store(gains_ptr + columns, gains, columns < width)
    tl.debug_barrier()
