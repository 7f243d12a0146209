"""Farthest-first traversal on a batch of small problems, in float64.

This is the textbook loop: after each pick, it lowers every point's distance to its nearest pick. A
worker first copies a problem's points into chunks, each stored axis by axis, so that the loop is
vectorised across points. It keeps the largest distance in each chunk, and so finds the next pick by
reading only one chunk again. A distance of −∞ marks a pick, a masked point or padding.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...traversals import Traversals
from .. import threads
from ..compiler import compiled, kernel
from ..intrinsics import (
    as_float64,
    at,
    larger,
    maximum,
    minimum,
    scratch,
    shifted,
    typed,
    use_no_vectors,
    use_wide_vectors,
)
from ..structs import Doubles, Flags, Longs, Memory, Struct
from ..terms import term_globals
from ..tiles import aligned
from .tuning import CPU_SELECT

# Placeholders, which `compiled` replaces in each variant of a kernel.
STORED: Any = None  # the dtype of the input
lower: Any = None  # `_lower_by_terms` or `_lower_by_column`
term: Any = None  # these four define the metric
second_term: Any = None
finish: Any = None
TAKES_MAX = False

_CHUNK = 64  # points, whose sums fit in the SIMD registers


class Traversal(Struct):
    """One worker's settings and scratch memory. A stride is 0 if all problems share the tensor."""

    points: Memory
    points_stride: int
    mask: Flags
    mask_stride: int
    initial: Longs
    initial_stride: int
    initial_count: int
    size: int
    dimensions: int  # 0 for stored distances
    k: int
    tie: float
    absolute_tie: float
    min_distance: float

    problem_points: Memory  # the current problem's part of `points`
    chunks: int
    coordinates: Doubles  # (chunks, dimensions, _CHUNK)
    distances: Doubles  # (chunks, _CHUNK)
    chunk_maxima: Doubles


def traverse(batch: Traversals) -> Tensor:
    """Do `Backend.traverse`, for a batch without scores. The points have a floating-point dtype."""
    assert batch.scores is None
    points, metric, steps = (
        batch.points.contiguous(),
        batch.metric,
        batch.initial.shape[1] + batch.k,
    )
    if metric is None:
        lowering = compiled(_lower_by_column, exact=True, STORED=points.dtype)
    else:
        lowering = compiled(_lower_by_terms, **term_globals(metric))
    solve = compiled(_traverse_range, exact=True, lower=lowering, STORED=points.dtype)
    point_time = 1 if metric is None else CPU_SELECT.traversal_coordinate_time * points.shape[2]
    problem_time = 1 + steps * points.shape[1] * point_time
    workers = threads.worker_count(batch.count, problem_time)
    states = [_new_state(batch._replace(points=points)) for _ in range(workers)]
    picks = np.full((batch.count, batch.k), -1, np.int64)
    threads.parallel_for(
        lambda worker, *span: solve(states[worker], picks, *span), len(picks), problem_time, workers
    )
    return torch.from_numpy(picks)


