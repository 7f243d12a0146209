"""A proof of how far a result can be from the optimum."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._batch import Batch, everything
from ._calls import public_call
from ._constraints import spending
from ._input import checks
from ._objectives.base import Objective
from ._objectives.facility import FacilityLocation
from ._objectives.fused import Fused
from ._problem import Problem
from ._progress import Progress
from ._relaxation import Lagrangian, Relaxation, best_rule_part
from ._result import Result, checked_result
from .kernels.sources import wide

_MOST_PREFIXES = 20


@dataclass(frozen=True, repr=False)
class Certificate:
    """What no feasible set can beat.

    Attributes:
        gap: how far from the optimum the result can be, in the terms that matter: spend / bound − 1
            for a target that was reached, cost / bound − 1 for distances, and else 1 − `ratio`.
        upper_bound: on the optimal value.
        ratio: the result's value over that bound. On distances it flatters, since every value
            includes a large constant.
        cost_lower_bound: on the optimal cost; None unless the objective is one of distances.
        spend_lower_bound: on the total price of a set that reaches the target, or without prices
            on its number of picks; None unless there is a target.
    """

    upper_bound: float
    ratio: float
    cost_lower_bound: float | None
    gap: float = math.nan
    spend_lower_bound: float | None = None

    def __repr__(self) -> str:
        names = "gap", "spend_lower_bound", "cost_lower_bound", "upper_bound", "ratio"
        known = (f"{name}={x:.7g}" for name in names if (x := getattr(self, name)) is not None)
        return f"Certificate({', '.join(known)})"


class _Plane(NamedTuple):
    """No set is worth more than `base` plus its members' `gains`, short of any offset."""

    base: float
    gains: Tensor
    magnitude: float  # of the terms that were added up for `base`, which sizes its rounding error


def certify(result: Result, *, steps: int = 300, progress: bool | None = None) -> Certificate:
    """Bound the optimum of the problem that `result` answers, reading all rows.

    Any set S gives OPT ≤ F(S) + the k largest gains after S. For facility location and coverage,
    Lagrangian steps tighten that. A constraint that is not a partition is relaxed. A run with
    neither k nor a constraint is compared with sets of its own size.

    >>> import torchsub as ts
    >>> ts.certify(ts.maximize(ts.Coverage.from_sets([{1, 2}, {2, 3}, {4}]), 2))
    Certificate(gap=0, upper_bound=3, ratio=1)

    Args:
        steps: the most passes over the data to spend on tightening. The bound holds with 0.
        progress: as for `maximize`.
    """
    problem = checked_result(result)._problem
    with public_call("certifying", problem.objective._ranks, progress):
        steps = checks.integer("steps", steps, 0)
        problem.objective._ranks.agree(steps=steps)
        size = (
            len(result.indices) if problem.k is None and not problem.constraint else problem.steps
        )
        # Distances that were rounded to float32 may guide the search, but not make the proof.
        relaxation, precise = Relaxation(problem, size), problem.objective._widened()
        planes = list(_planes(precise, relaxation, result, steps))
        rounding, offset = _rounding(precise, len(result._picks) + size), precise._whole_offset()

        bound = math.inf
        for base, gains, magnitude in planes:
            top = float(relaxation.shares(gains) @ gains)
            bound = min(bound, base + top + rounding * (magnitude + top))
        upper = bound + offset + rounding * abs(offset)
        upper = max(result.value, float(math.floor(upper)) if precise._traits.integral else upper)
        ratio = (
            1.0
            if result.value == upper
            else result.value / upper
            if result.value >= 0
            else -math.inf
        )
        gap, least_cost, least_spend = 1 - ratio, None, None
        if result.cost is not None:
            least_cost = min(result.cost, -bound if -bound <= _most_cost(precise) else math.inf)
            if least_cost < 0 and _is_metric(precise):
                least_cost = 0.0
            gap = _excess(result.cost, least_cost)
        if problem.target is not None:
            least_spend = max(_least_spend(problem, plane, offset, rounding) for plane in planes)
            if result.value >= problem.target * (1 - rounding):
                price = spending(problem.constraint)
                spend = len(result.indices) if price is None else float(price[result._picks].sum())
                least_spend = float(min(spend, least_spend))
                gap = _excess(spend, least_spend)
        return Certificate(upper, ratio, least_cost, gap, least_spend)


