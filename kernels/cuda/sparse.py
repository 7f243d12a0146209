"""`gains` and `fold` for a matrix in compressed sparse row form.

Summing over rows means scattering each row's terms to their columns with atomic additions. Those
run in no fixed order, so floating-point sums would differ from call to call. The sums are therefore
kept in fixed point, where the order does not matter. Two int64 values for each column give 93 bits
below the largest possible gain.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..formulas import Formula
from ..matrices import Sparse
from ..reference import column_factors, transpose
from ..sources import Rows, take
from .launch import (
    EXTRA,
    IDS,
    WEIGHT,
    A,
    B,
    device_function,
    ids_at,
    kernel,
    launch,
    numbers_at,
    optional_vectors,
    reduce_tile,
    span,
)

# Tile shapes: the rows of one program, and the entries that it reads at once in a row or a column.
_ROWS, _ENTRIES, _COLUMN_ENTRIES = tl.constexpr(32), tl.constexpr(16), tl.constexpr(256)
# The low integer holds 31 bits of fraction, so that 2³² terms cannot overflow it.
_LOW_SCALE = tl.constexpr(2.0**31)


def gains(
    source: Sparse, formula: Formula, rows: Rows, candidates: Tensor | None, mask: Tensor | None
) -> Tensor:
    """Do `Backend.gains`: by columns for listed candidates on all rows, and otherwise by rows."""
    device, function = source.device, device_function(formula)
    if candidates is not None and rows.ids is None and rows.size == source.shape[0]:
        out = torch.empty(candidates.shape[0], dtype=torch.float64, device=device)
        transposed = _arrays(source.by_columns(transpose))
        given = optional_vectors(device, rows, candidates, mask, torch.bool)
        launch(sum_columns, out.shape[0], device, *transposed, *given, out, FORMULA=function)
        return out

    multiplier = _fixed_point_multiplier(source, formula, rows)
    fixed_point = torch.zeros((source.shape[1], 2), dtype=torch.int64, device=device)
    splits = triton.cdiv(int(source.row_length), 16 * _ENTRIES.value)  # programs for each long row
    programs = triton.cdiv(rows.size, _ROWS.value) * splits
    given = optional_vectors(device, rows, None, multiplier, torch.float64)
    arguments = *_arrays(source), *given, fixed_point, rows.size, splits
    launch(scatter_rows, programs, device, *arguments, FORMULA=function)
    high, low = take(fixed_point, candidates).double().unbind(1)
    return (high + low / _LOW_SCALE.value) / multiplier


def _fixed_point_multiplier(source: Sparse, formula: Formula, rows: Rows) -> Tensor:
    """Return, as (1,), a power of two that scales the largest possible gain to just below 2⁶².

    No column's sum can exceed the sum of the rows' largest terms, in magnitude.
    """
    row_maxima = torch.zeros(rows.size, dtype=torch.float64, device=source.device)
    fold(source, formula, True, rows, None, None, row_maxima, of_magnitudes=True)
    bound = row_maxima.sum() if rows.weight is None else (row_maxima * rows.weight.abs()).sum()
    exponent = torch.frexp(bound.clamp(min=2.0**-900)).exponent.long()
    # Build 2^(62 − exponent) from its bit pattern, which is exact.
    return ((1023 + 62 - exponent) << 52).view(1).view(torch.float64)


def fold(
    source: Sparse,
    formula: Formula,
    largest: bool,
    rows: Rows,
    candidates: Tensor | None,
    scale: Tensor | None,
    out: Tensor,
    of_magnitudes: bool = False,
) -> None:
    """Do `Backend.fold`. Columns outside `candidates` get a scale of 0, and are skipped."""
    if candidates is not None:
        scale = column_factors(source, candidates, scale)
    given = optional_vectors(source.device, rows, None, scale, torch.float64)
    arguments = *_arrays(source), *given, out, rows.size, int(of_magnitudes)
    programs, function = triton.cdiv(rows.size, _ROWS.value), device_function(formula)
    launch(fold_rows, programs, source.device, *arguments, FORMULA=function, LARGEST=largest)


def _arrays(source: Sparse) -> tuple[Tensor, Tensor, Tensor]:
    return source.starts, source.columns, source.values


@triton.jit
def _row_extents(starts_ptr: tl.tensor, rows: tl.tensor, is_row: tl.tensor) -> tl.tensor:
    """Return the offset of each row's first entry and its length, as column vectors."""
    first = tl.load(starts_ptr + rows, is_row, 0)
    return first[:, None], (tl.load(starts_ptr + rows + 1, is_row, 0) - first)[:, None]


