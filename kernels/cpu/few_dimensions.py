"""Kernels over points with few coordinates. Each distance lives in a register, in float64.

Vectors run across rows, so one candidate keeps them as full as a thousand do.
"""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..formulas import Formula
from ..sources import METRICS, Points, Rows
from .arrays import Terms, ids_of, load_terms, scale_of, terms_of
from .compiler import compiled, helper
from .intrinsics import larger, prefetch, use_wide_vectors
from .threads import spread, summed

# Fixed for each compiled copy of a kernel.
formula: Any = None
LARGEST = False
DIMENSIONS = METRIC = 0

_SQUARED, _EUCLIDEAN, _MANHATTAN, _CHEBYSHEV, _HAMMING, _JACCARD = range(len(METRICS))
_BLOCK = 512


def gains(source: Points, formula: Formula, rows: Rows, candidates: Tensor | None) -> ndarray:
    kernel, points, sites, cost = _prepare(sum_rows, source, candidates, formula=formula)
    terms = terms_of(rows)
    return summed(lambda *part: kernel(points, sites, terms, *part), rows.size, cost, len(sites))


def fold(
    source: Points,
    formula: Formula,
    largest: bool,
    rows: Rows,
    candidates: Tensor | None,
    scale: Tensor | None,
    out: ndarray,
) -> None:
    kernel, points, sites, cost = _prepare(
        fold_rows, source, candidates, formula=formula, LARGEST=largest
    )
    inputs = points, sites, terms_of(rows), scale_of(scale, len(sites))
    spread(lambda _, *part: kernel(*inputs, *part, out), rows.size, cost)


def entries(source: Points, rows: Rows, candidates: Tensor | None, out: ndarray) -> None:
    kernel, points, sites, cost = _prepare(fill_rows, source, candidates)
    ids = ids_of(rows.ids)
    spread(lambda _, *part: kernel(points, sites, ids, *part, out), rows.size, cost)


def _prepare(
    kernel: Any, source: Points, candidates: Tensor | None, **constants: Any
) -> tuple[Any, ndarray, ndarray, float]:
    kernel = compiled(
        kernel,
        DIMENSIONS=source.dimensions,
        METRIC=METRICS.index(source.metric),
        **constants,
    )
    sites = source.sites.points.numpy()
    sites = sites if candidates is None else sites[candidates.numpy()]
    return kernel, source.points.numpy().ravel(), sites, 2 + source.entry_cost * len(sites)


@helper
def _load_points(
    points: ndarray, ids: ndarray, start: int, size: int, dimensions: int, out: ndarray
) -> None:
    if len(ids):
        for i in range(size):
            prefetch(points, ids[min(start + i + 32, len(ids) - 1)] * dimensions)
            for axis in range(dimensions):
                out[axis, i] = points[np.uintp(ids[np.uintp(start + i)] * dimensions + axis)]
    else:
        for i in range(size):
            for axis in range(dimensions):
                out[axis, i] = points[np.uintp((start + i) * dimensions + axis)]


@helper
def _entry(x: ndarray, i: int, sites: ndarray, j: int, dimensions: int, metric: int) -> float:
    total = both = -0.0  # the zero that the compiler may drop from a sum
    for axis in range(dimensions):
        step = x[axis, i] - sites[j, axis]
        if metric <= _EUCLIDEAN:
            total += step * step
        elif metric == _CHEBYSHEV:
            total = larger(total, abs(step))
        elif metric == _HAMMING:
            total += step != 0
        else:
            total += abs(step)
            both += x[axis, i] + sites[j, axis]
    if metric == _HAMMING:
        return -total / dimensions
    if metric == _JACCARD:
        return -2 * total / larger(both + total, 1.0)
    return -np.sqrt(total) if metric == _EUCLIDEAN else -total


def sum_rows(
    points: ndarray, sites: ndarray, terms: Terms, start: int, stop: int, out: ndarray
) -> None:
    use_wide_vectors()
    x, block = np.empty((DIMENSIONS, _BLOCK)), np.empty((3, _BLOCK))
    for first in range(start, stop, _BLOCK):
        size = min(_BLOCK, stop - first)
        _load_points(points, terms[0], first, size, DIMENSIONS, x)
        load_terms(terms, first, size, block)
        for j in range(len(sites)):
            total = 0.0
            for i in range(size):
                entry = _entry(x, i, sites, j, DIMENSIONS, METRIC)
                total += block[0, i] * formula(entry, block[1, i], block[2, i])
            out[j] += total


def fold_rows(
    points: ndarray,
    sites: ndarray,
    terms: Terms,
    scale: ndarray,
    start: int,
    stop: int,
    out: ndarray,
) -> None:
    use_wide_vectors()
    x, block = np.empty((DIMENSIONS, _BLOCK)), np.empty((3, _BLOCK))
    for first in range(start, stop, _BLOCK):
        size = min(_BLOCK, stop - first)
        _load_points(points, terms[0], first, size, DIMENSIONS, x)
        load_terms(terms, first, size, block)
        totals = out[first : first + size]
        for j in range(len(sites)):
            for i in range(size):
                entry = _entry(x, i, sites, j, DIMENSIONS, METRIC)
                value, total = scale[j] * formula(entry, block[1, i], block[2, i]), totals[i]
                totals[i] = larger(value, total) if LARGEST else total + value


def fill_rows(
    points: ndarray, sites: ndarray, ids: ndarray, start: int, stop: int, out: ndarray
) -> None:
    use_wide_vectors()
    x = np.empty((DIMENSIONS, _BLOCK))
    for first in range(start, stop, _BLOCK):
        size = min(_BLOCK, stop - first)
        _load_points(points, ids, first, size, DIMENSIONS, x)
        for j in range(len(sites)):
            for i in range(size):
                entry = _entry(x, i, sites, j, DIMENSIONS, METRIC)
                out[np.uintp(first + i), j] = entry
