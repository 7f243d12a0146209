"""The kernels of `assign`, which find the most similar pick of each row in a block of rows.

The workspace's matrix has the block's unmasked rows, and a column for each pick. It only rules
picks out. Those within the rounding error of a row's best are compared in float64.
"""

import math
from typing import Any

from ..compiler import kernel
from ..intrinsics import at, call, larger, minimum, shifted, typed, use_no_vectors, use_wide_vectors
from ..structs import Doubles, Flags, Longs, Memory
from .solve import open_problem
from .state import Workspace
from .tuning import CPU_SELECT

# Placeholders, which `compiled` replaces in each variant of a kernel.
NUMBER: Any = None  # the dtype of the matrix
find_bandwidth: Any = None  # `matrices.find_bandwidth`
prepare: Any = None  # `matrices.scale_vectors`
float64_entry: Any = None  # `matrices.float64_entry`
assign_row: Any = None  # `nearest_pick`
WIDTH = 0  # of a panel

_BLOCK = CPU_SELECT.assigned_rows


def assign_range(
    workspace: Workspace,
    x: Memory,
    targets: Memory,
    mask: Flags,
    indices: Longs,
    places: Longs,
    similarities: Doubles,
    start: int,
    stop: int,
) -> None:
    """Fill blocks `start` to `stop` of the (B, N) results, counting on from problem to problem.

    A block whose vectors are not usable gets a similarity of NaN. The indices must be in range.
    """
    use_no_vectors()
    size = workspace.total_rows
    blocks = (size + _BLOCK - 1) // _BLOCK
    for block in range(start, stop):
        problem, first = block // blocks, block % blocks * _BLOCK
        if block == start or not first:
            open_problem(workspace, x, targets, mask, problem)
            find_bandwidth(workspace)
            _list_picks(workspace, mask, indices, problem)
        own_places = shifted(places, problem * size)
        own_similarities, rows = shifted(similarities, problem * size), 0
        for i in range(first, minimum(first + _BLOCK, size)):
            own_places[i], own_similarities[i], workspace.row_ids[rows] = -1, 0, i
            rows += (
                not workspace.masks_rows or at(mask, problem * workspace.mask_stride + i, 1) != 0
            )
        workspace.rows = rows
        if not (_has_finite_scaling(workspace) and prepare(workspace)):
            own_similarities[first] = math.nan
            continue
        panels = (workspace.width + WIDTH - 1) // WIDTH
        call(workspace.fill, (workspace, 0, panels, workspace.values))
        for i in range(rows):
            assign_row(workspace, i, own_places, own_similarities)


@kernel
def _has_finite_scaling(workspace: Workspace) -> int:
    """Return whether a Gaussian's centre and bandwidth are finite. All candidates affect them."""
    total = workspace.squared_bandwidth
    for axis in range(workspace.dimensions if total else 0):
        total += abs(workspace.centre[axis])
    return total < math.inf


@kernel
def _list_picks(workspace: Workspace, mask: Flags, indices: Longs, problem: int) -> None:
    """Make the problem's unmasked picks the columns of the matrix, and keep their places."""
    use_no_vectors()
    width = 0
    for place in range(workspace.k):
        e = indices[problem * workspace.indices_stride + place]
        if e >= 0 and at(mask, problem * workspace.mask_stride + e, 1):
            workspace.unmasked[width], workspace.picks[width] = e, place
            width += 1
    workspace.width = width


def nearest_pick(workspace: Workspace, i: int, places: Longs, similarities: Doubles) -> None:
    """Write the results of the matrix's row i, if it has a pick. Ties go to the lowest index."""
    use_wide_vectors()
    entries = shifted(typed(workspace.values, NUMBER), i * workspace.row_stride)
    top, tie, indices = NUMBER(0), workspace.tie, workspace.unmasked
    for j in range(workspace.width):
        top = larger(top, entries[j])
    threshold = top - 2 * (workspace.entry_error + tie)
    nearest, best = -1, 0.0
    for j in range(workspace.width if workspace.row_scales[i] else 0):  # not for a zero vector
        if entries[j] < threshold:
            continue
        entry = float64_entry(workspace, i, j)
        if entry <= workspace.least_similarity or entry < best * (1 - tie):
            continue
        if nearest < 0 or entry * (1 - tie) > best or indices[j] < indices[nearest]:
            nearest, best = j, entry
    if nearest >= 0:
        row = workspace.row_ids[i]
        places[row], similarities[row] = workspace.picks[nearest], best
