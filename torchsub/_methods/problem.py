"""The arguments of `maximize`, after they have been checked."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._constraints.base import FeasibilityRule, FeasibilityRules, rules_of
from .._constraints.partition import MinimumRule
from .._input import checks
from .._input.candidates import Candidates
from .._oracle.oracle import Oracle
from ..kernels.greedy import PartitionArrays


@dataclass(frozen=True)
class Problem:
    """The objective, and which sets are feasible. `steps` bounds the number of new picks."""

    oracle: Oracle
    k: int | None
    constraints: FeasibilityRules | None
    initial: Tensor
    exclude: Tensor  # without any of `initial`
    target: float | None
    min_gain: float | None
    steps: int

    @property
    def has_stopping_rule(self) -> bool:
        return self.target is not None or self.min_gain is not None

    @property
    def takes_every_step(self) -> bool:
        """Whether some candidate is sure to be feasible at each of the `steps` steps."""
        return self.constraints is None or self.constraints.is_matroid

    @property
    def minimums(self) -> MinimumRule | None:
        """The constraint, if it is a partition with minimums. It is then the only one."""
        members = self.constraints.members if self.constraints else []
        return next((member for member in members if isinstance(member, MinimumRule)), None)

    def with_rule(self, rule: FeasibilityRule) -> Problem:
        """Return the same problem, with `rule` as its only constraint."""
        return replace(self, constraints=FeasibilityRules([rule]))

    @property
    def has_compilable_constraint(self) -> bool:
        """Whether compiled code can enforce the constraint."""
        return self.constraints is None or self.constraints.compiled() is not None

    @property
    def expected_steps(self) -> int | None:
        """The number of picks to plan for, or None if it is not known in advance."""
        known = self.k is not None or (self.takes_every_step and not self.has_stopping_rule)
        return self.steps if known else None

    @cached_property
    def spending(self) -> Tensor | None:
        """Each candidate's price, (n,), or None if there is no knapsack."""
        return self.constraints.total_prices() if self.constraints else None

    @property
    def prices(self) -> Tensor | None:
        """`spending` with a tiny price in the place of 0, so that gains can be divided by it."""
        total = self.spending
        return None if total is None else total.clamp(min=1e-18 * (float(total.max()) or 1))

    def spend(self, new: Tensor) -> float:
        """Return the price of `initial` and `new`, or without prices the number of new picks."""
        price = self.spending
        return len(new) if price is None else float(price[torch.cat([self.initial, new])].sum())

    def settings(self) -> dict[str, Any]:
        """Return what must be the same in every process of a sharded run."""
        return {
            "k": self.k,
            "constraint": self.constraints and self.constraints.fingerprint(),
            "initial": self.initial.tolist(),
            "exclude": self.exclude.tolist(),
            "target": self.target,
            "min_gain": self.min_gain,
        }

    def feasible(self, picks: Tensor, among: Tensor | None = None) -> Tensor:
        """Return the (n,) mask of candidates that can join `picks`. It reuses `among` in place."""
        if among is None:
            among = torch.ones(self.oracle.shape[1], dtype=torch.bool, device=picks.device)
        among.index_fill_(0, picks, False)
        if self.exclude.shape[0]:
            among.index_fill_(0, self.exclude, False)
        if self.constraints is not None:
            self.constraints.mask_infeasible(picks, among)
        return among

    def allows(self, picks: Tensor) -> bool:
        """Return whether the constraint holds for these distinct picks."""
        if self.constraints is None:
            return True
        if (arrays := self.constraints.compiled()) is None:
            return self.first_breach(picks) is None
        return all(
            bool((x.classes[picks].flatten().bincount(minlength=len(x.room)) <= x.room).all())
            if isinstance(x, PartitionArrays)
            else math.fsum(x.costs[picks].tolist()) <= x.budget
            for x in arrays
        )

    def first_breach(self, picks: Tensor) -> int | None:
        """Return the place of the first pick that cannot join those before it, if any."""
        if self.minimums is not None:
            length = self.minimums.feasible_length(picks[:0], picks.cpu().numpy())
            return length if length < len(picks) else None
        every = torch.arange(self.oracle.shape[1], device=picks.device)
        for place, candidate in enumerate(picks.tolist()):
            if not self.feasible(picks[:place], every == candidate)[candidate]:
                return place
        return None


