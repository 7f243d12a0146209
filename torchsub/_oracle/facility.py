"""The part of facility location, with the assignment of rows to picks."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .._entries.points import PointRecipe
from ..kernels.blocks import NearestPicks
from ..kernels.sources import Rows, Source, accumulator_dtype
from .best_terms import BestTerms
from .fused import ROW_BYTES, FusedPart
from .fused_terms import RuleTerms
from .tuning import STORAGE

AssignedChunk = tuple[slice, Rows, NearestPicks]  # its place, its rows' weights, their best picks


class FacilityPart(FusedPart):
    """A part in which each row counts its best entry among the picks.

    Attributes:
        last_assigned: the picks of the last call to `assigned`, and its result.
        recipe: how to compare new points with the candidates, if those are points.
    """

    last_assigned: tuple[Tensor, list[AssignedChunk]] | None = None
    recipe: PointRecipe | None = None

    def terms_on(self, rows: Rows, source: Source, places: Tensor | None) -> RuleTerms:
        return BestTerms(self, rows, source, places)

    def as_float64(self) -> FacilityPart:
        return self.with_source(self.origin.as_float64()) if self.origin.is_float32 else self

    @property
    def unserved(self) -> float:
        """The entry at or below which a candidate does not serve a row."""
        return 0.0

    @property
    def unserved_by_recipe(self) -> float:
        """The same for new points, whose entries come from `recipe`."""
        return self.unserved

    def assignments(self, picks: Tensor) -> Tensor:
        """Return each row's best pick, or −1 if none serves it. Ties go to the lowest index."""
        out = torch.full((self.shape[0],), -1, device=self.device)
        for place, _, assigned in self.assigned(picks) if len(picks) else ():
            out[place] = assigned.nearest.masked_fill(assigned.best <= self.unserved, -1)
        return out

    def nearest_picks(self, rows: Rows, picks: Tensor) -> NearestPicks:
        """Do `Backend.assign` for at most `origin.max_assign_rows` rows."""
        if (grouped := self.grouped) is not None:
            return grouped.assign(rows, picks)
        return self.kernels.assign(self.origin, rows, picks)

    def has_assigned(self, picks: Tensor) -> bool:
        return self.last_assigned is not None and torch.equal(self.last_assigned[0], picks)

    def assigned(self, picks: Tensor) -> Iterator[AssignedChunk]:
        """Yield the rows' best picks, a chunk at a time. The result is cached if memory allows."""
        rows, source, cached = self.rows(None, None), self.origin, self.last_assigned
        if cached is not None and self.has_assigned(picks):
            yield from cached[1]
            return
        affordable = (self.budget.available() - self.needed_bytes(0)) // ROW_BYTES
        step = min(max(STORAGE.min_assignment_rows, affordable), source.max_assign_rows(len(picks)))
        is_cached = rows.size <= min(affordable, STORAGE.max_cached_assignment_rows)
        chunks = []
        for place, ids, piece in rows.pieces(step, self.device):
            chunk = place, piece, self.nearest_picks(piece._replace(ids=ids), picks)
            if is_cached:
                chunks.append(chunk)
            yield chunk
        if is_cached:
            self.last_assigned = picks.clone(), chunks

    def reports_by_assignment(self, picks: Tensor) -> bool:
        """Return whether the value, the cost and the gains all come from one call to `assigned`."""
        if self.grouped is not None:
            return picks.shape[0] > 0
        return self.origin.has_geometry and picks.shape[0] >= STORAGE.min_assignment_picks

    def shifted_value(self, picks: Tensor) -> Tensor:
        if not self.reports_by_assignment(picks):
            return super().shifted_value(picks)
        total = torch.zeros((), dtype=accumulator_dtype(self.device), device=self.device)
        floor, cap = self.rule.bounds(None)
        for place, rows, (best, *_) in self.assigned(picks):
            if floor is not None and cap is not None:
                best = best.clamp(floor[place], cap[place]) - floor[place]
            total += best.sum() if rows.weight is None else best @ rows.weight
        return total

    def prefix_gains(self, picks: Tensor) -> Tensor:
        if not self.reports_by_assignment(picks) or self.rule.cap is not None:
            return super().prefix_gains(picks)
        zeros = torch.zeros(len(picks), dtype=accumulator_dtype(self.device), device=self.device)
        return sum((assigned.gains for _, _, assigned in self.assigned(picks)), zeros)
