"""`assign` on a batch: each row's most similar pick, and then each pick's total weight.

Torch computes the similarities to the picks. The weights are added by a kernel of their own, in a
fixed order, since atomic additions would round differently on every call.
"""

import torch
import triton
import triton.language as tl

from ...batches import AssignedRows, Problems, pick_tables
from ..launch import kernel, launch, span

_ROWS, _PICKS = 32, 32  # in a tile


def assign(problems: Problems) -> AssignedRows:
    """Do `Backend.assign_batch`, with two launches after torch has computed the similarities."""
    matrix, indices, weights = (table.contiguous() for table in pick_tables(problems))
    count, size, k = matrix.shape
    places, similarities = indices.new_empty((count, size)), torch.empty_like(weights)
    totals, device = weights.new_empty((count, k)), matrix.device
    tile = {"BLOCK_ROWS": _ROWS, "BLOCK_PICKS": _PICKS}
    tensors = matrix, indices, weights, places, similarities
    programs = count * triton.cdiv(size, _ROWS)
    launch(nearest_picks, programs, device, *tensors, size, k, TIE=problems.tie, **tile)
    programs = count * triton.cdiv(k, _PICKS)
    launch(pick_weights, programs, device, places, weights, totals, size, k, **tile)
    return AssignedRows(places, totals, similarities)


@kernel
def nearest_picks(
    matrix_ptr: tl.tensor,
    indices_ptr: tl.tensor,
    weights_ptr: tl.tensor,
    places_ptr: tl.tensor,
    similarities_ptr: tl.tensor,
    size: tl.int64,
    k: tl.int64,
    TIE: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
    BLOCK_PICKS: tl.constexpr,
) -> None:
    """Write the places and similarities of a block of rows. Ties go to the lowest index."""
    blocks = tl.cdiv(size, BLOCK_ROWS)
    problem, rows = tl.program_id(0) // blocks, span(tl.program_id(0) % blocks, BLOCK_ROWS)
    is_row, rows = rows < size, problem * size + rows
    top = tl.zeros((BLOCK_ROWS,), tl.float64)
    for first in range(0, k, BLOCK_PICKS):
        places = first + tl.arange(0, BLOCK_PICKS).to(tl.int64)
        inside = is_row[:, None] & (places < k)[None, :]
        tile = tl.load(matrix_ptr + rows[:, None] * k + places[None, :], inside, 0.0)
        top = tl.maximum(top, tl.max(tile, 1))
    # A key orders the picks by index, and then by place.
    best = tl.full((BLOCK_ROWS,), 1 << 62, tl.int64)
    for first in range(0, k, BLOCK_PICKS):
        places = first + tl.arange(0, BLOCK_PICKS).to(tl.int64)
        inside = is_row[:, None] & (places < k)[None, :]
        tile = tl.load(matrix_ptr + rows[:, None] * k + places[None, :], inside, -1.0)
        keys = tl.load(indices_ptr + problem * k + places, places < k, 0) * k + places
        is_tied = tile >= (top - TIE * top)[:, None]
        best = tl.minimum(best, tl.min(tl.where(is_tied, keys[None, :], best[:, None]), 1))
    similarities = tl.load(matrix_ptr + rows * k + best % k, is_row, 0.0)
    similarities += 0 * tl.load(weights_ptr + rows, is_row, 0.0)  # NaN if the problem is invalid
    tl.store(places_ptr + rows, tl.where(top > 0, best % k, -1), is_row)
    tl.store(similarities_ptr + rows, similarities, is_row)


@kernel
def pick_weights(
    places_ptr: tl.tensor,
    weights_ptr: tl.tensor,
    totals_ptr: tl.tensor,
    size: tl.int64,
    k: tl.int64,
    BLOCK_ROWS: tl.constexpr,
    BLOCK_PICKS: tl.constexpr,
) -> None:
    """Write the total weight of the rows of each pick in a block."""
    blocks = tl.cdiv(k, BLOCK_PICKS)
    problem, places = tl.program_id(0) // blocks, span(tl.program_id(0) % blocks, BLOCK_PICKS)
    totals = tl.zeros((BLOCK_ROWS, BLOCK_PICKS), tl.float64)
    for first in range(0, size, BLOCK_ROWS):
        rows = first + tl.arange(0, BLOCK_ROWS).to(tl.int64)
        assigned = tl.load(places_ptr + problem * size + rows, rows < size, -1)
        weights = tl.load(weights_ptr + problem * size + rows, rows < size, 0.0)
        totals += weights[:, None] * (assigned[:, None] == places[None, :]).to(tl.float64)
    tl.store(totals_ptr + problem * k + places, tl.sum(totals, 0), places < k)
