"""Produce a tile of entries in registers, by loading it from a matrix or computing it from points.

`describe` turns a source into kernel arguments, and kernels pass those on to `load_tile`. A fast
path is selected at run time by `mode`, so that those metrics share their compiled kernels. Any
other metric is compiled from its definition, and is passed as the function `DISTANCE`.
"""

from functools import cache
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import formulas, reference, rounding
from ..matrices import Dense
from ..metrics import FastPath, Metric
from ..points import Points
from ..sources import PRODUCT_DIMENSIONS
from .launch import capability, device_function

# The values of KIND: stored entries, then a loop over the coordinates in float64 or in float32,
# then inner products on the tensor cores in float64 or in float32.
STORED, DOUBLE, SINGLE, DOUBLE_PRODUCTS, SINGLE_PRODUCTS = (tl.constexpr(kind) for kind in range(5))
# A mode combines these two flags with one of the fast paths that follow.
NEGATE, ROOT = (tl.constexpr(1 << bit) for bit in range(2))
SQUARES, ABSOLUTES, LARGEST, UNEQUAL, JACCARD, DOT = (tl.constexpr(path << 3) for path in range(6))
PATH_BITS = tl.constexpr(7 << 3)
_MODES = {
    FastPath.SQUARES: SQUARES,
    FastPath.ABSOLUTES: ABSOLUTES,
    FastPath.LARGEST: LARGEST,
    FastPath.UNEQUAL: UNEQUAL,
    FastPath.JACCARD: JACCARD,
    FastPath.PRODUCTS: DOT,
}
CANCELLATION = tl.constexpr(rounding.CANCELLATION)
DEPTH = tl.constexpr(16)  # the coordinates in one `tl.dot`, which accepts no fewer
NARROW = 16  # the columns of a narrow tile
_TRITON_VERSION = tuple(map(int, triton.__version__.split(".")[:2]))

# Fixed for each compiled copy of `_by_terms`.
metric_term: Any = None
metric_second_term: Any = None
metric_finish: Any = None
TAKES_MAX = tl.constexpr(False)


def by_products(source: Dense | Points) -> bool:
    """Return whether tiles of this source are computed by matrix products."""
    if isinstance(source, Dense):
        return False
    is_long_product = source.metric.is_inner_product and source.dimensions > PRODUCT_DIMENSIONS
    return source.by_products or is_long_product


def has_double_products(device: torch.device) -> bool:
    """Return whether Triton multiplies matrices in float64. If not, tiles loop over coordinates."""
    return _TRITON_VERSION >= (3, 6) and capability(device) >= (8, 0)


def mode_of(metric: Metric) -> int:
    """Return the `mode` that selects the metric's fast path, or 0 if it has none."""
    if metric.fast_path is None:
        return 0
    return _MODES[metric.fast_path].value | ROOT.value * metric.takes_root


@cache
def _distance_function(metric: Metric) -> Any:
    """Return `_by_terms` as a device function for `metric`, or None if it has a fast path."""
    if metric.fast_path is not None:
        return None
    assert metric.term is not None
    # Without a second term, `finish` ignores the second sum and the compiler removes it.
    parts: list[Any] = [metric.term, metric.second_term or metric.term, metric.finish]
    term, second_term, finish = map(device_function, parts)
    function = formulas.with_globals(
        _by_terms,
        metric_term=term,
        metric_second_term=second_term,
        metric_finish=finish,
        TAKES_MAX=tl.constexpr(metric.takes_max),
    )
    return triton.jit(function)


