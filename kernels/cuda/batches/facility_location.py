"""Greedy for facility location on the matrix of `fixed_point.py`, with exact greedy's picks.

The program keeps an upper bound on every gain, and lowers it from the rows that a pick improves.
A candidate's *total* is its gain times its scale, plus its modular score. In each step:

1. The leader is the first candidate whose bound on its total ties with the highest.
2. If a lower bound on the leader's total exceeds all other upper bounds, it is picked.
3. Otherwise its total is computed in float64, from only the rows where it may gain. That becomes
   its bound, and the step starts again. A leader whose bound is exact is picked.

So rounding can cost time, but cannot change a pick.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...batches import Problems
from ..launch import kernel, launch
from .fixed_point import coordinates, fixed_point

_BLOCK = tl.constexpr(256)  # the rows or the candidates that a pass reads at once
_ROWS, _AXES = tl.constexpr(16), tl.constexpr(32)  # a tile of coordinates, or of a row's picks
# The rows of a problem's int32 scratch: each row's best entry so far, a list of rows, the old
# states of the listed rows, and how many picks each row's float64 state takes into account.
_STATE, _LISTED, _OLD_STATE, _SEEN, _SCRATCH_ROWS = (tl.constexpr(row) for row in range(5))


def greedy(problems: Problems) -> Tensor:
    """Return the (B, k) picks."""
    given = fixed_point(problems)
    count, size, width = given.matrix.shape
    picks = given.gains.new_full((count, problems.k), -1)
    scratch = given.matrix.new_zeros((count, _SCRATCH_ROWS.value, size))
    exact_states = given.scores.new_zeros((count, size))
    exact_totals = torch.full_like(given.scores, torch.inf)
    is_stored = given.candidates is None
    candidates = given.rows if given.candidates is None else given.candidates
    launch(
        facility_greedy,
        count,
        picks.device,
        *(*given[:7], candidates, given.row_factors, given.candidate_factors),
        *(picks, scratch, exact_states, exact_totals, torch.full_like(given.gains, -1)),
        *(*given.rows.stride(), *candidates.stride(), candidates.shape[2]),
        *(size, width, problems.k),
        IS_STORED=is_stored,
        TIE=problems.tie,
        num_warps=8,
    )
    return picks


@kernel
def facility_greedy(
    matrix_ptr: tl.tensor,
    margins_ptr: tl.tensor,
    gains_ptr: tl.tensor,
    units_ptr: tl.tensor,
    scores_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    x_ptr: tl.tensor,
    y_ptr: tl.tensor,
    x_factors_ptr: tl.tensor,
    y_factors_ptr: tl.tensor,
    picks_ptr: tl.tensor,
    scratch_ptr: tl.tensor,
    exact_states_ptr: tl.tensor,
    exact_totals_ptr: tl.tensor,
    exact_at_ptr: tl.tensor,
    x_stride: tl.int64,
    x_row_stride: tl.int64,
    x_axis_stride: tl.int64,
    y_stride: tl.int64,
    y_row_stride: tl.int64,
    y_axis_stride: tl.int64,
    dimensions: tl.int64,
    size: tl.int64,
    width: tl.int64,
    k: tl.int64,
    IS_STORED: tl.constexpr,
    TIE: tl.constexpr,
) -> None:
    """Solve one problem. x are its rows, and y its candidates, for the entries in float64.

    `exact_totals` holds each candidate's last total in float64, and `exact_at` the step of that.
    """
    problem = tl.program_id(0).to(tl.int64)
    unit, picks_ptr = tl.load(units_ptr + problem), picks_ptr + problem * k
    gains_ptr += problem * width
    scores_ptr += problem * width
    scales_ptr += problem * width
    exact_totals_ptr += problem * width
    exact_at_ptr += problem * width
    exact_states_ptr += problem * size
    bounds = gains_ptr, scales_ptr, scores_ptr, exact_totals_ptr, unit, width
    scratch_ptr += problem * _SCRATCH_ROWS * size
    table = (
        matrix_ptr + problem * size * width,
        margins_ptr + problem * size,
        scratch_ptr,
        size,
        width,
    )
    x = x_ptr + problem * x_stride, x_row_stride, x_axis_stride, x_factors_ptr + problem * size
    y = y_ptr + problem * y_stride, y_row_stride, y_axis_stride, y_factors_ptr + problem * width
    step, steps = 0 * problem, tl.minimum(k, width)
    while step < steps:
        leader, runner_up = _leader(bounds, TIE)
        if leader == width:
            steps = step
        else:
            scale, score = tl.load(scales_ptr + leader), tl.load(scores_ptr + leader)
            least = scale * (unit * _least_gain(table, leader).to(tl.float64)) + score
            is_exact = tl.load(exact_at_ptr + leader) == step
            tl.debug_barrier()
            if is_exact | (least - 2 * TIE * tl.abs(least) > runner_up):
                tl.store(picks_ptr + step, leader)
                tl.store(scores_ptr + leader, float("-inf"))
                _lower_gains(table, gains_ptr, leader)
                step += 1
            else:
                gain = _exact_gain(
                    table, x, y, dimensions, exact_states_ptr, picks_ptr, step, leader, IS_STORED
                )
                tl.store(exact_totals_ptr + leader, scale * gain + score)
                tl.store(exact_at_ptr + leader, step)
            tl.debug_barrier()


@triton.jit
def _upper_bounds(bounds: tl.tuple, columns: tl.tensor) -> tl.tensor:
    """Return upper bounds on the totals. An old total in float64 is one, since totals only fall."""
    gains_ptr, scales_ptr, scores_ptr, exact_totals_ptr, unit, width = bounds
    inside = columns < width
    gains = unit * tl.load(gains_ptr + columns, inside, 0).to(tl.float64)
    totals = gains * tl.load(scales_ptr + columns, inside, 0.0)
    totals += tl.load(scores_ptr + columns, inside, float("-inf"))
    return tl.minimum(totals, tl.load(exact_totals_ptr + columns, inside, 0.0))


@triton.jit
def _leader(bounds: tl.tuple, TIE: tl.constexpr) -> tuple:
    """Return the leader, which is n if no candidate is left, and the next highest bound."""
    block, width = tl.arange(0, _BLOCK).to(tl.int64), bounds[5]
    tops = tl.full((_BLOCK,), float("-inf"), tl.float64)
    for first in range(0, width, _BLOCK):
        tops = tl.maximum(tops, _upper_bounds(bounds, first + block))
    top, firsts, ties = tl.max(tops), 0 * block + width, tl.zeros((_BLOCK,), tl.int32)
    others = tl.full((_BLOCK,), float("-inf"), tl.float64)
    for first in range(0, width, _BLOCK):
        totals = _upper_bounds(bounds, first + block)
        is_tied = (totals >= top - TIE * tl.abs(top)) & (totals > float("-inf"))
        firsts = tl.where(is_tied, tl.minimum(firsts, first + block), firsts)
        others = tl.where(is_tied, others, tl.maximum(others, totals))
        ties += is_tied.to(tl.int32)
    return tl.min(firsts), tl.where(tl.sum(ties) > 1, top, tl.max(others))


@triton.jit
def _column(table: tl.tuple, rows: tl.tensor, candidate: tl.tensor) -> tuple:
    """Return a candidate's entries in these rows, their states and their margins."""
    matrix_ptr, margins_ptr, scratch_ptr, size, width = table
    entries = tl.load(matrix_ptr + rows * width + candidate, rows < size, 0)
    states = tl.load(scratch_ptr + _STATE * size + rows, rows < size, 0)
    return entries, states, tl.load(margins_ptr + rows, rows < size, 0)


