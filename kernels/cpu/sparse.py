"""Kernels over compressed rows. A few candidates on all rows go through the columns instead."""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..formulas import Formula
from ..reference import column_factors
from ..sources import Rows, Sparse
from .arrays import Terms, at, id_at, ids_of, scale_of, sparse_arrays, terms_of
from .compiler import compiled
from .threads import spread, summed

# Fixed for each compiled copy of a kernel.
formula: Any = None
LARGEST = False

Matrix = tuple[ndarray, ndarray, ndarray]  # starts, columns, values


def gains(source: Sparse, formula: Formula, rows: Rows, candidates: Tensor | None) -> ndarray:
    terms, columns = terms_of(rows), ids_of(candidates)
    if candidates is not None and _is_whole(source, rows):
        kernel, matrix = compiled(sum_by_columns, formula=formula), sparse_arrays(source.transposed)
        out, cost = np.empty(len(columns)), _row_cost(source.transposed)
        spread(lambda _, *part: kernel(matrix, terms, columns, *part, out), len(out), cost)
        return out
    kernel, matrix = compiled(sum_by_rows, formula=formula), sparse_arrays(source)
    cost = _row_cost(source)
    out = summed(lambda *part: kernel(matrix, terms, *part), rows.size, cost, source.shape[1])
    return out if candidates is None else out[columns]


def fold(
    source: Sparse,
    formula: Formula,
    largest: bool,
    rows: Rows,
    candidates: Tensor | None,
    scale: Tensor | None,
    out: ndarray,
) -> None:
    terms = terms_of(rows)
    if candidates is not None and _is_whole(source, rows):
        kernel = compiled(fold_by_columns, formula=formula, LARGEST=largest)
        columns = ids_of(candidates)
        kernel(sparse_arrays(source.transposed), terms, columns, scale_of(scale, len(columns)), out)
        return
    kernel = compiled(fold_by_rows, formula=formula, LARGEST=largest)
    inputs = sparse_arrays(source), terms, column_factors(source, candidates, scale).numpy()
    spread(lambda _, *part: kernel(*inputs, *part, out), rows.size, _row_cost(source))


def entries(source: Sparse, rows: Rows, candidates: Tensor | None, out: ndarray) -> None:
    slots = np.full(source.shape[1], -1)
    slots[slice(None) if candidates is None else ids_of(candidates)] = np.arange(out.shape[1])
    kernel = compiled(copy_rows)
    inputs = sparse_arrays(source), source.absent, ids_of(rows.ids), slots
    spread(lambda _, *part: kernel(*inputs, *part, out), rows.size, _row_cost(source))


def _is_whole(source: Sparse, rows: Rows) -> bool:
    return rows.ids is None and rows.size == source.shape[0]


def _row_cost(source: Sparse) -> float:
    return 10 + 1.5 * source.row_length


def sum_by_rows(matrix: Matrix, terms: Terms, start: int, stop: int, out: ndarray) -> None:
    starts, columns, values = matrix
    ids, weights, first, second = terms
    for i in range(start, stop):
        row, weight, a, b = (
            id_at(ids, i),
            at(weights, i, 1.0),
            at(first, i, 0.0),
            at(second, i, 0.0),
        )
        for place in range(starts[row], starts[row + 1]):
            p = np.uintp(place)
            out[np.uintp(columns[p])] += weight * formula(np.float64(values[p]), a, b)


def sum_by_columns(
    transposed: Matrix, terms: Terms, columns: ndarray, start: int, stop: int, out: ndarray
) -> None:
    starts, rows, values = transposed
    _, weights, a, b = terms
    for j in range(start, stop):
        total = 0.0
        for place in range(starts[columns[j]], starts[columns[j] + 1]):
            i, x = rows[np.uintp(place)], np.float64(values[np.uintp(place)])
            total += at(weights, i, 1.0) * formula(x, at(a, i, 0.0), at(b, i, 0.0))
        out[j] = total


def fold_by_rows(
    matrix: Matrix, terms: Terms, factors: ndarray, start: int, stop: int, out: ndarray
) -> None:
    starts, columns, values = matrix
    ids, _, a, b = terms
    for i in range(start, stop):
        row = id_at(ids, i)
        for place in range(starts[row], starts[row + 1]):
            factor = factors[columns[place]]
            if factor != 0:
                value = factor * formula(np.float64(values[place]), at(a, i, 0.0), at(b, i, 0.0))
                out[i] = max(out[i], value) if LARGEST else out[i] + value


def fold_by_columns(
    transposed: Matrix, terms: Terms, columns: ndarray, scale: ndarray, out: ndarray
) -> None:
    starts, rows, values = transposed
    _, _, a, b = terms
    for j in range(len(columns)):
        for place in range(starts[columns[j]], starts[columns[j] + 1]):
            i = rows[place]
            value = scale[j] * formula(np.float64(values[place]), at(a, i, 0.0), at(b, i, 0.0))
            out[i] = max(out[i], value) if LARGEST else out[i] + value


def copy_rows(
    matrix: Matrix, absent: float, ids: ndarray, slots: ndarray, start: int, stop: int, out: ndarray
) -> None:
    starts, columns, values = matrix
    out[start:stop] = absent
    for i in range(start, stop):
        row = id_at(ids, i)
        for place in range(starts[row], starts[row + 1]):
            if slots[columns[place]] >= 0:
                out[i, slots[columns[place]]] = values[place]
