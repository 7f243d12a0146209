"""Maximal marginal relevance (MMR) on one small problem, by lazy evaluation.

A candidate's gain is −diversity times its largest similarity to a pick, or 0 if that is negative.
Its modular score is multiplied by 1 − diversity after the first pick, which has the best score.
"""

import math
from typing import Any

from ..intrinsics import (
    as_float,
    as_float64,
    minimum,
    shifted,
    typed,
    untyped,
    use_no_vectors,
    use_wide_vectors,
)
from ..structs import Memory
from .lazy import BLOCK, block_end, on_all_blocks
from .state import PRECOMPUTED, Workspace

# Placeholders, which `compiled` replaces in each variant of a kernel.
STORED: Any = None  # the dtype of the input
NUMBER: Any = None  # the same, but at least float32
rough_square: Any = None  # `squared_norm`
product: Any = None  # the inner product in float64
similarity: Any = None  # `lazy.similarity`
next_pick: Any = None  # `lazy.next_pick`
KIND = 0  # of similarity


def initialize(workspace: Workspace) -> int:
    """Set the first gains, and return whether the input is finite, also what no step will read."""
    workspace.is_finite = 1
    on_all_blocks(workspace, workspace.starting)
    return workspace.is_finite


def start_blocks(workspace: Workspace, start: int, stop: int, unused: Memory) -> None:
    """Do the work of `initialize` for the blocks of these threads."""
    use_no_vectors()
    size, given = workspace.dimensions, typed(workspace.site_vectors, STORED)
    for first in range(0, workspace.width, BLOCK):
        for j in range(first, block_end(workspace, first, start, stop)):
            workspace.gains[j], workspace.ids[j], workspace.site_scales[j] = 0, 0, 0
            is_finite = True
            if KIND == PRECOMPUTED:
                row = shifted(given, workspace.unmasked[j] * workspace.total_columns)
                for e in range(workspace.width):
                    is_finite &= abs(as_float64(row[workspace.unmasked[e]])) < math.inf
            else:
                vector = untyped(shifted(given, workspace.unmasked[j] * size))
                if not rough_square(vector, size) < math.inf:
                    is_finite = product(vector, vector, size) < math.inf
            if not is_finite:
                workspace.is_finite = 0


def squared_norm(vector: Memory, size: int) -> float:
    """Return a vector's squared norm in its own precision, which is faster but may overflow."""
    use_wide_vectors()
    coordinates, total = typed(vector, STORED), NUMBER(0)
    for axis in range(size):
        total += as_float(coordinates[axis]) * as_float(coordinates[axis])
    return total


def lower_gain(workspace: Workspace, j: int, step: int, needed: float) -> None:
    """Compare candidate j with the picks that are new to it, until its total is below `needed`."""
    gain, slot = workspace.gains[j], workspace.ids[j]
    while slot < step:
        gain = minimum(gain, -workspace.diversity * similarity(workspace, j, workspace.picks[slot]))
        slot += 1
        if gain + workspace.modular_scores[j] < needed:
            break
    workspace.gains[j], workspace.ids[j] = gain, slot


def greedy(workspace: Workspace) -> int:
    """Write the picks to `workspace.picks`, and return their number."""
    use_no_vectors()
    for step in range(workspace.k):
        pick = next_pick(workspace, step)
        if pick < 0:
            return step
        if step == 0:
            for j in range(workspace.width):
                workspace.modular_scores[j] *= 1 - workspace.diversity
        workspace.picks[step], workspace.modular_scores[pick] = pick, -math.inf
    return workspace.k
