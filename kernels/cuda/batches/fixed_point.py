"""The weighted similarities of facility location as 32-bit integers, with a bound on their error.

Integer sums are exact, fast on every card, and the same in any order. So gains that are updated
step by step do not drift, and many programs can add to them at once.

Cosines and inner products come from the tensor cores, in two launches:

1. `split_vectors` scales each vector by a power of two, and writes it in float16. That is exact for
   input of 16 bits. Wider input gets a second plane, for what the first one leaves.
2. `multiply_planes` computes one tile of one problem in each program, so a single large problem
   fills the device too. It also adds the tile's columns to the first gains.

A precomputed or Gaussian matrix is rounded from float64 instead.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ... import batches
from ...batches import Problems
from ..launch import kernel, launch, span

_LARGEST = 2.0**30  # the integer for the largest possible entry, which leaves room for its error
_DEPTH = tl.constexpr(32)  # the coordinates that the tensor cores add before float32 takes over
_TILE = 64  # the rows, and the columns, of a program's tile
_SPLIT_ROWS = tl.constexpr(16)  # the vectors that one program splits
_READABLE = torch.float16, torch.bfloat16, torch.float32, torch.float64


class FixedPoint(NamedTuple):
    """One matrix for each of B problems. Each row has been multiplied by its weight."""

    matrix: Tensor  # (B, N, n) int32
    # (B, N) int32: twice the most by which a row's entries err. It is 0 if they count for nothing.
    margins: Tensor
    gains: Tensor  # (B, n) int64: Σᵢ max(0, entryᵢₑ + marginᵢ), an upper bound on each first gain
    units: Tensor  # (B,): what an entry of 1 stands for
    scores: Tensor  # (B, n), −∞ if the candidate is masked or its problem is invalid
    scales: Tensor  # (B, n)
    # In float64, an entry is the inner product of a row and a candidate, times the factors of both.
    # If `candidates` is None, `rows` holds those entries themselves, and the factors are not read.
    rows: Tensor
    candidates: Tensor | None
    row_factors: Tensor  # (B, N)
    candidate_factors: Tensor  # (B, n)


def uses_tensor_cores(problems: Problems) -> bool:
    return problems.objective == "facility_location" and problems.similarity in ("cosine", "dot")


def bytes_for(problems: Problems) -> int:
    """Return the working memory of one problem for which `uses_tensor_cores` holds."""
    (rows, columns), dimensions = problems.shape, problems.x.shape[2]
    dimensions = triton.cdiv(dimensions, _DEPTH.value) * _DEPTH.value
    vectors = columns + rows * (problems.targets is not None)
    copies = 2 * _plane_count(problems) + 8 * (not problems.x.is_floating_point())
    return 4 * rows * columns + copies * vectors * dimensions + 128 * (rows + columns)


def fixed_point(problems: Problems) -> FixedPoint:
    return _from_vectors(problems) if uses_tensor_cores(problems) else _from_tables(problems)


def _from_tables(problems: Problems) -> FixedPoint:
    exact, scores, scales = batches.tables(problems)
    units = (exact.amax((1, 2)) if exact.shape[1] else scores.new_zeros(len(scores))) / _LARGEST
    units = units.clamp(min=torch.finfo(torch.float64).tiny)
    matrix = (exact / units[:, None, None]).to(torch.int32, memory_format=torch.contiguous_format)
    margins = 2 * (exact > 0).any(2).to(torch.int32).contiguous()
    gains = matrix.sum(1) + margins.sum(1, keepdim=True)
    return FixedPoint(matrix, margins, gains, units, scores, scales, exact, None, scales, scales)


class _Side(NamedTuple):
    """The rows or the candidates, prepared for the product. Each (B, m) vector is 0 if masked."""

    vectors: Tensor  # (B, m, d), as given
    planes: Tensor  # (B, m, planes, padded d) float16, for B = 1 if all problems share them
    factors: Tensor  # (B, m): 1 / the norm for cosine, and 1 otherwise
    lengths: Tensor  # (B, m): the norm times that factor
    plane_factors: Tensor  # (B, m): what turns the planes into the vector times that factor


def _from_vectors(problems: Problems) -> FixedPoint:
    (row_mask, mask), count = batches.masks(problems), problems.count
    candidates = _side(problems, problems.x, mask)
    rows = candidates if problems.targets is None else _side(problems, problems.targets, row_mask)
    weights = batches.masked_numbers(problems.weights, 1.0, row_mask)
    scores = batches.masked_numbers(problems.scores, 0.0, mask)
    scales = batches.masked_numbers(problems.scales, 1.0, mask)
    # No weighted entry exceeds its row's weighted length, times the longest candidate's length.
    row_lengths, longest = weights * rows.lengths, candidates.lengths.amax(1, keepdim=True)
    totals = row_lengths.sum(1, keepdim=True) * longest * scales + scores
    is_valid = (totals.sum(1).isfinite() & (weights >= 0).all(1) & (scales >= 0).all(1))[:, None]
    longest_row = torch.nn.functional.pad(row_lengths, (0, 1)).amax(1, keepdim=True)
    relative_lengths = (row_lengths / longest_row).nan_to_num_(0, 0, 0) * is_valid
    error = _relative_error(problems.x.shape[2]) * _LARGEST * relative_lengths + 2
    margins = 2 * error.to(torch.int32) * ((row_lengths > 0) & is_valid)
    row_multipliers = _LARGEST * rows.plane_factors * (weights / longest_row) * is_valid
    multipliers = [
        batches.per_problem(each.float().nan_to_num_(0, 0, 0), count)
        for each in (row_multipliers, candidates.plane_factors / longest)
    ]
    margins = batches.per_problem(margins, count)
    matrix, gains = _multiplied(rows.planes, candidates.planes, multipliers, margins)
    return FixedPoint(
        matrix,
        margins,
        gains,
        units=batches.per_problem(
            torch.where(is_valid, longest_row * longest / _LARGEST, 0), count
        ),
        scores=batches.per_problem(torch.where(mask & is_valid, scores, -torch.inf), count),
        scales=batches.per_problem(torch.where(is_valid, scales, 0), count),
        rows=rows.vectors.expand(count, -1, -1),
        candidates=candidates.vectors.expand(count, -1, -1),
        row_factors=batches.per_problem(weights * rows.factors, count),
        candidate_factors=batches.per_problem(candidates.factors, count),
    )


def _relative_error(dimensions: int) -> float:
    """Bound the error of an inner product, as a fraction of the product of the two norms.

    In roundings of float32: the two planes lose 16, and the final scaling 8. The tensor cores
    truncate, and so may lose 104 on `_DEPTH` coordinates. Adding their results loses one for each.
    """
    return (128 + dimensions / _DEPTH.value) * 2.0**-24


def _plane_count(problems: Problems) -> int:
    given = (vectors for vectors in (problems.x, problems.targets) if vectors is not None)
    return 1 if all(v.is_floating_point() and v.element_size() == 2 for v in given) else 2


def _side(problems: Problems, vectors: Tensor, mask: Tensor) -> _Side:
    vectors = vectors if vectors.dtype in _READABLE else vectors.double()
    (count, size, dimensions), plane_count = vectors.shape, _plane_count(problems)
    depth = triton.cdiv(dimensions, _DEPTH.value)
    planes = vectors.new_empty((count, size, plane_count, depth * _DEPTH.value), dtype=torch.half)
    norms, powers = vectors.new_empty((2, count, size), dtype=torch.float64)
    if programs := count * triton.cdiv(size, _SPLIT_ROWS.value):
        sizes = *vectors.stride(), size, dimensions, depth, plane_count
        launch(split_vectors, programs, vectors.device, vectors, planes, norms, powers, *sizes)
    norms = torch.where(mask, norms, 0)
    factors = torch.where(
        norms > 0, 1 / norms if problems.similarity == "cosine" else 1.0, 0
    ).double()
    return _Side(vectors, planes, factors, norms * factors, factors / torch.where(mask, powers, 1))


def _multiplied(
    row_planes: Tensor, planes: Tensor, multipliers: list[Tensor], margins: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the matrix and the first gains."""
    (count, size), (_, width, plane_count, padded) = margins.shape, planes.shape
    matrix = margins.new_empty((count, size, width))
    gains = margins.new_zeros((count, width), dtype=torch.int64)
    if programs := count * triton.cdiv(size, _TILE) * triton.cdiv(width, _TILE):
        tensors = row_planes, planes, *multipliers, margins, matrix, gains
        steps = size * (len(row_planes) > 1), width * (len(planes) > 1)
        sizes = *steps, size, width, padded // _DEPTH.value
        options = {"PLANES": plane_count, "TILE": _TILE, "num_warps": 4, "num_stages": 3}
        launch(multiply_planes, programs, matrix.device, *tensors, *sizes, **options)
    return matrix, gains


