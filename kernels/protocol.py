"""What an implementation of the kernels must provide, and what it may provide.

The modules `reference`, `cpu` and `cuda` each satisfy `Kernels`, which mypy checks in `loading.py`.
Only `Backend` calls them. Its methods of the same names document the results, and it never passes
a `Tiled` source, or empty rows or candidates, to `gains`, `fold` or `entries`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from numpy import ndarray
from torch import Tensor

from .batches import AssignedRows, Problems
from .blocks import Blocks, NearestPicks, Thresholds
from .formulas import Formula
from .greedy import CompiledGreedy, GreedyConfig
from .matrices import Columns, Sparse
from .points import Points
from .quantized import QuantizedPoints
from .sources import Rows, Source
from .traversals import Traversals


class Reductions(Protocol):
    """Passes over a source's entries. Every method's steps consist mostly of these."""

    def gains(
        self,
        source: Source,
        formula: Formula,
        rows: Rows,
        candidates: Tensor | None,
        mask: Tensor | None,
        /,
    ) -> Tensor: ...

    def fold(
        self,
        source: Source,
        formula: Formula,
        largest: bool,
        rows: Rows,
        candidates: Tensor | None,
        scale: Tensor | None,
        out: Tensor,
        /,
    ) -> None: ...

    def entries(self, source: Source, rows: Rows, candidates: Tensor | None, /) -> Tensor: ...

    def transpose(self, source: Sparse, /) -> tuple[Tensor, Tensor, Tensor]:
        """Return the `starts`, `columns` and `values` of the transposed matrix."""

    def compare_with_vector(
        self, points: Tensor, vector: Tensor | None, kind: str, /
    ) -> Tensor: ...


class VectorOperations(Protocol):
    """Passes over plain tensors, for the bookkeeping between reductions and for input checks."""

    def raise_state(self, state: Tensor, values: Tensor, /) -> tuple[Tensor, ...]:
        """Do `Backend.raise_state`, given the pick's entries."""

    def raise_by_column(
        self, state: Tensor, transposed: Sparse, column: int, /
    ) -> tuple[Tensor, ...]:
        """Do `Backend.raise_state` on only the stored entries of a sparse column."""

    def best(self, scores: Tensor, mask: Tensor, tolerance: float, /) -> Tensor: ...

    def top_unscored(
        self,
        scores: Tensor,
        mask: Tensor,
        scored: Tensor,
        incumbent: Tensor | None,
        tolerance: float,
        size: int,
        /,
    ) -> Tensor: ...

    def count_near(self, scores: Tensor, mask: Tensor, pick: Tensor, margin: float, /) -> int: ...

    def all_within(self, values: Tensor, low: float, high: float, least: float, /) -> bool: ...


class BatchSolver(Protocol):
    """Batches of small problems, for `select`, `assign` and `farthest_first`."""

    def select_batch(self, problems: Problems, /) -> Tensor: ...

    def assign_batch(self, problems: Problems, /) -> AssignedRows: ...

    def traverse_batch(self, batch: Traversals, /) -> Tensor: ...

    def batch_bytes(self, problems: Problems, /) -> tuple[int, int]: ...

    @property
    def has_matrix_free_log_det(self) -> bool: ...


class PointSearches(NamedTuple):
    """Fused forms of the searches in `blocks.py`. The last two may decline by returning None."""

    nearest: Callable[
        [Points | QuantizedPoints, Blocks, ndarray, int, int, ndarray | None],
        tuple[ndarray, ndarray],
    ]
    range_search: Callable[[Points | QuantizedPoints, Blocks, Thresholds, int], Columns | None]
    assign: Callable[[Points | QuantizedPoints, Rows, Tensor], NearestPicks | None]
    pair_entries: Callable[[Points | QuantizedPoints, Tensor, Tensor], Tensor | None]


class Capabilities(Protocol):
    """The optional operations. An implementation sets each one that it lacks to None."""

    @property
    def probe(self) -> Callable[[torch.device], None] | None:
        """A trial launch, made once for each device. It raises `LaunchError` if it fails."""

    @property
    def float32_gains(self) -> Callable[[Source, Rows], Tensor] | None:
        """A faster, approximate `gains`, for devices on which float64 is slow."""

    @property
    def block_entries(self) -> Callable[[Points, Tensor, Tensor], Tensor] | None:
        """The entries of many blocks in one call. Without it, each block calls `entries`."""

    @property
    def point_searches(self) -> PointSearches | None:
        """Without them, the searches of `blocks.py` compute the entries and then search them."""

    @property
    def compiled_greedy(self) -> Callable[[GreedyConfig, int], CompiledGreedy | None] | None:
        """A factory of compiled greedy loops. Without it, Python takes every step."""


class Kernels(Reductions, VectorOperations, BatchSolver, Capabilities, Protocol):
    """A complete implementation."""
