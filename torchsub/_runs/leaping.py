"""Runs of steps that a backend takes in compiled code, between the steps of the loop."""

from __future__ import annotations

import math
import time

from torch import Tensor

from .._input import checks
from .._methods import referee
from .._methods.base import Options, Run, Step
from .._methods.goal import Goal
from .._methods.search import FullSearch, LazySearch, Redrawn, Repeated, Search, UpdateSearch
from .._oracle.batch import Estimate, nothing
from .._oracle.best import best_rule_part
from .._oracle.fused_batch import FusedBatch
from .._process.progress import Progress
from ..kernels.runs import Course, Position, Resampling, Runner
from ..kernels.sources import Dense, Points
from ..kernels.status import LaunchError
from .greedy import Selection

_SEARCHES = {FullSearch: "full", LazySearch: "lazy", UpdateSearch: "update"}
_SLICE = 0.02  # seconds between two chances for Ctrl-C, and for the display


def selection_for(run: Run, step: Step, price: Tensor | None, progress: Progress) -> Selection:
    """A selection that leaps ahead, if the steps are of a kind that the backend can take."""
    selection, problem = Leaping(run.problem, price, progress), run.problem
    goal, inner = (step, step.step) if isinstance(step, Goal) else (None, step)
    limits = problem.limits.tallies() if problem.limits else []
    if not run.oracle.kernels.takes_runs or problem.steps < 2 or limits is None:
        return selection
    if isinstance(inner, Repeated) and type(inner.search) in _SEARCHES:
        batch = inner.batch
    elif isinstance(inner, Redrawn) and _can_redraw(run, inner.search) and goal is None:
        batch = run.batch(nothing(run.oracle))
    else:
        return selection
    if (goal and not batch.is_exact) or (fused := FusedBatch.of(batch)) is None:
        return selection
    traits, search = run.oracle.traits, inner.search
    is_whole = traits.integral and batch.is_exact
    course = Course(
        _SEARCHES[type(search)],
        fused.gains,
        selection.slots,
        selection.mask,
        price,
        limits,
        run.tie,
        run.tie * UpdateSearch.DRIFT * (isinstance(search, UpdateSearch) and not is_whole),
        run.tie * referee.SAFETY * (batch.is_exact and not is_whole),
        traits.rounded and batch.is_exact,
        (LazySearch.FIRST_BLOCK, LazySearch.LARGEST_FIRST_BLOCK, LazySearch.GROWTH),
        None if goal is None else (problem.min_gain or 0) * (1 - run.tie),
        run.enough,
        run.sampler.share_read if run.sampler and not batch.is_exact else 1.0,
    )
    if runner := run.oracle.kernels.runner(course, problem.expected_steps or problem.steps):
        leap = _Leap if isinstance(inner, Repeated) else _RedrawingLeap
        selection.leap = leap(run, runner, fused, search, goal)
    return selection


def _can_redraw(run: Run, search: Search) -> bool:
    """For facility location. No sample may be drawn in vain, since later draws would change."""
    part = best_rule_part(run.oracle)
    return (
        isinstance(search, FullSearch)
        and run.oracle.traits.is_on_host
        and run.problem.takes_every_step
        and not (run.sampler is None or run.sampler.reads_everything)
        and part is not None
        and part.budget.limit is None
        and part.rule.cap is None
        and isinstance(part.source, Dense | Points)
    )


class Leaping(Selection):
    leap: _Leap | None = None

    def options(self) -> Options | None:
        options = super().options()
        try:
            if options is None or self.leap is None or not self.leap(self, self.slots.shape[0]):
                return options
        except LaunchError as error:  # a runner tries all its kernels before it counts a pick
            checks.warn(f"torchsub is taking its steps one by one ({error}).", RuntimeWarning)
            self.leap = None
            self.mask.copy_(self.problem.feasible(self.picks))
        return super().options()


class _Leap:
    def __init__(
        self, run: Run, runner: Runner, fused: FusedBatch, search: Search, goal: Goal | None
    ) -> None:
        self.run, self.runner, self.fused, self.goal = run, runner, fused, goal
        self.search, self.batch = search, fused.batch
        self.steps = max(1, int(1e9 * _SLICE / run.oracle.traits.pass_cost))

    def __call__(self, selection: Selection, end: int) -> bool:
        """Take the steps that the runner is sure of, and say whether there were any."""
        if not self.fused.can_start(selection.picks) or (self.goal and self.goal.is_reached):
            return False
        position, start = self._position(selection.picks), selection.size
        self.runner.enter(position)
        while position.size < end:
            began, before = time.perf_counter(), position.size
            goes_on = self.runner.advance(
                position, min(max(self.steps, self.runner.least_steps), end - before)
            )
            self.run.calls = self.run.calls + position.calls
            selection.progress.advance(position.size - before)
            if position.needs_grain and position.grain is None:
                position.grain = self.run.oracle.grain()
            elif not goes_on:
                break
            elif position.size < end:
                share = _SLICE / max(1e-6, time.perf_counter() - began)
                self.steps = math.ceil(self.steps * min(4.0, share))
                if isinstance(self.search, LazySearch) and before > start:
                    position.by_columns = self.fused.by_columns(position.calls // self.batch.size)
        selection.size = position.size
        if position.size > start:
            selection.gains.append(Estimate(self.runner.estimates[start : position.size]))
        self._hand_back(selection.picks, position)
        return position.size > start

    def _position(self, picks: Tensor) -> Position:
        search, batch = self.search, self.batch
        keeps = isinstance(search, UpdateSearch) and search.gains is not None and batch.can_track
        if not keeps:
            batch.follow(picks)
            if isinstance(search, UpdateSearch):
                search.gains = None  # they would now pass for current ones
        position = self.fused.position(picks.shape[0])
        if isinstance(search, UpdateSearch) and keeps:
            position.gains, position.checked = search.gains, search.checked
            position.margin = search.margin
        elif isinstance(search, LazySearch):
            position.gains, position.usual = search.bounds, search.usual
        position.value = self.goal.value if self.goal else 0.0
        position.grain = self.run.oracle.cache.get("grain")
        return position

    def _hand_back(self, picks: Tensor, position: Position) -> None:
        search = self.search
        self.fused.moved_to(picks, position)
        if isinstance(search, UpdateSearch):
            search.gains, search.margin = position.gains, position.margin
            if position.checked is not None:
                search.checked = position.checked
        elif isinstance(search, LazySearch):
            search.bounds, search.usual = position.gains, position.usual
        if self.goal:
            self.goal.value = position.value


class _RedrawingLeap(_Leap):
    """The samples are drawn as the loop draws them, and all else is compiled."""

    runner: Resampling

    def __call__(self, selection: Selection, end: int) -> bool:
        if not self.fused.can_start(selection.picks):
            return False
        run, runner, start = self.run, self.runner, selection.size
        position = self.fused.position(start)
        runner.enter(position)
        while position.size < end:
            runner.resample(*self.fused.rows_of(run.draw()))
            runner.advance(position, 1)
            run.calls = run.calls + position.calls
            selection.progress.advance()
        selection.size = end
        selection.gains.append(Estimate(runner.estimates[start:end]))
        return True
