"""Parts that consist of a source of entries and a gain rule, as most built-in objectives do.

They are called *fused* because one kernel reads or computes each entry, applies the rule's formula
and adds the result to a sum. So neither the N×n entries nor their gains need to be in memory.

The source says where the entries come from, and the `GainRule` what they mean. The part joins the
two, and decides what to store. Its terms hold one number of state for each row, and call kernels.

    Part                File            Terms               File
    FusedPart           fused.py        RuleTerms           fused_terms.py
      ScorePart         fused.py          ScoreTerms        fused_terms.py
      FacilityPart      facility.py       BestTerms         best_terms.py
        DistancePart    distances.py        DistanceTerms   distance_terms.py
      CoveringPart      covering.py         CoverageTerms   best_terms.py

`fused_batch.py` hands the state of such terms to the compiled greedy steps.
"""

from __future__ import annotations

import copy
import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._entries.balls import PAIR_BYTES
from .._entries.computed import reordered
from .._entries.grouped import GroupedSource, as_grouped
from .._entries.precision import resolution_of, suits_float32
from .._entries.unreachable import BigM
from .._input.domain import LARGEST, SAFE_WEIGHT
from .._input.memory import MemoryBudget
from ..kernels.choice import choose
from ..kernels.matrices import Dense
from ..kernels.sources import Rows, Source
from .fused_terms import RuleTerms, ScoreTerms, has_expensive_entries
from .parts import Part, RowFunctions
from .rules import GainRule
from .terms import ChunkedTerms, Terms
from .traits import Traits
from .tuning import STORAGE

SameClass = TypeVar("SameClass", bound="FusedPart")
ROW_BYTES = 64  # a row's state, and the temporaries of one update
LISTED_PAIR_BYTES = 24  # a pair in a sparse matrix, and again in its transpose
_CANDIDATE_BYTES = 64  # a candidate's gains, bounds and masks, without the workers' partial sums
# With nonzero weights in this range, weighted entries neither overflow nor vanish in float32.
_LEAST_FLOAT32_WEIGHT, _LARGEST_FLOAT32_WEIGHT = 1e-7, 1e12