def _excess(amount: float, bound: float) -> float:
    if math.isinf(amount) or (bound <= 0 and amount > bound):
        return math.inf
    return amount / bound - 1 if amount > bound else 0.0


def _planes(
    objective: Objective, relaxation: Relaxation, result: Result, steps: int
) -> Iterator[_Plane]:
    """From the result and some of its prefixes, or from the best multipliers that are found."""
    problem, picks = result._problem, result._picks
    has_duals = best_rule_part(objective) is not None
    start = len(problem.initial)
    first = min(len(picks), max(start, int(objective._traits.shifted)))
    count = 1 if has_duals else 1 + min(steps, _MOST_PREFIXES)
    lengths = set(np.linspace(len(picks), first, count).round().astype(int).tolist())
    for length in sorted(lengths if problem.target is None else lengths | {start}):
        yield _after(objective, picks[:length], start)
    if has_duals and steps and len(result.indices):
        best = None
        with Progress("tightening the bound", total=steps + 1) as progress:
            for dual in Lagrangian(relaxation, problem.objective._unguided()).descend(picks, steps):
                best = dual if best is None or dual.bound < best.bound else best
                progress.advance()
        assert best is not None
        best = Lagrangian(relaxation, objective).evaluate(best.multipliers)
        yield _Plane(best.base, best.gains, best.magnitude)


def _after(objective: Objective, picks: Tensor, start: int) -> _Plane:
    """The plane of the gains after `picks`, of which the first `start` are in every set."""
    batch = Batch(objective, everything(objective), absolute=True)
    batch.follow(picks)
    gains = batch.gains().index_fill_(0, picks, 0)
    value = -objective._whole_offset()
    if len(picks):
        value = Batch(objective, everything(objective)).value(picks)
    magnitude = abs(value)
    if not objective._traits.monotone:  # a set need not hold the picks, so it need not pay for them
        scores = torch.zeros_like(gains)
        for factor, part in objective._parts():
            scores += 0 if part._traits.monotone else factor * part._open().gains(None)
        own = objective._ranks.sum(scores)[picks[start:]]
        gains[picks[start:]] = own
        value, magnitude = value - float(own.sum()), magnitude + float(scores[picks].abs().sum())
    return _Plane(value, gains.clamp_(min=0), magnitude)


def _least_spend(problem: Problem, plane: _Plane, offset: float, rounding: float) -> float:
    """The price of the cheapest shares of candidates whose gains would add up to the target."""
    assert problem.target is not None
    price = spending(problem.constraint)
    slack = rounding * (plane.magnitude + abs(offset) + problem.target)
    need, spent = problem.target - plane.base - offset - slack, 0.0
    if price is not None:
        spent = float(price[problem.initial].sum())
    if need > 0:
        useful = problem.feasible(problem.initial) & (plane.gains > 0)
        gains = plane.gains[useful] * (1 + rounding)
        costs = torch.ones_like(gains) if price is None else price[useful]
        order = (costs / gains).argsort()
        gains, costs = gains[order], costs[order]
        if gains.sum() < need:
            return math.inf
        spent += float(((need - gains.cumsum(0) + gains) / gains).clamp(0, 1) @ costs)
    spent *= 1 - rounding
    return float(math.ceil(spent)) if price is None or (price == price.round()).all() else spent


def _most_cost(objective: Objective) -> float:
    """A cost that no set exceeds if it serves every row."""
    total = 0.0
    for factor, part in objective._parts():
        assert isinstance(part, FacilityLocation) and part._routes is not None
        reach = part._routes.reach
        total += factor * (math.inf if reach is None else reach.most_cost) if factor else 0
    return max(objective._ranks.gather(total))


def _is_metric(objective: Objective) -> bool:
    """Whether no distance is negative."""
    signed = any(part._is_signed() for _, part in objective._parts())  # type: ignore[attr-defined]
    return not objective._ranks.count(signed)


def _rounding(objective: Objective, picks: int) -> float:
    """A bound on the relative error of a sum over all rows, whatever its order."""
    epsilon = torch.finfo(wide(objective.device)).eps
    # A user's own arithmetic may well be in float32.
    own = objective._ranks.count(any(not isinstance(part, Fused) for _, part in objective._parts()))
    formula_error = 2.0**-23 * (8 + picks) if own else 0.0
    return epsilon * objective.shape[0] + max(1e-10, 1000 * epsilon) + formula_error
