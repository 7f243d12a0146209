"""Reading one problem of a batch, and the loop over the problems that all objectives use."""

import math
import sys
from typing import Any

import numpy as np

from ..compiler import kernel
from ..intrinsics import (
    address_of,
    at,
    call,
    minimum,
    shifted,
    typed,
    use_no_vectors,
)
from ..structs import Doubles, Flags, Longs, Memory
from ..tasks import ROWS
from .state import NumberLayout, Workspace
from .tuning import CPU_SELECT

# Placeholders, which `compiled` replaces in each variant of a kernel.
find_bandwidth: Any = None  # a variant of `matrices.find_bandwidth`
prepare: Any = None  # reads a problem's vectors, and returns whether they are usable
take_steps: Any = None  # runs greedy, and returns the number of picks or a negative error code
WIDTH = 0  # of a panel

_COORDINATE_TIME = CPU_SELECT.product_coordinate_time
_LOWEST = -sys.float_info.max


def solve_range(
    workspace: Workspace,
    x: Memory,
    targets: Memory,
    mask: Flags,
    scores: Memory,
    weights: Memory,
    scales: Memory,
    out: Longs,
    start: int,
    stop: int,
) -> None:
    """Solve problems `start` to `stop`, and write their picks to the (B, k) matrix `out`.

    Unused slots hold −1, so a problem with unusable input, such as NaN, gets nothing else. An error
    code from `take_steps` goes in the first slot.
    """
    use_no_vectors()
    for problem in range(start, stop):
        result = shifted(out, problem * workspace.k)
        for slot in range(workspace.k):
            result[slot] = -1
        open_problem(workspace, x, targets, mask, problem)
        if not _read_all_numbers(workspace, scores, weights, scales, problem):
            continue
        find_bandwidth(workspace)
        if not prepare(workspace):
            continue
        if workspace.fill:  # as a task whose range counts panels
            workspace.kernel, workspace.axis = workspace.fill, ROWS
            workspace.size = (workspace.width + WIDTH - 1) // WIDTH
            workspace.item_time = _COORDINATE_TIME * WIDTH * workspace.rows * workspace.dimensions
            call(workspace.launch, (workspace, workspace.workers, workspace.values))
        count = take_steps(workspace)
        result[0] = minimum(count, -1)
        for slot in range(count):
            result[slot] = workspace.unmasked[workspace.picks[slot]]


@kernel
def open_problem(
    workspace: Workspace, x: Memory, targets: Memory, mask: Flags, problem: int
) -> None:
    """Point the workspace at a problem's vectors, and list its unmasked candidates."""
    use_no_vectors()
    width, unmasked, first = 0, workspace.unmasked, problem * workspace.mask_stride
    for e in range(workspace.total_columns):
        unmasked[width] = e
        width += at(mask, first + e, 1) != 0
    workspace.width = width
    workspace.rows = width if workspace.masks_rows else workspace.total_rows
    workspace.site_vectors = shifted(x, problem * workspace.x_stride)
    workspace.row_vectors = workspace.site_vectors
    if address_of(targets):
        workspace.row_vectors = shifted(targets, problem * workspace.targets_stride)


@kernel
def _read_all_numbers(
    workspace: Workspace, scores: Memory, weights: Memory, scales: Memory, problem: int
) -> int:
    """Copy a problem's unmasked scores, weights and scales, and return whether all are valid."""
    use_no_vectors()
    columns, width = workspace.unmasked, workspace.width
    rows = workspace.rows if address_of(workspace.row_weights) else 0
    out, layout = workspace.modular_scores, workspace.scores_layout
    is_valid = _read_numbers(scores, layout, problem, columns, width, 0.0, _LOWEST, out)
    out, layout = workspace.gain_scales, workspace.scales_layout
    is_valid &= _read_numbers(scales, layout, problem, columns, width, 1.0, 0.0, out)
    out, layout = workspace.row_weights, workspace.weights_layout
    is_valid &= _read_numbers(weights, layout, problem, workspace.row_ids, rows, 1.0, 0.0, out)
    return is_valid


@kernel
def _read_numbers(
    values: Memory,
    layout: NumberLayout,
    problem: int,
    ids: Longs,
    count: int,
    default: float,
    least: float,
    out: Doubles,
) -> int:
    """Copy a problem's values at `ids`, or else `default`. Return whether all are in [least, ∞)."""
    use_no_vectors()
    if not address_of(values):
        for j in range(count):
            out[j] = default
        return 1
    singles, doubles = typed(values, np.float32), typed(values, np.float64)
    first, is_float32, is_valid = problem * layout.stride, layout.is_float32, True
    for j in range(count):
        value = out[j] = singles[first + ids[j]] if is_float32 else doubles[first + ids[j]]
        is_valid &= (value >= least) & (value < math.inf)
    return is_valid
