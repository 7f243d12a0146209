"""Samples for `Adaptive` that lean towards the rows with the most left to gain.

A few outliers, heavy weights or the last uncovered rows can hold most of every gain, and a uniform
sample misses them. Finding them takes one entry a row for each pick, not one for each candidate,
so it is affordable on a pool of rows far larger than the samples.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from .._oracle.batch import Sample, Share
from .._oracle.sampling import Chances, Uniform, upload
from ..kernels.sources import select
from .base import Run

_POOL_ROWS = 1 << 20
_EVEN_SHARE = 0.25  # of a sample is still spread evenly, for rows whose potential grows in weight
_LEAST_WORTH = 0.4  # a sample that is worth less than this share of its rows is drawn anew
_CHECK_EVERY = 1.25  # times as many picks as at the last check


class Focus:
    def __init__(self, run: Run, rows: float) -> None:
        traits = run.oracle.traits
        self.run, self.due = run, 0.0
        self.rows = min(traits.rows, traits.most_rows, max(_POOL_ROWS, 64 * rows))
        self.pool = run.batch(Uniform(run.oracle, self.rows).draw(run.row_rng))
        self.potentials: list[np.ndarray] | None = None  # None while samples are uniform
        self._chances: dict[float, list[Chances]] = {}

    def shifts(self, picks: Tensor, rows: float) -> bool:
        """Aim anew, and say so, if samples of `rows` have stopped covering what is left to gain."""
        if picks.shape[0] < self.due or 4 * rows >= self.rows:
            return False
        self.due = _CHECK_EVERY * picks.shape[0]
        self.pool.follow(picks)
        potentials = [terms.potential().cpu().double().numpy() for _, terms in self.pool.terms]
        poor = any(
            self._is_poor(place, potential, rows)
            for place, potential in enumerate(potentials)
            if self.pool.sample[place].part.is_sampled
        )
        if not self.run.oracle.count(poor):
            return False
        self.potentials, self._chances = potentials, {}
        return True

    def draw(self, rows: float) -> Sample:
        """An unbiased sample of about so many rows."""
        rng = self.run.row_rng
        if self.potentials is None or 4 * rows >= self.rows:
            return Uniform(self.run.oracle, rows).draw(rng)
        sample = []
        for share, chances in zip(self.pool.sample, self.chances(rows)):
            if share.part.is_sampled:
                places, boost = (upload(array, share.part.device) for array in chances.draw(rng))
                share = Share(
                    share.part,
                    share.factor,
                    places if share.ids is None else select(share.ids, places),
                    boost,
                )
            sample.append(share)
        return sample

    def _is_poor(self, place: int, potential: np.ndarray, rows: float) -> bool:
        """Compare the variance of the estimated total with that from as many equal rows."""
        rate = rows / self.rows
        chances = self.chances(rows)[place].values if self.potentials else rate
        variance = (potential**2 * (1 / chances - 1)).sum()
        return bool(variance * _LEAST_WORTH * rate * len(potential) > potential.sum() ** 2)

    def chances(self, rows: float) -> list[Chances]:
        if rows not in self._chances:
            self._chances[rows] = [
                Chances(_spread(left, rows / self.rows)) for left in self.potentials or []
            ]
        return self._chances[rows]


def _spread(potential: np.ndarray, rate: float) -> np.ndarray:
    """Chances that average about `rate`, mostly in proportion to `potential`."""
    chances, budget = np.zeros_like(potential), (1 - _EVEN_SHARE) * rate * len(potential)
    for _ in range(4):  # what a certain row cannot use goes to the others
        certain = chances == 1
        if rest := potential[~certain].sum():
            chances = np.minimum(1, potential * (budget - certain.sum()) / rest + certain)
    return np.minimum(1, chances + _EVEN_SHARE * rate)
