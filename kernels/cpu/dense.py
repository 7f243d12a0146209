"""Kernels over a stored matrix. They read sampled rows in place."""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..formulas import Formula
from ..sources import Dense, Rows
from .arrays import Terms, at, flat_of, id_at, ids_of, load_terms, scale_of, terms_of
from .compiler import compiled, helper
from .intrinsics import as_float64, larger, prefetch, use_wide_vectors
from .threads import spread, summed

# Fixed for each compiled copy of a kernel.
formula: Any = None
GATHER = LARGEST = False

Matrix = tuple[ndarray, int, int, float]  # memory, row stride, column stride, sign
_BLOCK = 1024
_AHEAD = 8  # rows to prefetch ahead: sampled rows defeat the hardware's own guess
_MISS = 6.0  # nanoseconds for an entry that is alone in its cache line


def gains(source: Dense, formula: Formula, rows: Rows, candidates: Tensor | None) -> ndarray:
    matrix, terms, columns = _matrix_of(source), terms_of(rows), ids_of(candidates)
    width = source.width(candidates)
    if source.row_major:
        kernel = compiled(sum_by_rows, formula=formula, GATHER=candidates is not None)
        cost = _row_cost(source, width)
        return summed(lambda *part: kernel(matrix, terms, columns, *part), rows.size, cost, width)
    kernel = compiled(sum_by_columns, formula=formula, GATHER=rows.ids is not None)
    out = np.zeros(width)
    cost = min(0.8 * source.shape[0], _MISS * rows.size)
    spread(lambda _, *part: kernel(matrix, terms, rows.size, columns, *part, out), width, cost)
    return out


def fold(
    source: Dense,
    formula: Formula,
    largest: bool,
    rows: Rows,
    candidates: Tensor | None,
    scale: Tensor | None,
    out: ndarray,
) -> None:
    loops, gathered = (fold_rows, candidates) if source.row_major else (fold_columns, rows.ids)
    kernel = compiled(loops, formula=formula, LARGEST=largest, GATHER=gathered is not None)
    width = source.width(candidates)
    inputs = _matrix_of(source), terms_of(rows), ids_of(candidates), scale_of(scale, width)
    spread(lambda _, *part: kernel(*inputs, *part, out), rows.size, _row_cost(source, width))


def entries(source: Dense, rows: Rows, candidates: Tensor | None, out: ndarray) -> None:
    kernel, inputs = compiled(copy_rows), (_matrix_of(source), ids_of(rows.ids), ids_of(candidates))
    spread(lambda _, *part: kernel(*inputs, *part, out), rows.size, _row_cost(source, out.shape[1]))


def _matrix_of(source: Dense) -> Matrix:
    row_stride, column_stride = source.matrix.stride()
    return flat_of(source.matrix), row_stride, column_stride, source.sign


def _row_cost(source: Dense, width: int) -> float:
    return _MISS + min(source.entry_cost * source.shape[1], _MISS * width)


@helper
def _row(matrix: Matrix, terms: Terms, i: int, stop: int) -> tuple[int, float, float, float]:
    """Where row i starts, and its weight, a and b. Past the end: the last row, with no weight."""
    ids, weight, a, b = terms
    last = min(i, stop - 1)
    share = at(weight, last, 1.0) if i < stop else 0.0
    return id_at(ids, last) * matrix[1], share, at(a, last, 0.0), at(b, last, 0.0)


