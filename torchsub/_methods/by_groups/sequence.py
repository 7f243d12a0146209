"""The greedy picks of one subproblem, and the runs on it that extend them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..._constraints.base import FeasibilityRules
from ..._constraints.partition import PartitionRule
from ..._oracle.batch import Estimate
from ..._oracle.oracle import Oracle
from ..._oracle.subproblems import Subproblem
from ..._oracle.transfer import host, upload
from ..._process.progress import Progress
from ..adaptive import Adaptive
from ..base import Method, Run
from ..exact import Greedy
from ..problem import Problem
from ..tuning import BY_GROUPS
from .picks import Picks

# Runs `maximize` on a subproblem. It returns the new picks, and any estimates of their gains.
Solver = Callable[[Run, Method, Progress], tuple[Tensor, list[Estimate] | None]]


def partitions_of(problem: Problem) -> list[PartitionRule] | None:
    """Return the problem's rules if all are partitions, and otherwise None."""
    members = problem.constraints.members if problem.constraints else []
    partitions = [member for member in members if isinstance(member, PartitionRule)]
    return partitions if len(partitions) == len(members) else None


def restricted(
    problem: Problem, subproblem: Subproblem, oracle: Oracle, picks: ndarray, steps: int
) -> Problem:
    """Return the problem of adding up to `steps` of the subproblem's candidates to `picks`.

    `oracle` is the subproblem's. The result has no stopping rule.
    """
    device, ids = oracle.device, subproblem.candidates
    is_own = np.isin(picks, ids)
    initial, others = ids.searchsorted(picks[is_own]), upload(picks[~is_own], device)
    is_allowed = ~np.isin(ids, host(problem.exclude))
    rules = [rule.restricted(upload(ids, device), others) for rule in partitions_of(problem) or []]
    sizes = (rule.max_size(is_allowed) for rule in rules)
    steps = max(0, min(steps, min(sizes, default=int(is_allowed.sum())) - len(initial)))
    constraints = FeasibilityRules([rule.to(device) for rule in rules]) if rules else None
    exclude = upload(np.flatnonzero(~is_allowed), device)
    return Problem(oracle, steps, constraints, upload(initial, device), exclude, None, None, steps)


