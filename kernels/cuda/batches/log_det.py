"""Greedy for the log-determinant, on a kernel matrix that torch has computed in float64."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...batches import Problems, first_variances, tables
from ..launch import kernel, launch


def greedy(problems: Problems) -> Tensor:
    """Return the (B, k) picks."""
    matrix, scores, scales = tables(problems)
    (count, width), steps = scores.shape, min(problems.k, scores.shape[1])
    picks = scores.new_full((count, problems.k), -1, dtype=torch.int64)
    variances, floors = first_variances(problems, matrix)
    ridge = scores.new_full((1,), problems.ridge)  # A plain argument would become float32.
    cholesky = scores.new_empty((count, steps, width))
    tensors = matrix, scores, scales, ridge, floors, variances, cholesky, picks
    sizes = *matrix.stride(), width, steps, problems.k
    options = {"TIE": problems.tie, "BLOCK": 512, "num_warps": 8}
    launch(log_det_greedy, count, scores.device, *tensors, *sizes, **options)
    return picks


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
