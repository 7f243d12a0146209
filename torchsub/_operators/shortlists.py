"""Farthest-first traversal of one problem of any size and storage, in rounds.

It has its own loop, and does not use `_runs/greedy.py`, because it maximizes no marginal gain. A
greedy step sums a gain over all rows for each candidate. A step here needs only each point's
distance to its nearest pick. A facility-location objective serves just to compute distances.

The textbook loop reads all points once for each pick. This one makes the same picks in rounds: it
takes as many as it can from a shortlist of the farthest points, then reads all points once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._entries.space import MetricLike, properties_of
from .._methods.base import TIE
from .._oracle import reports
from .._oracle.facility import FacilityPart
from .._oracle.oracle import Oracle
from .._oracle.transfer import upload
from ..kernels.sources import Rows, accumulator_dtype


@dataclass(frozen=True)
class FarthestTuning:
    """The constants of `farthest_first`."""

    # The shortlist has this many points times √n, within the two limits, and no more than so many
    # for each remaining pick. A longer one gives more picks in a round, but its matrix of
    # distances grows with the square of its length. Guessed.
    shortlist_per_root: float = 2
    min_shortlist: int = 64
    max_shortlist: int = 1024
    shortlist_per_pick: int = 8
    # A cosine distance is 1 − cos, so its rounding error does not shrink with it. Such distances
    # also tie within an absolute tolerance, which is this fraction of the relative one. A larger
    # value absorbs more rounding, but merges more distances that truly differ. Guessed.
    angular_tolerance: float = 2.0**-7


FARTHEST = FarthestTuning()


class TieTolerance(NamedTuple):
    """The tolerances within which two distances count as equal, since rounding could part them."""

    relative: float
    absolute: float

    @staticmethod
    def of(metric: MetricLike, device: torch.device) -> TieTolerance:
        tie = TIE[accumulator_dtype(device)]
        is_angular = metric != "precomputed" and properties_of(metric).is_angular
        return TieTolerance(tie, tie * FARTHEST.angular_tolerance * is_angular)

    def least_equal(self, distance: float) -> float:
        """Return the least distance that ties with `distance`, which may be infinite."""
        return distance * (1 - math.copysign(self.relative, distance)) - self.absolute


def traverse(
    oracle: Oracle, initial: list[int], k: int, min_distance: float, ties: TieTolerance
) -> Tensor:
    """Return up to k picks after `initial`, stopping once all points are within `min_distance`."""
    part = reports.facility_part(oracle)
    assert part is not None
    picks, new_picks = list[int](), initial  # `distances` does not reflect the new picks yet
    distances = np.full(oracle.shape[1], math.inf)  # to the nearest pick; −∞ marks a pick
    with oracle.call("picking") as progress:
        progress.total = k
        while len(picks) < k:
            ids = upload(np.array(new_picks, np.int64), oracle.device)
            for place, _, assigned in part.assigned(ids) if new_picks else ():
                np.minimum(distances[place], -assigned.best.cpu().numpy(), out=distances[place])
            distances[new_picks] = -math.inf
            # An unreachable pair has a finite distance here, over twice any other.
            near_enough = min(min_distance, -part.unserved / 2)
            if not new_picks:
                new_picks = [0]
            elif ties.least_equal(distances.max()) > near_enough:
                new_picks = _pick_from_shortlist(part, distances, k - len(picks), near_enough, ties)
            else:
                break
            picks += new_picks
            progress.advance(len(new_picks))
    return torch.tensor(picks, dtype=torch.int64, device=oracle.device)


def _pick_from_shortlist(
    part: FacilityPart, distances: ndarray, remaining: int, near_enough: float, ties: TieTolerance
) -> list[int]:
    """Return the next picks, at least one and at most `remaining`, reading only a shortlist.

    `distances` holds each point's distance to its nearest pick. Further picks can only lower it,
    so it stays an upper bound for the points outside the shortlist. Picking stops as soon as one
    of those could win.
    """
    ids = _shortlist(distances, remaining, ties)
    device_ids = upload(ids, part.device)
    entries = part.kernels.entries(part.origin.as_float64(), Rows(len(ids), device_ids), device_ids)
    pairwise = -entries.cpu().numpy()
    outside = distances.copy()
    outside[ids] = -math.inf
    max_outside = outside.max()
    max_outside_before = np.maximum.accumulate(outside)[ids]  # among the lower indices
    current, picks = distances[ids], list[int]()
    while len(picks) < remaining and (threshold := ties.least_equal(current.max())) > near_enough:
        place = (current >= threshold).argmax()
        may_lose_tie = max_outside_before[place] >= threshold
        if may_lose_tie or current[place] < ties.least_equal(max_outside):
            break
        picks.append(int(ids[place]))
        np.minimum(current, pairwise[:, place], out=current)
        current[place] = -math.inf
    return picks


def _shortlist(distances: ndarray, remaining: int, ties: TieTolerance) -> ndarray:
    """Return the sorted indices of the farthest points. The next pick is always among them."""
    size = int(FARTHEST.shortlist_per_root * math.sqrt(len(distances)))
    size = min(max(size, FARTHEST.min_shortlist), FARTHEST.max_shortlist)
    size = min(size, FARTHEST.shortlist_per_pick * remaining, len(distances))
    cutoff = np.partition(distances, -size)[-size]
    # Take the points clearly beyond the cutoff, then the lowest indices of those that tie with it.
    is_above = distances > -ties.least_equal(-cutoff)
    above = np.flatnonzero(is_above)
    tied = np.flatnonzero((distances >= ties.least_equal(cutoff)) & ~is_above)
    farthest = distances.argmax()
    next_pick = (distances >= ties.least_equal(distances[farthest])).argmax()
    return np.unique(np.concatenate([above, tied[: size - len(above)], [next_pick, farthest]]))
