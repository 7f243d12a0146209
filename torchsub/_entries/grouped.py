"""The source for `groups=`, in which a row has entries only for the candidates of its own group.

With rows and candidates sorted by group, the matrix is block diagonal. Every entry outside the
blocks is `outside`: 0 for similarities, and an unreachable pair for distances.

Like any `Tiled` source, it can give any part of the matrix, so every algorithm works on it. That
wastes time on the entries outside the blocks. Three methods read the blocks alone:

    assign          each row's nearest pick, from which values, costs and weights follow
    listed          the blocks of some groups, as a sparse matrix
    of_one_group    one block, as a source without groups
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._input.groups import Groups
from .._input.matrices import Matrix, with_rows
from ..kernels.blocks import NearestPicks, concatenated_ranges, group_by_label, split_by_size
from ..kernels.matrices import Dense, Sparse
from ..kernels.sources import Rows, Source, accumulator_dtype, take, to_device
from .computed import Derived
from .points import PointRecipe


@dataclass(frozen=True)
class GroupedSourceTuning:
    """The constants of `GroupedSource`."""

    # A group is assigned by a kernel call of its own if it has more picks, or more pairs of a row
    # and a pick, than these. Otherwise its pairs are listed with those of other groups. Higher
    # values save calls, but a listed pair takes about ten times as long. Guessed.
    max_listed_picks: int = 32
    max_listed_pairs: int = 8192
    # The pairs that are listed at once. More need fewer calls, but more memory. Guessed.
    pairs_at_once: int = 1 << 20


GROUPED_SOURCE = GroupedSourceTuning()


class Members:
    """The positions that have each group number, in increasing order."""

    def __init__(self, numbers: ndarray, count: int) -> None:
        order, self.starts = group_by_label(numbers, count)
        self.order, self.sizes = order.astype(np.int64), np.diff(self.starts)

    def of(self, groups: ndarray) -> ndarray:
        """Return the members of the first of `groups`, then those of the second, and so on."""
        return self.order[concatenated_ranges(self.starts[groups], self.sizes[groups])]


class GroupedSource(Derived):
    """The float64 entries of `ungrouped` within the groups, and `outside` between them.

    No entry is below `outside`. So a negative similarity becomes 0, and an infinite distance
    becomes the same as one between groups.

    Args:
        points, recipe: the rows' points, and how to compare points with the candidates.
    """

    is_grouped = True

    def __init__(
        self, ungrouped: Source, groups: Groups, outside: float, points: Matrix, recipe: PointRecipe
    ) -> None:
        super().__init__(ungrouped.as_float64())
        self.ungrouped, self.groups, self.outside = ungrouped, groups, outside
        self.points, self.recipe = points, recipe
        self.dtype, self.may_be_infinite = accumulator_dtype(self.device), ungrouped.may_be_infinite
        self.row_groups, self.candidate_groups = map(self._upload, groups[:2])
        self.candidate_members = Members(groups.candidates, groups.count)
        self.row_members = self.candidate_members
        if groups.rows is not groups.candidates:
            self.row_members = Members(groups.rows, groups.count)

    @property
    def highest_entry(self) -> float:
        return self.ungrouped.highest_entry

    @property
    def pair_counts(self) -> ndarray:
        """The number of entries in each group's block."""
        return self.row_members.sizes * self.candidate_members.sizes

    @property
    def has_several_groups(self) -> bool:
        """Whether the candidates have several, so that every row has an entry that is `outside`."""
        return bool(self.candidate_members.sizes.max() < self.shape[1])

    def tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, None]:
        entries = self.inner_tile(ids, candidates).to(self.dtype).clamp(min=self.outside)
        is_outside = self.row_groups[ids, None] != take(self.candidate_groups, candidates)
        return Dense(entries.masked_fill_(is_outside, self.outside)), None

    def max_assign_rows(self, picks: int) -> int:
        """Return the default for a source in memory, since `assign` divides the rows itself."""
        return Source.max_assign_rows(self, picks)

    # For the big-M method.

    def with_big_m(self, distance: float) -> GroupedSource:
        """Return the same negated distances, with this distance between groups."""
        other = copy.copy(self)
        other.outside = -distance
        return other

    def max_distance(self) -> float:
        """Return an upper bound on the magnitude of the finite distances within groups."""
        if self.may_be_infinite:  # nothing is known of a user's function, so the blocks are read
            tiles = (
                tile.nan_to_num(neginf=0).abs_().max()
                for group in np.flatnonzero(self.pair_counts)[:, None]
                for _, tile in self.kernels.tiles(
                    self.inner,
                    self._rows(self.row_members.of(group)),
                    self._upload(self.candidate_members.of(group)),
                )
            )
            return max(map(float, tiles), default=0.0)
        # The square root of every built-in metric obeys the triangle inequality. So the distances
        # to any one candidate bound all others.
        first = self._upload(np.zeros(1, np.int64))
        sources = [self.ungrouped]
        if self.points is not self.recipe.sites:
            sources.append(self.ungrouped.geometry(first[:0]).sites)
        columns = (self.kernels.entries(each, Rows(each.shape[0]), first) for each in sources)
        return 4 * max((-float(column.min()) for column in columns if len(column)), default=0.0)

    # Reading the blocks alone.

    def of_one_group(self, rows: ndarray, candidates: ndarray) -> Source:
        """Return a source without groups, built from these rows and candidates of one group."""
        is_same = self.points is self.recipe.sites and np.array_equal(rows, candidates)
        if is_same and (reused := self.ungrouped.among(self._upload(rows))) is not None:
            return reused
        sites = with_rows(self.recipe.sites, candidates)
        points = sites if is_same else with_rows(self.points, rows)
        source, bad_entry = self.recipe.build(points, sites)
        if bad_entry is not None:
            # Its row number counts within the group. Reading the same rows here gives the true one.
            self.kernels.entries(self.inner, self._rows(rows), self._upload(candidates[:1]))
            raise bad_entry
        return source

    def listed(self, rows: ndarray, candidates: ndarray) -> Sparse:
        """Return the entries above `outside`. `candidates` is sorted, and has all of its groups.

        The result's rows and columns are positions in `rows` and `candidates`. It is fastest if
        `rows` is sorted by group.
        """
        groups, members = self.groups.rows[rows], self.candidate_members
        positions = np.empty(self.shape[1], np.int32)
        positions[candidates] = np.arange(len(candidates), dtype=np.int32)
        lengths, columns, values = members.sizes[groups], [positions[:0]], [np.empty(0)]
        for some in _pieces(lengths):
            ids = members.of(groups[some])
            entries = self._pair_entries(rows[some].repeat(lengths[some]), ids)
            if not (is_kept := entries > self.outside).all():
                owners = np.arange(len(some)).repeat(lengths[some])
                lengths[some] = np.bincount(owners[is_kept], minlength=len(some))
                ids, entries = ids[is_kept], entries[is_kept]
            columns.append(positions[ids])
            values.append(entries)
        arrays = np.append(0, lengths.cumsum()), np.concatenate(columns), np.concatenate(values)
        starts, indices, stored = map(self._upload, arrays)
        return Sparse(starts, indices, stored, len(candidates), self.outside)

    def as_sparse(self) -> Sparse:
        """Return all entries as a sparse matrix."""
        order = self.row_members.order
        by_group = self.listed(order, np.arange(self.shape[1]))
        return by_group.take_rows(self._upload(order.argsort()))

    def assign(self, rows: Rows, picks: Tensor) -> NearestPicks:
        """Do `Backend.assign`, comparing each row only with the picks of its group."""
        ids = np.arange(rows.size) if rows.ids is None else rows.ids.cpu().numpy()
        weight = np.ones(rows.size) if rows.weight is None else rows.weight.cpu().double().numpy()
        chosen, row_groups = picks.cpu().numpy(), self.groups.rows[ids]
        own_rows = Members(row_groups, self.groups.count)
        own_picks = Members(self.groups.candidates[chosen], self.groups.count)
        best, nearest = np.full(rows.size, self.outside), np.full(rows.size, chosen.min())
        gains = np.zeros(len(chosen))

        pairs = own_rows.sizes * own_picks.sizes
        is_small = own_picks.sizes <= GROUPED_SOURCE.max_listed_picks
        is_small &= pairs <= GROUPED_SOURCE.max_listed_pairs
        source = self.ungrouped if self.ungrouped.has_geometry else self
        for group in np.flatnonzero(~is_small & (pairs > 0))[:, None]:
            members, slots = own_rows.of(group), own_picks.of(group)
            step = source.max_assign_rows(len(slots))
            for places in np.split(members, range(step, len(members), step)):
                piece = self._rows(ids[places])._replace(weight=self._upload(weight[places]))
                found = self.kernels.assign(source, piece, self._upload(chosen[slots]))
                best[places], nearest[places], added = (each.cpu().numpy() for each in found)
                gains[slots] += added

        # The rows of all small groups that have the same number of picks form one matrix.
        for count in np.unique(own_picks.sizes[is_small & (pairs > 0)]):
            members = own_rows.of(np.flatnonzero(is_small & (own_picks.sizes == count)))
            for some in _pieces(np.full(len(members), count)):
                places = members[some]
                slots = own_picks.of(row_groups[places])
                columns = chosen[slots].reshape(-1, count)
                entries = self._pair_entries(ids[places].repeat(count), columns.ravel())
                entries = entries.clip(self.outside).reshape(-1, count)
                best[places] = entries.max(1)
                is_best = entries == best[places, None]
                nearest[places] = np.where(is_best, columns, self.shape[1]).min(1)
                added = np.diff(np.maximum.accumulate(entries, 1), prepend=0)
                gains += np.bincount(slots, (weight[places, None] * added).ravel(), len(gains))

        # So far, each group's first pick has the sum of its entries. But the very first pick gives
        # the other groups' rows the entry `outside`, from which their own first picks raise them.
        groups = np.flatnonzero(own_picks.sizes)
        group_weights = np.bincount(row_groups, weight, self.groups.count)
        group_weights[self.groups.candidates[chosen[0]]] = 0
        gains[own_picks.order[own_picks.starts[groups]]] -= self.outside * group_weights[groups]
        gains[0] += self.outside * math.fsum(group_weights)
        return NearestPicks(*map(self._upload, (best, nearest, gains)))

    def _pair_entries(self, ids: ndarray, candidates: ndarray) -> ndarray:
        pairs = self._upload(ids), self._upload(candidates)
        entries = self.kernels.pair_entries(self.ungrouped, *pairs, are_blocks=True)
        return entries.cpu().double().numpy()

    def _rows(self, ids: ndarray) -> Rows:
        return Rows(len(ids), self._upload(ids))

    def _upload(self, array: ndarray) -> Tensor:
        tensor = torch.from_numpy(array)
        return to_device(tensor.to(self.dtype) if array.dtype == float else tensor, self.device)


def as_grouped(source: Source) -> GroupedSource | None:
    """Return `source` if it has groups, and otherwise None."""
    return cast(GroupedSource, source) if source.is_grouped else None


def _pieces(lengths: ndarray) -> list[ndarray]:
    """Return ranges of positions, whose `lengths` add up to about the pairs listed at once."""
    return split_by_size(np.arange(len(lengths)), lengths, GROUPED_SOURCE.pairs_at_once)
