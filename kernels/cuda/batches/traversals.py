"""Farthest-first traversal and MMR, in which one program takes all the steps of one problem.

`kernels/traversals.py` defines the steps. Here each is two passes over the points. The first lowers
their distances to the nearest pick and finds the best total, and the second finds the first point
that ties with it. The coordinates are stored by axis, so that neighbouring threads read
neighbouring addresses.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...metrics import Metric
from ...traversals import Traversals, starting_state
from ..launch import device_function, kernel, launch


def traverse(batch: Traversals) -> Tensor:
    """Do `Backend.traverse`, with one launch."""
    points, scores, initial = starting_state(batch)
    (count, size, dimensions), given = points.shape, initial.shape[1]
    by_axis, distances = points.mT.contiguous(), torch.full_like(scores, batch.ceiling)
    picks = torch.cat([initial, initial.new_full((count, batch.k), -1)], 1)
    # Plain arguments would become float32.
    numbers = batch.factor, batch.min_distance, batch.tie, batch.absolute_tie
    settings = torch.stack([scores.new_full((), number) for number in numbers])
    tensors = by_axis, scores, distances, picks, settings
    sizes = size, dimensions, given, given + min(batch.k, size), given + batch.k
    options = {**_functions(batch.metric), "BLOCK": 512, "num_warps": 8}
    launch(traversal, count, scores.device, *tensors, *sizes, **options)
    return picks[:, given:].contiguous()


def _functions(metric: Metric | None) -> dict[str, Any]:
    """Return the kernel's constants that define the metric. They are None for stored distances."""
    parts = (metric.term, metric.second_term, metric.finish) if metric else (None, None, None)
    functions = (part and device_function(part) for part in parts)
    named = dict(zip(("TERM", "SECOND_TERM", "FINISH"), functions))
    return {**named, "TAKES_MAX": bool(metric and metric.takes_max)}


@kernel
def traversal(
    points_ptr: tl.tensor,
    scores_ptr: tl.tensor,
    distances_ptr: tl.tensor,
    picks_ptr: tl.tensor,
    settings_ptr: tl.tensor,
    size: tl.int64,
    dimensions: tl.int64,
    given: tl.int64,
    steps: tl.int64,
    picks_stride: tl.int64,
    TERM: tl.constexpr,
    SECOND_TERM: tl.constexpr,
    FINISH: tl.constexpr,
    TAKES_MAX: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Fill each row of picks, of which the first `given` are initial. −∞ is a pick's score."""
    problem, block = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK).to(tl.int64)
    points_ptr += problem * dimensions * size
    scores_ptr += problem * size
    distances_ptr += problem * size
    picks_ptr += problem * picks_stride
    factor, min_distance = tl.load(settings_ptr), tl.load(settings_ptr + 1)
    tie, absolute_tie = tl.load(settings_ptr + 2), tl.load(settings_ptr + 3)
    pick, step, stop = 0 * problem - 1, 0 * problem, steps + 0 * problem
    while step < stop:
        tops = tl.full((BLOCK,), float("-inf"), tl.float64)
        for first in range(0, size, BLOCK):
            ids = first + block
            distances = tl.load(distances_ptr + ids, ids < size, 0.0)
            scores = tl.load(scores_ptr + ids, ids < size, float("-inf"))
            if pick >= 0:
                new = _distances(
                    points_ptr, ids, pick, size, dimensions, TERM, SECOND_TERM, FINISH, TAKES_MAX
                )
                distances = tl.minimum(distances, new)
                tl.store(distances_ptr + ids, distances, ids < size)
            tops = tl.maximum(tops, _totals(scores, factor, distances))
        top = tl.max(tops)
        threshold = top * tl.where(top > 0, 1 - tie, 1 + tie) - absolute_tie
        tl.debug_barrier()
        if step < given:
            pick = tl.load(picks_ptr + step)
        else:
            pick = size + 0 * problem
            for first in range(0, size, BLOCK):
                ids = first + block
                distances = tl.load(distances_ptr + ids, ids < size, 0.0)
                scores = tl.load(scores_ptr + ids, ids < size, float("-inf"))
                is_tied = _totals(scores, factor, distances) >= threshold
                pick = tl.minimum(pick, tl.min(tl.where(is_tied, ids, size)))
            pick = tl.where(threshold > min_distance, pick, -1)
            stop = tl.where(pick < 0, step, stop)
            tl.store(picks_ptr + step, pick)
        tl.debug_barrier()
        tl.store(scores_ptr + pick, float("-inf"), pick >= 0)
        tl.debug_barrier()
        step += 1


@triton.jit
def _totals(scores: tl.tensor, factor: tl.tensor, distances: tl.tensor) -> tl.tensor:
    """Return what a step maximizes. A score of −∞ stays, even beside an infinite distance."""
    return scores + factor * tl.where(scores > float("-inf"), distances, 0.0)


@triton.jit
def _distances(
    points_ptr: tl.tensor,
    ids: tl.tensor,
    pick: tl.tensor,
    size: tl.tensor,
    dimensions: tl.tensor,
    TERM: tl.constexpr,
    SECOND_TERM: tl.constexpr,
    FINISH: tl.constexpr,
    TAKES_MAX: tl.constexpr,
) -> tl.tensor:
    """Return the distances of the points `ids` to `pick`, from the metric's definition."""
    if TERM is None:
        total = tl.load(points_ptr + pick * size + ids, ids < size, 0.0)
    else:
        total, second = tl.zeros(ids.shape, tl.float64), tl.zeros(ids.shape, tl.float64)
        for axis in range(dimensions):
            x = tl.load(points_ptr + axis * size + ids, ids < size, 0.0)
            y = tl.load(points_ptr + axis * size + pick)
            value = TERM(x, y).to(tl.float64)
            total = tl.maximum(total, value) if TAKES_MAX else total + value
            if SECOND_TERM is not None:
                second += SECOND_TERM(x, y).to(tl.float64)
        total = FINISH(total, second, dimensions.to(tl.float64)).to(tl.float64)
    return total
