"""The entry point of `select` on the CPU, which divides a batch among the workers."""

import numpy as np
import torch
from torch import Tensor

from ...batches import Problems
from .. import threads
from . import plans, workspaces
from .plans import Needs, Plan, PlanCache, numbers
from .state import PRECOMPUTED
from .tuning import CPU_SELECT
from .workspaces import Layout


def select(problems: Problems) -> Tensor:
    """Return the (B, k) picks of exact greedy, with −1 where there is none to make."""
    plan, picks = _PLANS.take(problems), np.empty((problems.count, problems.k), np.int64)
    x, targets, mask = plans.vectors(problems, plan.dtype)
    scores, weights = numbers(problems.scores), numbers(problems.weights)
    scales = numbers(problems.scales)
    plan.run(problems.count, x, targets, mask, scores, weights, scales, picks)
    _PLANS.keep(plan)
    return torch.from_numpy(picks)


def _make_plan(needs: Needs) -> Plan:
    if needs.objective != "facility_location":
        return _lazy_plan(needs)
    problem_time = 1 + needs.rows * needs.columns * CPU_SELECT.time_of_entry(needs.dimensions)
    variant, workers = needs.variant, threads.worker_count(needs.batch_size, problem_time)
    is_symmetric = not needs.has_targets and variant.kind != PRECOMPUTED
    layout = Layout(needs.rows, needs.columns, needs.dimensions, is_symmetric)
    memory = [
        workspaces.facility_workspace(variant, layout, needs.masks_rows, workers == 1)
        for _ in range(workers)
    ]
    bytes_each = workspaces.matrix_bytes(variant, layout)
    return Plan(
        workspaces.facility_solver(variant), variant.stored, memory, problem_time, bytes_each
    )


def _lazy_plan(needs: Needs) -> Plan:
    size, dimensions = needs.columns, needs.dimensions
    problem_time = 1 + size * needs.k * CPU_SELECT.lazy_coordinate_time * dimensions
    workers = threads.worker_count(needs.batch_size, problem_time)
    factor_columns = needs.k if needs.objective == "log_determinant" else 0
    kernels = workspaces.lazy_kernels(needs.variant, needs.objective)
    memory = [
        workspaces.lazy_workspace(kernels, size, dimensions, factor_columns, workers == 1)
        for _ in range(workers)
    ]
    bytes_each = 8 * size * (factor_columns + 10)
    return Plan(kernels.solve, needs.variant.stored, memory, problem_time, bytes_each)


_PLANS = PlanCache(_make_plan)