@triton.jit
def _least_gain(table: tl.tuple, candidate: tl.tensor) -> tl.tensor:
    """Return a lower bound on a gain, in the matrix's units."""
    gains = tl.zeros((_BLOCK,), tl.int64)
    for first in range(0, table[3], _BLOCK):
        entries, states, margins = _column(
            table, first + tl.arange(0, _BLOCK).to(tl.int64), candidate
        )
        gains += (tl.maximum(entries - margins, states) - states).to(tl.int64)
    return tl.sum(gains)


@triton.jit
def _list_rows(table: tl.tuple, candidate: tl.tensor, RAISES: tl.constexpr) -> tl.tensor:
    """List the rows where a candidate may gain, and return their number.

    With RAISES, list only those whose state it exceeds, keep their old states, and raise them.
    """
    scratch_ptr, size = table[2], table[3]
    count = 0 * size
    for first in range(0, size, _BLOCK):
        rows = first + tl.arange(0, _BLOCK).to(tl.int64)
        entries, states, margins = _column(table, rows, candidate)
        is_listed = entries > states if RAISES else entries + margins > states
        places = count + tl.cumsum(is_listed.to(tl.int32), 0) - 1
        tl.debug_barrier()
        tl.store(scratch_ptr + _LISTED * size + places, rows.to(tl.int32), is_listed)
        if RAISES:
            tl.store(scratch_ptr + _OLD_STATE * size + places, states, is_listed)
            tl.store(scratch_ptr + _STATE * size + rows, entries, is_listed)
        count += tl.sum(is_listed.to(tl.int32))
    tl.debug_barrier()
    return count


@triton.jit
def _listed(table: tl.tuple, first: tl.tensor, count: tl.tensor) -> tuple:
    """Return a tile of the listed rows, which of them exist, and their states and margins."""
    _, margins_ptr, scratch_ptr, size, _ = table
    places = first + tl.arange(0, _ROWS).to(tl.int64)
    is_row = places < count
    rows = tl.load(scratch_ptr + _LISTED * size + places, is_row, 0).to(tl.int64)
    states = tl.load(scratch_ptr + _STATE * size + rows, is_row, 0)
    return rows, is_row, states, tl.load(margins_ptr + rows, is_row, 0)


