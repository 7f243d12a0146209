"""Greedy for facility location on one small matrix, with incremental updates of all gains.

It exists beside `torchsub/_runs/greedy.py` because one step of that loop can take longer than a
whole problem here. Unlike the incremental search of `../greedy/`, it must decide every near-tie
itself, without Python, and it scans the few candidates instead of keeping trees.

A candidate's *total* is its gain times its scale, plus its modular score. Each gain has an error
bound, so each total lies in an interval. A step is decided at once if only one interval reaches the
highest lower end. Otherwise the bounds are tightened, and float64 decides among those that remain.
"""

import math
from typing import Any

from ..compiler import helper, kernel
from ..intrinsics import (
    call,
    larger,
    maximum,
    shifted,
    typed,
    untyped,
    use_no_vectors,
    use_wide_vectors,
    where,
)
from ..tasks import ROWS_REDUCED
from .state import Workspace
from .tuning import CPU_SELECT

# Placeholders, which `compiled` replaces in each variant of a kernel.
NUMBER: Any = None  # the dtype of the matrix
float64_entry: Any = None  # `matrices.float64_entry`
float64_total: Any = None  # `total_in_float64`
tighten: Any = None  # `tighten_error`
settle: Any = None  # `settle_near_ties`

_MAX_DRIFT = CPU_SELECT.max_drift
_ROW_TIME, _ENTRY_TIME = CPU_SELECT.update_row_time, CPU_SELECT.update_entry_time


def greedy(workspace: Workspace) -> int:
    """Write the picks to `workspace.picks`, and return their number, or −1 if the sums overflow.

    Each step begins by adding Σᵢ weightᵢ · (clamp(xᵢₑ, aᵢ, bᵢ) − aᵢ) to the gain of every candidate
    e. In the first step, that is over all rows with a = 0 and b = ∞. Later it is over the rows that
    the last pick raised from a to b, with negated weights.
    """
    use_no_vectors()
    state, weights, scale = workspace.state, workspace.row_weights, workspace.entry_scale
    for i in range(workspace.rows):
        workspace.ids[i], workspace.weight[i] = i, scale * weights[i]
        workspace.a[i], workspace.b[i], state[i] = 0, 1.7e308, 0
    for e in range(workspace.width):
        workspace.gains[e], workspace.upper_bounds[e] = 0, math.inf
    summing, rows = workspace.summing, workspace.rows
    workspace.kernel, workspace.axis, workspace.size = summing, ROWS_REDUCED, rows
    workspace.item_time = _ROW_TIME + _ENTRY_TIME * workspace.width
    count = workspace.k if workspace.k < workspace.width else workspace.width
    for step in range(count):
        call(workspace.launch, (workspace, workspace.workers, untyped(workspace.gains)))
        if not step and not _start_errors(workspace):
            return -1
        threshold = _least_winning_total(workspace)
        pick = _only_contender(workspace, threshold)
        pick = settle(workspace, threshold, step) if pick < 0 else pick
        workspace.picks[step], workspace.modular_scores[pick], changed = pick, -math.inf, 0
        column, stride = _column(workspace, typed(workspace.values, NUMBER), pick)
        for i in range(rows):
            x = column[i * stride]
            if x > state[i]:
                workspace.ids[changed], workspace.weight[changed] = i, -scale * weights[i]
                workspace.a[changed], workspace.b[changed], state[i] = state[i], x, x
                changed += 1
        workspace.size = changed
    return count


@helper
def _column(workspace: Workspace, matrix: Any, e: int) -> tuple[Any, int]:
    """Return where column e starts, and its stride. A symmetric matrix has it as a row too."""
    if workspace.is_symmetric:
        return shifted(matrix, e * workspace.row_stride), 1
    return shifted(matrix, e), workspace.row_stride


@helper
def _total(workspace: Workspace, e: int, side: int) -> float:
    """Return candidate e's total for a `side` of 0, and an end of its interval for −1 or 1."""
    gain = workspace.gains[e] + side * workspace.gain_errors[e]
    return workspace.gain_scales[e] * gain + workspace.modular_scores[e]


@helper
def _error(workspace: Workspace, weight: float) -> float:
    """Bound the error of a gain over rows of this total weight. Entries and states both err."""
    return workspace.drift + 2 * workspace.entry_error * workspace.entry_scale * weight


