"""Kernels over points with many coordinates.

Each thread computes a tile of distances and reduces it while it is still in that core's cache.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..formulas import Formula
from ..sources import CANCELLATION, Points, Rows
from . import dense
from .arrays import NO_IDS, Terms, id_at, ids_of, scale_of, terms_of
from .compiler import compiled, helper
from .intrinsics import (
    ABSOLUTES,
    BLOCK_ROWS,
    LARGEST,
    PRODUCTS,
    SQUARES,
    UNEQUAL,
    VECTOR_BYTES,
    block_sums,
    use_wide_vectors,
)
from .threads import spread, summed

MODE, JACCARD = PRODUCTS, False  # fixed for each compiled copy of a kernel
_MODES = {"manhattan": ABSOLUTES, "chebyshev": LARGEST, "hamming": UNEQUAL, "jaccard": PRODUCTS}
_CACHE_BYTES = 768 << 10


class _Job(NamedTuple):
    points: ndarray
    ids: ndarray
    centre: ndarray
    sites: ndarray
    columns: ndarray
    panels: ndarray  # (⌈m / W⌉, d, W): the centred candidates, W side by side
    norms: ndarray  # (⌈m / W⌉, W): their squared lengths
    root: bool


class _Tiler:
    def __init__(self, source: Points, rows: Rows, candidates: Tensor | None) -> None:
        mode = PRODUCTS if source.by_products else _MODES.get(source.metric, SQUARES)
        self.kernel = compiled(fill_tile, MODE=mode, JACCARD=source.metric == "jaccard")
        self.dtype = np.dtype("float64" if source.dtype == torch.float64 else "float32")
        self.width = source.width(candidates)
        self.cost = source.entry_cost * max(self.width, 32)

        sites, columns = source.sites.points.numpy(), ids_of(candidates)
        centre = source.sites.centre.numpy().astype(self.dtype) * source.by_products
        derived = source.sites.derived if candidates is None else {}
        if (key := (source.by_products, self.dtype)) not in derived:
            derived[key] = self._pack(sites, columns, centre)
        panels, norms = derived[key]
        points, root = source.points.numpy(), source.metric == "euclidean"
        self.job = _Job(points, ids_of(rows.ids), centre, sites, columns, panels, norms, root)

        room = min(_CACHE_BYTES, source.tile_bytes) // self.dtype.itemsize
        self.tile_rows = max(1, min(240, room // source.dimensions) // BLOCK_ROWS) * BLOCK_ROWS
        self.tile_width = max(1, room // (self.tile_rows * panels.shape[2])) * panels.shape[2]

    def _pack(self, sites: ndarray, columns: ndarray, centre: ndarray) -> tuple[ndarray, ndarray]:
        lanes = 2 * VECTOR_BYTES // self.dtype.itemsize
        shape = -(-self.width // lanes), sites.shape[1], lanes
        # Aligned to cache lines: a vector that straddles two costs two loads.
        memory = np.empty(shape[0] * shape[1] * lanes + VECTOR_BYTES, self.dtype)
        skip = -memory.ctypes.data % VECTOR_BYTES // self.dtype.itemsize
        panels = memory[skip : skip - VECTOR_BYTES].reshape(shape)
        norms, kernel = np.empty((shape[0], lanes), self.dtype), compiled(pack_panels)
        inputs = sites, columns, self.width, centre, panels, norms
        spread(lambda _, *part: kernel(*inputs, *part), shape[0], 2.0 * shape[1] * lanes)
        return panels, norms

    def fill(self, row: int, column: int, out: ndarray) -> None:
        self.kernel(tuple(self.job), row, column, self.tile_rows, out)

    def tiles(self, start: int, stop: int) -> Iterator[tuple[slice, slice, dense.Matrix]]:
        height = self.tile_rows * max(1, self.tile_width // self.width)
        memory = np.empty(min(height, stop - start) * min(self.tile_width, self.width), self.dtype)
        for row in range(start, stop, height):
            for column in range(0, self.width, self.tile_width):
                high, wide = min(height, stop - row), min(self.tile_width, self.width - column)
                self.fill(row, column, memory[: high * wide].reshape(high, wide))
                yield slice(row, row + high), slice(column, column + wide), (memory, wide, 1, 1.0)


def _part(terms: Terms, rows: slice) -> Terms:
    return NO_IDS, terms[1][rows], terms[2][rows], terms[3][rows]


def gains(source: Points, formula: Formula, rows: Rows, candidates: Tensor | None) -> ndarray:
    tiler, terms = _Tiler(source, rows, candidates), terms_of(rows)
    kernel = compiled(dense.sum_by_rows, formula=formula, GATHER=False)

    def task(start: int, stop: int, out: ndarray) -> None:
        for these, columns, tile in tiler.tiles(start, stop):
            kernel(tile, _part(terms, these), NO_IDS, 0, these.stop - these.start, out[columns])

    return summed(task, rows.size, tiler.cost, tiler.width, _unit(tiler, rows))


def fold(
    source: Points,
    formula: Formula,
    largest: bool,
    rows: Rows,
    candidates: Tensor | None,
    scale: Tensor | None,
    out: ndarray,
) -> None:
    tiler, terms = _Tiler(source, rows, candidates), terms_of(rows)
    kernel = compiled(dense.fold_rows, formula=formula, LARGEST=largest, GATHER=False)
    factors = scale_of(scale, tiler.width)

    def task(_: int, start: int, stop: int) -> None:
        for these, columns, tile in tiler.tiles(start, stop):
            size = these.stop - these.start
            kernel(tile, _part(terms, these), NO_IDS, factors[columns], 0, size, out[these])

    spread(task, rows.size, tiler.cost, unit=_unit(tiler, rows))


def entries(source: Points, rows: Rows, candidates: Tensor | None, out: ndarray) -> None:
    tiler = _Tiler(source, rows, candidates)
    square = rows.ids is None and candidates is None and rows.size == tiler.width
    if not square or source.points is not source.sites.points:
        unit = _unit(tiler, rows)
        spread(lambda _, i, j: tiler.fill(i, 0, out[i:j]), rows.size, tiler.cost, unit=unit)
        return

    # Symmetric: compute the upper half and mirror it. A band from the top and one from the bottom
    # make one task, so that tasks are equal.
    height, mirror = 192, compiled(mirror_band)  # whole blocks of rows, and whole panels
    bands = -(-rows.size // height)

    def task(_: int, start: int, stop: int) -> None:
        for band in {*range(start, stop), *range(bands - stop, bands - start)}:
            first = band * height
            tiler.fill(first, first, out[first : first + height, first:])
            mirror(out, first, min(first + height, rows.size))

    spread(task, (bands + 1) // 2, tiler.cost * height)


def _unit(tiler: _Tiler, rows: Rows) -> int:
    """Whole tiles reuse each panel most, but a few rows should still reach every thread."""
    return tiler.tile_rows if rows.size > 8 * tiler.tile_rows else BLOCK_ROWS


@helper
def _centre_row(point: ndarray, centre: ndarray, out: ndarray) -> float:
    """Write point − centre, and return its squared length, the same for a row and a candidate."""
    for axis in range(len(centre)):
        out[axis] = point[axis] - centre[axis]
    return _squared_length(out, len(centre))


def _sum_of_squares(vector: ndarray, size: int) -> float:
    use_wide_vectors()
    total = vector.dtype.type(0)
    for axis in range(size):
        total += vector[axis] * vector[axis]
    return total


_squared_length = compiled(_sum_of_squares)


def pack_panels(
    sites: ndarray,
    columns: ndarray,
    width: int,
    centre: ndarray,
    panels: ndarray,
    norms: ndarray,
    start: int,
    stop: int,
) -> None:
    _, dimensions, lanes = panels.shape
    centred = np.empty((lanes, dimensions), panels.dtype)
    for panel in range(start, stop):
        for lane in range(lanes):  # spare lanes repeat the last candidate
            site = sites[id_at(columns, min(panel * lanes + lane, width - 1))]
            norms[panel, lane] = _centre_row(site, centre, centred[lane])
        for axis in range(dimensions):
            for lane in range(lanes):
                panels[panel, axis, lane] = centred[lane, axis]


def fill_tile(job: tuple, first_row: int, first_column: int, height: int, out: ndarray) -> None:
    """Fill `out` with the entries from (first_row, first_column) on; a panel starts there."""
    use_wide_vectors()
    points, ids, centre, sites, columns, panels, norms, root = job
    _, dimensions, lanes = panels.shape
    number = panels.dtype.type
    if out.shape[1] <= lanes:  # one panel: nothing to reuse, so stay in the nearest cache
        height = BLOCK_ROWS
    centred = np.zeros((height, dimensions + 16), panels.dtype)  # padded against cache aliasing
    lengths, sums = np.zeros(height, panels.dtype), np.empty((BLOCK_ROWS, lanes), panels.dtype)
    soon = np.zeros(dimensions, np.int64)
    for top in range(0, out.shape[0], height):
        size = min(height, out.shape[0] - top)
        for i in range(size):
            lengths[i] = _centre_row(points[id_at(ids, first_row + top + i)], centre, centred[i])
        for left in range(0, out.shape[1], lanes):
            panel, wide = (first_column + left) // lanes, min(lanes, out.shape[1] - left)
            for block in range(0, size, BLOCK_ROWS):
                if left + lanes >= out.shape[1]:  # the last panel: rows come next
                    coming = top + height + block
                    _row_addresses(points, ids, first_row + coming, out.shape[0] - coming, soon)
                elif block < 2 * BLOCK_ROWS:  # a panel has two cache lines for each coordinate
                    address = (
                        np.int64(panels[panel + 1].ctypes.data)
                        + block // BLOCK_ROWS * 64 * dimensions
                    )
                    for axis in range(dimensions):
                        soon[axis] = address + 64 * axis
                block_sums(MODE, centred, block, panels[panel], sums, soon)
                for r in range(min(BLOCK_ROWS, size - block)):
                    i = block + r
                    if JACCARD:
                        for c in range(lanes):
                            either = lengths[i] + norms[panel, c] - sums[r, c]
                            sums[r, c] = (either - sums[r, c]) / max(either, number(1))
                    elif MODE == UNEQUAL:
                        for c in range(lanes):
                            sums[r, c] /= number(dimensions)
                    elif MODE == PRODUCTS and _to_squares(sums, r, lengths[i], norms, panel):
                        point = points[id_at(ids, first_row + top + i)]
                        for c in range(wide):
                            if sums[r, c] < 0:
                                site = sites[id_at(columns, first_column + left + c)]
                                sums[r, c] = _squared_distance(point, site)
                    if root:
                        for c in range(lanes):
                            sums[r, c] = np.sqrt(sums[r, c])
                    for c in range(wide):
                        out[np.uintp(top + i), np.uintp(left + c)] = number(0) - sums[r, c]


@helper
def _row_addresses(points: ndarray, ids: ndarray, first: int, left: int, out: ndarray) -> None:
    """List the cache lines of the next block of rows, as far as `out` has room."""
    lines = min(len(out) // BLOCK_ROWS, points.strides[0] // 64 + 1)
    for r in range(min(BLOCK_ROWS, left)):
        address = np.int64(points.ctypes.data) + id_at(ids, first + r) * points.strides[0]
        for line in range(lines):
            out[np.uintp(r * lines + line)] = address + 64 * line


@helper
def _to_squares(sums: ndarray, r: int, length: float, norms: ndarray, panel: int) -> bool:
    """Turn a row of inner products into squared distances, or −1 where digits were lost."""
    number, doubtful = sums.dtype.type, False
    for c in range(2 * VECTOR_BYTES // sums.itemsize):
        both = length + norms[panel, c]
        square = both - (sums[r, c] + sums[r, c])
        lost = square < number(CANCELLATION) * both
        sums[r, c] = number(-1) if lost else square
        doubtful |= lost
    return doubtful


def _sum_of_steps(x: ndarray, y: ndarray) -> float:
    use_wide_vectors()
    total = 0.0
    for axis in range(len(x)):
        total += (np.float64(x[axis]) - np.float64(y[axis])) ** 2
    return total


_squared_distance = compiled(_sum_of_steps)


def mirror_band(matrix: ndarray, start: int, stop: int) -> None:
    for left in range(stop, len(matrix), 16):
        for j in range(left, min(left + 16, len(matrix))):
            for i in range(start, stop):
                matrix[np.uintp(j), np.uintp(i)] = matrix[np.uintp(i), np.uintp(j)]
