"""What `maximize` was asked, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._constraints import Constraint
from ._input import checks, vectors
from ._objectives.base import Objective


@dataclass(frozen=True)
class Problem:
    objective: Objective
    k: int | None
    constraint: Constraint | None
    initial: Tensor
    exclude: Tensor  # without any of `initial`
    target: float | None
    min_gain: float | None
    steps: int  # no feasible set adds more than this to `initial`
    given: Constraint | None  # the constraint as the user passed it

    @property
    def has_goal(self) -> bool:
        return self.target is not None or self.min_gain is not None

    @property
    def takes_every_step(self) -> bool:
        """Whether something stays feasible for `steps` steps, so that no step needs to ask."""
        return self.constraint is None or self.constraint._is_matroid

    @property
    def expected_steps(self) -> int | None:
        """How many picks to plan for, if that can be told in advance."""
        known = self.k is not None or (self.takes_every_step and not self.has_goal)
        return self.steps if known else None

    def feasible(self, picks: Tensor, among: Tensor | None = None) -> Tensor:
        """Which candidates can join `picks`, as an (n,) mask. `among` is narrowed in place."""
        if among is None:
            among = torch.ones(self.objective.shape[1], dtype=torch.bool, device=picks.device)
        among.index_fill_(0, picks, False)
        if self.exclude.shape[0]:
            among.index_fill_(0, self.exclude, False)
        if self.constraint is not None:
            self.constraint._narrow(picks, among)
        return among

    def first_breach(self, picks: Tensor) -> int | None:
        """The place of the first pick that cannot join those before it, if there is one."""
        every = torch.arange(self.objective.shape[1], device=picks.device)
        for place, candidate in enumerate(picks.tolist()):
            if not self.feasible(picks[:place], every == candidate)[candidate]:
                return place
        return None


def posed(
    objective: Objective,
    k: Any,
    constraint: Any,
    initial: Any = (),
    target: Any = None,
    min_gain: Any = None,
    exclude: Any = (),
) -> Problem:
    size, device, given = objective.shape[1], objective.device, constraint
    if not objective.shape[0]:
        raise ValueError(f"The objective has no rows: its shape is {objective.shape}.")
    ids = distinct_candidates("initial", initial, objective)
    barred = vectors.candidate_ids("exclude", exclude, size, objective._labels)
    barred = np.setdiff1d(barred, ids) if len(barred) else barred
    if target is not None:
        target = checks.number("target", target, 0)
    if min_gain is not None:
        min_gain = checks.number("min_gain", min_gain, 0)
    if k is None and constraint is None and target is None and min_gain is None:
        raise ValueError("Nothing ends the run. Give k, a constraint, a target or a min_gain.")
    if k is None and target is None and min_gain is None and not objective._traits.monotone:
        min_gain = 0.0  # a constraint allows picks that do harm, but does not ask for them
    steps = size - len(ids) - len(barred)
    if k is not None:
        k = steps = _checked_k(k, objective, len(ids), len(barred))
    if constraint is not None:
        if not isinstance(constraint, Constraint):
            raise TypeError(
                "constraint must be a Partition, Matching, Independence or Knapsack, or several "
                f"joined by &, but got {constraint!r}."
            )
        constraint, allowed = constraint._aligned(objective._labels, size), np.ones(size, bool)
        allowed[barred] = False
        constraint, steps = constraint._on(device), min(steps, constraint._most(allowed) - len(ids))
    initial, exclude = (torch.from_numpy(array).to(device) for array in (ids, barred))
    problem = Problem(objective, k, constraint, initial, exclude, target, min_gain, steps, given)
    if constraint and (place := problem.first_breach(problem.initial)) is not None:
        raise ValueError(f"initial breaks {constraint} at initial[{place}] = {ids[place]}.")
    return problem


def distinct_candidates(name: str, values: Any, objective: Objective) -> np.ndarray:
    ids = vectors.candidate_ids(name, values, objective.shape[1], objective._labels)
    if len(ids) > 1:
        distinct, counts = np.unique(ids, return_counts=True)
        if len(distinct) < len(ids):
            raise ValueError(f"{name} holds {distinct[counts.argmax()]} more than once.")
    return ids


def seed_for(objective: Objective, seed: Any) -> int:
    """The given seed, or else one from torch's global generator: the first rank's."""
    if seed is not None:
        return checks.integer("seed", seed, 0)
    return objective._ranks.gather(int(torch.randint(2**62, (), device="cpu")))[0]


def _checked_k(k: Any, objective: Objective, taken: int, barred: int) -> int:
    k, size = checks.integer("k", k), objective.shape[1]
    if k < 0:
        raise ValueError(f"k={k} is negative. Ask for 0 to {size} of the {size} candidates.")
    if k > size:
        hint = (
            f" Candidates are the columns of the {objective.shape} matrix; transpose it if yours "
            "are the rows."
        )
        raise ValueError(f"k={k} exceeds the {size} candidates.{hint * objective._are_columns}")
    if k > size - taken - barred:
        where = " or ".join(["initial"] * bool(taken) + ["exclude"] * bool(barred))
        raise ValueError(
            f"k={k} exceeds the {size - taken - barred} of {size} candidates that are not in "
            f"{where}. k counts new picks only."
        )
    return k
