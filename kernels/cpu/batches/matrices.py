"""The similarity matrix of one small problem.

The vectors are scaled first, so that no entry is much above 1 and float32 cannot overflow. The
matrix is then computed in float32, or in float64 for such input, with a bound on each entry's
rounding error.
"""

import math
from typing import Any

import numpy as np

from ...rounding import SUM_BLOCK
from ..compiler import kernel
from ..intrinsics import (
    as_float,
    as_float64,
    larger,
    maximum,
    minimum,
    shifted,
    typed,
    untyped,
    use_no_vectors,
    use_wide_vectors,
)
from ..products import BLOCK_ROWS, block_sums, to_panel
from ..structs import Doubles, Memory
from ..tiles import PADDING
from .state import COSINE, DOT, GAUSSIAN, Workspace

# Placeholders, which `compiled` replaces in each variant of a kernel.
STORED: Any = None  # the dtype of the input
NUMBER: Any = None  # that of the matrix, which is at least float32
measure: Any = None  # the squared distance for a Gaussian, and otherwise the inner product
product: Any = None  # the inner product
rescale: Any = None  # `scale_vector`
KIND = 0  # of similarity
MODE = 0  # of `block_sums`
WIDTH = 0  # of a panel
EPSILON = 0.0  # the machine epsilon of NUMBER

# So many vectors are measured, and then scaled. More read memory in longer runs, but may no longer
# be in the cache for the second step. Guessed.
_GROUP = 128


def copy_entries(workspace: Workspace) -> int:
    """Copy the unmasked part of a precomputed matrix, and return whether it is usable.

    It is not if its absolute sum is not finite, or if it has negative entries but no positive one.
    """
    use_wide_vectors()
    given, matrix = typed(workspace.site_vectors, STORED), typed(workspace.values, NUMBER)
    total, has_positive, has_negative, unmasked = 0.0, False, False, workspace.unmasked
    for i in range(workspace.rows):
        row = shifted(given, workspace.row_ids[i] * workspace.total_columns)
        out = i * workspace.row_stride
        for j in range(workspace.width):
            x = matrix[out + j] = as_float(row[unmasked[j]])
            total += abs(np.float64(x))
            has_positive |= x > 0
            has_negative |= x < 0
    workspace.entry_scale, workspace.entry_error = 1.0, 0.0
    return total < math.inf and (has_positive or not has_negative)


def scale_vectors(workspace: Workspace) -> int:
    """Write the scaled vectors and the entries' error bound, and return whether all is finite.

    Cosine divides each vector by its norm, and the inner product divides all by the largest norm. A
    Gaussian centres them, and divides them by the bandwidth.
    """
    use_no_vectors()
    size, step = workspace.dimensions, workspace.dimensions + PADDING
    workspace.entry_scale, max_coordinate = 1.0, 0.0
    for is_rows in range(1 if workspace.is_symmetric else 2):
        vectors = typed(workspace.row_vectors if is_rows else workspace.site_vectors, STORED)
        ids = workspace.row_ids if is_rows else workspace.unmasked
        count = workspace.rows if is_rows else workspace.width
        scales = workspace.row_scales if is_rows else workspace.site_scales
        out = typed(workspace.scaled_rows if is_rows else workspace.scaled_sites, NUMBER)
        # The norms of a group come first. A short group is then still in the cache to be scaled.
        group, largest = maximum(count, 1) if KIND == DOT else _GROUP, 0.0
        for first in range(0, count, group):
            for i in range(first, minimum(first + group, count)):
                vector = untyped(shifted(vectors, ids[i] * size))
                scales[i] = math.sqrt(product(vector, vector, size))
                if not scales[i] < math.inf:
                    return 0
                largest = maximum(largest, scales[i])
            common = largest if KIND == DOT else math.sqrt(workspace.squared_bandwidth)
            for i in range(first, minimum(first + group, count)):
                length = scales[i] if KIND == COSINE else common
                scales[i], target = 1 / length if length else 0.0, untyped(shifted(out, i * step))
                vector = untyped(shifted(vectors, ids[i] * size))
                coordinate = rescale(vector, workspace.centre, scales[i], size, target)
                max_coordinate = maximum(max_coordinate, coordinate)
        if KIND == DOT:
            workspace.entry_scale *= (largest or 1.0) ** (1 + workspace.is_symmetric)
    # Each addition may lose half of EPSILON. For a Gaussian, rounding the scaled coordinates also
    # changes the distances, in proportion to the largest coordinate.
    additions = (size if size < SUM_BLOCK else SUM_BLOCK) + size / SUM_BLOCK
    workspace.entry_error = EPSILON * (
        4 + additions / 2 + 2 * math.sqrt(size) * max_coordinate * (KIND == GAUSSIAN)
    )
    return workspace.entry_scale * workspace.rows < math.inf  # or else gains may overflow


