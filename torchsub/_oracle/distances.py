"""The part of facility location on distances, which minimizes a cost, as k-medoids does."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._entries import neighbors as lists
from .._entries.unreachable import BigM, Routes
from .._input import checks
from .._input.memory import MemoryBudget
from ..kernels import formulas
from ..kernels.sources import Rows, Source, accumulator_dtype
from .distance_terms import DistanceTerms, NeighborTerms
from .facility import FacilityPart
from .fused import FusedPart
from .fused_terms import RuleTerms
from .rules import Best
from .terms import Terms
from .tuning import PASSES


class DistancePart(FacilityPart):
    """A part with entries −d, and fⁱ(S) = maxₑ d(i, e) − min_{e∈S} d(i, e).

    The weighted sum of the maxima is the offset, and that of the minima is the cost.

    Attributes:
        routes: the distances as given, and the big M that replaces the infinite or absent ones.
        neighbors: each row's nearest candidates, if the user asked for `neighbors=`.
        original: the part that this one is the `as_float64` copy of.
        radius: a row is not assigned to a pick that is farther than this.
        known_offset: the offset of all rows, once it has been computed.
    """

    neighbors: lists.Neighbors | None = None
    original: DistancePart | None = None
    radius = math.inf
    known_offset: Tensor | float | None = None

    def __init__(
        self, kind: str, raw: Source, weights: np.ndarray | None, budget: MemoryBudget
    ) -> None:
        super().__init__(kind, raw, Best(), weights, budget)
        self.traits = self.traits._replace(has_cost=True, defers_offset=True)
        self.routes = Routes(raw, self.weights)

    # For building the objective.

    def replace_unreachable(self, has_infinity: bool) -> None:
        """Replace infinite and absent distances by a big M. The entries must have been checked."""
        if has_infinity:
            self.routes.find_big_m()
        self.set_source(self.routes.source(self.budget))

    def with_big_m(self, big_m: BigM | None, refusal: str | None = None) -> DistancePart:
        """Return a copy that uses `big_m`, or that raises `refusal` if it ever needs one."""
        routes = Routes(self.routes.raw, self.weights)
        routes.big_m, routes.refusal = big_m, refusal
        other = self.with_source(routes.source(self.budget))
        other.routes, other.traits, other.known_offset = routes, self.traits, None
        return other

    def find_neighbors(self, count: int) -> None:
        """List each row's `count` nearest candidates, and compute gains from those from now on."""
        needed = self.needed_bytes(0) + lists.bytes_for(self.source, count)
        self.budget.require(needed, f"neighbors={count}", "ask for fewer neighbors")
        self.neighbors = lists.nearest(self.source, count, self.weights)
        self.traits = self.traits._replace(
            pass_time=self.shape[0] * (2 + 2 * count), stored=True, uses_neighbors=True
        )

    # The methods of `Part` and `FusedPart`.

    def open(
        self,
        ids: Tensor | None = None,
        inverse_probability: Tensor | None = None,
        reuse: bool = False,
    ) -> Terms:
        return super().open(ids, inverse_probability, reuse and self.neighbors is None)

    def terms(self, rows: Rows) -> RuleTerms:
        if self.neighbors is None:
            return super().terms(rows)
        return NeighborTerms(self, rows, self.neighbors)

    def terms_on(self, rows: Rows, source: Source, places: Tensor | None) -> RuleTerms:
        return DistanceTerms(self, rows, source, places)

    def as_float64(self) -> DistancePart:
        if not self.origin.is_float32 and self.neighbors is None:
            return self
        other = self.with_source(self.origin.as_float64())
        other.neighbors, other.original = None, self
        other.traits = other.traits._replace(uses_neighbors=False)
        return other

    def reordered(self, order: np.ndarray) -> FusedPart:
        other = FusedPart.reordered(self.as_float64() if self.neighbors else self, order)
        vars(other).update(original=None, known_offset=None)
        return other

    def offset(
        self, ids: Tensor | None = None, inverse_probability: Tensor | None = None
    ) -> Tensor | float:
        if self.original is not None:  # its float32 entries show which few are needed in float64
            return self.original.offset(ids, inverse_probability)
        if self.grouped is not None and self.grouped.has_several_groups:
            # Every row's farthest candidate is in another group.
            rows = self.rows(ids, inverse_probability)
            return -self.grouped.outside * (rows.size if rows.weight is None else rows.weight.sum())
        if ids is None and self.known_offset is not None:
            return self.known_offset
        if ids is None:
            self._warn_if_pass_is_long()
        pieces = self.open(ids, inverse_probability).pieces()
        offset = sum(piece.total(piece.farthest_in_float64()) for piece in pieces)
        if ids is None:
            self.known_offset = offset
        return offset

    def _warn_if_pass_is_long(self) -> None:
        pairs = self.shape[0] * self.shape[1]
        if pairs * self.source.entry_time > PASSES.warning_pass_time * self.traits.speed:
            checks.warn(
                f"This reads all {pairs:.2g} pairs, which can take very "
                "long. The value, the first gain and stopping rules need each row's farthest "
                "candidate; cost, assignments, weights and estimated_gains do not."
            )

    # For reports and certificates.

    @property
    def unserved(self) -> float:
        unreachable = math.inf if self.routes.big_m is None else self.routes.big_m.distance
        return max(-unreachable, self.unserved_by_recipe)

    @property
    def unserved_by_recipe(self) -> float:
        return -math.nextafter(self.radius, math.inf)

    @property
    def max_finite_cost(self) -> float:
        """An upper bound on the cost of any set that serves every row."""
        return math.inf if self.routes.big_m is None else self.routes.big_m.max_cost

    def cost(self, picks: Tensor) -> Tensor:
        """Return Σᵢ weightᵢ · min_{e∈picks} d(i, e), which is ∞ if a weighted row is unserved."""
        total = torch.zeros((), dtype=accumulator_dtype(self.device), device=self.device)
        if self.reports_by_assignment(picks):
            for _, rows, (best, *_) in self.assigned(picks):
                weight = torch.ones_like(best) if rows.weight is None else rows.weight
                if self.unserved > -math.inf and weight @ (best <= self.unserved).to(weight):
                    return total + math.inf
                total -= best.sum() if rows.weight is None else best @ rows.weight
            return total + 0.0
        for terms in self.as_float64().open().pieces():
            total -= terms.value(picks)
            if self.unserved > -math.inf and terms.total((terms.state <= self.unserved).to(total)):
                return total + math.inf
        return total + 0.0  # this turns −0 into 0

    @property
    def has_named_metric(self) -> bool:
        """Whether the distances come from a built-in metric, so that none is negative."""
        return self.fingerprint is not None and not self.routes.raw.may_be_infinite

    def has_negative_distance(self) -> bool:
        """Return whether some distance is negative, as in a user's matrix or function it can be."""
        if self.has_named_metric:
            return False
        rows = Rows(self.shape[0])
        out = torch.zeros(rows.size, dtype=accumulator_dtype(self.device), device=self.device)
        self.kernels.fold(self.source, formulas.identity, rows, None, out, largest=True)
        return bool(out.any())
