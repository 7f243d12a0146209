"""F̂, the weighted sum of some rows: the one thing that methods evaluate."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ._objectives.base import Objective
from .kernels.sources import wide


class Share(NamedTuple):
    """The rows `ids` of one part (None: all), their weights times `factor` and their `boost`."""

    part: Objective
    factor: float
    ids: Tensor | None = None
    boost: Tensor | None = None


Sample = list[Share]


def everything(objective: Objective) -> Sample:
    return [Share(part, factor) for factor, part in objective._parts()]


def offset_of(objective: Objective, sample: Sample) -> Tensor:
    """What the gains of `sample` on the empty set leave out."""
    total = torch.zeros(1, dtype=wide(objective.device), device=objective.device)
    for part, factor, ids, boost in sample:
        total += factor * part._offset(ids, boost)
    return objective._ranks.sum(total)


class Batch:
    """A sample with its rows' state. Sums are over all ranks; `size` counts this rank's rows.

    A distance objective's gains on the empty set are all short of one offset, which costs a pass
    and cannot change their order. Only an `absolute` batch pays for it.
    """

    def __init__(
        self, objective: Objective, sample: Sample, absolute: bool = False, reuse: bool = False
    ) -> None:
        self.objective, self.sample, self.absolute = objective, sample, absolute
        self.terms = [
            (share.factor, share.part._open(share.ids, share.boost, reuse)) for share in sample
        ]
        self.size = sum(terms.rows.size for _, terms in self.terms)
        self.seen = 0
        self._offset: Tensor | None = None

    @property
    def needs_offset(self) -> bool:
        return not self.seen and self.objective._traits.shifted

    @property
    def is_shifted(self) -> bool:
        return self.needs_offset and not self.absolute

    def follow(self, picks: Tensor) -> None:
        """Catch up with `picks`, which begin with those already seen."""
        if picks.shape[0] > self.seen:
            for _, terms in self.terms:
                terms.add(picks[self.seen :])
            self.seen = picks.shape[0]

    def follow_tracked(self, pick: Tensor) -> tuple[Tensor, int]:
        """Add one pick. Return how far each gain fell, and how many rows were read here."""
        falls, read = zip(*(terms.add_tracked(pick) for _, terms in self.terms))
        self.seen += 1
        return self._combined(falls), sum(read)

    def gains(self, candidates: Tensor | None = None, mask: Tensor | None = None) -> Tensor:
        return self._completed(tuple(terms.gains(candidates, mask) for _, terms in self.terms))

    def audition(self, candidates: Tensor) -> Tensor:
        """As `gains`, for a few candidates of which one is likely to be picked next."""
        return self._completed(tuple(terms.audition(candidates) for _, terms in self.terms))

    def _completed(self, parts: tuple[Tensor, ...]) -> Tensor:
        gains = self._combined(parts)
        if self.absolute and self.needs_offset:
            if self._offset is None:
                self._offset = offset_of(self.objective, self.sample)
            gains = (gains + self._offset).clamp_(min=0)
        return gains

    def value(self, picks: Tensor) -> float:
        """F̂(picks), short of the offset. The batch must be new, and is used up."""
        values = ([piece.value(picks) for piece in terms.pieces()] for _, terms in self.terms)
        return float(self._combined(tuple(torch.stack(each).sum() for each in values)))

    def _combined(self, parts: tuple[Tensor, ...]) -> Tensor:
        factor = self.terms[0][0]
        total = parts[0] if factor == 1 else parts[0].mul_(factor)
        for (factor, _), part in zip(self.terms[1:], parts[1:]):
            total.add_(part, alpha=factor)
        return self.objective._ranks.sum(total)