def describe(source: Dense | Points, width: int) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the arguments and constants of `load_tile`, for tiles of about `width` columns.

    A pointer that this kind of source does not need is given some other tensor, and is never read.
    """
    is_narrow, device = width <= NARROW, source.device
    rows, columns = (64, NARROW) if is_narrow else (16, 64)
    constants = {"BLOCK_ROWS": rows, "BLOCK_COLUMNS": columns, "PRECISION": "ieee", "num_warps": 4}
    if isinstance(source, Dense):
        matrix = source.matrix
        arguments = *[matrix] * 7, *matrix.stride(), NEGATE.value * (source.sign < 0), matrix
        return arguments, {**constants, "KIND": STORED.value, "DISTANCE": None, "LINK": None}
    x, y, is_double = source.points, source.sites.points, source.dtype == torch.float64
    prepared: tuple[Tensor, ...]
    kind, prepared = DOUBLE if is_double else SINGLE, (x, y, x, y, x)
    if by_products(source) and (has_double_products(device) or not is_double):
        kind, prepared = DOUBLE_PRODUCTS if is_double else SINGLE_PRODUCTS, _prepared(source)
        has_tensor_cores = capability(device) >= (8, 0)
        columns = 128 if has_tensor_cores and not is_double else 64
        constants |= {"BLOCK_ROWS": 64, "BLOCK_COLUMNS": NARROW if is_narrow else columns}
        constants |= {"num_stages": 3, "PRECISION": "split" if has_tensor_cores else "ieee"}
    link, link_param = source.link and device_function(source.link), x
    if link and (link_param := source.derived.get("link_param")) is None:  # type: ignore[assignment]
        link_param = source.derived["link_param"] = x.new_full(
            (1,), source.link_param, dtype=torch.float64
        )
    depth = triton.cdiv(source.dimensions, DEPTH.value)
    arguments = x, y, *prepared, source.dimensions, depth, mode_of(source.metric), link_param
    distance = _distance_function(source.metric)
    return arguments, {**constants, "KIND": kind.value, "DISTANCE": distance, "LINK": link}


def _prepared(source: Points) -> tuple[Tensor, ...]:
    """Return the rows and sites to multiply, their squared lengths, and the centre. All are cached.

    In float32 the rows and sites are centred copies, padded to a multiple of `DEPTH` coordinates.
    Float64 copies would take too much memory, so in float64 the kernel subtracts the centre.
    """
    key, sites = ("products", source.dtype, source.by_products), source.sites
    centre = sites.centre if source.by_products else torch.zeros_like(sites.points[0])
    if key not in sites.derived:
        sites.derived[key] = *_centred(sites.points, centre, source.dtype), centre
    if key not in source.derived:
        is_same = source.points is sites.points
        source.derived[key] = (
            sites.derived[key][:2] if is_same else _centred(source.points, centre, source.dtype)
        )
    (x, x_squares), (y, y_squares, centre) = source.derived[key], sites.derived[key]
    return x, y, x_squares, y_squares, centre


def _centred(points: Tensor, centre: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the points as `_prepared` describes, and their squared distances from `centre`."""
    if dtype == torch.float64:
        return points, reference.compare_with_vector(points, centre.double(), "sqeuclidean")
    size, dimensions = points.shape
    padded = points.new_zeros(
        (size, triton.cdiv(dimensions, DEPTH.value) * DEPTH.value), dtype=dtype
    )
    torch.sub(points, centre, out=padded[:, :dimensions])
    return padded, reference.compare_with_vector(padded, None, "dot").float()


