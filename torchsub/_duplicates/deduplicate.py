"""The public call `deduplicate`, and its result."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._input import checks
from .._input.candidates import Candidates
from .._oracle.transfer import upload
from .._process.calls import public_call
from .._process.progress import Progress
from . import arguments
from .cells import CellLists
from .cosine import Cosine
from .jaccard import Jaccard
from .measure import Measure
from .tuning import RECALL, VISIT
from .visit import Matches, visit

_log = logging.getLogger("torchsub")


@dataclass(frozen=True, repr=False, eq=False)
class Duplicates:
    """Which rows to keep, and which kept row replaces each of the others.

    Attributes:
        keep: the indices of the kept rows, ascending.
        duplicate_of: (N,), the first kept row, in the order of the visits, that was found to be
            close to each row. It is the row itself if that is kept, and N + j for row j of
            `against`.
        similarity: (N,), to that row, in float64 and from the data as given. It is 1 if kept.
        recall: the share of the close pairs of a row and a kept row that the search finds. It is
            measured by comparing a sample of rows with all kept rows. It is 1.0 if the search was
            exact, or missed none of the sample's pairs.
    """

    keep: Tensor
    duplicate_of: Tensor
    similarity: Tensor
    recall: float
    _rows: Candidates = field(kw_only=True)

    @property
    def labels(self) -> list[Any]:
        """Each kept row's index label, key or id; its position if it has none."""
        return self._rows.named(self.keep.tolist())

    def __repr__(self) -> str:
        sizes = f"{len(self.keep):_} of {len(self.duplicate_of):_} rows kept"
        return f"Duplicates({sizes}, recall={self.recall:.4g})"


def deduplicate(
    x: Any,
    threshold: float = 0.95,
    *,
    similarity: str = "cosine",
    priority: Any = None,
    against: Any = None,
    groups: Any = None,
    recall: float = 0.999,
    seed: int | None = None,
    progress: bool | None = None,
) -> Duplicates:
    """Find near duplicates: the rows that are at least `threshold` similar to a kept row.

    Rows are visited by falling priority, then by index. A row is dropped if a row that was kept, or
    a row of `against`, is similar enough. So every dropped row has a kept match. A row of zeros is
    similar to nothing, and is kept.

    Examples:
        >>> import torchsub as ts
        >>> found = ts.deduplicate([[1, 0], [0, 1], [9, 1], [0, 2]])
        >>> found.keep, found.duplicate_of
        (tensor([0, 1]), tensor([0, 1, 0, 1]))

    Args:
        x: (N, d), in any form that `FacilityLocation.from_points` takes.
        threshold: above 0 and at most 1.
        similarity: "cosine", or "jaccard" between the sets of the rows' nonzero columns.
        priority: (N,), numbers or times. Of two near duplicates, the higher is kept.
        against: (M, d), rows that are kept already, such as earlier data or a test set. They are
            not compared with each other.
        groups: a label for each row; with `against`, a pair (those of `x`, those of `against`).
            Only rows with the same label are compared.
        recall: the share of close pairs that should be found. A missed pair can only leave a
            duplicate in. 1 compares all pairs, which takes quadratic time.
        seed, progress: as for `maximize`.
    """
    threshold = checks.number("threshold", threshold, 0, 1, ends="(]")
    recall = checks.number("recall", recall, 0, 1, ends="(]")
    checks.one_of("similarity", similarity, ("cosine", "jaccard"))
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    rng = np.random.default_rng(checks.integer("seed", seed, 0))
    device = checks.device_for(None, x, against)
    with public_call("finding duplicates", progress):
        parts = arguments.parsed_matrices(x, against)
        order, size = arguments.visiting_order(parts, priority), parts[0].shape[0]
        group_numbers = arguments.group_numbers(parts, groups)
        is_cosine = similarity == "cosine"
        data, is_nonzero = (arguments.joined_vectors if is_cosine else arguments.joined_sets)(parts)
        duplicate_of, similarities, measured = np.arange(len(order)), np.ones(len(order)), 1.0
        if is_nonzero[:size].any():
            measure = Cosine(data, threshold, device) if is_cosine else Jaccard(data, threshold)
            order = order[is_nonzero[order]]
            by_rank = None if group_numbers is None else group_numbers[order]
            fixed = int((order >= size).sum())
            matches, measured = _search(measure, order, fixed, by_rank, recall, rng)
            duplicate_of[order], similarities[order] = order[matches.ranks], matches.similarities
    keep = np.flatnonzero(duplicate_of[:size] == np.arange(size))
    tensors = [upload(each, device) for each in (keep, duplicate_of[:size], similarities[:size])]
    rows = Candidates(size, parts[0].rows)
    return Duplicates(tensors[0], tensors[1], tensors[2], measured, _rows=rows)


def _search(
    measure: Measure,
    order: ndarray,
    fixed: int,
    groups: ndarray | None,
    recall: float,
    rng: np.random.Generator,
) -> tuple[Matches, float]:
    """Return the matches and their measured recall. Search harder until that reaches `recall`."""
    everything = CellLists(measure, order, np.zeros((len(order), 1), np.int64), groups)
    rows, known = (
        np.bincount(everything.cells[span, 0], minlength=len(order))
        for span in (slice(fixed, None), slice(fixed))
    )
    exact_time, least_cells = float(rows @ (rows / 2 + known)) * measure.pair_time, 1
    while recall < 1 and exact_time > RECALL.max_exact_time:
        with Progress("indexing the rows"):
            cells = measure.cells(order, recall, least_cells, exact_time / RECALL.min_speedup, rng)
            if cells is None:
                break
            lists = CellLists(measure, order, cells, groups)
        with Progress("comparing the rows", total=len(order)) as stage:
            matches = visit(lists, fixed, stage)
        with Progress("measuring the recall"):
            measured = _measured_recall(lists, everything, matches, fixed, rng)
        _log.debug("%d cells for each row have a recall of %.4f.", cells.shape[1], measured)
        if measured >= recall:
            return matches, measured
        least_cells = math.ceil(RECALL.retry_growth * cells.shape[1])
    with Progress("comparing all pairs", total=len(order)) as stage:
        return visit(everything, fixed, stage), 1.0


def _measured_recall(
    lists: CellLists, everything: CellLists, matches: Matches, fixed: int, rng: np.random.Generator
) -> float:
    """Return the share of a sample's close pairs with earlier kept rows that have a common cell."""
    size, kept = lists.size, np.flatnonzero(matches.is_kept)
    affordable = RECALL.sample_time_per_row / lists.measure.pair_time
    count = int(np.clip(affordable, RECALL.min_sample_rows, RECALL.max_sample_rows))
    while True:
        is_sampled = np.zeros(size, bool)
        is_sampled[fixed + rng.choice(size - fixed, min(count, size - fixed), False)] = True
        pairs = everything.close_pairs(kept, range(fixed, size), is_sampled)
        if pairs is not None:
            return float(lists.have_common_cell(pairs).mean()) if len(pairs.later) else 1.0
        count = max(1, count // VISIT.max_growth)  # `against` has many copies of a sampled row