@kernel
def split_vectors(
    vectors_ptr: tl.tensor,
    planes_ptr: tl.tensor,
    norms_ptr: tl.tensor,
    powers_ptr: tl.tensor,
    stride: tl.int64,
    row_stride: tl.int64,
    axis_stride: tl.int64,
    size: tl.int64,
    dimensions: tl.int64,
    depth: tl.int64,
    plane_count: tl.int64,
) -> None:
    """Write each vector's norm, a power of two that brings it to [2¹⁴, 2¹⁵), and its planes."""
    blocks = tl.cdiv(size, _SPLIT_ROWS)
    problem, rows = tl.program_id(0) // blocks, span(tl.program_id(0) % blocks, _SPLIT_ROWS)
    is_row, axes = (rows < size)[:, None], tl.arange(0, _DEPTH).to(tl.int64)[None, :]
    vector_ptrs = vectors_ptr + problem * stride + rows[:, None] * row_stride
    squares = tl.zeros((_SPLIT_ROWS, _DEPTH), tl.float64)
    for first in range(0, dimensions, _DEPTH):
        x = coordinates(vector_ptrs, first + axes, axis_stride, is_row, dimensions)
        squares += x * x
    norms = tl.sqrt(tl.sum(squares, 1))
    exponents = tl.maximum(norms.to(tl.int64, bitcast=True) >> 52 & 0x7FF, 100)
    powers = (tl.maximum(2 * 1023 + 14 - exponents, 1) << 52).to(tl.float64, bitcast=True)
    tl.store(norms_ptr + problem * size + rows, norms, rows < size)
    tl.store(powers_ptr + problem * size + rows, powers, rows < size)
    plane_ptrs = planes_ptr + (problem * size + rows)[:, None] * plane_count * depth * _DEPTH + axes
    for first in range(0, dimensions, _DEPTH):
        x = coordinates(vector_ptrs, first + axes, axis_stride, is_row, dimensions)
        scaled = (x * powers[:, None]).to(tl.float32)
        high = scaled.to(tl.float16)
        tl.store(plane_ptrs + first, high, is_row)
        low = (scaled - high.to(tl.float32)).to(tl.float16)
        tl.store(plane_ptrs + depth * _DEPTH + first, low, is_row & (plane_count > 1))


