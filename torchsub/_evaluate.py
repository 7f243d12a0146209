"""`evaluate`, which wraps a selection that was made elsewhere in a `Result`."""

from dataclasses import replace
from typing import Any

import torch

from ._constraints.base import Constraint, rules_of
from ._constraints.partition import MinimumRule
from ._methods.base import Run
from ._methods.problem import make_problem
from ._objectives.base import Objective, oracle_of
from ._runs.greedy import Trace
from ._runs.result import Result


def evaluate(objective: Objective, indices: Any, *, constraint: Constraint | None = None) -> Result:
    """Return anyone's selection as a `Result`, to read its cost, to refine it or to certify it.

    Examples:
        >>> import torchsub as ts
        >>> objective = ts.FacilityLocation.from_points([[0], [1], [3], [20], [21], [26]])
        >>> mine = ts.evaluate(objective, [0, 1])
        >>> mine.cost, ts.refine(mine).cost
        (1390.0, 31.0)

    Args:
        indices: distinct candidates, given as for `initial` in `maximize`.
        constraint: one that the selection obeys. It is then compared with every set that the
            constraint allows. Without one, or with minimums, only sets of its own size count.
    """
    oracle = oracle_of(objective)
    with oracle.call("checking"):
        ids = oracle.candidates.distinct("indices", indices)
        members = [] if constraint is None else rules_of(constraint).members
        has_minimums = any(isinstance(member, MinimumRule) for member in members)
        has_own_size = constraint is None or has_minimums
        problem = make_problem(oracle, len(ids) if has_own_size else None, constraint)
        oracle.agree(lambda: {"indices": ids.tolist(), **problem.settings()})
        picks = torch.from_numpy(ids).to(oracle.device)
        if constraint and (place := problem.first_breach(picks)) is not None:
            raise ValueError(f"indices breaks {constraint} at indices[{place}] = {ids[place]}.")
        return Result(Run(replace(problem, min_gain=None), 0), None, Trace(picks))
