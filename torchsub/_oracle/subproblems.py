"""An objective with `groups=`, as a sum of independent objectives on disjoint candidates.

A large group becomes an objective of its own, without groups, on a copy of its points. Setting one
up takes about a millisecond, so many small groups are combined into one sparse objective instead.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._entries.grouped import GroupedSource
from .._input.candidates import Candidates
from ..kernels import formulas
from ..kernels.blocks import split_by_size
from ..kernels.matrices import Sparse
from ..kernels.sources import Source
from .distances import DistancePart
from .fused import FusedPart, ScorePart
from .joining import mixed
from .oracle import Oracle
from .rules import Best, Bounded
from .transfer import host, upload
from .tuning import SUBPROBLEMS


def grouped_part(oracle: Oracle) -> tuple[float, FusedPart] | None:
    """Return the factor and the part if F is one part with groups plus any scores, or else None.

    It is None too if the groups cannot be solved apart: if the rows are sharded, or if distances
    within a group may be infinite.
    """
    non_modular = [(c, part) for c, part in oracle.parts if not isinstance(part, ScorePart)]
    if len(non_modular) != 1 or oracle.is_sharded:
        return None
    ((factor, part),) = non_modular
    if not isinstance(part, FusedPart) or part.grouped is None or not factor:
        return None
    is_separable = part.grouped.has_several_groups and not part.grouped.may_be_infinite
    return (factor, part) if is_separable else None


@dataclass(eq=False)
class Subproblem:
    """One large group, or several small ones, of the `grouped_part` of `whole`.

    Attributes:
        groups: their numbers.
        candidates: theirs, in increasing order. The subproblem numbers them from 0.
        is_listed: its entries are listed in a sparse matrix.
    """

    whole: Oracle
    factor: float
    part: FusedPart
    source: GroupedSource
    groups: ndarray
    is_listed: bool

    def __post_init__(self) -> None:
        self.rows = self.source.row_members.of(self.groups)
        self.candidates = np.sort(self.source.candidate_members.of(self.groups))

    @staticmethod
    def all_of(oracle: Oracle) -> list[Subproblem]:
        """Return subproblems that hold all candidates of an oracle that has a `grouped_part`."""
        found = grouped_part(oracle)
        assert found is not None and found[1].grouped is not None
        source = found[1].grouped
        pairs, has_candidates = source.pair_counts, source.candidate_members.sizes > 0
        is_small = pairs <= SUBPROBLEMS.max_small_group_pairs
        small, large = np.flatnonzero(is_small & has_candidates), np.flatnonzero(~is_small)
        affordable = found[1].budget.available() // SUBPROBLEMS.listed_pair_bytes
        combined = split_by_size(small, pairs[small], min(SUBPROBLEMS.max_listed_pairs, affordable))
        return [
            *(Subproblem(oracle, *found, source, groups, True) for groups in combined),
            *(Subproblem(oracle, *found, source, group, False) for group in large[:, None]),
        ]

    def oracle(self) -> Oracle:
        """Build the subproblem's own objective. Its marginal gains are those of the whole."""
        build = self.source.listed if self.is_listed else self.source.of_one_group
        part = self._part_on(build(self.rows, self.candidates))
        parts = [
            (factor, part if other is self.part else other.reordered(self.candidates))
            for factor, other in self.whole.parts
        ]
        members = [(c, Oracle.of(each, Candidates(len(self.candidates)))) for c, each in parts]
        oracle = members[0][1] if len(members) == 1 and self.factor == 1 else mixed(members)
        assert oracle is not None
        return oracle

    def gains_as_first_picks(self, oracle: Oracle) -> ndarray:
        """Return each candidate's score less its cost, were it the only pick of its group.

        `oracle` is that of a listed subproblem on distances.
        """
        total = oracle.zeros(len(self.candidates))
        for factor, part in oracle.parts:
            assert isinstance(part, FusedPart)
            entries = part.origin
            if entries.is_sparse:  # the same, with 0 between groups
                assert isinstance(entries, Sparse)
                entries = Sparse(entries.starts, entries.columns, entries.values, entries.shape[1])
            total += factor * part.kernels.gains(entries, formulas.identity, part.rows(None, None))
        return host(total)

    def _part_on(self, source: Source) -> FusedPart:
        """Return a part of the same kind as the whole one, with these entries for its rows."""
        part = self.part
        weights = None if part.weights is None else host(part.weights)[self.rows]
        if isinstance(part, DistancePart):
            return DistancePart(part.kind, source, weights, part.budget)
        floor, cap = part.rule.bounds(upload(self.rows, part.device))
        rule = Best() if floor is None or cap is None else Bounded(floor, cap)
        return type(part)(part.kind, source, rule, weights, part.budget)
