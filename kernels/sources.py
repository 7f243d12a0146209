"""The `Source` interface, which provides the N×n entries, and the `Rows` that a kernel reads."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from . import links
from .formulas import Formula
from .metrics import Metric
from .rounding import ROUNDING, ErrorBound

# The default memory for one tile. Larger tiles need fewer calls but more memory. Guessed.
TILE_BYTES = 32 << 20
# Points with up to so many coordinates are compared in float64, which then takes no longer than
# reading a stored entry. Kernels are written for this many coordinates, so it is not tunable.
FEW_DIMENSIONS = 4
# With more coordinates than this, squared distances come from inner products. That halves the
# arithmetic, but needs packed copies of the points and rounds worse. Guessed.
PRODUCT_DIMENSIONS = 16


def accumulator_dtype(device: torch.device) -> torch.dtype:
    """Return the dtype of states and sums, which is float64 on every device that has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def has_fast_float64(device: torch.device) -> bool:
    """Return whether a GPU has a data-centre chip, on which float64 runs at half float32's rate.

    Among NVIDIA's, those have the capabilities 6.0 to 10.0 that end in 0. The others run at 1/32
    of it or less.
    """
    major, minor = torch.cuda.get_device_capability(device) if device.type == "cuda" else (0, 0)
    return 6 <= major <= 10 and not minor


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy a host tensor to `device` without waiting. On CUDA that needs pinned memory."""
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def take(values: Tensor, index: Tensor | None) -> Tensor:
    """Return `values[index]`, or `values` itself if `index` is None."""
    return values if index is None else values.index_select(0, index)


class Rows(NamedTuple):
    """The rows that a kernel reads. Every tensor is (size,), in the order of `ids`."""

    size: int
    ids: Tensor | None = None  # None: rows 0 to size − 1
    weight: Tensor | None = None  # None: 1
    a: Tensor | None = None  # the formula's two coefficients; None: 0
    b: Tensor | None = None

    def pieces(self, step: int, device: torch.device) -> Iterator[tuple[slice, Tensor, Rows]]:
        """Yield slices of at most `step` rows, each with its ids and its `Rows` without ids."""
        for start in range(0, self.size, step):
            stop = min(start + step, self.size)
            ids, *data = (None if t is None else t[start:stop] for t in self[1:])
            if ids is None:
                ids = torch.arange(start, stop, device=device)
            yield slice(start, stop), ids, Rows(stop - start, None, *data)


class Source(ABC):
    """An N×n matrix of entries, which may be stored, computed from points, or streamed.

    Algorithms read entries through a `Backend`. They ask the attributes and methods below about a
    source, and do not test its class.
    """

    shape: tuple[int, int]
    device: torch.device
    dtype: torch.dtype  # holds an entry without loss
    tile_bytes: int = TILE_BYTES
    # The rough nanoseconds for one core to get one entry, to size tasks and choose an algorithm.
    entry_time: float = 0.25
    packed_bytes: int = 0  # the size of the kernels' own copy of the candidates
    is_float32 = False  # entries are computed in float32, and differ from those of `as_float64`
    root_error = 0.0  # rounding the coordinates themselves adds this times √|entry| to `error`
    is_streamed = False  # the data may be larger than memory
    has_geometry = False  # entries fall with a distance between points: see `geometry`
    link: Formula | None = None  # the function that turns negated distances into entries
    link_param = 0.0
    may_be_infinite = False  # it is not known in advance that every entry is finite
    is_sparse = False  # only some entries are stored, and the others equal `absent`
    absent = 0.0
    is_grouped = False  # it is a `GroupedSource`: a row has entries only within its own group
    row_major = True  # False if the entries of a row are scattered in memory
    has_strided_columns = False  # a column-major copy would make single columns faster to read
    has_random_access = False  # the kernels read any entry directly, without a tile or a search
    has_float32_kernel = False  # `Backend.float32_gains` accepts it

    @property
    def stored(self) -> StoredMatrix | None:
        """The matrix in memory that holds the entries, or None if they are computed or streamed."""
        return None

    @property
    def coordinates(self) -> Coordinates | None:
        """The dense points that the kernels compute the entries from, or None."""
        return None

    @property
    def row_length(self) -> float:
        """The mean number of entries in a row, without absent ones."""
        return self.shape[1]

    def take_rows(self, ids: Tensor) -> Source:
        """Return a copy in memory of the rows `ids`. Sparse and streamed sources provide it."""
        raise TypeError(f"{type(self).__name__} rows are read in place.")

    def rows_with_absent_entries(self) -> Tensor | None:
        """Return an (N,) mask, or None if the source is not sparse."""
        return None

    def loaded(self) -> Source:
        """Return the same entries from a converted copy of the data, if that is faster and fits."""
        return self

    def with_candidates(self, candidates: Tensor) -> Source | None:
        """Return a source of only these columns if it is faster to search, and otherwise None."""
        return None

    def among(self, ids: Tensor) -> Source | None:
        """Return a copy of the rows and columns `ids`, or None unless that beats building it anew.

        The rows must be the same points as the candidates.
        """
        return None

    @property
    def is_approximate(self) -> bool:
        """Whether its searches compare estimates from integer codes."""
        return False

    def without_rescoring(self) -> Source:
        """Return a source for which `Backend.nearest` reports such estimates as they are."""
        return self

    def for_exact_search(self) -> Source:
        """Undo `Backend.for_approximate_search`."""
        return self

    def as_float32(self) -> Source:
        """Return the same entries computed in float32, or this source if that would be unsafe."""
        return self

    @property
    def highest_entry(self) -> float:
        """An upper bound on every entry."""
        if self.link in (links.cosine, links.gaussian, links.within):
            return 1.0
        return 0.0 if self.has_geometry else math.inf

    def saturation(self, rows: int, cap: Tensor | None) -> Tensor:
        """Return, for each of `rows` rows, the float64 state at which it can gain no more."""
        top = torch.full(
            (rows,), self.highest_entry, dtype=accumulator_dtype(self.device), device=self.device
        )
        if cap is None and not self.highest_entry:  # A distance of 0 has no rounding error.
            return top
        return self.error_bound().reached(top if cap is None else top.minimum(cap))

    def width(self, candidates: Tensor | None) -> int:
        """Return the number of `candidates`, where None means all."""
        return self.shape[1] if candidates is None else candidates.shape[0]

    def tile_rows(self, width: int) -> int:
        """Return how many rows of `width` entries fit in a tile, with float64 temporaries."""
        return max(1, self.tile_bytes // (32 * max(1, width)))

    def as_float64(self) -> Source:
        """Return the same entries, computed in float64 if they are computed at all."""
        return self

    def error(self, entries: Tensor) -> Tensor:
        """Return how far these float32 `entries` can be from those of `as_float64`."""
        return self.error_bound().at(entries)

    def error_bound(self) -> ErrorBound:
        """Return a bound on that error which holds for every entry, on every backend."""
        return ErrorBound(ROUNDING)

    def typical_error(self, entries: Tensor) -> Tensor:
        """Return an estimate of that error, of about one rounding. It is not a bound."""
        size, unit_roundoff = entries.abs(), 2.0**-24
        if self.link is links.gaussian:
            return (size + size.sqrt()) * unit_roundoff
        arithmetic = (size + 0.5 * (self.link is links.cosine)) * unit_roundoff
        return arithmetic + size.sqrt() * self.root_error / 256

    def max_assign_rows(self, picks: int) -> int:
        """Return how many rows `Backend.assign` may take at once."""
        return 1 << 20

    def unrounded(self) -> tuple[Tensor, Tensor, Metric] | None:
        """Return the points, the candidates and the metric that give the entries of `as_float64`.

        The two tensors are contiguous and have one dtype. Return None if there are no such tensors.
        """
        return None

    def geometry(self, ids: Tensor | None) -> Geometry:
        """Return the distances behind the rows `ids`, whose points it loads into memory."""
        raise TypeError(f"{type(self).__name__} entries do not come from points.")


class StoredMatrix(Source):
    """A source whose entries are held in memory."""

    values: Tensor  # what is stored, in any shape

    @property
    def stored(self) -> StoredMatrix:
        return self

    @abstractmethod
    def diagonal(self) -> Tensor:
        """Return the stored values on the diagonal of a square matrix."""

    @abstractmethod
    def with_columns(self, order: Tensor) -> Source | None:
        """Return a copy whose column e is column `order[e]`, or None if it cannot make one."""

    @abstractmethod
    def with_big_m(self, distance: float) -> Source:
        """Return a copy of negated distances with `distance` for each infinite or absent one."""


class Coordinates(NamedTuple):
    """The points of a source's rows, (N, d), and of its candidates, (n, d)."""

    rows: Any  # a tensor, or a `RowSubset` if there are many dimensions
    candidates: Any

    @property
    def dimensions(self) -> int:
        return self.rows.shape[1]