@triton.jit
def coordinates(
    vector_ptrs: tl.tensor,
    axes: tl.tensor,
    axis_stride: tl.tensor,
    is_wanted: tl.tensor,
    dimensions: tl.tensor,
) -> tl.tensor:
    """Return a tile of coordinates in float64, with 0 where there is none or none is wanted."""
    x = tl.load(vector_ptrs + axes * axis_stride, is_wanted & (axes < dimensions), 0.0)
    if x.dtype != tl.float64:
        x = x.to(tl.float32)
    return x.to(tl.float64)


@kernel
def multiply_planes(
    x_base: tl.tensor,
    y_base: tl.tensor,
    row_multipliers_ptr: tl.tensor,
    multipliers_ptr: tl.tensor,
    margins_ptr: tl.tensor,
    matrix_ptr: tl.tensor,
    gains_ptr: tl.tensor,
    x_step: tl.int64,
    y_step: tl.int64,
    size: tl.int64,
    width: tl.int64,
    depth: tl.int64,
    PLANES: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Write one tile of the matrix. A step counts the vectors from one problem to the next."""
    across = tl.cdiv(width, TILE)
    tiles = across * tl.cdiv(size, TILE)
    problem, tile = tl.program_id(0) // tiles, tl.program_id(0) % tiles
    rows, columns = span(tile // across, TILE), span(tile % across, TILE)
    axes, plane = tl.arange(0, _DEPTH), depth * _DEPTH
    x_ptrs = x_base + ((problem * x_step + rows % size) * PLANES * plane)[:, None] + axes[None, :]
    y_ptrs = (
        y_base + ((problem * y_step + columns % width) * PLANES * plane)[None, :] + axes[:, None]
    )
    negated = tl.zeros((TILE, TILE), tl.float32)
    for step in range(depth.to(tl.int32)):
        x, y = tl.load(x_ptrs + step * _DEPTH), tl.load(y_ptrs + step * _DEPTH)
        part = tl.zeros((TILE, TILE), tl.float32)
        if PLANES == 2:  # The small terms go first, so that truncation does not swallow them.
            part = tl.dot(tl.load(x_ptrs + plane + step * _DEPTH), y, part)
            part = tl.dot(x, tl.load(y_ptrs + plane + step * _DEPTH), part)
        # Triton would turn `+=` into one long sum on the tensor cores, with a larger error.
        negated -= tl.dot(x, y, part)
    is_row, is_column = rows < size, columns < width
    row_multipliers = tl.load(row_multipliers_ptr + problem * size + rows, is_row, 0.0)[:, None]
    multipliers = tl.load(multipliers_ptr + problem * width + columns, is_column, 0.0)[None, :]
    is_used = (row_multipliers != 0) & (multipliers != 0)  # A masked vector may hold NaN.
    entries = tl.where(is_used, -negated * multipliers * row_multipliers, 0.0).to(tl.int32)
    offsets = (problem * size + rows)[:, None] * width + columns[None, :]
    tl.store(matrix_ptr + offsets, entries, is_row[:, None] & is_column[None, :])
    margins = tl.load(margins_ptr + problem * size + rows, is_row, 0)[:, None]
    gains = tl.sum(tl.maximum(entries + margins, 0).to(tl.int64), 0)
    tl.atomic_add(gains_ptr + problem * width + columns, gains, is_column, sem="relaxed")
