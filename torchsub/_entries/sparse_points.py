"""Distances between sparse vectors, computed with SciPy in float64 on the host.

There is one class for each `SparseMethod` of `kernels/metrics.py`.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._input.memory import MemoryBudget
from ..kernels.choice import choose
from ..kernels.matrices import Dense, Sparse
from ..kernels.metrics import Embedding, FastPath, Metric, SparseMethod, unchanged
from ..kernels.points import Points, Sites
from ..kernels.rounding import CANCELLATION
from ..kernels.sources import Geometry, Rows, Source, Tiled, accumulator_dtype
from .points_tuning import POINT_INPUT


def between(
    points: Sparse, sites: Sparse, metric: Metric, budget: MemoryBudget, separates_zeros: bool
) -> Source:
    """Return the source of negated distances. `Space.separates_zeros` explains that argument."""
    if metric.sparse is None:
        raise ValueError(f"metric={metric.name!r} needs dense points.")
    x = as_scipy(points)
    y = x if sites is points else as_scipy(sites)
    if metric.embedding is Embedding.NONZERO:
        is_same, x = y is x, (x != 0).astype(float)
        y = x if is_same else (y != 0).astype(float)
    elif metric.embedding is Embedding.DIRECTIONS:
        is_same = y is x and not (separates_zeros and not _row_sums(abs(y)).all())
        x = _directions(x, 1)
        y = x if is_same else _directions(y, -1 if separates_zeros else 1)
    return _SOURCES[metric.sparse](x, y, metric.in_kernels, budget)


class _SparsePoints(Tiled):
    """A source of negated distances between the rows of two SciPy CSR arrays."""

    entry_time, has_geometry = POINT_INPUT.sparse_product_time, True

    def __init__(self, points: Any, sites: Any, metric: Metric, budget: MemoryBudget) -> None:
        self.points, self.sites, self.metric = points, sites, metric
        self.shape, self.device = (points.shape[0], sites.shape[0]), budget.device
        self.dtype, self.tile_bytes = accumulator_dtype(self.device), budget.tile_bytes // 2
        self.budget = budget

    def tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, None]:
        columns = np.arange(self.shape[1]) if candidates is None else candidates.cpu().numpy()
        distances = self.distances(ids.cpu().numpy(), columns, candidates is None)
        return Dense(torch.from_numpy(distances).to(self.device, self.dtype), -1.0), None

    def geometry(self, ids: Tensor | None) -> Geometry:
        if ids is None and self.points is self.sites:
            return Geometry(self, self)
        kind, rest = type(self), (self.sites, self.metric, self.budget)
        rows = self if ids is None else kind(self.points[ids.cpu().numpy()], *rest)
        return Geometry(rows, kind(self.sites, *rest))

    @abstractmethod
    def distances(self, rows: np.ndarray, columns: np.ndarray, is_all: bool) -> np.ndarray:
        """Return the distances from `rows` to `columns`, which are all candidates if `is_all`."""


class _Products:
    """Inner products between the rows of two sparse matrices, and the rows' squared lengths."""

    def __init__(self, x: Any, y: Any) -> None:
        self.x, self.y, self.transposed = x, y, y.T.tocsr()
        self.squares = _row_sums(x * x), _row_sums(y * y)

    def __call__(self, rows: np.ndarray, columns: np.ndarray, is_all: bool) -> tuple[Any, ...]:
        products = self.x[rows] @ (self.transposed if is_all else self.y[columns].T)
        return products.toarray(), self.squares[0][rows, None], self.squares[1][columns]


