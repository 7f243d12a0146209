"""The entry point of `assign` on the CPU, which divides the blocks of rows among the workers."""

import numpy as np
import torch

from ... import batch_reference, batches
from ...batches import AssignedRows, Problems
from .. import threads
from . import plans, workspaces
from .plans import Needs, Plan, PlanCache
from .tuning import CPU_SELECT
from .workspaces import Layout


def assign(problems: Problems) -> AssignedRows:
    """Do `Backend.assign_batch`. The indices must have been checked."""
    assert problems.indices is not None
    if problems.similarity == "precomputed":  # There is no product to fuse with the search.
        return batch_reference.assign(problems)
    plan, count, size = _PLANS.take(problems), problems.count, problems.shape[0]
    inputs = *plans.vectors(problems, plan.dtype), problems.indices.contiguous()
    places, similarities = np.empty((count, size), np.int64), np.empty((count, size))
    plan.run(_blocks(count, size), *inputs, places, similarities)
    _PLANS.keep(plan)
    weights = None
    if problems.weights is not None:
        given = batches.masked_numbers(problems.weights, 1.0, batches.masks(problems)[0])
        weights = np.broadcast_to(given.numpy(), places.shape)
        similarities[~((weights >= 0) & (weights < np.inf))] = np.nan
    totals = _totals(places, weights, problems.k)
    return AssignedRows(*map(torch.from_numpy, (places, totals, similarities)))


def _totals(places: np.ndarray, weights: np.ndarray | None, k: int) -> np.ndarray:
    """Return the (B, k) weights of the picks. Rows without one go to an extra, first column."""
    bins = places + 1 + (k + 1) * np.arange(len(places))[:, None]
    flat_weights = None if weights is None else weights.ravel()
    totals = np.bincount(bins.ravel(), flat_weights, len(places) * (k + 1))
    return totals.reshape(-1, k + 1)[:, 1:].astype(np.float64)


def _blocks(count: int, rows: int) -> int:
    return count * -(-rows // CPU_SELECT.assigned_rows)


def _make_plan(needs: Needs) -> Plan:
    layout = Layout(min(needs.rows, CPU_SELECT.assigned_rows), needs.k, needs.dimensions, False)
    block_time = 1 + layout.rows * layout.columns * CPU_SELECT.time_of_entry(needs.dimensions)
    variant, columns = needs.variant, needs.columns
    workers = threads.worker_count(_blocks(needs.batch_size, needs.rows), block_time)
    memory = [workspaces.assignment_workspace(variant, layout, columns) for _ in range(workers)]
    bytes_each = workspaces.matrix_bytes(variant, layout) + 8 * columns
    return Plan(workspaces.assigner(variant), variant.stored, memory, block_time, bytes_each)


_PLANS = PlanCache(_make_plan)