@kernel
def scatter_rows(
    starts_ptr: tl.tensor,
    indices_ptr: tl.tensor,
    values_ptr: tl.tensor,
    ids_ptr: tl.tensor,
    weight_ptr: tl.tensor,
    a_ptr: tl.tensor,
    b_ptr: tl.tensor,
    columns_ptr: tl.tensor,
    multiplier_ptr: tl.tensor,
    present: tl.int64,
    fixed_point_ptr: tl.tensor,
    size: tl.int64,
    splits: tl.int64,
    FORMULA: tl.constexpr,
) -> None:
    """Add the rows' terms to their columns' fixed-point sums. `splits` programs divide each row."""
    positions = span(tl.program_id(0) // splits, _ROWS)
    is_row = positions < size
    first, length = _row_extents(
        starts_ptr, ids_at(ids_ptr, positions, is_row, present & IDS), is_row
    )
    weight = numbers_at(weight_ptr, positions, is_row, present & WEIGHT, 1.0)[:, None]
    a = numbers_at(a_ptr, positions, is_row, present & A, 0.0)[:, None]
    b = numbers_at(b_ptr, positions, is_row, present & B, 0.0)[:, None]
    multiplier = tl.load(multiplier_ptr)
    for step in range(tl.program_id(0) % splits * _ENTRIES, tl.max(length), splits * _ENTRIES):
        steps = step + tl.arange(0, _ENTRIES)[None, :]
        inside = steps < length
        columns = tl.load(indices_ptr + first + steps, inside, 0).to(tl.int64)
        x = tl.load(values_ptr + first + steps, inside, 0.0).to(tl.float64)
        scaled = tl.where(inside, weight * FORMULA(x, a, b) * multiplier, 0.0)
        high = scaled.to(tl.int64)
        low = ((scaled - high.to(tl.float64)) * _LOW_SCALE).to(tl.int64)
        tl.atomic_add(fixed_point_ptr + 2 * columns, high, high != 0, sem="relaxed")
        tl.atomic_add(fixed_point_ptr + 2 * columns + 1, low, low != 0, sem="relaxed")


@kernel
def sum_columns(
    starts_ptr: tl.tensor,
    indices_ptr: tl.tensor,
    values_ptr: tl.tensor,
    ids_ptr: tl.tensor,
    weight_ptr: tl.tensor,
    a_ptr: tl.tensor,
    b_ptr: tl.tensor,
    columns_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    present: tl.int64,
    out_ptr: tl.tensor,
    FORMULA: tl.constexpr,
) -> None:
    """Compute one candidate's gain in each program, from the transposed matrix."""
    slot = tl.program_id(0).to(tl.int64)
    column = tl.load(columns_ptr + slot)
    start = tl.load(starts_ptr + column)
    wanted = tl.load(mask_ptr + slot, (present & EXTRA) != 0, 1) != 0
    stop = tl.where(wanted, tl.load(starts_ptr + column + 1), start)
    total = tl.zeros((_COLUMN_ENTRIES,), tl.float64)
    for first in range(start, stop, _COLUMN_ENTRIES):
        positions = first + tl.arange(0, _COLUMN_ENTRIES).to(tl.int64)
        inside = positions < stop
        rows = tl.load(indices_ptr + positions, inside, 0).to(tl.int64)
        x = tl.load(values_ptr + positions, inside, 0.0).to(tl.float64)
        weight = numbers_at(weight_ptr, rows, inside, present & WEIGHT, 1.0)
        a = numbers_at(a_ptr, rows, inside, present & A, 0.0)
        b = numbers_at(b_ptr, rows, inside, present & B, 0.0)
        total += tl.where(inside, weight * FORMULA(x, a, b), 0.0)
    tl.store(out_ptr + slot, tl.sum(total, 0))


@kernel
def fold_rows(
    starts_ptr: tl.tensor,
    indices_ptr: tl.tensor,
    values_ptr: tl.tensor,
    ids_ptr: tl.tensor,
    weight_ptr: tl.tensor,
    a_ptr: tl.tensor,
    b_ptr: tl.tensor,
    columns_ptr: tl.tensor,
    scale_ptr: tl.tensor,
    present: tl.int64,
    out_ptr: tl.tensor,
    size: tl.int64,
    of_magnitudes: tl.int64,
    FORMULA: tl.constexpr,
    LARGEST: tl.constexpr,
) -> None:
    """Reduce the stored entries of each row into its element of `out`."""
    positions = span(tl.program_id(0), _ROWS)
    is_row = positions < size
    first, length = _row_extents(
        starts_ptr, ids_at(ids_ptr, positions, is_row, present & IDS), is_row
    )
    a = numbers_at(a_ptr, positions, is_row, present & A, 0.0)[:, None]
    b = numbers_at(b_ptr, positions, is_row, present & B, 0.0)[:, None]
    total = tl.load(out_ptr + positions, is_row, 0.0)
    for step in range(0, tl.max(length), _ENTRIES):
        steps = step + tl.arange(0, _ENTRIES)[None, :]
        inside = steps < length
        columns = tl.load(indices_ptr + first + steps, inside, 0).to(tl.int64)
        scale = numbers_at(scale_ptr, columns, inside, present & EXTRA, 1.0)
        inside &= scale != 0
        x = tl.load(values_ptr + first + steps, inside, 0.0).to(tl.float64)
        terms = scale * FORMULA(x, a, b)
        total = reduce_tile(
            total, tl.where(of_magnitudes != 0, tl.abs(terms), terms), inside, LARGEST
        )
    tl.store(out_ptr + positions, total, is_row)
