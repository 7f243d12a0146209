"""The greedy runs that one call to `maximize` makes."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._methods.base import Method, Run, Step
from .._methods.by_groups.step import GroupedGreedy
from .._methods.dispatch import Decision, can_rerun_exactly, choose_algorithm, make_step
from .._methods.exact import Greedy
from .._methods.large_k.phases import PhasedGreedy
from .._methods.stopping import StoppingRule
from .._oracle.batch import Estimate, all_rows
from .._process.progress import Progress
from .callback import TimedCallback
from .checking import finish_large_k, warn_if_large
from .compiled import selection_for
from .greedy import Trace, greedy
from .interruption import PicksSoFar


def solve(
    run: Run,
    method: Method | None,
    progress: Progress,
    callback: TimedCallback | None = None,
    so_far: PicksSoFar | None = None,
) -> tuple[Method, Trace]:
    """Return the method that ran, and its picks. Meanwhile, keep `so_far` up to date.

    Under a knapsack, greedy by gain per unit of price can be arbitrarily bad, and so can greedy by
    gain alone. The better of the two is not, so both run.
    """
    so_far = so_far or PicksSoFar()
    if run.problem.minimums is not None:
        return _solve_with_minimums(run, method, progress, callback, so_far)
    price, decision = run.problem.prices, choose_algorithm(run, method)
    progress.total = run.problem.expected_steps if price is None else None
    run_greedy = partial(_run_greedy, run, decision, progress, callback, so_far)
    trace = run_greedy(price)
    shortfall = trace.shortfall
    if price is not None and len(trace.picks):
        trace = _better(run, price, trace, run_greedy(None, scores_all_first=True))
    so_far.finished = decision.method, trace
    if (shortfall := shortfall or trace.shortfall) is None:
        return decision.method, trace
    if not can_rerun_exactly(run):
        warn_if_large(run, shortfall)
        return decision.method, trace
    run.sampler = None
    with Progress("picking exactly") as stage:
        return solve(run, Greedy(), stage, callback, so_far)


def _solve_with_minimums(
    run: Run,
    method: Method | None,
    progress: Progress,
    callback: TimedCallback | None,
    so_far: PicksSoFar,
) -> tuple[Method, Trace]:
    """Do `solve` under a partition with minimums, in two stages that have only limits.

    Until the slack is used up, the minimums forbid nothing. From then on, each class may be picked
    from only until it has its minimum, and that is a limit too.
    """
    problem, rule = run.problem, run.problem.minimums
    assert rule is not None
    try:
        run.problem = problem.with_rule(rule.with_limits(rule.limits))
        first_method, trace = solve(run, method, progress, callback, so_far)
        count = rule.feasible_length(problem.initial, trace.picks.cpu().numpy())
        if count == len(trace.picks):
            return first_method, trace
        trace, steps = trace.first(count), problem.steps - count
        so_far.finished, so_far.earlier, progress.done = None, trace.picks, 0
        if callback is not None:
            callback.earlier = trace.picks
        start = torch.cat([problem.initial, trace.picks])
        rest = problem.with_rule(rule.with_limits(rule.counts(start).maximum(rule.minimum)))
        run.problem, run.sampler = replace(rest, k=steps, initial=start, steps=steps), None
        return first_method, trace.followed_by(solve(run, method, progress, callback, so_far)[1])
    finally:
        run.problem = problem


def _solve_subproblem(
    run: Run, method: Method, progress: Progress
) -> tuple[Tensor, list[Estimate] | None]:
    trace = solve(run, method, progress)[1]
    return trace.picks, trace.gains


def _run_greedy(
    run: Run,
    decision: Decision,
    progress: Progress,
    callback: TimedCallback | None,
    so_far: PicksSoFar,
    price: Tensor | None,
    scores_all_first: bool = False,
) -> Trace:
    step: Step = _no_step
    if run.problem.steps:
        step = make_step(run, decision, scores_all_first, _solve_subproblem)
    has_own_rule = isinstance(step, GroupedGreedy)
    rule = StoppingRule(run, step) if run.problem.has_stopping_rule and not has_own_rule else None
    selection = selection_for(run, step, rule, price, progress, callback)
    so_far.growing = decision.method, selection
    progress.phases = step.progress if isinstance(step, PhasedGreedy) else None
    trace = greedy(selection, rule or step)
    progress.phases = None
    if isinstance(step, PhasedGreedy):
        trace = finish_large_k(run, step, trace)
    judge = step if isinstance(step, GroupedGreedy) else rule
    trace = trace._replace(reached=judge is not None and judge.is_reached)
    so_far.finished = so_far.finished or (decision.method, trace)
    so_far.growing = None  # which frees the compiled loop's memory for the next run
    return trace


def _no_step(*_: object) -> None:
    """Take the place of an algorithm where there is nothing to pick, so that none is set up."""


def _better(run: Run, price: Tensor, *traces: Trace) -> Trace:
    """Return the cheaper of two runs that reached the target, or else the one of higher value."""

    def total_price(trace: Trace) -> float:
        return float(price[trace.picks].sum())

    if reached := [trace for trace in traces if trace.reached]:
        return min(reached, key=total_price)
    problem, values = run.problem, []
    # Each run's own estimates are biased upwards, so both are scored on the same fresh rows.
    is_sampled = run.sampler and not problem.has_stopping_rule
    sample = run.draw() if is_sampled else all_rows(run.oracle.as_float64())
    for trace in traces:
        batch = run.batch(sample)
        values.append(batch.shifted_value(torch.cat([problem.initial, trace.picks])))
        run.calls = run.calls + batch.size * len(trace.picks)
    if abs(values[1] - values[0]) > run.tie * abs(values[0]) or math.isinf(values[0]):
        return traces[values[1] > values[0]]
    return min(traces, key=total_price) if problem.has_stopping_rule else traces[0]
