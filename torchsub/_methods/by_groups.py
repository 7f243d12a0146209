"""Greedy on an objective with `groups=`: solve each group on its own, and merge the picks by gain.

A pick changes the gains of its own group only. So greedy on the whole objective takes each group's
picks in the order in which greedy on that group alone would, and always from the group whose next
gain is largest. The result is a merge of sorted sequences.

How many picks a group will get is not known in advance. Each call of the step is one round:

1. Merge the pending picks of all subproblems (`_oracle/subproblems.py`). The gain at which the
   merge reaches k is the *cutoff*.
2. Extend each sequence that ends above the cutoff. At first, it gets somewhat more than its share
   of k by row weight. Later, it gets as many picks as should take it below the cutoff.
3. Merge again, and return the picks that no further extension could change.

Under a `Partition`, each subproblem obeys the limits on its own, and step 3 stops before the first
pick that would break one together with the others. That pick's sequence is then computed again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._constraints.base import FeasibilityRules
from .._constraints.partition import PartitionRule
from .._oracle.batch import Estimate
from .._oracle.oracle import Oracle
from .._oracle.subproblems import Subproblem
from .._oracle.transfer import host, upload
from .._process.progress import Progress
from .adaptive import Adaptive
from .base import Choice, FeasibleCandidates, Method, Run
from .exact import Greedy
from .problem import Problem
from .tuning import BY_GROUPS

# Runs `maximize` on a subproblem. It returns the new picks, and any estimates of their gains.
Solver = Callable[[Run, Method, Progress], tuple[Tensor, list[Estimate] | None]]


class Picks(NamedTuple):
    """Some picks, with what orders them. All arrays have one length.

    For distances, a group's first pick makes its rows reachable, and so gains the big M for each
    unit of their weight. That term is kept apart, since it would leave the rest few digits.
    """

    ids: ndarray
    reached_weight: ndarray  # of the rows that the pick makes reachable
    gains: ndarray  # without the big M
    priorities: ndarray  # the same gains in falling order, where sampling has disordered them

    @staticmethod
    def joined(parts: list[Picks]) -> Picks:
        empty = (np.empty(0, np.int64), *np.empty((3, 0)))
        return Picks(*map(np.concatenate, zip(empty, *parts)))

    def at(self, places: ndarray | slice) -> Picks:
        return Picks(*(array[places] for array in self))


@dataclass(eq=False)
class Sequence:
    """The greedy picks of one subproblem.

    Attributes:
        method: that of its latest extension.
        pending: those that have not been returned yet.
        is_complete: no pick can follow them.
        computed: how many have been computed in all.
        last_gain: that of the latest one.
    """

    subproblem: Subproblem
    method: Method = field(default_factory=Greedy)
    pending: Picks = field(default_factory=lambda: Picks.joined([]))
    is_complete: bool = False
    computed: int = 0
    last_gain: float = math.inf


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


class GroupedGreedy:
    """The `Step` for an objective with a `grouped_part`. It applies any stopping rule itself.

    Args:
        method: for the large groups. Small ones are solved exactly, and under `Adaptive` so is
            every group for which that is faster.

    Attributes:
        group_weights: each group's total row weight, times the part's factor.
        value: F of the picks so far. It is kept only under a target.
    """

    def __init__(self, run: Run, method: Method, solver: Solver) -> None:
        self.run, self.problem, self.method, self.solver = run, run.problem, method, solver
        self.sequences = [Sequence(each) for each in Subproblem.all_of(run.oracle)]
        first = self.sequences[0].subproblem
        self.groups, part = first.source.groups, first.part
        weights = None if part.weights is None else host(part.weights)
        self.group_weights = first.factor * np.bincount(
            self.groups.rows, weights, self.groups.count
        )
        self.big_m, self.is_stopped = -first.source.outside, False
        self.value = 0.0 if self.problem.target is None else run.oracle.value(self.problem.initial)

    @property
    def is_reached(self) -> bool:
        return self.run.reaches(self.value)

    def __call__(self, picks: Tensor, feasible: FeasibleCandidates) -> Choice | None:
        taken, is_feasible = host(picks), host(feasible.mask)
        remaining = len(self.problem.initial) + self.problem.steps - len(taken)
        for sequence in self.sequences:
            if len(places := np.flatnonzero(~is_feasible[sequence.pending.ids])):
                sequence.pending = sequence.pending.at(slice(places[0]))
                sequence.is_complete = False
        while not (self.is_stopped or self.is_reached):
            self._extend_short_sequences(taken, is_feasible, remaining)
            merged, owners, certain = self._merged()
            if certain:
                return self._take(merged, owners, min(certain, remaining), picks)
            self.is_stopped = all(sequence.is_complete for sequence in self.sequences)
        return None

    # Merging.

    def _merged(self) -> tuple[Picks, ndarray, int]:
        """Return all pending picks in greedy order, their sequences' numbers, and a count.

        So many of the first picks are certain, since every incomplete sequence extends that far.
        """
        lengths = np.array([len(sequence.pending.ids) for sequence in self.sequences])
        pending = Picks.joined([sequence.pending for sequence in self.sequences])
        # The running maximum keeps each sequence in its own order.
        keys = np.split(self._sort_keys(pending), lengths.cumsum()[:-1])
        order = np.concatenate(list(map(np.maximum.accumulate, keys))).argsort(kind="stable")
        owners = np.arange(len(lengths)).repeat(lengths)[order]
        is_open = np.array([not sequence.is_complete for sequence in self.sequences])
        certain = _ends(owners, len(lengths))[is_open].min(initial=len(order))
        return pending.at(order), owners, int(certain)

    def _sort_keys(self, picks: Picks) -> ndarray:
        """Return integers that order picks by falling gain. Ties go to the lowest index."""
        order = np.lexsort((-picks.priorities, -picks.reached_weight))
        weights, gains = picks.reached_weight[order], picks.priorities[order]
        is_lower = (np.diff(weights) < 0) | (-np.diff(gains) > self.run.tie * np.abs(gains[1:]))
        ranks = np.zeros(len(order), np.int64)
        ranks[order[1:]] = is_lower.cumsum()
        return ranks * self.run.oracle.shape[1] + picks.ids

    def _whole_gains(self, picks: Picks) -> ndarray:
        return picks.gains + self.big_m * picks.reached_weight

    def _wanted(self, merged: Picks, remaining: int) -> int | None:
        """Return after how many of `merged` the run would end, or None if it would go on."""
        gains, ends = self._whole_gains(merged), [remaining] * (remaining <= len(merged.ids))
        if self.problem.target is not None:
            ends += (1 + np.flatnonzero(self.run.reaches(self.value + gains.cumsum()))[:1]).tolist()
        return min(ends, default=None)

    def _take(self, merged: Picks, owners: ndarray, count: int, picks: Tensor) -> Choice | None:
        """Return the first `count` merged picks, or fewer if a limit or a rule says so."""
        problem, gains = self.problem, self._whole_gains(merged)
        count = self._wanted(merged, count) or count
        for rule in partitions_of(problem) or []:
            count = rule.feasible_length(picks, merged.ids[:count])
        if problem.has_stopping_rule:
            least = (problem.min_gain or 0) * (1 - self.run.tie)
            for place in np.flatnonzero((gains[:count] <= 0) | (gains[:count] < least))[:1]:
                count, self.is_stopped = int(place), True
        counts = np.bincount(owners[:count], minlength=len(self.sequences))
        for sequence, own_count in zip(self.sequences, counts):
            sequence.pending = sequence.pending.at(slice(own_count, None))
        self.value += math.fsum(gains[:count])
        ids, estimate = (upload(each[:count], picks.device) for each in (merged.ids, gains))
        return Choice(ids, Estimate(estimate)) if count else None

    # Extending.

    def _extend_short_sequences(self, taken: ndarray, is_feasible: ndarray, remaining: int) -> None:
        """Extend each sequence whose next pick might still be among those of the run."""
        merged, owners, _ = self._merged()
        wanted, ends = self._wanted(merged, remaining), _ends(owners, len(self.sequences))
        cutoff = None if wanted is None else float(self._whole_gains(merged)[wanted - 1])
        is_unreached = np.full(self.groups.count, self.big_m > 0) & (self.group_weights > 0)
        is_unreached[self.groups.candidates[taken]] = False
        shared = remaining
        if self.problem.expected_steps is None and self.problem.target is not None:
            shared = math.ceil(BY_GROUPS.first_fraction_for_target * remaining)
        share_per_weight = max(0, shared - is_unreached.sum()) / (self.group_weights.sum() or 1)
        is_unreached[self.groups.candidates[merged.ids]] = False

        for number, (sequence, end) in enumerate(zip(self.sequences, ends), 1):
            subproblem = sequence.subproblem
            if sequence.is_complete or (wanted is not None and end >= wanted):
                continue
            if not is_feasible[subproblem.candidates].any():
                sequence.is_complete = True
                continue
            share = share_per_weight * self.group_weights[subproblem.groups].sum()
            sequence.method = self._method_for(subproblem, share)
            unreached = subproblem.groups[is_unreached[subproblem.groups]]
            count = len(unreached) + self._extension(sequence, share, cutoff)
            count = min(max(1, count), remaining - len(sequence.pending.ids))
            with Progress(f"picking in groups, part {number} of {len(ends)}") as progress:
                earlier = np.concatenate([taken, sequence.pending.ids])
                self._extend(sequence, earlier, unreached, count, is_feasible, progress)

    def _extension(self, sequence: Sequence, share: float, cutoff: float | None) -> int:
        """Return how many picks to add to a sequence, given its proportional `share`."""
        subproblem, count = sequence.subproblem, sequence.computed
        if self.problem.expected_steps is None and self.problem.target is None:
            return len(subproblem.candidates)  # `min_gain` or the constraint ends the sequence
        is_exact = isinstance(sequence.method, Greedy)
        margin = BY_GROUPS.exact_margin if is_exact else BY_GROUPS.sampled_margin
        wanted = margin * share - len(sequence.pending.ids)
        if count and cutoff is not None and cutoff > 0:
            # The j-th gain is taken to fall as 1/j. It usually falls faster.
            growth = min(margin * sequence.last_gain / cutoff, BY_GROUPS.max_growth)
            wanted = count * (max(growth, margin) - 1)
        elif count:
            wanted = max(wanted, count * (margin - 1))
        elif not is_exact and len(subproblem.rows) >= BY_GROUPS.min_rows_for_two_rounds:
            wanted /= BY_GROUPS.max_growth
        return math.ceil(wanted) + BY_GROUPS.spare_picks * bool(share)

    def _method_for(self, subproblem: Subproblem, picks: float) -> Method:
        """Return the method with which to make about so many picks."""
        if subproblem.is_listed:
            return Greedy("lazy")  # unlike incremental updates, it leaves no drift in the gains
        if not isinstance(self.method, Adaptive):
            return self.method
        pairs = len(subproblem.rows) * (len(subproblem.candidates) + BY_GROUPS.pick_columns * picks)
        time = pairs * subproblem.source.ungrouped.entry_time / self.run.oracle.traits.speed
        if time < BY_GROUPS.max_exact_time:
            return Greedy()
        if len(subproblem.rows) > BY_GROUPS.max_rows_for_looser_tolerance:
            return self.method
        return Adaptive(min(0.99, BY_GROUPS.looser_tolerance * self.method.tolerance))

    def _extend(
        self,
        sequence: Sequence,
        earlier: ndarray,
        unreached: ndarray,
        count: int,
        is_feasible: ndarray,
        progress: Progress,
    ) -> None:
        """Add `count` picks after `earlier`. The groups `unreached` still need their first."""
        subproblem, oracle, new = sequence.subproblem, sequence.subproblem.oracle(), []
        if len(unreached) and subproblem.is_listed:
            new.append(self._first_picks(subproblem, oracle, unreached, is_feasible))
        elif len(unreached) and self.problem.has_stopping_rule:  # which must not judge this pick
            new.append(self._solve(sequence, oracle, earlier, 1, False, progress))
        firsts = Picks.joined(new).ids
        if count > len(firsts):
            start, steps = np.concatenate([earlier, firsts]), count - len(firsts)
            has_rule = self.problem.has_stopping_rule
            new.append(self._solve(sequence, oracle, start, steps, has_rule, progress))
        added = Picks.joined(new)
        sequence.pending = Picks.joined([sequence.pending, added])
        sequence.is_complete = len(added.ids) < count
        sequence.computed += len(added.ids)
        sequence.last_gain = self._whole_gains(added)[-1] if len(added.ids) else 0.0

    def _first_picks(
        self, subproblem: Subproblem, oracle: Oracle, groups: ndarray, is_feasible: ndarray
    ) -> Picks:
        """Return the best feasible candidate of each of these small groups, in greedy order."""
        ids, gains = subproblem.candidates, subproblem.gains_as_first_picks(oracle)
        self.run.calls = self.run.calls + int(subproblem.source.pair_counts[groups].sum())
        is_open = is_feasible[ids] & np.isin(self.groups.candidates[ids], groups)
        ids, gains, owners = ids[is_open], gains[is_open], self.groups.candidates[ids[is_open]]
        top = np.full(self.groups.count, -np.inf)
        np.maximum.at(top, owners, gains)
        tied = np.flatnonzero(gains >= top[owners] - self.run.tie * np.abs(top[owners]))
        best = tied[np.unique(owners[tied], return_index=True)[1]]
        picks = Picks(ids[best], self.group_weights[owners[best]], gains[best], gains[best])
        return picks.at(self._sort_keys(picks).argsort())

    def _solve(
        self,
        sequence: Sequence,
        oracle: Oracle,
        earlier: ndarray,
        steps: int,
        has_rule: bool,
        progress: Progress,
    ) -> Picks:
        """Return up to `steps` picks of the subproblem after `earlier`, with their gains."""
        subproblem, method = sequence.subproblem, sequence.method
        problem = restricted(self.problem, subproblem, oracle, earlier, steps)
        if has_rule:
            k = self.problem.expected_steps and problem.k
            problem = replace(problem, k=k, min_gain=self.problem.min_gain or 0.0)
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
        is_first = bool(self.big_m and len(new) and not start and not subproblem.is_listed)
        weights[:is_first] = self.group_weights[subproblem.groups[0]]
        priorities[is_first:] = -np.sort(-gains[is_first:])
        return Picks(subproblem.candidates[host(new)], weights, gains, priorities)


def _ends(owners: ndarray, count: int) -> ndarray:
    """Return for each of `count` sequences the position after its last one in `owners`, or 0."""
    ends = np.zeros(count, np.int64)
    np.maximum.at(ends, owners, np.arange(1, len(owners) + 1))
    return ends
