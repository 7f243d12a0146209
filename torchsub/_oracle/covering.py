"""The part of maximum coverage."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._entries import balls
from ..kernels.sources import Rows, Source
from .best_terms import CoverageTerms
from .facility import FacilityPart
from .fused import LISTED_PAIR_BYTES, FusedPart
from .fused_terms import RuleTerms
from .terms import Terms
from .tuning import STORAGE


class CoveringPart(FusedPart):
    """A part whose entry is 1 if the candidate covers the row, and otherwise 0.

    If each candidate covers the points in a ball, and the balls are small, the pairs are listed
    once in a sparse matrix, which replaces the computed entries.

    Attributes:
        has_small_balls: whether that succeeded. It is None until `store_sparse` has tried.
        ball_distances: if the entries come from points, it returns the distances behind them, by
            which rows are assigned to picks. It builds them on its first call.
    """

    memory_advice = "number the candidates without gaps, or pass fewer"
    has_small_balls: bool | None = None
    ball_distances: Callable[[], FacilityPart] | None = None

    def set_source(self, source: Source) -> None:
        super().set_source(source)
        self.traits = self.traits._replace(integral=self.weights is None)

    def store_sparse(self) -> bool:
        if self.grouped is not None:
            return super().store_sparse()
        origin, size = self.origin, self.shape[0]
        if not origin.has_geometry or self.has_small_balls is False or not size:
            return False
        if self.source is origin:
            # Streamed points must be loaded for the search.
            loaded = origin.packed_bytes * size // self.shape[1] if origin.is_streamed else 0
            free_bytes = self.budget.available() - self.needed_bytes(size) - loaded
            max_pairs = free_bytes // balls.PAIR_BYTES
            is_small = max_pairs > 0 and balls.are_small(origin, self.kernels, max_pairs)
            pairs = balls.incidence(origin, self.kernels, max_pairs) if is_small else None
            if pairs is not None:
                self.source, self.stored_bytes = pairs, LISTED_PAIR_BYTES * len(pairs.values)
            self.has_small_balls = pairs is not None
        return bool(self.has_small_balls)

    def open(
        self,
        ids: Tensor | None = None,
        inverse_probability: Tensor | None = None,
        reuse: bool = False,
    ) -> Terms:
        if reuse and ids is None and self.traits.pass_time > STORAGE.min_listing_pass_time:
            self.store_sparse()
        return super().open(ids, inverse_probability, reuse)

    def reordered(self, order: np.ndarray) -> FusedPart:
        other = super().reordered(order)
        vars(other).pop("ball_distances", None)
        return other

    def terms_on(self, rows: Rows, source: Source, places: Tensor | None) -> RuleTerms:
        return CoverageTerms(self, rows, source, places)

    @property
    def entry_bytes(self) -> int:
        return 1

    def compute_matrix(self, rows: Rows) -> Tensor:
        out = torch.empty((rows.size, self.shape[1]), dtype=torch.uint8, device=self.device)
        for place, tile in self.kernels.tiles(self.source, rows):
            out[place] = tile
        return out
