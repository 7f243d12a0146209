"""Lazy greedy for log det(K_SS + ridge·I), with incremental Cholesky updates.

Each candidate has a row of the Cholesky factor, with one element for each pick. Its conditional
variance is its diagonal entry of K less the squared norm of that row, and its gain is the log of
the ridge plus that variance. A row is extended only when `lazy.py` asks for the candidate's gain.

Besides those of `lazy.py`, it uses these fields of the workspace in its own way:

    state          each candidate's conditional variance, as of its last update
    upper_bounds   the diagonal of K, which is the variance before any pick
    a              for each pick, the reciprocal of its diagonal element in the factor
"""

import math
from typing import Any

from ...batches import ILL_CONDITIONED, SINGULAR
from ..compiler import helper
from ..intrinsics import as_float64, maximum, shifted, typed, untyped, use_no_vectors
from .state import COSINE, DOT, GAUSSIAN, PRECOMPUTED, Workspace

# Placeholders, which `compiled` replaces in each variant of a kernel.
STORED: Any = None  # the dtype of the input
product: Any = None  # the inner product
similarity: Any = None  # `lazy.similarity`
next_pick: Any = None  # `lazy.next_pick`
KIND = 0  # of similarity

# A variance is a difference, so it loses digits as it falls. Below this fraction of the diagonal,
# the problem is left to `maximize`. A higher value is safer, but does so more often. Guessed.
_MIN_VARIANCE_FRACTION = 2.0**-20


def initialize(workspace: Workspace) -> int:
    """Compute the diagonal and the first gains, and return whether the input is finite."""
    use_no_vectors()
    size, given = workspace.dimensions, typed(workspace.site_vectors, STORED)
    unit_gain = math.log(workspace.ridge + 1)
    for j in range(workspace.width):
        e = workspace.unmasked[j]
        if KIND == PRECOMPUTED:
            squared_norm = maximum(as_float64(given[e * (workspace.total_columns + 1)]), 0.0)
        else:
            vector = untyped(shifted(given, e * size))
            squared_norm = product(vector, vector, size)
        if not squared_norm < math.inf:
            return 0
        workspace.site_scales[j] = 1 / (math.sqrt(squared_norm) or 1.0)
        diagonal = 1.0 if KIND == GAUSSIAN or (KIND == COSINE and squared_norm) else squared_norm
        workspace.state[j], workspace.upper_bounds[j], workspace.ids[j] = diagonal, diagonal, 0
        if diagonal == 1:
            workspace.gains[j] = workspace.gain_scales[j] * unit_gain
        else:
            _set_gain(workspace, j)
        if not workspace.gains[j] + workspace.modular_scores[j] < math.inf:
            return 0
    return 1


@helper
def _set_gain(workspace: Workspace, j: int) -> None:
    """Set the gain from the variance. Rule the candidate out if the determinant would be 0."""
    if workspace.ridge or workspace.state[j] > SINGULAR * workspace.upper_bounds[j]:
        gain = math.log(workspace.ridge + workspace.state[j])
        workspace.gains[j] = workspace.gain_scales[j] * gain
    else:
        workspace.gains[j], workspace.modular_scores[j] = 0, -math.inf


def extend_row(workspace: Workspace, j: int, step: int, needed: float) -> None:
    """Extend candidate j's Cholesky row to the first `step` picks, and update its gain."""
    row, variance = shifted(workspace.cholesky, j * workspace.k), workspace.state[j]
    for slot in range(workspace.ids[j], step):
        entry = similarity(workspace, j, workspace.picks[slot])
        pick_row = shifted(workspace.cholesky, workspace.picks[slot] * workspace.k)
        for earlier in range(slot):
            entry -= row[earlier] * pick_row[earlier]
        entry *= workspace.a[slot]
        if entry * entry > variance:  # so that a tiny ridge cannot amplify rounding errors
            entry = math.copysign(math.sqrt(variance), entry)
        row[slot], variance = entry, maximum(variance - entry * entry, 0.0)
    workspace.state[j], workspace.ids[j] = variance, step
    _set_gain(workspace, j)


def greedy(workspace: Workspace) -> int:
    """Write the picks to `workspace.picks`, and return their number, or ILL_CONDITIONED."""
    use_no_vectors()
    for step in range(workspace.k):
        pick = next_pick(workspace, step)
        if pick < 0:
            return step
        pivot = workspace.ridge + workspace.state[pick]
        # `maximize` is more accurate only for these two kinds, and only with a ridge.
        can_do_better = KIND in (COSINE, DOT) and workspace.ridge > 0
        if can_do_better and pivot < _MIN_VARIANCE_FRACTION * workspace.upper_bounds[pick]:
            return ILL_CONDITIONED
        workspace.picks[step], workspace.modular_scores[pick] = pick, -math.inf
        workspace.a[step] = 1 / math.sqrt(pivot)
    return workspace.k
