"""Σ_{i, e∈S} weightᵢ·sᵢₑ − penalty · Σ_{d,e∈S} s_de, where a negative similarity counts as 0."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import Tensor

from .._entries.grams import Gram
from .._input.memory import Budget
from .._process.progress import Progress
from ..kernels import formulas
from ..kernels.sources import ROUNDING, Dense, Points, Rows, Source, select, wide
from .whole import Tally, WholePart

_BAND, _HEIGHT = 480, 3840  # candidates and rows of a tile of a symmetric table


class CutPart(WholePart):
    """`source` has the same entries as `gram`, perhaps rounded. `has_reward` is false for the
    second sum alone.
    """

    sums: Tensor | None = None  # of the columns

    def __init__(
        self,
        kind: str,
        gram: Gram,
        source: Source,
        penalty: float,
        has_reward: bool,
        weights: np.ndarray | None,
        budget: Budget,
    ) -> None:
        super().__init__(kind, gram, False, budget)
        self.source, self.penalty, self.has_reward = source, penalty, has_reward
        self.shares = None
        if weights is not None:
            self.shares = torch.from_numpy(weights).to(self.device, wide(self.device))
        monotone = has_reward and 2 * penalty <= (1 if weights is None else weights.min())
        if monotone and not gram.is_symmetric:
            monotone = bool((self.least_gains() >= -1e-12 * self.base(None)).all())
        rounded = has_reward and source.is_rounded
        self.traits = self.traits._replace(monotone=bool(monotone), rounded=rounded)

    def new_tally(self, gram: Gram) -> Tally:
        return _Overlaps(gram, self.penalty)

    def base(self, ids: Tensor | None, exact: bool = False) -> Tensor | float:
        if not self.has_reward:
            return 0.0
        is_few = ids is not None and 4 * len(ids) < self.gram.size
        if (exact and self.traits.rounded) or (
            self.sums is None and is_few and not self.traits.rounded
        ):
            return self._column_sums(self.source.widened(), self.shares, ids)
        if self.sums is None:
            with Progress("adding up similarities"):
                self.sums = self._all_sums()
        return select(self.sums, ids)

    def doubt(self) -> float:
        if not self.traits.rounded:
            return 0.0
        top, size = torch.as_tensor(self.base(None)).max(), self.gram.size
        weight = self.shares if self.shares is not None else top.new_ones(size)
        each = self.source.error(top / weight.sum().clamp(min=1e-300))
        return float(each * torch.linalg.vector_norm(weight) + top * ROUNDING / 64)

    def least_gains(self) -> Tensor:
        source, gram = self.source.widened(), self.gram
        columns = rows = self._column_sums(source, None, None)
        if not gram.is_symmetric:
            rows = torch.zeros_like(columns)
            self.kernels.fold(source, formulas.excess, Rows(gram.size), None, rows, largest=False)
        overlaps = columns + rows - gram.diagonal.clamp(min=0)
        return select(self.base(None, True) - self.penalty * overlaps, self.order)

    def gain_error(self) -> float:
        top = torch.as_tensor(self.base(None)).max() + self.penalty * self.gram.diagonal.max().abs()
        return 2.0**-50 * (self.gram.size + 64) * float(top)

    def widened(self) -> CutPart:
        if not self.traits.rounded:
            return self
        twin = copy.copy(self)
        twin.source, twin.sums = self.source.widened(), None
        twin.traits, twin.kept = self.traits._replace(rounded=False), {}
        return twin

    def _column_sums(self, source: Source, weight: Tensor | None, ids: Tensor | None) -> Tensor:
        return self.kernels.gains(source, formulas.excess, Rows(self.gram.size, None, weight), ids)

    def _all_sums(self) -> Tensor:
        """From half of the pairs, where computing an entry costs more than reading it twice."""
        source, size, shares = self.source, self.gram.size, self.shares
        if not (isinstance(source, Points) and source.entry_cost > 2 and self.traits.is_on_host):
            return self._column_sums(source, shares, None)
        sums, every = torch.zeros(size, dtype=torch.float64), torch.arange(size)
        for left in range(0, size, _BAND):
            band = slice(left, left + _BAND)
            for top in range(left, size, _HEIGHT):
                rows = slice(top, top + _HEIGHT)
                tile = self.kernels.entries(
                    source, Rows(len(every[rows]), every[rows]), every[band]
                )
                weight, scale = (None, None) if shares is None else (shares[rows], shares[band])
                sums[band] += self.kernels.gains(
                    Dense(tile), formulas.excess, Rows(len(tile), None, weight)
                )
                own = _BAND * (top == left)  # the band's own rows were among its columns
                below, out = Dense(tile[own:]), sums[rows][own:]
                self.kernels.fold(
                    below, formulas.excess, Rows(len(out)), None, out, largest=False, scale=scale
                )
        return sums


class _Overlaps(Tally):
    def __init__(self, gram: Gram, penalty: float) -> None:
        super().__init__()
        self.gram, self.penalty, self.overlaps = gram, penalty, gram.diagonal.clamp(min=0)

    def add(self, pick: int) -> None:
        row = self.gram.row(pick).clamp_(min=0)
        self.overlaps += row + (
            row if self.gram.is_symmetric else self.gram.column(pick).clamp_(min=0)
        )

    def gains(self, candidates: Tensor | None) -> Tensor:
        return select(self.overlaps, candidates) * -self.penalty
