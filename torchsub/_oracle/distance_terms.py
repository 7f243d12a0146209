"""Rows whose entries are negated distances."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._entries.neighbors import Neighbors
from .._entries.precision import exact_best
from ..kernels import formulas
from ..kernels.sources import Dense, Rows, Source, Sparse, select
from .fused_terms import Entries, RuleTerms
from .terms import Outcomes


class DistanceTerms(RuleTerms):
    """Entries are −d. A row starts from −maxₑ d, which costs a pass and moves all first gains
    alike. So the state starts below every entry, and the first gains are the sums of −d, short
    of `offset`.
    """

    def __init__(self, part: Entries, rows: Rows, source: Source, reading: Tensor | None) -> None:
        super().__init__(part, rows, source, reading)
        self.bottom = source.absent if isinstance(source, Sparse) else -math.inf
        self.state.fill_(self.bottom)
        self.origin, self.is_empty = part.origin, True

    def first_state(self) -> Tensor:
        return -self.farthest()

    def add(self, picks: Tensor) -> None:
        self.is_empty &= not picks.shape[0]
        super().add(picks)

    def state_changed(self) -> None:
        self.is_empty = False
        super().state_changed()

    @property
    def formula(self) -> formulas.Formula:
        return formulas.identity if self.is_empty and self.bottom == -math.inf else self.rule.gain

    def gains(self, candidates: Tensor | None, mask: Tensor | None = None) -> Tensor:
        gains = super().gains(candidates, mask)
        is_short = self.is_empty and self.bottom > -math.inf  # of the absent entries
        return gains + self.total(self.state) if is_short else gains

    def trace(self, picks: Tensor) -> Tensor:
        if isinstance(self.source, Dense | Sparse) or not picks.shape[0]:
            return super().trace(picks)
        gains = self.zeros(picks.shape[0])  # each row is read once, not once for each pick
        for place, tile in self.kernels.tiles(self.source, self.bare, picks):
            steps = tile.cummax(1).values.to(gains.dtype)
            steps[:, 1:] = steps.diff(dim=1)
            gains += steps.sum(0) if self.rows.weight is None else self.rows.weight[place] @ steps
        return gains

    def peaks(self, scale: Tensor) -> Tensor:
        self.state.copy_(-self.farthest())
        return super().peaks(scale)

    def potential(self) -> Tensor:
        return super().potential() if self.is_empty else self.weighted((-self.state).clamp_(min=0))

    def farthest(self) -> Tensor:
        out, flip = self.zeros(self.rows.size) - math.inf, self.zeros(self.source.shape[1]) - 1
        source = self.source
        self.kernels.fold(source, formulas.identity, self.bare, None, out, largest=True, scale=flip)
        if isinstance(source, Sparse):
            lengths = select(source.starts.diff(), self.bare.ids)[: self.rows.size]
            out.masked_fill_(lengths < source.shape[1], -source.absent)
        return out

    def exactly_farthest(self) -> Tensor:
        if not self.origin.is_rounded:
            return self.farthest()
        return exact_best(self.part.source, self.origin, self._ids(), None, -1.0)

    def doubt(self, top: float) -> Tensor:
        if self.is_empty and self.bottom > -math.inf:  # the absent entries have cancelled
            return -self.total(self.state) * 2.0**-48
        if not self.origin.is_rounded:
            return super().doubt(top)
        if self.is_empty:  # the leader's entries add up to `top`
            weight = self.total(self.zeros(self.rows.size) + 1)
            return weight * self.origin.error(top / weight.clamp(min=1e-300))
        # The rows' errors are independent, and mostly far smaller than they can be.
        return torch.linalg.vector_norm(self.weighted(self.origin.error(self.state)))

    def outcomes(self, candidates: Tensor, picks: Tensor) -> Iterator[Outcomes]:
        exact, ids = self.origin.widened(), self._ids()
        places = None
        if not self.is_empty:
            reach = self.zeros(self.rows.size) + self.bottom
            self.kernels.fold(
                self.source, formulas.identity, self.bare, candidates, reach, largest=True
            )
            margin = 2 * self.origin.error(self.state) if self.origin.is_rounded else 0
            places = (reach > self.state - margin).nonzero()[:, 0]
        ids, state = select(ids, places), select(self.state, places)
        weight = None if self.rows.weight is None else select(self.rows.weight, places)
        if self.origin.is_rounded and not self.is_empty:
            state = exact_best(self.part.source, self.origin, ids, picks)
        for place, tile in self.kernels.tiles(exact, Rows(len(ids), ids), candidates):
            before = state[place, None]
            yield Outcomes(
                tile.to(state.dtype).maximum(before),
                0.0 if self.is_empty else before,
                None if weight is None else weight[place],
            )

    def _ids(self) -> Tensor:
        ids = self.rows.ids
        return torch.arange(self.rows.size, device=self.state.device) if ids is None else ids


class NeighborTerms(DistanceTerms):
    """After the first pick, a row offers its gain to its nearest candidates only. Its state is
    still its true distance from the picks, so a row far from all of them weighs as it should.
    """

    def __init__(self, part: Entries, rows: Rows, neighbors: Neighbors) -> None:
        super().__init__(part, rows, part.source, rows.ids)
        self.lists, self.sums = neighbors.lists, neighbors.sums
        # The rows that no pick is known to be near: their places, and their lists' ends.
        self.far = torch.arange(rows.size, device=self.state.device)
        self.edge = select(neighbors.edge, rows.ids)

    def add(self, picks: Tensor) -> None:
        if not picks.shape[0]:
            return
        self.is_empty, self._current = False, None
        self.kernels.fold(self.lists, formulas.identity, self.bare, picks, self.state, largest=True)
        if len(self.far):
            state = self.state[self.far]
            still = (state < self.edge).nonzero()[:, 0]
            self.far, self.edge, state = self.far[still], self.edge[still], state[still]
            rows = Rows(len(still), self.far if self.rows.ids is None else self.rows.ids[self.far])
            self.kernels.fold(self.source, formulas.identity, rows, picks, state, largest=True)
            self.state[self.far] = state

    def gains(self, candidates: Tensor | None, mask: Tensor | None = None) -> Tensor:
        if not self.is_empty:
            return self.kernels.gains(self.lists, self.formula, self.current(), candidates, mask)
        if self.rows.ids is None:
            return select(self.sums, candidates).clone()
        return super().gains(candidates, mask)

    def audition(self, candidates: Tensor) -> Tensor:
        return self.gains(candidates)

    def add_tracked(self, pick: Tensor) -> tuple[Tensor, int]:
        before = self.state.clone()
        self.add(pick)
        places = (self.state > before).nonzero()[:, 0]
        return self._fall(self.lists, places, before[places], self.state[places])