@triton.jit
def _lower_gains(table: tl.tuple, gains_ptr: tl.tensor, pick: tl.tensor) -> None:
    """Raise the states to the pick's entries, and subtract what each gain's bound loses."""
    matrix_ptr, _, scratch_ptr, size, width = table
    count = _list_rows(table, pick, True)
    for left in range(0, width, _BLOCK):
        columns = left + tl.arange(0, _BLOCK).to(tl.int64)
        losses = tl.zeros((_ROWS, _BLOCK), tl.int64)
        for first in range(0, count, _ROWS):
            rows, is_row, new, margins = _listed(table, first, count)
            old = tl.load(scratch_ptr + _OLD_STATE * size + first + tl.arange(0, _ROWS), is_row, 0)
            inside = is_row[:, None] & (columns < width)[None, :]
            entries = tl.load(matrix_ptr + rows[:, None] * width + columns[None, :], inside, 0)
            highest = tl.minimum(entries + margins[:, None], new[:, None])
            losses += (tl.maximum(highest, old[:, None]) - old[:, None]).to(tl.int64)
        gains = tl.load(gains_ptr + columns, columns < width, 0) - tl.sum(losses, 0)
        tl.debug_barrier()
        tl.store(gains_ptr + columns, gains, columns < width)


@triton.jit
def _exact_gain(
    table: tl.tuple,
    x: tl.tuple,
    y: tl.tuple,
    dimensions: tl.tensor,
    exact_states_ptr: tl.tensor,
    picks_ptr: tl.tensor,
    step: tl.tensor,
    candidate: tl.tensor,
    IS_STORED: tl.constexpr,
) -> tl.tensor:
    """Return a gain in float64. First bring the float64 states of its rows up to date."""
    seen_ptr, count = table[2] + _SEEN * table[3], _list_rows(table, candidate, False)
    gains = tl.zeros((_ROWS,), tl.float64)
    for first in range(0, count, _ROWS):
        rows, is_row, states, margins = _listed(table, first, count)
        before = tl.load(exact_states_ptr + rows, is_row, 0.0)
        slots = tl.where(is_row, tl.load(seen_ptr + rows, is_row, 0).to(tl.int64), step)
        slots = _next_slots(table, picks_ptr, rows, states - margins, slots, step)
        while tl.min(slots) < step:
            picks = tl.load(picks_ptr + slots, slots < step, 0)
            entries = _exact_entries(x, y, dimensions, rows, picks, slots < step, IS_STORED)
            before = tl.maximum(before, entries)
            slots = _next_slots(table, picks_ptr, rows, states - margins, slots + 1, step)
        entries = _exact_entries(x, y, dimensions, rows, 0 * rows + candidate, is_row, IS_STORED)
        gains += tl.maximum(entries, before) - before
        tl.debug_barrier()
        tl.store(exact_states_ptr + rows, before, is_row)
        tl.store(seen_ptr + rows, (0 * rows + step).to(tl.int32), is_row)
    return tl.sum(gains)


@triton.jit
def _next_slots(
    table: tl.tuple,
    picks_ptr: tl.tensor,
    rows: tl.tensor,
    thresholds: tl.tensor,
    starts: tl.tensor,
    step: tl.tensor,
) -> tl.tensor:
    """Return each row's first pick from `starts` on that may be its best, as a slot, or `step`."""
    found = 0 * starts + step
    for first in range(tl.min(starts), step, _AXES):
        slots = first + tl.arange(0, _AXES).to(tl.int64)[None, :]
        is_open = (slots >= starts[:, None]) & (slots < step)
        picks = tl.load(picks_ptr + slots, slots < step, 0)
        entries = tl.load(table[0] + rows[:, None] * table[4] + picks, is_open, 0)
        may_be_best = is_open & (entries >= thresholds[:, None])
        found = tl.minimum(found, tl.min(tl.where(may_be_best, slots, step), 1))
    return found


@triton.jit
def _exact_entries(
    x: tl.tuple,
    y: tl.tuple,
    dimensions: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    is_wanted: tl.tensor,
    IS_STORED: tl.constexpr,
) -> tl.tensor:
    """Return the weighted float64 entry of each row and its column, or 0 if it is not wanted."""
    x_ptr, x_row_stride, x_axis_stride, x_factors_ptr = x
    y_ptr, y_row_stride, y_axis_stride, y_factors_ptr = y
    if IS_STORED:
        entries = tl.load(x_ptr + rows * x_row_stride + columns * x_axis_stride, is_wanted, 0.0)
    else:
        x_ptrs, y_ptrs = (
            x_ptr + rows[:, None] * x_row_stride,
            y_ptr + columns[:, None] * y_row_stride,
        )
        sums = tl.zeros((_ROWS, _AXES), tl.float64)
        for first in range(0, dimensions, _AXES):
            axes = first + tl.arange(0, _AXES).to(tl.int64)[None, :]
            left = coordinates(x_ptrs, axes, x_axis_stride, is_wanted[:, None], dimensions)
            sums += left * coordinates(y_ptrs, axes, y_axis_stride, is_wanted[:, None], dimensions)
        entries = tl.sum(sums, 1) * tl.load(y_factors_ptr + columns, is_wanted, 0.0)
        entries *= tl.load(x_factors_ptr + rows, is_wanted, 0.0)
    return entries
