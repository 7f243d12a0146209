"""`Result.assign`: each row's nearest pick, exactly or through an index on the picks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._index.tuning import ASSIGNMENT
from .._input import matrices
from .._oracle import reports
from .._oracle.facility import FacilityPart
from .._oracle.oracle import Oracle
from .._oracle.transfer import host, upload
from .._process.progress import Progress
from ..kernels.sources import Rows, Source
from .indexed_assignment import Chunk, IndexedSearch


@dataclass(frozen=True, repr=False, eq=False)
class Assignment:
    """Which pick serves each row. From `torchsub.assign`, each tensor has the batch's leading axes.

    Attributes:
        places: (N,), each row's nearest pick, as a place in `initial` followed by `indices`. It is
            −1 for a row that no pick can serve, or is similar to.
        weights: the total weight of the rows of each of those picks. New points weigh 1 each.
        distances: (N,), to that pick, in float64 and from the data as given. It is infinite for a
            row without a pick, and None if the objective has similarities.
        similarities: (N,), likewise, and 0 for a row without a pick. It is None for distances.
        recall: the share of rows that got their true nearest pick. It is 1.0 if the search was
            exact, and otherwise measured on a sample of about 4,000 rows.
    """

    places: Tensor
    weights: Tensor
    distances: Tensor | None
    similarities: Tensor | None
    recall: float

    def __repr__(self) -> str:
        sizes = f"{self.places.shape[-1]:_} rows to {self.weights.shape[-1]:_} picks"
        return f"Assignment({sizes}, recall={self.recall:.4g})"


# This lets a model that goes through `torch.export` return one.
torch.export.register_dataclass(Assignment, serialized_type_name="torchsub.Assignment")


def assign(
    oracle: Oracle,
    picks: Tensor,
    points: Any,
    recall: float,
    rng: np.random.Generator,
    is_greedy: bool,
) -> Assignment:
    """Assign the objective's rows, or `points`. With `is_greedy`, `picks` are in greedy order."""
    if (part := reports.facility_part(oracle)) is None:
        raise ValueError(
            "assign needs one facility location objective or Coverage.from_points, and not a sum "
            "or another kind."
        )
    if points is not None and part.recipe is None:
        raise ValueError(
            "assign(points) needs an objective from from_points or from_embeddings. This one has "
            "only a matrix, so new points cannot be compared with its candidates."
        )
    if points is not None and part.has_groups:
        raise ValueError(
            "assign(points) cannot be used with groups=, since new points have no group. Build an "
            "objective with the new points as its rows and groups=(theirs, the candidates'), and "
            "call ts.evaluate(objective, result.indices).assign()."
        )
    matrix = None if points is None else matrices.parse("points", points)
    size, is_distance = (part.shape if matrix is None else matrix.shape)[0], part.traits.has_cost
    best, places, measured = oracle.zeros(size) - math.inf, picks.new_zeros(size), 1.0
    if len(picks) and size:
        source, columns = _source_for(part, matrix, picks, recall)
        searches, other_rows = _indexed_searches(part, source, columns, recall, rng, is_greedy)
        chunks = [search.chunks() for search in searches]
        nearest = picks.new_empty(size)
        with Progress("assigning the rows", total=size) as progress:
            for rows, entries, found in chain(
                *chunks, _exact_chunks(part, source, other_rows, columns)
            ):
                best[rows], nearest[rows] = entries, found
                progress.advance(len(found))
        misses = (each.rows.size * (1 - each.measured_recall(best, nearest)) for each in searches)
        measured -= sum(misses) / size
        place_of_column = picks.new_empty(source.shape[1])
        place_of_column[columns] = torch.arange(len(picks), device=picks.device)
        places = place_of_column[nearest]

    is_unserved = best <= (part.unserved if matrix is None else part.unserved_by_recipe)
    places.masked_fill_(is_unserved, -1)
    totals = oracle.zeros(len(picks) + 1)  # unserved rows, at −1, go to the extra element
    weights = part.weights if matrix is None and part.weights is not None else oracle.zeros() + 1
    totals.index_put_((places,), weights, accumulate=True)
    if matrix is None:  # new points belong to this rank alone
        row_count, hits = oracle.add_up(np.array([size, size * measured]))
        totals, measured = oracle.sum(totals), float(hits / row_count) if row_count else 1.0
    if is_distance:
        distances = (0 - best).masked_fill_(is_unserved, math.inf)
        return Assignment(places, totals[:-1], distances, None, measured)
    return Assignment(places, totals[:-1], None, best.masked_fill_(is_unserved, 0), measured)


def _source_for(
    part: FacilityPart, points: matrices.Matrix | None, picks: Tensor, recall: float
) -> tuple[Source, Tensor]:
    """Return the entries of the rows to assign, and the columns that hold `picks`.

    A source of only the picks has them in the order of their indices, so that ties fall alike.
    """
    in_order, order = picks.sort()
    if points is not None:
        assert part.recipe is not None
        return part.recipe.source(points, in_order), order.argsort()
    if recall < 1 and (source := part.origin.with_candidates(in_order)) is not None:
        return source, order.argsort()
    return part.origin, picks


def _indexed_searches(
    part: FacilityPart,
    source: Source,
    picks: Tensor,
    recall: float,
    rng: np.random.Generator,
    is_greedy: bool,
) -> tuple[list[IndexedSearch], Rows]:
    """Return the searches that save time, and the rows that they leave to an exact search.

    With groups, each large group has an index of its own.
    """
    size, columns = source.shape[0], host(picks)
    worthwhile = partial(
        IndexedSearch.worthwhile, part.kernels, recall=recall, rng=rng, is_greedy=is_greedy
    )
    if (grouped := part.grouped) is None:
        search = worthwhile(source, Rows(size), columns)
        return ([search], Rows(0)) if search else ([], Rows(size))
    searches, is_left = [], np.ones(size, bool)
    for group in np.flatnonzero(grouped.row_members.sizes >= ASSIGNMENT.min_rows)[:, None]:
        ids = grouped.row_members.of(group)
        own_picks = columns[grouped.groups.candidates[columns] == group]
        rows = Rows(len(ids), upload(ids, source.device))
        if search := worthwhile(grouped.ungrouped, rows, own_picks):
            searches.append(search)
            is_left[ids] = False
    return searches, Rows(int(is_left.sum()), upload(np.flatnonzero(is_left), source.device))


def _exact_chunks(part: FacilityPart, source: Source, rows: Rows, picks: Tensor) -> Iterator[Chunk]:
    is_own = source is part.origin
    if is_own and rows.size == source.shape[0]:  # the part may have the answer already
        yield from ((place, found.best, found.nearest) for place, _, found in part.assigned(picks))
        return
    search = part.nearest_picks if is_own else partial(part.kernels.assign, source)
    for _, ids, _ in rows.pieces(source.max_assign_rows(len(picks)), source.device):
        found = search(Rows(len(ids), ids), picks)
        yield ids, found.best, found.nearest
