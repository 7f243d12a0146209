"""Picks with their gains, and the merge of several sequences of them into greedy order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray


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

    def whole_gains(self, big_m: float) -> ndarray:
        return self.gains + big_m * self.reached_weight

    def sort_keys(self, tie: float) -> ndarray:
        """Return integers that order the picks by falling gain. Ties go to the lowest index."""
        order = np.lexsort((-self.priorities, -self.reached_weight))
        weights, gains = self.reached_weight[order], self.priorities[order]
        is_lower = (np.diff(weights) < 0) | (-np.diff(gains) > tie * np.abs(gains[1:]))
        ranks = np.zeros(len(order), np.int64)
        ranks[order[1:]] = is_lower.cumsum()
        return ranks * (self.ids.max(initial=0) + 1) + self.ids


class Merged(NamedTuple):
    """The picks of several sequences in greedy order."""

    picks: Picks
    owners: ndarray  # the number of each pick's sequence
    ends: ndarray  # for each sequence, the position after its last pick, or 0 if it has none

    @staticmethod
    def of(sequences: list[Picks], tie: float) -> Merged:
        lengths, joined = np.array([len(each.ids) for each in sequences]), Picks.joined(sequences)
        # The running maximum keeps each sequence in its own order.
        keys = np.split(joined.sort_keys(tie), lengths.cumsum()[:-1])
        order = np.concatenate(list(map(np.maximum.accumulate, keys))).argsort(kind="stable")
        owners, ends = np.arange(len(lengths)).repeat(lengths)[order], np.zeros_like(lengths)
        np.maximum.at(ends, owners, np.arange(1, len(owners) + 1))
        return Merged(joined.at(order), owners, ends)