@kernel
def _start_errors(workspace: Workspace) -> int:
    """Set the error bounds from the first gains, and return whether all totals are finite."""
    use_no_vectors()
    weight, top, is_finite = 0.0, 0.0, True
    for i in range(workspace.rows):
        weight += workspace.row_weights[i]
    for e in range(workspace.width):
        top = maximum(top, workspace.gains[e])
    workspace.drift = _MAX_DRIFT * workspace.tie * top
    for e in range(workspace.width):
        workspace.gain_errors[e] = _error(workspace, weight)
        is_finite &= _total(workspace, e, 1) < math.inf
    return is_finite


@kernel
def _least_winning_total(workspace: Workspace) -> float:
    """Return a lower bound on any total that ties with the best."""
    use_wide_vectors()
    top = -math.inf
    for e in range(workspace.width):
        top = larger(top, _total(workspace, e, -1))
    return top - 2 * workspace.tie * abs(top)


@kernel
def _only_contender(workspace: Workspace, threshold: float) -> int:
    """Return the candidate whose total may reach `threshold`, or −1 if there are several."""
    use_wide_vectors()
    count, sum_of_indices = 0, 0
    for e in range(workspace.width):
        may_win = _total(workspace, e, 1) >= threshold
        count += where(may_win, 1, 0)
        sum_of_indices += where(may_win, e, 0)
    return sum_of_indices if count == 1 else -1


def settle_near_ties(workspace: Workspace, threshold: float, picked: int) -> int:
    """Return the best of the candidates whose totals may reach `threshold`, after `picked` picks.

    `upper_bounds` keeps the totals that were computed in float64, since totals can only fall.
    """
    use_no_vectors()
    tie, bounds, leader, top = workspace.tie, workspace.upper_bounds, 0, -math.inf
    for e in range(workspace.width):
        if _total(workspace, e, 0) > top:
            leader, top = e, _total(workspace, e, 0)
    tighten(workspace, leader)
    least = _total(workspace, leader, -1)
    threshold, pick, best = maximum(threshold, least - 2 * tie * abs(least)), -1, -math.inf
    for e in range(workspace.width):
        if _total(workspace, e, 1) < threshold or workspace.modular_scores[e] == -math.inf:
            continue
        if best > -math.inf and bounds[e] <= best + tie * abs(best):
            continue
        if e != leader:
            tighten(workspace, e)
        if _total(workspace, e, 1) < threshold:
            continue
        if pick < 0:  # The first contender is rescored only when a second one turns up.
            pick = e
            continue
        if best == -math.inf:
            best = bounds[pick] = float64_total(workspace, pick, picked)
        if bounds[e] > best + tie * abs(best):
            bounds[e] = float64_total(workspace, e, picked)
            if bounds[e] > best + tie * abs(best):
                pick, best = e, bounds[e]
    return leader if pick < 0 else pick


def tighten_error(workspace: Workspace, e: int) -> None:
    """Bound the error of a gain from only the rows where e may gain. Later, those are fewer."""
    use_wide_vectors()
    column, stride = _column(workspace, typed(workspace.values, NUMBER), e)
    weight, margin = 0.0, 2 * workspace.entry_error
    for i in range(workspace.rows if margin else 0):
        may_gain = column[i * stride] > workspace.state[i] - margin
        weight += where(may_gain, workspace.row_weights[i], 0.0)
    workspace.gain_errors[e] = _error(workspace, weight)


def total_in_float64(workspace: Workspace, e: int, picked: int) -> float:
    """Return the total of candidate e after `picked` picks, from entries in float64.

    Entries are recomputed only in rows where e may gain, and only for picks that may serve the row.
    """
    use_no_vectors()
    matrix, gain = typed(workspace.values, NUMBER), 0.0
    column, stride = _column(workspace, matrix, e)
    for i in range(workspace.rows):
        threshold, before = workspace.state[i] - 2 * workspace.entry_error, 0.0
        if column[i * stride] <= threshold or not workspace.row_weights[i]:
            continue
        entries = shifted(matrix, i * workspace.row_stride)
        for slot in range(picked):
            if entries[workspace.picks[slot]] >= threshold:
                before = maximum(before, float64_entry(workspace, i, workspace.picks[slot]))
        after = maximum(float64_entry(workspace, i, e), before)
        gain += workspace.row_weights[i] * (after - before)
    return workspace.gain_scales[e] * gain + workspace.modular_scores[e]
