"""Hands greedy steps to a backend's compiled loop, since a step in Python costs about 0.2 ms.

Before each step of the loop in `greedy.py`, the compiled loop takes as many steps as it can, on
the same tensors, with the same picks and oracle calls. It returns to Python for what only Python
implements: the first step on distances, a near-tie that must be decided row by row, and the last
step under a stopping rule.
"""

from __future__ import annotations

import logging
import math
import time

from torch import Tensor

from .._input import checks
from .._methods.base import FeasibleCandidates, Run, Step
from .._methods.search import FixedBatchStep, FreshBatchStep, Search
from .._methods.stopping import StoppingRule
from .._methods.tuning import SEARCH
from .._oracle.batch import Estimate, no_rows
from .._oracle.best import best_rule_part
from .._oracle.fused_batch import FusedBatch
from .._process.progress import Progress
from ..kernels.greedy import CompiledGreedy, GreedyConfig, GreedyState, ResamplingGreedy
from ..kernels.status import LaunchError
from .callback import TimedCallback
from .greedy import Selection

# The seconds for which one compiled call should run. Shorter calls answer Ctrl-C and update the
# progress bar sooner, but add overhead. The picks do not depend on it. Guessed.
_CALL_SECONDS = 0.02

_log = logging.getLogger("torchsub")


def selection_for(
    run: Run,
    step: Step,
    rule: StoppingRule | None,
    price: Tensor | None,
    progress: Progress,
    callback: TimedCallback | None,
) -> Selection:
    """Return the selection for the loop. It takes compiled steps if the backend has such steps."""
    selection, problem = CompiledSelection(run.problem, price, progress, callback), run.problem
    kernels = run.oracle.kernels
    if not (kernels.has_compiled_greedy and problem.has_compilable_constraint) or problem.steps < 2:
        return selection
    if isinstance(step, FixedBatchStep) and step.search.compiled_name:
        batch, driver = step.batch, CompiledSteps
    elif isinstance(step, FreshBatchStep) and _can_resample(run, step.search) and rule is None:
        batch, driver = run.batch(no_rows(run.oracle)), ResampledSteps
    else:
        return selection
    if (rule and not batch.is_exact) or (fused := FusedBatch.of(batch)) is None:
        return selection
    config = _config(run, selection, fused, step.search)
    if loop := kernels.compiled_greedy(config, problem.expected_steps or problem.steps):
        _log.debug("The steps run in compiled code, on the %s backend.", kernels.name)
        selection.compiled = driver(run, loop, fused, step.search, rule)
    return selection


def _can_resample(run: Run, search: Search) -> bool:
    """Return whether the CPU's compiled loop can take mini-batch steps on this problem.

    It must be sure to take every step. A sample that was drawn and not used would change the later
    draws, and so the picks.
    """
    part = best_rule_part(run.oracle)
    return (
        search.compiled_name == "full"
        and run.oracle.traits.is_on_host
        and run.problem.takes_every_step
        and not (run.sampler is None or run.sampler.reads_everything)
        and part is not None
        and part.budget.limit is None
        and part.rule.cap is None
        and part.source.has_random_access
    )


def _config(run: Run, selection: Selection, fused: FusedBatch, search: Search) -> GreedyConfig:
    problem, traits, is_exact = run.problem, run.oracle.traits, fused.batch.is_exact
    has_rounding = not (traits.integral and is_exact)
    drifts = search.compiled_name == "update" and has_rounding
    assert search.compiled_name is not None
    return GreedyConfig(
        search=search.compiled_name,
        gains=fused.gains,
        pick_buffer=selection.slots,
        mask=selection.mask,
        price=selection.price,
        constraints=(problem.constraints and problem.constraints.compiled()) or [],
        tie_tolerance=run.tie,
        max_drift=run.tie * SEARCH.max_drift if drifts else 0.0,
        resolution_factor=run.tie * SEARCH.resolution_safety if is_exact and has_rounding else 0.0,
        is_float32=traits.is_float32 and is_exact,
        lazy_blocks=(SEARCH.lazy_min_block, SEARCH.lazy_max_first_block, SEARCH.lazy_growth),
        min_gain=(problem.min_gain or 0) * (1 - run.tie) if problem.has_stopping_rule else None,
        target=run.target_value,
        row_fraction=run.sampler.row_fraction if run.sampler and not is_exact else 1.0,
    )


