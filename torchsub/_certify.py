"""A proof of how far a result can be from the optimum."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from . import _checks
from ._batch import Batch, everything
from ._objectives.base import Objective
from ._objectives.fused import Fused
from ._relaxation import Lagrangian, Relaxation, best_rule_part
from ._result import Result, checked_result
from .kernels.sources import wide

_MOST_PREFIXES = 20


@dataclass(frozen=True)
class Certificate:
    """What no feasible set can beat.

    Attributes:
        upper_bound: on the optimal value.
        ratio: the result's value over that bound, so it has at least this share of the optimum.
        cost_lower_bound: on the optimal cost; None unless the objective is one of distances.
    """

    upper_bound: float
    ratio: float
    cost_lower_bound: float | None


def certify(result: Result, *, steps: int = 300) -> Certificate:
    """Bound the optimum of the problem that `result` answers, reading all rows.

    Any set S gives OPT ≤ F(S) + the k largest gains after S. For facility location and coverage,
    Lagrangian steps tighten that. A constraint that is not a partition is relaxed. A run with
    neither k nor a constraint is compared with sets of its own size.

    >>> import torchsub as ts
    >>> ts.certify(ts.maximize(ts.Coverage.from_sets([{1, 2}, {2, 3}, {4}]), 2))
    Certificate(upper_bound=3.0, ratio=1.0, cost_lower_bound=None)

    Args:
        steps: the most passes over the data to spend on tightening. The bound holds with 0.
    """
    problem = checked_result(result)._problem
    with problem.objective._ranks.together():
        steps = _checks.integer("steps", steps, 0)
        problem.objective._ranks.agree(steps=steps)
        size = (
            len(result.indices) if problem.k is None and not problem.constraint else problem.steps
        )
        relaxation, part = Relaxation(problem, size), best_rule_part(problem)
        # Distances that were rounded to float32 may guide the search, but not make the proof.
        precise = problem.objective._widened()
        rounding = _rounding(precise, len(result._picks) + size)

        bound = _marginal_bound(precise, relaxation, result, 0 if part else steps, rounding)
        if part and steps and len(result.indices):
            duals = Lagrangian(relaxation, part).descend(result._picks, steps)
            best = min(duals, key=lambda dual: dual.bound)
            best = Lagrangian(relaxation, part._widened()).evaluate(best.multipliers)
            bound = min(bound, best.bound + rounding * best.magnitude)

        offset = precise._whole_offset()
        upper = bound + offset + rounding * abs(offset)
        upper = max(result.value, float(math.floor(upper)) if precise._traits.integral else upper)
        cost_bound = None
        if precise._traits.shifted and result.cost is not None:
            cost_bound = min(result.cost, max(0.0, -bound))
        return Certificate(upper, result.value / upper if upper else 1.0, cost_bound)


def _marginal_bound(
    objective: Objective, relaxation: Relaxation, result: Result, steps: int, rounding: float
) -> float:
    """The least bound from the result and up to `steps` of its prefixes, without the offset."""
    picks, start = result._picks, len(result._problem.initial)
    if not len(picks) and objective._traits.shifted:  # nothing can be picked, so nothing gained
        return -objective._whole_offset()
    first = max(start, int(objective._traits.shifted))
    lengths = np.linspace(len(picks), first, 1 + min(steps, _MOST_PREFIXES)).round().astype(int)
    bounds = []
    for length in sorted(set(lengths.tolist())):
        value = Batch(objective, everything(objective)).value(picks[:length])
        batch = Batch(objective, everything(objective))
        batch.follow(picks[:length])
        gains = batch.gains().index_fill_(0, picks[:length], 0).clamp_(min=0)
        top = float(relaxation.shares(gains) @ gains)
        magnitude = (
            abs(value) + top + (abs(objective._whole_offset()) if objective._traits.shifted else 0)
        )
        bounds.append(value + top + rounding * magnitude)
    return min(bounds)


def _rounding(objective: Objective, picks: int) -> float:
    """A bound on the relative error of a sum over all rows, whatever its order."""
    epsilon = torch.finfo(wide(objective.device)).eps
    # A user's own arithmetic may well be in float32.
    own = objective._ranks.count(any(not isinstance(part, Fused) for _, part in objective._parts()))
    formula_error = 2.0**-23 * (8 + picks) if own else 0.0
    return epsilon * objective.shape[0] + max(1e-10, 1000 * epsilon) + formula_error
