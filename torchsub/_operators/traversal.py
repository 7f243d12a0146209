"""The choice of a loop for `farthest_first`, whose arguments have been checked.

Small problems go to the backend's batched kernel, which reads all points for each pick. Large ones,
and those that are not in a dense tensor or have a metric of the user's, go to `shortlists.py`.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._entries import space
from .._entries.space import MetricLike
from .._input import domain, matrices
from .._input.matrices import Matrix
from .._input.memory import MemoryBudget
from .._objectives.base import oracle_of
from .._objectives.facility import FacilityLocation
from ..kernels import metrics
from ..kernels.choice import choose
from ..kernels.metrics import Embedding
from ..kernels.traversals import Traversals
from . import dispatch, shortlists
from .dispatch import SELECT
from .shortlists import TieTolerance


def of_batch(batch: Traversals, metric: MetricLike, min_distance: float | None) -> Tensor:
    """Return the (B, k) picks, padded with −1. Only the tensors and k of `batch` are read."""
    if _suits_kernel(batch.points, metric):
        return _by_kernel(batch, str(metric), min_distance)
    return dispatch.in_chunks(partial(_by_shortlists, metric, min_distance), batch, 1)


def _suits_kernel(points: Tensor, metric: MetricLike) -> bool:
    """Return whether the batched kernel should take these (..., n, d) points."""
    size, dimensions = points.shape[-2:]
    if callable(metric):
        return False
    if not points.is_cpu:
        return size * dimensions <= SELECT.max_gpu_coordinates
    is_narrow = metric == "precomputed" or dimensions <= SELECT.few_coordinates
    return is_narrow or size * dimensions <= SELECT.max_cpu_coordinates


def _by_kernel(batch: Traversals, metric: str, min_distance: float | None) -> Tensor:
    """Return the (B, k) picks from the backend's kernel."""
    device = batch.points.device
    ties, near_enough = TieTolerance.of(metric, device), min_distance
    entry = None if metric == "precomputed" else metrics.lookup(metric)
    computed = entry and entry.in_kernels
    if computed and computed.takes_root and computed.expands_into_products:
        # Squares give the same order, and need no root.
        computed, ties = metrics.SQEUCLIDEAN, ties._replace(relative=2 * ties.relative)
        near_enough = min_distance and min_distance * min_distance
    if entry and entry.embedding is Embedding.SPHERE and min_distance:
        near_enough = space.squared_chord(min_distance)
    near_enough = -math.inf if near_enough is None else near_enough
    batch = batch._replace(
        metric=computed, tie=ties.relative, absolute_tie=ties.absolute, min_distance=near_enough
    )

    def solve(part: Traversals) -> Tensor:
        points = matrices.as_tensor("points", part.points)
        points = space.embedded(entry, points) if entry and entry.embedding else points
        return choose(device).traverse(part._replace(points=points))

    budget, bytes_each = MemoryBudget(device), 32 * batch.points[0].numel()  # four float64 copies
    if budget.fits(bytes_each * batch.count):
        return solve(batch)
    return dispatch.in_chunks(solve, batch, max(1, budget.available() // bytes_each))


def _by_shortlists(metric: MetricLike, min_distance: float | None, problem: Traversals) -> Tensor:
    """Return the (1, k) picks of one problem of a batch."""
    points, initial = problem.points[0], problem.initial[0]
    mask = (
        initial.new_ones(len(points), dtype=torch.bool) if problem.mask is None else problem.mask[0]
    )
    matrix, ids = matrices.parse("points", points), initial[initial >= 0].unique().cpu().numpy()
    found = of_one(matrix, problem.k, metric, ids, mask, min_distance, points.device)
    return torch.cat([found, found.new_full((problem.k - len(found),), -1)])[None]


def of_one(
    matrix: Matrix,
    k: int,
    metric: MetricLike,
    initial: np.ndarray,
    mask: Tensor | None,
    min_distance: float | None,
    device: torch.device,
) -> Tensor:
    """Remove the masked points, and return up to k picks as indices into all points."""
    if mask is None or mask.all():
        return _picks(matrix, k, metric, initial, min_distance, device)
    kept = np.flatnonzero(mask.cpu().numpy())
    if not len(kept):
        return torch.empty(0, dtype=torch.int64, device=device)
    matrix = matrices.with_rows(matrix, kept)
    if metric == "precomputed":
        matrix = matrix._replace(data=matrices.take_columns(matrix.data, kept), columns=None)
    initial = kept.searchsorted(initial[np.isin(initial, kept)])
    try:
        picks = _picks(matrix, k, metric, initial, min_distance, device)
    except domain.BadEntry as error:
        raise domain.BadEntry(f"{error} This index counts only the unmasked points.") from None
    return torch.from_numpy(kept).to(device)[picks]


def _picks(
    matrix: Matrix,
    k: int,
    metric: MetricLike,
    initial: np.ndarray,
    min_distance: float | None,
    device: torch.device,
) -> Tensor:
    """Return up to k picks from all of `matrix`. Building the objective checks its values."""
    is_matrix, data = metric == "precomputed", matrix.data
    if is_matrix:
        objective = FacilityLocation.from_distances(matrix, device=device)
    else:
        objective = FacilityLocation.from_points(matrix, metric=metric, device=device)
    oracle, k = oracle_of(objective), min(k, matrix.shape[0] - len(initial))
    if k and device.type == "cpu" and isinstance(data, Tensor) and _suits_kernel(data, metric):
        batch = Traversals(1, data[None], None, torch.from_numpy(initial)[None], None, k, 0.0)
        with oracle.call("picking"):
            picks = of_batch(batch, metric, min_distance)[0]
        return picks[picks >= 0]
    near_enough = -math.inf if min_distance is None else min_distance
    ties = TieTolerance.of(metric, device)
    return shortlists.traverse(oracle, initial.tolist(), k, near_enough, ties)
