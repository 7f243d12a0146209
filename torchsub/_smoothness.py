"""The quantities that the paper's guarantees depend on: φ and the curvature."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ._batch import Batch, everything, offset_of
from ._calls import public_call
from ._input import checks
from ._objectives.base import Objective, checked
from ._problem import seed_for
from ._sampling import Uniform, peaks_of, singles_of


@dataclass(frozen=True)
class Smoothness:
    """The paper's φ, from the means over rows of fⁱ(e), with the largest fⁱ(e) scaled to 1.

    Attributes:
        model1: the least of those means, over the candidates.
        model2: the greatest.
        exact: False if they were estimated from a sample.
    """

    model1: float
    model2: float
    exact: bool
    _objective: Objective = field(repr=False, compare=False)

    @property
    def curvature(self) -> float:
        """1 − minₑ F(e | all other candidates) / F(e), on all rows. Computed on first use."""
        with public_call("measuring the curvature", self._objective._ranks):
            return curvature_of(self._objective)


def smoothness(
    objective: Objective, *, batch_size: int | None = None, seed: int | None = None
) -> Smoothness:
    """Measure how well uniform sampling suits `objective`. Its batches grow as 1/φ.

    >>> import torchsub as ts
    >>> ts.smoothness(ts.Coverage([[1, 1], [1, 0], [1, 0], [0, 0]]))
    Smoothness(model1=0.25, model2=0.75, exact=True)

    Args:
        batch_size: estimate from about this many rows. A sample can miss the largest entry and
            so overstate φ: it is a guide, not a ground for a guarantee.
        seed: for that sample.
    """
    with public_call("measuring smoothness", checked(objective)._ranks):
        if not objective._traits.monotone:
            raise ValueError("φ describes monotone objectives, and this one has negative scores.")
        objective._ranks.agree(batch_size=batch_size, seed=seed)
        rows = objective._traits.rows
        exact = batch_size is None or checks.integer("batch_size", batch_size, 1) >= rows
        means = means_of(objective) if exact else _sampled_means(objective, batch_size or 0, seed)
        return Smoothness(float(means.min()), float(means.max()), exact, objective)


def means_of(objective: Objective) -> Tensor:
    """F(e) / (N · the largest fⁱ(e)) for every candidate. Cached."""
    if "means" not in objective._cache:
        singles = singles_of(objective)
        objective._cache["means"] = _scaled(
            objective, singles, peaks_of(everything(objective), torch.ones_like(singles))
        )
    return objective._cache["means"]


def curvature_of(objective: Objective) -> float:
    """Cached. By submodularity, a candidate's least gain is the one it has after all others."""
    if "curvature" not in objective._cache:
        singles = singles_of(objective)
        last = objective._total(lambda terms: terms.last_gains())
        shares = (last / singles)[singles > 0] if len(singles) > 1 else singles[:0]
        objective._cache["curvature"] = (
            1 - min(1.0, max(0.0, float(shares.min()))) if len(shares) else 0.0
        )
    return objective._cache["curvature"]


def _sampled_means(objective: Objective, size: int, seed: int | None) -> Tensor:
    rng = np.random.default_rng([seed_for(objective, seed), objective._ranks.rank])
    sampler = Uniform(objective, size)
    sample = sampler.draw(rng)
    singles = (Batch(objective, sample).gains() + offset_of(objective, sample)).clamp(min=0)
    return _scaled(objective, singles, peaks_of(sample, torch.full_like(singles, sampler.rate)))


def _scaled(objective: Objective, singles: Tensor, peaks: list[Tensor]) -> Tensor:
    largest = max(
        objective._ranks.gather(max((float(p.max()) for p in peaks if len(p)), default=0.0))
    )
    if not largest:  # sampled rows add nothing, so any batch is exact
        return torch.ones_like(singles)
    return (singles / (objective._traits.rows * largest)).clamp(max=1)