class FusedPart(Part):
    """A source and a gain rule. It decides which entries to store, within its memory budget.

    Attributes:
        origin: the entries as the user described them.
        source: the entries that kernels read: `origin`, or a stored copy once a run has made one.
        stored_bytes: the size of that copy.
        memory_advice: what a `MemoryError` suggests to the user.
    """

    memory_advice = "pass fewer candidates"
    stored_bytes = 0
    # These two take a pass, so they are None until they are first needed.
    largest_entry: float | None = None  # in absolute value
    suits_float32: bool | None = None

    def __init__(
        self,
        kind: str,
        source: Source,
        rule: GainRule,
        weights: np.ndarray | None,
        budget: MemoryBudget,
    ) -> None:
        super().__init__(kind, source.shape, weights, budget)
        self.rule, self.kernels = rule, choose(self.device, rule.gain)
        with np.errstate(over="ignore"):
            self.total_weight = float(source.shape[0] if weights is None else weights.sum())
        name = self.kernels.name
        self.traits = Traits(
            rows=self.shape[0], pass_time=0, is_on_host=name == "numba", is_on_gpu=name == "triton"
        )
        self.set_source(source)

    def set_source(self, source: Source) -> None:
        """Take the entries from `source`, and update the traits that depend on it."""
        self.origin = self.source = source
        self.shape, self.suits_float32 = source.shape, None
        budget, row_bytes = self.budget, STORAGE.method_row_bytes
        self.traits = self.traits._replace(
            pass_time=self.shape[0] * (2 + self.shape[1] * source.entry_time),
            stored=source.stored is not None,
            # Updates read whole rows, and those are scattered in a column-major matrix.
            allows_incremental=self.rule.state_is_max and source.row_major,
            max_rows=math.inf if budget.limit is None else budget.available() / row_bytes,
            is_float32=source.is_float32,
        )

    @property
    def grouped(self) -> GroupedSource | None:
        """`origin` if the objective has groups, and otherwise None."""
        return as_grouped(self.origin)

    @property
    def has_groups(self) -> bool:
        return self.origin.is_grouped

    def with_source(self: SameClass, source: Source) -> SameClass:
        """Return a copy of this part that has other entries."""
        other = copy.copy(self)
        vars(other).pop("last_assigned", None)  # the cache of a `FacilityPart`
        other.set_source(source)
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Leave the stored copy and the caches out of a pickle, since they can be recomputed."""
        return {**vars(self), "source": self.origin, "stored_bytes": 0, "last_assigned": None}

    # Opening terms: `open` decides on storage, `terms` is its default, and `terms_on` builds them.

    def open(
        self,
        ids: Tensor | None = None,
        inverse_probability: Tensor | None = None,
        reuse: bool = False,
    ) -> Terms:
        """Return terms that fit the budget: in chunks, on a stored copy, or on the source."""
        if reuse and ids is None and self.has_groups:
            self.store_sparse()
        rows, source, budget = self.rows(ids, inverse_probability), self.source, self.budget
        fixed_bytes, width = self.needed_bytes(0), self.shape[1]
        budget.require(fixed_bytes + ROW_BYTES, f"Scoring {width} candidates", self.memory_advice)
        if not self.has_room(rows.size, 0):
            affordable = max(1, (budget.available() - fixed_bytes) // ROW_BYTES)
            chunk_rows = min(affordable, STORAGE.max_streamed_rows)
            return ChunkedTerms(self.terms, rows, width, self.device, chunk_rows)
        if source.is_streamed and rows.size > STORAGE.max_streamed_rows:
            return ChunkedTerms(self.terms, rows, width, self.device, STORAGE.max_streamed_rows)
        size = rows.size * width * self.entry_bytes
        size += 0 if ids is None else size // 3  # leave room for the method's other samples
        if reuse and has_expensive_entries(source) and self.has_room(rows.size, size):
            stored = Dense(self.compute_matrix(rows))
            if ids is None:  # the traits stay, so that a later run's algorithm does not change
                self.source, self.stored_bytes = stored, size
            return self.terms_on(rows, stored, None)
        # A copy of sparse rows can be indexed by column, which lazy greedy needs. On a GPU, the
        # host would have to wait for the size of that copy.
        if reuse and ids is not None and source.is_sparse and ids.device.type == "cpu":
            return self.terms_on(rows, source.take_rows(ids), None)
        return self.terms(rows)

    def terms(self, rows: Rows) -> RuleTerms:
        source = self.source
        fits_a_tile = rows.size <= source.tile_rows(self.shape[1])
        if source.is_streamed and fits_a_tile and rows.ids is not None:
            return self.terms_on(rows, source.take_rows(rows.ids), None)  # fetch them only once
        return self.terms_on(rows, source, rows.ids)

    def terms_on(self, rows: Rows, source: Source, places: Tensor | None) -> RuleTerms:
        """Return terms of this part's class. See `RuleTerms` for the arguments."""
        return RuleTerms(self, rows, source, places)

    def store_sparse(self) -> bool:
        if (grouped := self.grouped) is None:
            return False
        pairs = int(grouped.pair_counts.sum())
        is_small = pairs <= STORAGE.max_grouped_pairs
        if self.source is grouped and is_small and self.has_room(self.shape[0], PAIR_BYTES * pairs):
            self.source, self.stored_bytes = grouped.as_sparse(), LISTED_PAIR_BYTES * pairs
        return self.source.is_sparse

    def load(self) -> None:
        if self.source is self.origin:  # the traits stay, as for a stored copy
            self.source = self.origin.loaded()

    # Memory.

    @property
    def entry_bytes(self) -> int:
        """The size of an entry of `compute_matrix`."""
        return self.source.dtype.itemsize

    def compute_matrix(self, rows: Rows) -> Tensor:
        """Return all the entries of `rows`, to be stored."""
        return self.kernels.entries(self.source, rows)

    def has_room(self, rows: int, size: int) -> bool:
        """Return whether the budget allows the state of so many rows, and `size` more bytes."""
        return self.budget.fits(self.needed_bytes(rows) + size)

    def needed_bytes(self, rows: int) -> int:
        """Return the working memory of terms with so many rows."""
        source, candidates = self.source, self.shape[1]
        size = ROW_BYTES * rows + candidates * (_CANDIDATE_BYTES + 8 * torch.get_num_threads())
        if source.stored:  # without a limit, the free memory already excludes what is stored
            return size + (0 if self.budget.limit is None else self.stored_bytes)
        # Without a limit, half of the free memory is held back for such things as tiles.
        tiles = 0 if self.budget.limit is None else 2 * source.tile_bytes
        return size + source.packed_bytes + tiles

    # Precision.

    def allows_float32_gains(self, source: Source) -> bool:
        """Return whether `Backend.float32_gains` may read this part's entries from `source`."""
        if not (self.kernels.has_float32_gains and self.rule.state_is_max):
            return False
        has_kernel = source.has_float32_kernel
        if has_kernel and self.suits_float32 is None:
            self.suits_float32 = suits_float32(self.origin) and (
                self.weights is None
                or self.kernels.all_within(
                    self.weights, 0, _LARGEST_FLOAT32_WEIGHT, _LEAST_FLOAT32_WEIGHT
                )
            )
        return has_kernel and bool(self.suits_float32)

    def resolution(self) -> float:
        weights = self.weights
        if not self.shape[0]:
            return math.inf
        least = 1.0 if weights is None else weights.masked_fill(weights == 0, math.inf).min()
        return float(least) * resolution_of(self.source)

    def require_finite_sums(self, factor: float) -> None:
        weight = factor * self.total_weight
        if weight <= SAFE_WEIGHT:
            return
        if self.largest_entry is None:
            is_unit = self.origin.highest_entry == 1
            self.largest_entry = 1.0 if is_unit else BigM.of(self.origin, None).max_distance
        if not weight * max(1.0, self.largest_entry) <= LARGEST * SAFE_WEIGHT:
            raise ValueError(
                f"The sums of {self.kind} can overflow float64: its weights, times its factor in "
                f"a mixture, add up to {weight:g}, and its entries reach {self.largest_entry:g}. "
                "Rescale them."
            )

    def reordered(self, order: np.ndarray) -> FusedPart:
        other = self.with_source(reordered(self.origin, order))
        other.traits = self.traits._replace(is_float32=False)
        return other

    # The `RowFunctions`, which the public objective exposes. The algorithms do not call them.

    @property
    def row_functions(self) -> RowFunctions:
        return self

    def start(self, rows: Tensor) -> Tensor:
        return self.terms(Rows(len(rows), rows)).first_state()

    def gains(self, state: Tensor, rows: Tensor, candidates: Tensor) -> Tensor:
        x = self.kernels.entries(self.source, Rows(len(rows), rows), candidates).to(state.dtype)
        a, b = (
            x.new_zeros(()) if t is None else t[:, None]
            for t in self.rule.coefficients(state, rows)
        )
        return self.rule.gain(x, a, b)

    def add(self, state: Tensor, rows: Tensor, candidate: int) -> Tensor:
        terms = self.terms(Rows(len(rows), rows))
        terms.state = state.clone()
        terms.add(rows.new_tensor([candidate]))
        return terms.state


class ScorePart(FusedPart):
    """A modular function. Its source is a single row, which holds the candidates' scores."""

    is_sampled = False

    def set_source(self, source: Source) -> None:
        super().set_source(source)
        monotone = self.kernels.all_within(self.kernels.entries(source, Rows(1)), 0, math.inf)
        self.traits = self.traits._replace(rows=0, allows_incremental=True, monotone=monotone)

    def terms_on(self, rows: Rows, source: Source, places: Tensor | None) -> RuleTerms:
        return ScoreTerms(self, rows, source, places)

    def least_gains(self) -> Tensor:
        return self.open().gains(None)
