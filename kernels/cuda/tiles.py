"""A tile of entries in registers: loaded from a matrix, or computed from points."""

from typing import Any

import torch
import triton
import triton.language as tl

from .. import sources
from ..sources import Dense, Points
from .launch import capability, device_function

STORED, DOUBLE, SINGLE = (tl.constexpr(kind) for kind in range(3))
NEGATE, ROOT, PRODUCTS = (tl.constexpr(1 << bit) for bit in range(3))
SQUARES, ABSOLUTES, LARGEST, UNEQUAL, SHARED, DOT = (tl.constexpr(term << 3) for term in range(6))
TERM = tl.constexpr(7 << 3)  # the bits of a mode that say what each coordinate adds
_MODES = {
    "sqeuclidean": SQUARES,
    "euclidean": ROOT,
    "manhattan": ABSOLUTES,
    "chebyshev": LARGEST,
    "hamming": UNEQUAL,
    "jaccard": SHARED,
    "dot": DOT,
}
CANCELLATION = tl.constexpr(sources.CANCELLATION)


def describe(source: Dense | Points, narrow: bool) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the source's arguments and constants. `narrow` tiles suit a few columns."""
    rows, columns = (64, 16) if narrow else (16, 64)
    constants = {"BLOCK_ROWS": rows, "BLOCK_COLUMNS": columns, "PRECISION": "ieee", "num_warps": 4}
    if isinstance(source, Dense):
        matrix = source.matrix
        arguments = matrix, matrix, matrix, *matrix.stride(), NEGATE.value * (source.sign < 0)
        return (*arguments, matrix), {**constants, "KIND": STORED.value, "LINK": None}
    mode = _MODES[source.metric].value + PRODUCTS.value * source.by_products
    arguments = source.points, source.sites.points, source.sites.centre, source.dimensions, 1, mode
    link = source.link and device_function(source.link)
    arguments += (
        source.points.new_full((1,), source.knob, dtype=torch.float64) if link else source.points,
    )
    if source.dtype == torch.float64:
        return arguments, {**constants, "KIND": DOUBLE.value, "LINK": link}
    # Left alone, a float32 product would use TF32, which keeps only 10 bits.
    precision = "tf32x3" if capability(source.device) >= (8, 0) else "ieee"
    constants = {"BLOCK_ROWS": 64, "BLOCK_COLUMNS": 32, "PRECISION": precision, "num_warps": 8}
    return arguments, {**constants, "KIND": SINGLE.value, "LINK": link}


@triton.jit
def load_tile(
    x_ptr: tl.tensor,
    y_ptr: tl.tensor,
    centre_ptr: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    mode: tl.tensor,
    knob_ptr: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    row_ok: tl.tensor,
    column_ok: tl.tensor,
    KIND: tl.constexpr,
    LINK: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """Return the entries of (rows, columns) as float64. For points, `row_stride` is d."""
    if KIND == STORED:
        offsets = rows[:, None] * row_stride + columns[None, :] * column_stride
        x = tl.load(x_ptr + offsets, row_ok[:, None] & column_ok[None, :], 0.0)
        if x.dtype != tl.float64:
            x = x.to(tl.float32)
        tile = tl.where((mode & NEGATE) != 0, -x, x).to(tl.float64)
    else:
        x_ptrs, y_ptrs = x_ptr + rows * row_stride, y_ptr + columns * row_stride
        if KIND == DOUBLE:
            total = _by_differences(x_ptrs, y_ptrs, row_ok, column_ok, row_stride, mode, tl.float64)
        elif (mode & PRODUCTS) != 0:
            total = _by_products(
                x_ptrs, y_ptrs, centre_ptr, row_ok, column_ok, row_stride, PRECISION
            )
            if tl.min(total) < 0:
                again = _by_differences(
                    x_ptrs, y_ptrs, row_ok, column_ok, row_stride, mode, tl.float32
                )
                total = tl.where(total < 0, again, total)
        else:
            total = _by_differences(x_ptrs, y_ptrs, row_ok, column_ok, row_stride, mode, tl.float32)
        if (mode & ROOT) != 0:
            total = tl.sqrt(total)
        tile = -total.to(tl.float64)
        if LINK is not None:
            tile = LINK(tile, tl.load(knob_ptr), 0.0).to(tl.float64)
    return tile


@triton.jit
def _by_differences(
    x_ptrs: tl.tensor,
    y_ptrs: tl.tensor,
    row_ok: tl.tensor,
    column_ok: tl.tensor,
    dimensions: tl.tensor,
    mode: tl.tensor,
    DTYPE: tl.constexpr,
) -> tl.tensor:
    total = tl.zeros((x_ptrs.shape[0], y_ptrs.shape[0]), DTYPE)
    x_sum, y_sum = tl.zeros((x_ptrs.shape[0],), DTYPE), tl.zeros((y_ptrs.shape[0],), DTYPE)
    term = mode & TERM
    for axis in range(dimensions):
        x = tl.load(x_ptrs + axis, row_ok, 0.0).to(DTYPE)
        y = tl.load(y_ptrs + axis, column_ok, 0.0).to(DTYPE)
        step = tl.abs(x[:, None] - y[None, :])
        if term == SQUARES:
            total += step * step
        elif term == DOT:
            total -= x[:, None] * y[None, :]
        elif term == LARGEST:
            total = tl.maximum(total, step)
        elif term == UNEQUAL:
            total += (step != 0).to(DTYPE)
        else:
            total += step
            x_sum += x
            y_sum += y
    if term == UNEQUAL:
        total /= dimensions
    if term == SHARED:
        total = 2 * total / tl.maximum(x_sum[:, None] + y_sum[None, :] + total, 1.0)
    return total


@triton.jit
def _by_products(
    x_ptrs: tl.tensor,
    y_ptrs: tl.tensor,
    centre_ptr: tl.tensor,
    row_ok: tl.tensor,
    column_ok: tl.tensor,
    dimensions: tl.tensor,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """Return squared distances, or −1 where cancellation took too many digits."""
    products = tl.zeros((x_ptrs.shape[0], y_ptrs.shape[0]), tl.float32)
    x_squares = tl.zeros((x_ptrs.shape[0], 16), tl.float32)
    y_squares = tl.zeros((y_ptrs.shape[0], 16), tl.float32)
    for first in range(0, dimensions, 16):
        axes = first + tl.arange(0, 16)[None, :]
        centre = tl.load(centre_ptr + axes, axes < dimensions, 0.0)
        x = tl.load(x_ptrs[:, None] + axes, row_ok[:, None] & (axes < dimensions), 0.0) - centre
        y = tl.load(y_ptrs[:, None] + axes, column_ok[:, None] & (axes < dimensions), 0.0) - centre
        products = tl.dot(x, tl.trans(y), products, input_precision=PRECISION)
        x_squares += x * x
        y_squares += y * y
    both = tl.sum(x_squares, 1)[:, None] + tl.sum(y_squares, 1)[None, :]
    squares = both - 2 * products
    squares = tl.where(squares < both * CANCELLATION, -1.0, squares)
    return tl.where(row_ok[:, None] & column_ok[None, :], squares, 0.0)