def _new_state(batch: Traversals) -> Traversal:
    size, dimensions = batch.points.shape[1], 0 if batch.metric is None else batch.points.shape[2]
    chunks = -(-size // _CHUNK)
    state = Traversal(size=size, dimensions=dimensions, chunks=chunks, k=batch.k)
    state.update(tie=batch.tie, absolute_tie=batch.absolute_tie, min_distance=batch.min_distance)
    for name in ("points", "mask", "initial"):
        if (tensor := getattr(batch, name)) is not None:
            stride = (len(tensor) > 1) * tensor.shape[1:].numel()
            state.update(**{name: tensor.contiguous(), f"{name}_stride": stride})
    state.initial_count, state.chunk_maxima = batch.initial.shape[1], np.empty(chunks)
    state.coordinates = aligned(chunks * dimensions * _CHUNK, torch.float64)
    state.distances = aligned(chunks * _CHUNK, torch.float64)
    return state


def _traverse_range(state: Traversal, out: Longs, start: int, stop: int) -> None:
    """Write the picks of problems `start` to `stop` to the (B, k) matrix `out`."""
    use_no_vectors()
    size, dimensions, distances = state.size, state.dimensions, state.distances
    for problem in range(start, stop):
        points = shifted(typed(state.points, STORED), problem * state.points_stride)
        state.problem_points = typed(points, np.uint8)
        for i in range(state.chunks * _CHUNK):
            is_used = i < size and at(state.mask, problem * state.mask_stride + i, 1) != 0
            distances[i] = math.inf if is_used else -math.inf
            copy = shifted(state.coordinates, i // _CHUNK * dimensions * _CHUNK + i % _CHUNK)
            for axis in range(dimensions):
                copy[axis * _CHUNK] = as_float64(points[i * dimensions + axis]) if is_used else 0.0
        for chunk in range(state.chunks):
            state.chunk_maxima[chunk] = math.inf  # an upper bound, which is enough at first
        for step in range(-state.initial_count, state.k):
            if step < 0:
                pick = state.initial[problem * state.initial_stride + state.initial_count + step]
            else:
                pick = out[problem * state.k + step] = _farthest(state)
                if pick < 0:
                    break
            if pick >= 0 and distances[pick] > -math.inf:
                distances[pick] = -math.inf
                lower(state, pick)


@kernel
def _farthest(state: Traversal) -> int:
    """Return the first point that ties with the farthest, or −1 if that is near enough."""
    use_no_vectors()
    top = -math.inf
    for chunk in range(state.chunks):
        top = maximum(top, state.chunk_maxima[chunk])
    threshold = top * (1 - math.copysign(state.tie, top)) - state.absolute_tie
    for chunk in range(state.chunks if threshold > state.min_distance else 0):
        if state.chunk_maxima[chunk] >= threshold:
            for i in range(chunk * _CHUNK, (chunk + 1) * _CHUNK):
                if state.distances[i] >= threshold:
                    return i
    return -1


def _lower_by_terms(state: Traversal, pick: int) -> None:
    """Lower each point's distance to that from `pick`, and update the chunks' maxima."""
    use_wide_vectors()
    dimensions, coordinates, maxima = state.dimensions, state.coordinates, state.chunk_maxima
    picked = shifted(coordinates, pick // _CHUNK * dimensions * _CHUNK + pick % _CHUNK)
    totals, seconds = scratch(np.float64, _CHUNK), scratch(np.float64, _CHUNK)
    for chunk in range(state.chunks):
        for j in range(_CHUNK):
            totals[j], seconds[j] = 0, 0
        for axis in range(dimensions):
            xs, y = (
                shifted(coordinates, (chunk * dimensions + axis) * _CHUNK),
                picked[axis * _CHUNK],
            )
            for j in range(_CHUNK):
                value = term(xs[j], y)
                totals[j] = maximum(totals[j], value) if TAKES_MAX else totals[j] + value
                seconds[j] += second_term(xs[j], y)
        distances, top = shifted(state.distances, chunk * _CHUNK), -math.inf
        for j in range(_CHUNK):
            new = finish(totals[j], seconds[j], np.float64(dimensions))
            distances[j] = minimum(new, distances[j])
            top = larger(top, distances[j])
        maxima[chunk] = top


def _lower_by_column(state: Traversal, pick: int) -> None:
    """Do the same from a stored matrix. A masked entry may be NaN, which `minimum` ignores."""
    column = shifted(typed(state.problem_points, STORED), pick)
    for chunk in range(state.chunks):
        top = -math.inf
        for i in range(chunk * _CHUNK, minimum((chunk + 1) * _CHUNK, state.size)):
            state.distances[i] = minimum(as_float64(column[i * state.size]), state.distances[i])
            top = maximum(top, state.distances[i])
        state.chunk_maxima[chunk] = top
