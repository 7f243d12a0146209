"""A proof of how far a result can be from the optimum."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .._input import checks
from .._oracle import reports
from .._runs.result import Result, record_of
from .planes import least_spend, planes_for, rounding_of
from .relaxation import Relaxation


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
    problem, new = record_of(result)
    with problem.oracle.call("certifying", progress):
        steps = checks.integer("steps", steps, 0)
        problem.oracle.agree(lambda: {"steps": steps})
        picks = torch.cat([problem.initial, new])
        size = len(new) if problem.k is None and not problem.limits else problem.steps
        # Distances that were rounded to float32 may guide the search, but not make the proof.
        relaxation, oracle = Relaxation(problem, size), problem.oracle.widened()
        planes = list(planes_for(oracle, relaxation, picks, steps))
        rounding, merit = rounding_of(oracle, len(picks) + size), math.inf
        for base, gains, magnitude in planes:
            top = float(relaxation.shares(gains) @ gains)
            merit = min(merit, base + top + rounding * (magnitude + top))

        value, upper = result.value, oracle.value_of(merit) + rounding * abs(oracle.value_of(0.0))
        upper = max(value, float(math.floor(upper)) if oracle.traits.integral else upper)
        ratio = 1.0 if value == upper else value / upper if value >= 0 else -math.inf
        gap, cost_bound, spend_bound = 1 - ratio, None, None
        if result.cost is not None:
            cost_bound = min(result.cost, reports.least_cost(oracle, merit))
            gap = _excess(result.cost, cost_bound)
        if problem.target is not None:
            spend_bound = max(least_spend(problem, plane, rounding) for plane in planes)
            if value >= problem.target * (1 - rounding):
                price = problem.spending
                spend = len(new) if price is None else float(price[picks].sum())
                spend_bound = float(min(spend, spend_bound))
                gap = _excess(spend, spend_bound)
        return Certificate(upper, ratio, cost_bound, gap, spend_bound)


def _excess(amount: float, bound: float) -> float:
    if math.isinf(amount) or (bound <= 0 and amount > bound):
        return math.inf
    return amount / bound - 1 if amount > bound else 0.0
