"""`maximize`, and the one greedy loop: the paper's Algorithm 1."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ._batch import everything
from ._calls import public_call
from ._constraints import Constraint, prices
from ._goal import Goal
from ._input import checks
from ._methods.adaptive import Adaptive
from ._methods.base import Choice, Method, Options, Run
from ._methods.exact import Greedy
from ._objectives.base import Objective, checked
from ._problem import posed, seed_for
from ._progress import Progress
from ._result import Result, Trail

_CHEAP_PASS = 2e9  # nanoseconds on one core


def maximize(
    objective: Objective,
    k: int | None = None,
    *,
    method: Method | None = None,
    constraint: Constraint | None = None,
    initial: Any = (),
    seed: int | None = None,
    progress: bool | None = None,
    target: float | None = None,
    min_gain: float | None = None,
    exclude: Any = (),
) -> Result:
    """Pick candidates one at a time, each with the largest gain. Ties go to the lowest index.

    >>> import torchsub as ts
    >>> result = ts.maximize(ts.Coverage.from_sets([{1, 2}, {2, 3, 4}, {5}]), 2)
    >>> result.indices, result.value
    (tensor([1, 0]), 4.0)

    Args:
        k: the most picks to make, not counting `initial`. A run ends sooner if nothing feasible
            is left. It may be left out if a constraint, `target` or `min_gain` ends the run.
        method: `Greedy`, `MiniBatch`, `Sparsifier` or `Adaptive`. By default, exact greedy for a
            stored matrix and wherever exact is cheap, else `Adaptive()`.
        constraint: `Partition`, `Matching`, `Independence`, `Knapsack`, or several joined by `&`.
        initial: candidates that are already picked, by position or by labels that are not
            integers. They count towards the constraint.
        seed: the same seed gives the same picks. By default one is drawn from torch's generator.
        progress: by default a bar appears after a second, at a terminal or in a notebook.
        target: stop once F reaches this value. There is a warning if it cannot.
        min_gain: stop once no candidate gains this much. With 0, stop once none gains anything.
        exclude: candidates that may not be picked, given as for `initial`. `refine` and `certify`
            obey it too.
    """
    ranks = checked(objective)._ranks
    with public_call("picking", ranks, progress) as bar:
        problem = posed(objective, k, constraint, initial, target, min_gain, exclude)
        if method is not None and not isinstance(method, Method):
            raise TypeError(
                "method must be ts.Greedy(), ts.MiniBatch(...), ts.Sparsifier(...) or "
                f"ts.Adaptive(), but got {method!r}."
            )
        if ranks.size > 1:
            ranks.agree(
                k=problem.k,
                method=repr(method),
                constraint=constraint and constraint._fingerprint(),
                initial=problem.initial.tolist(),
                exclude=problem.exclude.tolist(),
                seed=seed,
                target=problem.target,
                min_gain=problem.min_gain,
            )
        price = prices(problem.constraint)
        run = Run(
            problem, seed_for(objective, seed), absolute=price is not None or problem.has_goal
        )
        method = (method or _default_method(run))._resolve(run)
        bar.total = problem.expected_steps if price is None else None
        trail = _greedy(run, method, price, bar)
        if price is not None and len(trail.picks):
            trail = _better(run, price, trail, _greedy(run, method, None, bar, thorough=True))
        if problem.target is not None and not trail.reached:
            checks.warn(f"The run ended before reaching target={problem.target:g}.")
        return Result(run, method, trail)


def _greedy(
    run: Run, method: Method, price: Tensor | None, bar: Progress, thorough: bool = False
) -> Trail:
    problem, start = run.problem, run.problem.initial.shape[0]
    picks = torch.cat([problem.initial, problem.initial.new_empty(problem.steps)])
    mask, gains = problem.feasible(problem.initial), []
    goal = Goal(run) if problem.has_goal else None
    step = method._start(run, thorough) if problem.steps else None

    for j in range(start, start + problem.steps):
        chosen = picks[:j]
        count: int | Tensor = mask.shape[0] - j - problem.exclude.shape[0]
        if problem.constraint or goal:
            count = problem.feasible(chosen, mask).sum()
            if (goal and goal.is_reached) or ((goal or not problem.takes_every_step) and not count):
                break
        assert step is not None
        options = Options(mask, count, price)
        choice: Choice | None = step(chosen, options)
        if goal and choice:
            choice = goal.review(choice, chosen, options)
        if choice is None:
            break
        picks[j : j + 1] = choice.pick
        mask.index_fill_(0, choice.pick, False)
        gains.append(choice.gain)
        if not j:
            first = choice.sample
        bar.advance()

    shifted = gains and not start and run.objective._traits.shifted and not run.absolute
    reached = goal is not None and goal.is_reached
    return Trail(picks[start : start + len(gains)], gains, first if shifted else None, reached)


def _default_method(run: Run) -> Method:
    traits = run.objective._traits
    return Greedy() if traits.stored or traits.pass_cost < _CHEAP_PASS else Adaptive()


def _better(run: Run, price: Tensor, *trails: Trail) -> Trail:
    """Of the two runs under a knapsack: the cheaper that reached the target, else the better."""

    def spend(trail: Trail) -> float:
        return float(price[trail.picks].sum())

    if reached := [trail for trail in trails if trail.reached]:
        return min(reached, key=spend)
    problem, precise, values = run.problem, run.objective._widened(), []
    # On the same new rows, since each run's own estimates flatter it. A stopping rule reads all.
    sample = run.draw() if run.sampler and not problem.has_goal else everything(precise)
    for trail in trails:
        batch = run.batch(sample)
        values.append(batch.value(torch.cat([problem.initial, trail.picks])))
        run.calls = run.calls + batch.size * len(trail.picks)
    if abs(values[1] - values[0]) > run.tie * abs(values[0]) or math.isinf(values[0]):
        return trails[values[1] > values[0]]
    return min(trails, key=spend) if problem.has_goal else trails[0]