@triton.jit
def load_tile(
    x_ptr: tl.tensor,
    y_ptr: tl.tensor,
    x_base: tl.tensor,
    y_base: tl.tensor,
    x_squares_ptr: tl.tensor,
    y_squares_ptr: tl.tensor,
    centre_ptr: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    mode: tl.tensor,
    link_param_ptr: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    row_ok: tl.tensor,
    column_ok: tl.tensor,
    KIND: tl.constexpr,
    DISTANCE: tl.constexpr,
    LINK: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """Return the entries of (rows, columns) as float64.

    For points, `row_stride` is d, and `column_stride` is ⌈d / DEPTH⌉.
    """
    if KIND == STORED:
        offsets = rows[:, None] * row_stride + columns[None, :] * column_stride
        x = tl.load(x_ptr + offsets, row_ok[:, None] & column_ok[None, :], 0.0)
        if x.dtype != tl.float64:
            x = x.to(tl.float32)
        tile = tl.where((mode & NEGATE) != 0, -x, x).to(tl.float64)
    else:
        rows, columns = tl.where(row_ok, rows, 0), tl.where(column_ok, columns, 0)
        if DISTANCE is not None:
            dtype: tl.constexpr = tl.float64 if KIND == DOUBLE else tl.float32
            total = DISTANCE(x_ptr, y_ptr, rows, columns, row_stride, dtype)
        elif KIND == DOUBLE:
            total = _by_fast_path(x_ptr, y_ptr, rows, columns, row_stride, mode, tl.float64)
        elif KIND == SINGLE:
            total = _by_fast_path(x_ptr, y_ptr, rows, columns, row_stride, mode, tl.float32)
        else:
            if KIND == DOUBLE_PRODUCTS:
                total = -_double_products(x_ptr, y_ptr, centre_ptr, rows, columns, row_stride)
            else:
                total = -_single_products(x_base, y_base, rows, columns, column_stride, PRECISION)
            if (mode & PATH_BITS) != DOT:
                lengths = tl.load(x_squares_ptr + rows)[:, None] + tl.load(y_squares_ptr + columns)
                total = lengths + 2 * total
                total = tl.where(total < lengths * CANCELLATION, -1.0, total)
                total = tl.where(row_ok[:, None] & column_ok[None, :], total, 0.0)
                total = _recompute_cancelled(total, x_ptr, y_ptr, rows, columns, row_stride)
        if (mode & ROOT) != 0:
            total = tl.sqrt(total)
        tile = (-total).to(tl.float64)
        if LINK is not None:
            tile = LINK(tile, tl.load(link_param_ptr), 0.0).to(tl.float64)
            tile = tile.to(total.dtype).to(tl.float64)  # round it as a stored copy would be
    return tile


def _by_terms(
    x_ptr: tl.tensor,
    y_ptr: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dimensions: tl.tensor,
    DTYPE: tl.constexpr,
) -> tl.tensor:
    """Return a tile of distances from the metric's definition. See `_distance_function`."""
    x_ptrs, y_ptrs = x_ptr + rows * dimensions, y_ptr + columns * dimensions
    total = tl.zeros((rows.shape[0], columns.shape[0]), DTYPE)
    second = tl.zeros((rows.shape[0], columns.shape[0]), DTYPE)
    for axis in range(dimensions):
        x, y = tl.load(x_ptrs + axis).to(DTYPE)[:, None], tl.load(y_ptrs + axis).to(DTYPE)[None, :]
        value = metric_term(x, y).to(DTYPE)
        total = tl.maximum(total, value) if TAKES_MAX else total + value
        second += metric_second_term(x, y).to(DTYPE)
    return metric_finish(total, second, dimensions.to(DTYPE)).to(DTYPE)


@triton.jit
def _by_fast_path(
    x_ptr: tl.tensor,
    y_ptr: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dimensions: tl.tensor,
    mode: tl.tensor,
    DTYPE: tl.constexpr,
) -> tl.tensor:
    """Return a tile of distances, before any square root, one coordinate at a time."""
    x_ptrs, y_ptrs = x_ptr + rows * dimensions, y_ptr + columns * dimensions
    total = tl.zeros((rows.shape[0], columns.shape[0]), DTYPE)
    x_sum, y_sum = tl.zeros((rows.shape[0],), DTYPE), tl.zeros((columns.shape[0],), DTYPE)
    path = mode & PATH_BITS
    for axis in range(dimensions):
        x, y = tl.load(x_ptrs + axis).to(DTYPE), tl.load(y_ptrs + axis).to(DTYPE)
        step = tl.abs(x[:, None] - y[None, :])
        if path == SQUARES:
            total += step * step
        elif path == DOT:
            total -= x[:, None] * y[None, :]
        elif path == LARGEST:
            total = tl.maximum(total, step)
        elif path == UNEQUAL:
            total += (step != 0).to(DTYPE)
        else:  # `ABSOLUTES` and `JACCARD`
            total += step
            x_sum += x
            y_sum += y
    if path == UNEQUAL:
        total /= dimensions
    if path == JACCARD:
        total = 2 * total / tl.maximum(x_sum[:, None] + y_sum[None, :] + total, 1.0)
    return total


@triton.jit
def _single_products(
    x_base: tl.tensor,
    y_base: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    depth: tl.tensor,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """Return a tile of float32 inner products of padded points."""
    axes = tl.arange(0, DEPTH)
    x_ptrs = x_base + (rows * depth * DEPTH)[:, None] + axes[None, :]
    y_ptrs = y_base + (columns * depth * DEPTH)[None, :] + axes[:, None]
    products = tl.zeros((rows.shape[0], columns.shape[0]), tl.float32)
    for step in range(depth.to(tl.int32)):
        x, y = tl.load(x_ptrs + step * DEPTH), tl.load(y_ptrs + step * DEPTH)
        if PRECISION == "ieee":  # Triton would merge `+=` into one long sum, with a larger error
            products -= tl.dot(-x, y, input_precision="ieee")
        else:
            # TF32 keeps 11 bits, so each operand is split in two and multiplied in three passes
            # (3xTF32). Tensor cores truncate their sums, so the total is added outside them.
            x_high, y_high = _high_bits(x), _high_bits(y)
            part = tl.dot(x - x_high, y_high, input_precision="tf32")
            part = tl.dot(x_high, y - y_high, part, input_precision="tf32")
            products += tl.dot(x_high, y_high, part, input_precision="tf32")
    return products


@triton.jit
def _high_bits(x: tl.tensor) -> tl.tensor:
    """Round float32 to the 11 significant bits of TF32."""
    return ((x.to(tl.int32, bitcast=True) + 0x1000) & -0x2000).to(tl.float32, bitcast=True)


@triton.jit
def _double_products(
    x_ptr: tl.tensor,
    y_ptr: tl.tensor,
    centre_ptr: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dimensions: tl.tensor,
) -> tl.tensor:
    """Return a tile of float64 inner products of the centred points."""
    products = tl.zeros((rows.shape[0], columns.shape[0]), tl.float64)
    x_ptrs, y_ptrs = x_ptr + rows[:, None] * dimensions, y_ptr + columns[None, :] * dimensions
    for first in range(0, dimensions.to(tl.int32), DEPTH):
        axes = first + tl.arange(0, DEPTH)
        inside = axes < dimensions.to(tl.int32)
        centre = tl.load(centre_ptr + axes, inside, 0.0).to(tl.float64)
        x = tl.load(x_ptrs + axes[None, :], inside[None, :], 0.0).to(tl.float64) - centre[None, :]
        y = tl.load(y_ptrs + axes[:, None], inside[:, None], 0.0).to(tl.float64) - centre[:, None]
        # Triton chooses an operand's layout from the narrowest load that feeds it, and has no such
        # layout for float64. A sum over an axis of length 1 hides the load from it.
        x, y = tl.sum(x[:, :, None], 2), tl.sum(y[:, :, None], 2)
        products = tl.dot(x, y, products, input_precision="ieee", out_dtype=tl.float64)
    return products


@triton.jit
def _recompute_cancelled(
    squares: tl.tensor,
    x_ptr: tl.tensor,
    y_ptr: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dimensions: tl.tensor,
) -> tl.tensor:
    """Recompute from differences the squared distances that are marked with −1.

    Each round of the loop recomputes one pair in each row.
    """
    column_ids, axes = columns.to(tl.int32)[None, :], tl.arange(0, DEPTH)[None, :]
    chosen = tl.max(tl.where(squares < 0, column_ids, -1), 1)
    while tl.max(chosen) >= 0:
        x_ptrs = x_ptr + rows[:, None] * dimensions + axes
        y_ptrs = y_ptr + chosen.to(tl.int64)[:, None] * dimensions + axes
        sums = tl.zeros((rows.shape[0], DEPTH), squares.dtype)
        for first in range(0, dimensions, DEPTH):
            inside = (chosen >= 0)[:, None] & (first + axes < dimensions)
            x, y = tl.load(x_ptrs + first, inside, 0.0), tl.load(y_ptrs + first, inside, 0.0)
            step = (x - y).to(tl.float32) if squares.dtype == tl.float32 else x.to(tl.float64) - y
            sums += step * step
        squares = tl.where(column_ids == chosen[:, None], tl.sum(sums, 1)[:, None], squares)
        chosen = tl.max(tl.where(squares < 0, column_ids, -1), 1)
    return squares