class _BySquares(_SparsePoints):
    """Squared distances from centred inner products, or from differences for close pairs."""

    def __init__(self, points: Any, sites: Any, metric: Metric, budget: MemoryBudget) -> None:
        super().__init__(points, sites, metric, budget)
        # Only a coordinate that is mostly stored has a nonzero median, so centring keeps sparsity.
        full = np.intersect1d(_mostly_stored(points), _mostly_stored(sites))
        some = sites[:: max(1, sites.shape[0] // POINT_INPUT.centre_sample)][:, full].toarray()
        centre = np.sort(some, 0)[len(some) // 2]
        self.products = _Products(*(_shifted(m, full, centre) for m in (points, sites)))

    def distances(self, rows: np.ndarray, columns: np.ndarray, is_all: bool) -> np.ndarray:
        products, x, y = self.products(rows, columns, is_all)
        squares = x + y - 2 * products
        cancelled = np.argwhere(squares < CANCELLATION * (x + y))
        step = max(1, self.tile_bytes // (64 * (1 + self.sites.nnz // self.shape[1])))
        for start in range(0, len(cancelled), step):
            i, j = cancelled[start : start + step].T
            steps = self.points[rows[i]] - self.sites[columns[j]]
            squares[i, j] = _row_sums(steps * steps)
        return np.sqrt(squares) if self.metric.takes_root else squares


class _ByProducts(_SparsePoints):
    """Negated inner products. Its subclasses turn the same products into distances."""

    has_geometry = False

    def __init__(self, points: Any, sites: Any, metric: Metric, budget: MemoryBudget) -> None:
        super().__init__(points, sites, metric, budget)
        self.products = _Products(points, sites)

    def distances(self, rows: np.ndarray, columns: np.ndarray, is_all: bool) -> np.ndarray:
        return -self.products(rows, columns, is_all)[0]


class _Jaccard(_ByProducts):
    """Jaccard distances between vectors of 0 and 1, whose inner product counts the common ones."""

    has_geometry = True

    def distances(self, rows: np.ndarray, columns: np.ndarray, is_all: bool) -> np.ndarray:
        products, x, y = self.products(rows, columns, is_all)
        return (x + y - 2 * products) / np.maximum(x + y - products, 1)


class _Correlation(_ByProducts):
    """Correlation distances. The means are subtracted afterwards, so the vectors stay sparse."""

    has_geometry = True

    def __init__(self, points: Any, sites: Any, metric: Metric, budget: MemoryBudget) -> None:
        super().__init__(points, sites, metric, budget)
        self.sums = _row_sums(points), _row_sums(sites)

    def distances(self, rows: np.ndarray, columns: np.ndarray, is_all: bool) -> np.ndarray:
        products, x, y = self.products(rows, columns, is_all)
        a, b, size = self.sums[0][rows, None], self.sums[1][columns], self.points.shape[1]
        x, y = (np.sqrt((t - s * s / size).clip(0)) for t, s in ((x, a), (y, b)))
        cosines = (products - a * b / size) / np.where(x * y > 0, x * y, np.inf)
        distances = (x + y > 0) - cosines
        return np.where(distances < 1e-14, 0, distances)  # so little is only rounding error


class _ByTerms(_SparsePoints):
    """Any metric, from its definition.

    A small block of rows uses few coordinates. Those are made dense and given to the kernels. In
    every other coordinate all these rows are 0, so a candidate's terms are the same for all.
    """

    entry_time = POINT_INPUT.sparse_term_time

    def distances(self, rows: np.ndarray, columns: np.ndarray, is_all: bool) -> np.ndarray:
        sites = self.sites if is_all else self.sites[columns]
        first, second = _unfinished(self.metric)
        out = np.empty((len(rows), len(columns)))
        dimensions = torch.from_numpy(np.array(float(sites.shape[1])))
        for start in range(0, len(rows), POINT_INPUT.sparse_block_rows):
            part = slice(start, start + POINT_INPUT.sparse_block_rows)
            points = self.points[rows[part]]
            totals = self._totals(first, points, sites)
            seconds = None if second is None else self._totals(second, points, sites)
            out[part] = self.metric.finish(totals, seconds, dimensions).numpy()
        return out

    def _totals(self, metric: Metric, points: Any, sites: Any) -> Tensor:
        """Return the sum or the maximum of the metric's terms, for each pair."""
        assert metric.term is not None
        used, out = np.union1d(points.indices, [0]), np.empty((points.shape[0], sites.shape[0]))
        x, inside = torch.from_numpy(points[:, used].toarray()), sites[:, used]
        step = max(1, self.tile_bytes // (16 * len(used)))
        for start in range(0, out.shape[1], step):
            y = Sites(torch.from_numpy(inside[start : start + step].toarray()))
            tile = choose(x.device).entries(Points(x, y, metric), Rows(len(x)))
            out[:, start : start + step] = -tile.numpy()
        if metric.fast_path is FastPath.UNEQUAL:  # turn the fraction back into a count
            out = (out * len(used)).round()
        rest = sites.copy()
        rest.sum_duplicates()
        values = torch.from_numpy(rest.data)
        rest.data = metric.term(torch.zeros_like(values), values).double().numpy()
        rest.data[np.isin(rest.indices, used)] = 0
        if metric.takes_max:
            np.maximum(out, rest.max(1).toarray().ravel(), out=out)
        else:
            out += _row_sums(rest)
        return torch.from_numpy(out)


_SOURCES: dict[SparseMethod, Any] = {
    SparseMethod.TERMS: _ByTerms,
    SparseMethod.SQUARES: _BySquares,
    SparseMethod.PRODUCTS: _ByProducts,
    SparseMethod.JACCARD: _Jaccard,
    SparseMethod.CORRELATION: _Correlation,
}


@cache
def _unfinished(metric: Metric) -> tuple[Metric, Metric | None]:
    """Return the metrics that compute the arguments `total` and `second` of `metric.finish`."""
    if metric.fast_path is FastPath.UNEQUAL:  # its loops always divide, which `_totals` undoes
        return metric, None
    first = replace(metric, finish=unchanged, second_term=None)
    return first, Metric(metric.name, metric.second_term) if metric.second_term else None


def as_scipy(matrix: Sparse) -> Any:
    """Return a float64 CSR array on the host, which may share memory with `matrix`."""
    from scipy.sparse import csr_array

    parts = matrix.values.cpu().double(), matrix.columns.cpu(), matrix.starts.cpu()
    return csr_array(tuple(part.numpy() for part in parts), matrix.shape)


def _row_sums(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.sum(1)).ravel()


def _mostly_stored(matrix: Any) -> np.ndarray:
    """Return the columns that are stored in at least half of the rows."""
    used, counts = np.unique(matrix.indices, return_counts=True)
    return used[2 * counts >= matrix.shape[0]]


def _shifted(matrix: Any, columns: np.ndarray, centre: np.ndarray) -> Any:
    """Return `matrix` with `centre` subtracted from these columns of every row."""
    size = matrix.shape[0]
    parts = np.tile(centre, size), np.tile(columns, size), np.arange(size + 1) * len(columns)
    return matrix - type(matrix)(parts, matrix.shape) if len(columns) else matrix


def _directions(matrix: Any, sign: int) -> Any:
    """Scale the vectors as `space._directions` does. Zero vectors get `sign` on the extra axis."""
    from scipy.sparse import csr_array, hstack

    lengths = np.sqrt(2 * _row_sums(matrix * matrix))
    scaled = matrix.copy()
    scaled.data /= np.repeat(np.where(lengths > 0, lengths, 1), np.diff(matrix.indptr))
    return csr_array(hstack([scaled, csr_array((lengths == 0)[:, None] * sign * 0.5**0.5)]))