class Geometry(NamedTuple):
    """The negated distances behind a source, and the link that turns them into its entries."""

    rows: Source  # from rows to candidates
    sites: Source  # between candidates; the same object if the rows are the candidates
    link: Formula | None = None
    link_param: float = 0.0


class Tiled(Source):
    """A source whose entries are read or computed outside the kernels, some rows at a time."""

    max_tile_columns: int | None = None  # the most candidates that `tile` may be asked for

    def in_place(self, ids: Tensor | None, candidates: Tensor | None) -> Source | None:
        """Return the rows `ids` as `QuantizedPoints`, with the link, or None if they need tiles.

        It has all candidates as its columns, but only `candidates` may be read.
        """
        return None

    @abstractmethod
    def tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, Tensor | None]:
        """Return a source of just the rows `ids`, and the columns of `candidates` in it.

        The columns are None if the tile holds exactly the candidates that were asked for.
        """

    def take_rows(self, ids: Tensor) -> Source:
        return self.tile(ids, None)[0]

    def max_assign_rows(self, picks: int) -> int:
        return self.tile_rows(picks)

    def exact_tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, Tensor | None]:
        """Return a tile as `tile` does, whose `as_float64` entries equal this source's."""
        exact = cast(Tiled, self.as_float64()) if self.root_error else self
        return exact.tile(ids, candidates)