def make_problem(
    oracle: Oracle,
    k: Any,
    constraint: Any,
    initial: Any = (),
    target: Any = None,
    min_gain: Any = None,
    exclude: Any = (),
) -> Problem:
    """Check the user's arguments, and raise an error that names the first bad one."""
    size, device, constraints = oracle.shape[1], oracle.device, None
    if not oracle.shape[0]:
        raise ValueError(f"The objective has no rows: its shape is {oracle.shape}.")
    ids = oracle.candidates.distinct("initial", initial)
    excluded = oracle.candidates.positions("exclude", exclude)
    excluded = np.setdiff1d(excluded, ids) if len(excluded) else excluded
    if target is not None:
        target = checks.number("target", target, 0)
    if min_gain is not None:
        min_gain = checks.number("min_gain", min_gain, 0)
    if k is None and constraint is None and target is None and min_gain is None:
        raise ValueError("Nothing ends the run. Give k, a constraint, a target or a min_gain.")
    if k is None and target is None and min_gain is None and not oracle.traits.monotone:
        min_gain = 0.0  # a constraint allows picks that do harm, but does not ask for them
    steps = size - len(ids) - len(excluded)
    if k is not None:
        k = steps = checked_k(k, oracle.candidates, len(ids), len(excluded), oracle.shape[0])
    if constraint is not None:
        allowed = np.ones(size, bool)
        allowed[excluded] = False
        constraints, most = rules_of(constraint).bound_to(oracle.candidates, allowed, device)
        steps = min(steps, most - len(ids))
    initial, exclude = (torch.from_numpy(array).to(device) for array in (ids, excluded))
    problem = Problem(oracle, k, constraints, initial, exclude, target, min_gain, steps)
    if problem.minimums is not None:
        _require_minimums_alone(problem)
        problem = problem.with_rule(problem.minimums.for_size(len(ids) + steps, initial, allowed))
    if constraints and (place := problem.first_breach(problem.initial)) is not None:
        raise ValueError(f"initial breaks {constraints} at initial[{place}] = {ids[place]}.")
    return problem


def _require_minimums_alone(problem: Problem) -> None:
    """Raise if anything but k and the limits could end the run before the minimums are met."""
    assert problem.constraints is not None and problem.minimums is not None
    if len(problem.constraints.members) > 1:
        raise ValueError(
            "A Partition with minimum= cannot be joined with another constraint, since greedy "
            "could then not promise to meet the minimums."
        )
    if problem.has_stopping_rule:
        raise ValueError(
            "A Partition with minimum= needs a known number of picks, to keep enough for the "
            "minimums. Give k, and leave out target and min_gain."
        )
    if problem.k is None and not problem.minimums.has_limits:
        raise ValueError("Nothing ends the run. A Partition without limits needs k.")


def checked_k(k: Any, candidates: Candidates, taken: int, excluded: int, rows: int = 0) -> int:
    """Return k as an integer, and raise unless so many candidates are left to pick."""
    k, size = checks.integer("k", k), candidates.size
    if k < 0:
        raise ValueError(f"k={k} is negative. Ask for 0 to {size} of the {size} candidates.")
    if k > size:
        hint = (
            f" Candidates are the columns of the {rows, size} matrix; transpose it if yours "
            "are the rows."
        )
        raise ValueError(f"k={k} exceeds the {size} candidates.{hint * candidates.are_columns}")
    if k > size - taken - excluded:
        where = " or ".join(["initial"] * bool(taken) + ["exclude"] * bool(excluded))
        raise ValueError(
            f"k={k} exceeds the {size - taken - excluded} of {size} candidates that are not in "
            f"{where}. k counts new picks only."
        )
    return k
