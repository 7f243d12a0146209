"""Lazy evaluation on one small problem, which the log-determinant and MMR share.

Their gains depend on the candidates' similarities to the picks alone, and can only fall. So an old
gain is an upper bound, and a candidate is compared with the new picks only if that bound could
still win (Minoux, 1978). Many similarities are never computed, and none is stored.

These loops exist beside `torchsub/_runs/greedy.py` because one step of that loop can take longer
than a whole problem here. The other compiled loops cannot replace them: they need a sum over rows.

They use these fields of the workspace in their own way:

    gains          each candidate's scaled gain, as of its last update
    ids            how many picks that gain takes into account
    site_scales    for cosine, 1 / each vector's norm; 0 until it is needed
"""

import math
from typing import Any

from ..compiler import helper, kernel
from ..intrinsics import (
    as_float64,
    call,
    larger,
    maximum,
    minimum,
    shifted,
    typed,
    untyped,
    use_no_vectors,
    use_wide_vectors,
)
from ..structs import Doubles, Memory
from ..tasks import ROWS
from .state import COSINE, GAUSSIAN, PRECOMPUTED, Workspace
from .tuning import CPU_SELECT

# Placeholders, which `compiled` replaces in each variant of a kernel.
STORED: Any = None  # the dtype of the input
measure: Any = None  # the squared distance for a Gaussian, and otherwise the inner product
update: Any = None  # brings a gain up to date, or stops once its total is below what is needed
KIND = 0  # of similarity

BLOCK, _COORDINATE_TIME = CPU_SELECT.lazy_block, CPU_SELECT.lazy_step_coordinate_time


def similarity(workspace: Workspace, j: int, pick: int) -> float:
    """Return the similarity of candidate j to `pick`, in float64."""
    size, given = workspace.dimensions, typed(workspace.site_vectors, STORED)
    row, column, scales = workspace.unmasked[j], workspace.unmasked[pick], workspace.site_scales
    if KIND == PRECOMPUTED:
        return as_float64(given[row * workspace.total_columns + column])
    vector, other = untyped(shifted(given, row * size)), untyped(shifted(given, column * size))
    entry = measure(vector, other, size)
    if KIND == GAUSSIAN:
        return math.exp(-entry / workspace.squared_bandwidth)
    if KIND == COSINE:
        if not scales[j]:
            scales[j] = 1 / (math.sqrt(measure(vector, vector, size)) or 1.0)
        if not scales[pick]:  # The leader's update does this, before the threads start.
            scales[pick] = 1 / (math.sqrt(measure(other, other, size)) or 1.0)
        return entry * scales[j] * scales[pick]
    return entry


def next_pick(workspace: Workspace, step: int) -> int:
    """Return the candidate with the best gain after `step` picks, or −1 if none can be picked."""
    use_no_vectors()
    gains, scores, width = workspace.gains, workspace.modular_scores, workspace.width
    top, leader = _max_sum(gains, scores, width), 0
    if step and top > -math.inf:
        # The candidate with the highest old gain goes first, since it likely rules out most.
        while gains[leader] + scores[leader] < top:
            leader += 1
        update(workspace, leader, step, -math.inf)
        workspace.step, workspace.best_total = step, gains[leader] + scores[leader]
        on_all_blocks(workspace, workspace.updating)
        top = _max_sum(gains, scores, width)
    # Of the candidates that are tied for the best gain, take the first.
    threshold = top - workspace.tie * abs(top)
    for j in range(width if top > -math.inf else 0):
        if gains[j] + scores[j] >= threshold:
            return j
    return -1


@kernel
def on_all_blocks(workspace: Workspace, address: int) -> None:
    """Run a kernel that takes a range of threads, and works on their blocks of candidates.

    Blocks are dealt out in turn, since candidates often come sorted, and the first need most work.
    """
    workspace.kernel, workspace.axis, workspace.size = address, ROWS, workspace.workers.threads
    workspace.item_time = _COORDINATE_TIME * workspace.width * workspace.dimensions / workspace.size
    call(workspace.launch, (workspace, workspace.workers, workspace.site_vectors))


@helper
def block_end(workspace: Workspace, first: int, start: int, stop: int) -> int:
    """Return the end of the block at `first`, or 0 unless threads `start` to `stop` have it."""
    is_own = start <= first // BLOCK % workspace.size < stop
    return minimum(first + BLOCK, workspace.width) if is_own else 0


def update_contenders(workspace: Workspace, start: int, stop: int, unused: Memory) -> None:
    """Update each candidate whose old gain could tie with the best new one that is known here."""
    use_no_vectors()
    gains, scores, counted = workspace.gains, workspace.modular_scores, workspace.ids
    step, tie = workspace.step, workspace.tie
    needed = workspace.best_total - tie * abs(workspace.best_total)
    for first in range(0, workspace.width, BLOCK):
        for j in range(first, block_end(workspace, first, start, stop)):
            if gains[j] + scores[j] >= needed and counted[j] < step and scores[j] > -math.inf:
                update(workspace, j, step, needed)
                total = gains[j] + scores[j]
                needed = maximum(needed, total - tie * abs(total))


@kernel
def _max_sum(gains: Doubles, scores: Doubles, size: int) -> float:
    use_wide_vectors()
    top = -math.inf
    for e in range(size):
        top = larger(top, gains[e] + scores[e])
    return top
