"""The step of greedy within groups: extend the sequences, merge them, and return what is sure."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..._oracle.batch import Estimate
from ..._oracle.subproblems import Subproblem
from ..._oracle.transfer import host, upload
from ..._process.progress import Progress
from ..base import Choice, FeasibleCandidates, Method, Run
from ..exact import Greedy
from ..tuning import BY_GROUPS
from .picks import Merged, Picks
from .sequence import Sequence, Solver, partitions_of


class GroupedGreedy:
    """The `Step` for an objective with a `grouped_part`. It applies any stopping rule itself.

    Attributes:
        group_weights: each group's total row weight, times the part's factor.
        big_m: the distance between groups, or 0 for similarities.
        value: F of the picks so far. It is known only under a target.
    """

    def __init__(self, run: Run, method: Method, solver: Solver) -> None:
        self.run, self.problem, subproblems = run, run.problem, Subproblem.all_of(run.oracle)
        first = subproblems[0]
        self.groups, self.big_m, self.is_stopped = first.source.groups, -first.source.outside, False
        weights = None if first.part.weights is None else host(first.part.weights)
        totals = np.bincount(self.groups.rows, weights, self.groups.count)
        self.group_weights = first.factor * totals
        self.sequences = [
            Sequence(run, each, method, solver, self.group_weights) for each in subproblems
        ]
        self.value = 0.0 if self.problem.target is None else run.oracle.value(self.problem.initial)

    @property
    def is_reached(self) -> bool:
        return self.run.reaches(self.value)

    def __call__(self, picks: Tensor, feasible: FeasibleCandidates) -> Choice | None:
        if self.is_stopped or self.is_reached:
            return None
        taken, is_feasible = host(picks), host(feasible.mask)
        remaining = len(self.problem.initial) + self.problem.steps - len(taken)
        for sequence in self.sequences:
            sequence.drop_infeasible(is_feasible)
        self._extend_short_sequences(taken, is_feasible, remaining)
        # The merge is final up to the end of the first sequence that may still be extended.
        merged = self._merged()
        is_open = np.array([not sequence.is_complete for sequence in self.sequences])
        final = int(merged.ends[is_open].min(initial=len(merged.owners)))
        return self._take(merged, min(final, remaining), picks) if final else None

    def _merged(self) -> Merged:
        return Merged.of([sequence.pending for sequence in self.sequences], self.run.tie)

    def _wanted(self, picks: Picks, remaining: int) -> int | None:
        """Return after how many of the merged `picks` the run would end, or None if it goes on."""
        ends = [remaining] if remaining <= len(picks.ids) else []
        if self.problem.target is not None:
            values = self.value + picks.whole_gains(self.big_m).cumsum()
            ends += (1 + np.flatnonzero(self.run.reaches(values))[:1]).tolist()
        return min(ends, default=None)

    def _take(self, merged: Merged, count: int, picks: Tensor) -> Choice | None:
        """Return the first `count` merged picks, or fewer if a limit or a rule says so."""
        problem, gains = self.problem, merged.picks.whole_gains(self.big_m)
        count = self._wanted(merged.picks, count) or count
        for rule in partitions_of(problem) or []:
            count = rule.feasible_length(picks, merged.picks.ids[:count])
        if problem.has_stopping_rule:
            least = (problem.min_gain or 0) * (1 - self.run.tie)
            for place in np.flatnonzero((gains[:count] <= 0) | (gains[:count] < least))[:1]:
                count, self.is_stopped = int(place), True
        counts = np.bincount(merged.owners[:count], minlength=len(self.sequences))
        for sequence, own_count in zip(self.sequences, counts):
            sequence.pending = sequence.pending.at(slice(own_count, None))
        self.value += math.fsum(gains[:count])
        ids, estimate = (upload(each[:count], picks.device) for each in (merged.picks.ids, gains))
        return Choice(ids, Estimate(estimate)) if count else None

    def _extend_short_sequences(self, taken: ndarray, is_feasible: ndarray, remaining: int) -> None:
        """Extend each sequence whose next pick might still be among those of the run."""
        pending, _, ends = self._merged()
        wanted = self._wanted(pending, remaining)
        cutoff = None if wanted is None else float(pending.whole_gains(self.big_m)[wanted - 1])

        # For distances, each group that has no pick is owed one. The others are shared by weight.
        is_unreached = (self.group_weights > 0) & (self.big_m > 0)
        is_unreached[self.groups.candidates[taken]] = False
        shared = remaining
        if self.problem.expected_steps is None and self.problem.target is not None:
            shared = math.ceil(BY_GROUPS.first_fraction_for_target * remaining)
        share_per_weight = max(0, shared - is_unreached.sum()) / (self.group_weights.sum() or 1)
        is_unreached[self.groups.candidates[pending.ids]] = False

        for number, (sequence, end) in enumerate(zip(self.sequences, ends), 1):
            subproblem = sequence.subproblem
            if sequence.is_complete or (wanted is not None and end >= wanted):
                continue
            if not is_feasible[subproblem.candidates].any():
                sequence.is_complete = True
                continue
            share = share_per_weight * self.group_weights[subproblem.groups].sum()
            method = sequence.method_for(share)
            unreached = subproblem.groups[is_unreached[subproblem.groups]]
            count = len(unreached) + self._extension(sequence, method, share, cutoff)
            count = min(max(1, count), remaining - len(sequence.pending.ids))
            with Progress(f"picking in groups, part {number} of {len(ends)}") as progress:
                sequence.extend(count, method, taken, unreached, is_feasible, progress)

    def _extension(
        self, sequence: Sequence, method: Method, share: float, cutoff: float | None
    ) -> int:
        """Return how many picks to add to a sequence, given its proportional `share`."""
        subproblem, count = sequence.subproblem, sequence.computed
        if self.problem.expected_steps is None and self.problem.target is None:
            return len(subproblem.candidates)  # `min_gain` or the constraint ends the sequence
        is_exact = isinstance(method, Greedy)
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