class Sequence:
    """The greedy picks of one subproblem of `run`.

    Args:
        method: the user's. Small groups are solved exactly in any case, and under `Adaptive` so is
            every group for which that is faster.
        group_weights: the total row weight of each of all groups, times the part's factor.

    Attributes:
        pending: the picks that have not been returned yet.
        is_complete: no pick can follow them.
        computed: how many have been computed in all.
        last_gain: that of the latest one.
    """

    def __init__(
        self,
        run: Run,
        subproblem: Subproblem,
        method: Method,
        solver: Solver,
        group_weights: ndarray,
    ) -> None:
        self.run, self.subproblem, self.method, self.solver = run, subproblem, method, solver
        self.group_weights, self.big_m = group_weights, -subproblem.source.outside
        self.pending, self.is_complete = Picks.joined([]), False
        self.computed, self.last_gain = 0, math.inf

    def method_for(self, picks: float) -> Method:
        """Return the method with which to make about so many picks."""
        subproblem, rows = self.subproblem, len(self.subproblem.rows)
        if subproblem.is_listed:
            return Greedy("lazy")  # unlike incremental updates, it leaves no drift in the gains
        if not isinstance(self.method, Adaptive):
            return self.method
        pairs = rows * (len(subproblem.candidates) + BY_GROUPS.pick_columns * picks)
        time = pairs * subproblem.source.ungrouped.entry_time / self.run.oracle.traits.speed
        if time < BY_GROUPS.max_exact_time:
            return Greedy()
        if rows > BY_GROUPS.max_rows_for_looser_tolerance:
            return self.method
        return Adaptive(min(0.99, BY_GROUPS.looser_tolerance * self.method.tolerance))

    def drop_infeasible(self, is_feasible: ndarray) -> None:
        """Drop the first pending pick that is no longer feasible, and those that follow it."""
        for place in np.flatnonzero(~is_feasible[self.pending.ids])[:1]:
            self.pending, self.is_complete = self.pending.at(slice(place)), False

    def extend(
        self,
        count: int,
        method: Method,
        taken: ndarray,
        unreached: ndarray,
        is_feasible: ndarray,
        progress: Progress,
    ) -> None:
        """Add `count` picks, after the run's picks `taken` and the pending ones.

        The groups `unreached` still need their first pick, which for distances comes before others.
        """
        oracle, has_rule = self.subproblem.oracle(), self.run.problem.has_stopping_rule
        earlier, added = np.concatenate([taken, self.pending.ids]), Picks.joined([])
        solve = partial(self._solve, oracle, method, progress)
        if len(unreached) and self.subproblem.is_listed:
            added = self._first_picks(oracle, unreached, is_feasible)
        elif len(unreached) and has_rule:  # the subproblem's own rule would not see the big M
            added = solve(earlier, 1, has_rule=False)
        if (steps := count - len(added.ids)) > 0:
            earlier = np.concatenate([earlier, added.ids])
            added = Picks.joined([added, solve(earlier, steps, has_rule)])
        self.pending, self.is_complete = Picks.joined([self.pending, added]), len(added.ids) < count
        self.computed += len(added.ids)
        self.last_gain = added.whole_gains(self.big_m)[-1] if len(added.ids) else 0.0

    def _first_picks(self, oracle: Oracle, groups: ndarray, is_feasible: ndarray) -> Picks:
        """Return the best feasible candidate of each of these small groups, in greedy order."""
        ids, source = self.subproblem.candidates, self.subproblem.source
        gains, owners = self.subproblem.gains_as_first_picks(oracle), source.groups.candidates[ids]
        self.run.calls = self.run.calls + int(source.pair_counts[groups].sum())
        is_open = is_feasible[ids] & np.isin(owners, groups)
        ids, gains, owners = ids[is_open], gains[is_open], owners[is_open]
        top = np.full(source.groups.count, -np.inf)
        np.maximum.at(top, owners, gains)
        tied = np.flatnonzero(gains >= top[owners] - self.run.tie * np.abs(top[owners]))
        best = tied[np.unique(owners[tied], return_index=True)[1]]
        picks = Picks(ids[best], self.group_weights[owners[best]], gains[best], gains[best])
        return picks.at(picks.sort_keys(self.run.tie).argsort())

    def _solve(
        self,
        oracle: Oracle,
        method: Method,
        progress: Progress,
        earlier: ndarray,
        steps: int,
        has_rule: bool,
    ) -> Picks:
        """Return up to `steps` picks of the subproblem after `earlier`, with their gains."""
        whole, subproblem = self.run.problem, self.subproblem
        problem = restricted(whole, subproblem, oracle, earlier, steps)
        if has_rule:
            k = None if whole.expected_steps is None else problem.k
            problem = replace(problem, k=k, min_gain=whole.min_gain or 0.0)
        run = Run(problem, int(self.run.candidate_rng.integers(2**62)))
        new, estimates = self.solver(run, method, progress)
        self.run.calls = self.run.calls + run.calls
        self.run.preprocessing_calls += run.preprocessing_calls

        # The estimates of `Adaptive` are close enough to merge by. Those of other methods may be
        # rounded or noisy, and a stopping rule needs exact gains.
        start, is_adaptive = len(problem.initial), isinstance(self.method, Adaptive)
        if estimates and (subproblem.is_listed or (is_adaptive and not has_rule)):
            gains = host(torch.cat([estimate.gain for estimate in estimates]))
        else:
            gains = host(oracle.prefix_gains(torch.cat([problem.initial, new]), start, offset=0.0))
        weights, priorities = np.zeros(len(new)), gains.copy()
        firsts = int(self.big_m > 0 and not start and not subproblem.is_listed)
        weights[:firsts] = self.group_weights[subproblem.groups[0]]
        priorities[firsts:] = -np.sort(-gains[firsts:])
        return Picks(subproblem.candidates[host(new)], weights, gains, priorities)