@helper
def _prefetch_row(matrix: Matrix, ids: ndarray, i: int) -> None:
    flat, stride, column_stride, _ = matrix
    if i < len(ids) and column_stride == 1:
        for offset in range(0, min(stride, 512 // flat.itemsize), 64 // flat.itemsize):
            prefetch(flat, ids[i] * stride + offset)


def sum_by_rows(
    matrix: Matrix, terms: Terms, columns: ndarray, start: int, stop: int, out: ndarray
) -> None:
    use_wide_vectors()
    flat, sign = matrix[0], matrix[3]
    # Four rows at once: four streams from memory, and a quarter of the traffic on `out`.
    for i in range(start, stop, 4):
        for ahead in range(i + _AHEAD, i + _AHEAD + 4):
            _prefetch_row(matrix, terms[0], ahead)
        p0, w0, a0, b0 = _row(matrix, terms, i, stop)
        p1, w1, a1, b1 = _row(matrix, terms, i + 1, stop)
        p2, w2, a2, b2 = _row(matrix, terms, i + 2, stop)
        p3, w3, a3, b3 = _row(matrix, terms, i + 3, stop)
        for j in range(len(out)):
            e = columns[j] if GATHER else j
            out[j] += (
                w0 * formula(sign * as_float64(flat[np.uintp(p0 + e)]), a0, b0)
                + w1 * formula(sign * as_float64(flat[np.uintp(p1 + e)]), a1, b1)
                + w2 * formula(sign * as_float64(flat[np.uintp(p2 + e)]), a2, b2)
                + w3 * formula(sign * as_float64(flat[np.uintp(p3 + e)]), a3, b3)
            )


def sum_by_columns(
    matrix: Matrix, terms: Terms, rows: int, columns: ndarray, start: int, stop: int, out: ndarray
) -> None:
    use_wide_vectors()
    flat, _, stride, sign = matrix
    ids, block = terms[0], np.empty((3, _BLOCK))
    for first in range(0, rows, _BLOCK):
        size = min(_BLOCK, rows - first)
        load_terms(terms, first, size, block)
        for j in range(start, stop):
            column, total = id_at(columns, j) * stride, 0.0
            coming = id_at(columns, min(j + 1, stop - 1)) * stride + first
            for offset in range(0, 0 if GATHER else size, 64 // flat.itemsize):
                prefetch(flat, coming + offset)
            for i in range(size):
                row = ids[np.uintp(first + i)] if GATHER else first + i
                x = sign * as_float64(flat[np.uintp(column + row)])
                total += block[0, i] * formula(x, block[1, i], block[2, i])
            out[j] += total


def fold_rows(
    matrix: Matrix,
    terms: Terms,
    columns: ndarray,
    scale: ndarray,
    start: int,
    stop: int,
    out: ndarray,
) -> None:
    use_wide_vectors()
    flat, sign = matrix[0], matrix[3]
    for i in range(start, stop):
        _prefetch_row(matrix, terms[0], i + _AHEAD)
        row, _, a, b = _row(matrix, terms, i, stop)
        total = out[i]
        for j in range(len(scale)):
            e = columns[j] if GATHER else j
            value = scale[j] * formula(sign * as_float64(flat[np.uintp(row + e)]), a, b)
            total = larger(value, total) if LARGEST else total + value
        out[i] = total


def fold_columns(
    matrix: Matrix,
    terms: Terms,
    columns: ndarray,
    scale: ndarray,
    start: int,
    stop: int,
    out: ndarray,
) -> None:
    use_wide_vectors()
    flat, _, stride, sign = matrix
    ids, block = terms[0], np.empty((3, _BLOCK))
    for first in range(start, stop, _BLOCK):
        totals = out[first : min(first + _BLOCK, stop)]
        load_terms(terms, first, len(totals), block)
        for j in range(len(scale)):
            column = id_at(columns, j) * stride
            for i in range(len(totals)):
                row = ids[np.uintp(first + i)] if GATHER else first + i
                x = sign * as_float64(flat[np.uintp(column + row)])
                value = scale[j] * formula(x, block[1, i], block[2, i])
                totals[i] = larger(value, totals[i]) if LARGEST else totals[i] + value


def copy_rows(
    matrix: Matrix, ids: ndarray, columns: ndarray, start: int, stop: int, out: ndarray
) -> None:
    flat, row_stride, stride, sign = matrix
    step = out.shape[1] if stride == 1 else 64  # to transpose, use each cache line while it is near
    for top in range(start, stop, 64):
        for left in range(0, out.shape[1], step):
            for i in range(top, min(top + 64, stop)):
                row, coming = id_at(ids, i), id_at(ids, min(i + 6 * _AHEAD, stop - 1))
                prefetch(flat, coming * row_stride + id_at(columns, left) * stride)
                for j in range(left, min(left + step, out.shape[1])):
                    place = row * row_stride + id_at(columns, j) * stride
                    out[np.uintp(i), np.uintp(j)] = sign * as_float64(flat[np.uintp(place)])
