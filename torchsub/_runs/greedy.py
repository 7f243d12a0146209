"""The greedy loop, which is the paper's Algorithm 1. Every method runs through it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._methods.base import Choice, FeasibleCandidates, Step
from .._methods.problem import Problem
from .._oracle.batch import Estimate
from .._process.progress import Progress
from .callback import TimedCallback


def greedy(selection: Selection, best_of: Step) -> Trace:
    """Add picks until none is left. `best_of` is the paper's approximate incremental oracle."""
    for _ in range(selection.most_steps):  # for j = 1 to k
        feasible = selection.feasible()  # Aⱼ = {e : Sⱼ + e is feasible}
        if feasible is None:  # if Aⱼ = ∅, return Sⱼ
            break
        choice = best_of(selection.picks, feasible)  # eⱼ = arg max over Aⱼ of the gain after Sⱼ
        if choice is None:  # a stopping rule holds
            break
        selection.add(choice)  # Sⱼ₊₁ = Sⱼ + eⱼ
    return selection.trace()


class Shortfall(NamedTuple):
    """How much worse than exact greedy's a self-check estimates the picks to be."""

    fraction: float  # a fraction of the cost, or else of the value
    tolerated: float  # the fraction up to which the check passes
    is_for_memory: bool  # memory limited the search


class Trace(NamedTuple):
    """What one greedy run produced."""

    picks: Tensor  # without the starting set
    gains: list[Estimate] | None = None  # the method's own estimates; None if they were exact
    reached: bool = False  # whether the target was reached
    shortfall: Shortfall | None = None  # if the method's self-check failed

    def first(self, count: int) -> Trace:
        """Return the trace of the first `count` picks."""
        gains, left = [], count
        for estimate in self.gains or []:
            gains += [estimate._replace(gain=estimate.gain[:left])] if left > 0 else []
            left -= len(estimate.gain)
        return Trace(self.picks[:count], gains)

    def followed_by(self, later: Trace) -> Trace:
        """Return the trace of this run and of one that started from its picks."""
        gains = None if self.gains is None or later.gains is None else self.gains + later.gains
        return later._replace(picks=torch.cat([self.picks, later.picks]), gains=gains)


class Selection:
    """The set Sⱼ as it grows, with the mask of candidates that can still join it.

    Both stay on the device. The host reads them only if the feasible candidates may run out.

    Attributes:
        gains: the estimates of each step, or of several, by the position of their first pick.
    """

    def __init__(
        self,
        problem: Problem,
        price: Tensor | None,
        progress: Progress,
        callback: TimedCallback | None,
    ) -> None:
        self.problem, self.price, self.progress, self.callback = problem, price, progress, callback
        self.most_steps, self.start = problem.steps, problem.initial.shape[0]
        self.slots = torch.cat([problem.initial, problem.initial.new_empty(problem.steps)])
        self.mask, self.size = problem.feasible(problem.initial), self.start
        self.gains: dict[int, Estimate] = {}

    @property
    def picks(self) -> Tensor:
        return self.slots[: self.size]

    def feasible(self) -> FeasibleCandidates | None:
        """Return the candidates that the next step may pick, or None if the run is over."""
        problem = self.problem
        if self.size == self.slots.shape[0]:
            return None
        if not (problem.constraints or problem.has_stopping_rule):
            count = self.mask.shape[0] - self.size - problem.exclude.shape[0]
            return FeasibleCandidates(self.mask, count, self.price)
        left = problem.feasible(self.picks, self.mask).count_nonzero()
        feasible = FeasibleCandidates(self.mask, left, self.price)
        may_run_out = problem.has_stopping_rule or not problem.takes_every_step
        return None if may_run_out and not feasible.size else feasible

    def add(self, choice: Choice) -> None:
        count = choice.pick.shape[0]
        self.slots[self.size : self.size + count] = choice.pick
        self.mask.index_fill_(0, choice.pick, False)
        self.accept(count, choice.estimate)

    def accept(self, count: int, estimate: Estimate) -> None:
        """Count the next `count` slots as picks, once they are written and masked."""
        self.gains[self.size] = estimate
        self.size += count  # after the gains, so that `trace` is valid wherever Ctrl-C arrives
        self.progress.advance(count)
        if self.callback is not None:
            self.callback.offer(self.slots[self.start : self.size])

    def trace(self) -> Trace:
        """Return the picks so far, with their estimated gains."""
        gains = [estimate for position, estimate in self.gains.items() if position < self.size]
        return Trace(self.slots[self.start : self.size], gains)