def scale_vector(vector: Memory, centre: Doubles, scale: float, size: int, memory: Memory) -> float:
    """Write the scaled vector to `memory`.

    For a Gaussian, centre it first, and return its largest absolute coordinate. Otherwise return 0.
    """
    use_wide_vectors()
    given, out, largest = typed(vector, STORED), typed(memory, NUMBER), 0.0
    for axis in range(size):
        x = as_float64(given[axis])
        # The clamp prevents overflow. If it acts, the error bound becomes so large that every entry
        # that matters is recomputed in float64.
        if KIND == GAUSSIAN:
            x = maximum(minimum((x - centre[axis]) * scale, 1e17), -1e17)
            out[axis], largest = x, larger(largest, abs(x))
        else:
            out[axis] = x * scale
    return largest


def find_bandwidth(workspace: Workspace) -> None:
    """Set a Gaussian's `squared_bandwidth`, and write the candidates' mean to `centre`.

    The default is their mean squared pairwise distance, or 1 if that is 0.
    """
    size, centre = workspace.dimensions, workspace.centre
    sites, total = typed(workspace.site_vectors, STORED), 0.0
    for axis in range(size):
        centre[axis] = 0
    for j in range(workspace.width):
        site = shifted(sites, workspace.unmasked[j] * size)
        for axis in range(size):
            centre[axis] += as_float64(site[axis]) * (1 / workspace.width)
    for j in range(0 if workspace.bandwidth else workspace.width):
        site = shifted(sites, workspace.unmasked[j] * size)
        for axis in range(size):
            step = as_float64(site[axis]) - centre[axis]
            total += step * step
    default = 2 * total / maximum(workspace.width, 1)
    workspace.squared_bandwidth = workspace.bandwidth * workspace.bandwidth or default or 1.0


@kernel
def no_bandwidth(workspace: Workspace) -> None:
    """Fill the placeholder `find_bandwidth` where the similarity is not a Gaussian."""


def fill_panels(workspace: Workspace, start: int, stop: int, unused: Memory) -> None:
    """Compute the matrix's columns for a range of panels.

    Of a symmetric matrix, only the lower triangle is computed, and then mirrored. The range takes
    panels from the two ends alternately, so that equal ranges are equal work.
    """
    use_wide_vectors()
    size, step, stride = workspace.dimensions, workspace.dimensions + PADDING, workspace.row_stride
    rows, sites = typed(workspace.scaled_rows, NUMBER), typed(workspace.scaled_sites, NUMBER)
    matrix, count = typed(workspace.values, NUMBER), (workspace.width + WIDTH - 1) // WIDTH
    for turn in range(start, stop):
        left = WIDTH * (count - 1 - turn // 2 if turn & 1 else turn // 2)
        panel = shifted(typed(workspace.panels, NUMBER), left * size)
        to_panel(shifted(sites, left * step), step, size, panel, WIDTH)
        first = left if workspace.is_symmetric else 0
        for top in range(first, workspace.rows, BLOCK_ROWS):
            out = shifted(matrix, top * stride + left)
            block_sums(
                MODE,
                shifted(rows, top * step),
                step,
                panel,
                size,
                out,
                stride,
                workspace.prefetch_addresses,
            )
        if KIND == GAUSSIAN:
            for i in range(first, workspace.rows):
                for j in range(i * stride + left, i * stride + left + WIDTH):
                    matrix[j] = math.exp(-matrix[j])
        for top in range(left + WIDTH, workspace.rows if workspace.is_symmetric else 0, WIDTH):
            below = shifted(matrix, top * stride + left)
            above = shifted(matrix, left * stride + top)
            to_panel(below, stride, WIDTH, above, stride)


def float64_entry(workspace: Workspace, i: int, j: int) -> float:
    """Return the similarity of row i and column j in float64, without the matrix's scaling."""
    size = workspace.dimensions
    if not workspace.entry_error:
        return typed(workspace.values, NUMBER)[i * workspace.row_stride + j]
    row = untyped(shifted(typed(workspace.row_vectors, STORED), workspace.row_ids[i] * size))
    site = untyped(shifted(typed(workspace.site_vectors, STORED), workspace.unmasked[j] * size))
    value = measure(row, site, size)
    if KIND == DOT:
        return value
    value *= workspace.row_scales[i] * workspace.site_scales[j]
    return math.exp(-value) if KIND == GAUSSIAN else value
