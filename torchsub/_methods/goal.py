"""Stopping at a target value, or when gains fall below a threshold."""

from __future__ import annotations

from torch import Tensor

from .._oracle.batch import Batch, everything
from .base import Choice, Options, Run, Step
from .search import FullSearch


class Goal:
    """Both rules are judged on all rows: a winner's sampled gain runs high, and a sample can
    overlook a gain. Only a step that looks like the last scores every candidate on all rows.
    """

    def __init__(self, run: Run, step: Step) -> None:
        self.run, self.problem, self.step = run, run.problem, step
        precise = run.oracle.widened()
        self.exact = Batch(precise, everything(precise), absolute=True)
        self.value = run.oracle.value(run.problem.initial)

    @property
    def is_reached(self) -> bool:
        return self.run.reaches(self.value)

    def __call__(self, picks: Tensor, options: Options) -> Choice | None:
        """The step's choice if it gains enough, else the best candidate that does, else None."""
        if self.is_reached or (choice := self.step(picks, options)) is None:
            return None
        self.exact.follow(picks)
        gain = self.run.score(self.exact, choice.pick, None, 1)
        if not self._is_enough(gain):
            search = FullSearch(self.run)
            gains = search.all_gains(self.exact, picks, options)
            options.mask.logical_and_(self._is_enough(gains))  # gains never rise again
            if not options.mask.any():
                return None
            choice = search.choose(self.exact, gains, options)
            gain = choice.gain
        self.value += float(gain)
        return choice

    def _is_enough(self, gains: Tensor) -> Tensor:
        return (gains > 0) & (gains >= (self.problem.min_gain or 0) * (1 - self.run.tie))