class CompiledSelection(Selection):
    """A selection that adds the compiled loop's picks whenever it is asked what is feasible."""

    compiled: CompiledSteps | None = None

    def feasible(self) -> FeasibleCandidates | None:
        feasible = super().feasible()
        try:
            if feasible is None or self.compiled is None or not self.compiled(self):
                return feasible
        except LaunchError as error:  # it tries all its kernels before it counts a pick
            checks.warn(f"torchsub is taking its steps one by one ({error}).", RuntimeWarning)
            self.compiled = None
            self.mask.copy_(self.problem.feasible(self.picks))
        return super().feasible()


class CompiledSteps:
    """Drives a compiled loop on a fixed batch, in calls of about `_CALL_SECONDS` each."""

    def __init__(
        self,
        run: Run,
        loop: CompiledGreedy,
        fused: FusedBatch,
        search: Search,
        rule: StoppingRule | None,
    ) -> None:
        self.run, self.loop, self.fused, self.search, self.rule = run, loop, fused, search, rule
        pass_time = max(1.0, run.oracle.traits.pass_time)  # a group's subproblem may have no rows
        self.steps_per_call = max(1, int(1e9 * _CALL_SECONDS / pass_time))

    def __call__(self, selection: Selection) -> bool:
        """Take steps until the compiled loop stops, and return whether it took any."""
        if not self.fused.can_start(selection.picks) or (self.rule and self.rule.is_reached):
            return False
        start, end = selection.size, selection.slots.shape[0]
        state = self._enter(selection.picks)
        while state.size < end:
            began, before = time.perf_counter(), state.size
            steps = min(max(self.steps_per_call, self.loop.min_steps), end - before)
            took_all = self.loop.advance(state, steps)
            self.run.calls = self.run.calls + state.calls
            seconds = time.perf_counter() - began
            self._hand_over(selection, state)
            if state.needs_resolution and state.resolution is None:
                state.resolution = self.run.oracle.resolution()
            elif not took_all:
                break
            elif state.size < end:
                growth = min(4.0, _CALL_SECONDS / max(1e-6, seconds))
                self.steps_per_call = math.ceil(self.steps_per_call * growth)
                if self.search.compiled_name == "lazy" and before > start:
                    state.column_source = self.fused.column_source(
                        state.calls // self.fused.batch.size
                    )
        self._leave(selection.picks, state)
        return state.size > start

    def _hand_over(self, selection: Selection, state: GreedyState) -> None:
        """Give the selection the picks of the last call, for the callback and for Ctrl-C."""
        if count := state.size - selection.size:
            selection.accept(count, Estimate(self.loop.estimates[selection.size : state.size]))

    def _enter(self, picks: Tensor) -> GreedyState:
        self.search.before_compiled_steps(self.fused.batch, picks)
        state = self.fused.greedy_state(picks.shape[0])
        self.search.save_to(state)
        state.value = self.rule.value if self.rule else 0.0
        state.resolution = self.run.oracle.cache.get("resolution")
        self.loop.enter(state)
        return state

    def _leave(self, picks: Tensor, state: GreedyState) -> None:
        self.fused.moved_to(picks, state)
        self.search.load_from(state)
        if self.rule:
            self.rule.value = state.value


class ResampledSteps(CompiledSteps):
    """Drives a compiled loop for mini-batch greedy. Only the samples are drawn in Python."""

    loop: ResamplingGreedy

    def __call__(self, selection: Selection) -> bool:
        if not self.fused.can_start(selection.picks):
            return False
        run, loop, start, end = self.run, self.loop, selection.size, selection.slots.shape[0]
        state = self.fused.greedy_state(start)
        loop.enter(state)
        while state.size < end:
            loop.resample(*self.fused.rows_of(run.draw()))
            loop.advance(state, 1)
            run.calls = run.calls + state.calls
            self._hand_over(selection, state)
        return True
