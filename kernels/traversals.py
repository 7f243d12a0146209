"""A batch of farthest-first traversals, and the loop that takes them in plain torch.

Each step picks the point that maximizes

    score + factor · min(ceiling, its distance to the nearest pick)

For `farthest_first` the scores are 0, the factor is 1, and there is no ceiling. Maximal marginal
relevance (MMR; Carbonell and Goldstein, SIGIR 1998) is the same loop: its distance is the negated
similarity, and a ceiling of 0 makes a negative similarity count as 0. No step waits for the
device, so a problem that holds NaN gets no picks in the place of an error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import batches, metrics
from .batches import Problems
from .metrics import Metric
from .sources import accumulator_dtype

op: Any = torch  # see `metrics.py`


class Traversals(NamedTuple):
    """A batch of B = `count` problems. A tensor that is common to all has 1 in place of B."""

    count: int  # type: ignore[assignment]
    points: Tensor  # (B, n, d); without a metric, the (B, n, n) distances from row to column
    mask: Tensor | None  # (B, n)
    initial: Tensor  # (B, m): the picks before the first step, with −1 for none
    metric: Metric | None  # one that has a `term`
    k: int
    tie: float  # the relative tolerance within which points are tied
    absolute_tie: float = 0.0
    min_distance: float = -math.inf  # a step is taken only if its best point exceeds this

    # Only MMR has other values for these. The CPU backend has a loop of its own for MMR.
    scores: Tensor | None = None  # (B, n)
    factor: float = 1.0
    ceiling: float = math.inf

    def part(self, start: int, stop: int) -> Traversals:
        """Return the problems from `start` to `stop`."""
        return batches.batch_part(self, start, stop)


def first_best(totals: Tensor, tie: float, absolute_tie: float = 0.0) -> tuple[Tensor, Tensor]:
    """Return the first column that ties with each row's maximum, and the least value that ties."""
    top = totals.amax(1, keepdim=True)
    threshold = top * (1 - tie * top.sign()) - absolute_tie  # this form allows an infinite top
    return (totals >= threshold).to(torch.uint8).argmax(1, keepdim=True), threshold


def starting_state(batch: Traversals) -> tuple[Tensor, Tensor, Tensor]:
    """Return the (B, n, d) points in float64, the (B, n) scores and the (B, m) initial picks.

    A score is −∞ if its point is masked or its problem is invalid. Masked initial picks are −1.
    """
    points, size = batch.points.to(accumulator_dtype(batch.points.device)), batch.points.shape[1]
    mask = points.new_ones((1, size), dtype=torch.bool) if batch.mask is None else batch.mask
    if batch.metric is None:
        points = torch.where(mask[..., None] & mask[:, None], points, 0)
        is_valid = (points > -math.inf).flatten(1).all(1)
    else:
        points = torch.where(mask[..., None], points, 0)
        is_valid = (points.abs() <= batch.metric.max_coordinate).flatten(1).all(1)
    is_valid = is_valid & ((batch.initial >= -1) & (batch.initial < size)).all(1)
    mask = (mask & is_valid[:, None]).expand(batch.count, -1)
    scores = batches.masked_numbers(batch.scores, 0.0, mask).masked_fill(~mask, -math.inf)
    initial = batch.initial.expand(batch.count, -1)
    initial = torch.where(mask.gather(1, initial.clamp(0, size - 1)), initial, -1)
    return points.expand(batch.count, -1, -1), scores.contiguous(), initial.contiguous()


def traverse(batch: Traversals) -> Tensor:
    """Return the (B, k) picks that follow the initial ones, with −1 where there is none."""
    points, scores, initial = starting_state(batch)
    distances = torch.full_like(scores, batch.ceiling)
    picks = initial.new_full((batch.count, batch.k), -1)
    every = torch.arange(scores.shape[1], device=scores.device)
    for step in range(-initial.shape[1], min(batch.k, scores.shape[1])):
        if step < 0:
            pick = initial[:, step, None]
        else:
            totals = torch.where(scores > -math.inf, scores + batch.factor * distances, -math.inf)
            pick, threshold = first_best(totals, batch.tie, batch.absolute_tie)
            pick = torch.where(threshold > batch.min_distance, pick, -1)
            picks[:, step : step + 1] = pick
        new = _distances_to(points, pick.clamp(min=0), batch.metric)
        distances = torch.where(pick >= 0, distances.minimum(new), distances)
        scores = scores.masked_fill(every == pick, -math.inf)
    return picks


def _distances_to(points: Tensor, pick: Tensor, metric: Metric | None) -> Tensor:
    """Return the (B, n) distances of all points to the (B, 1) `pick`."""
    if metric is None:
        return points.take_along_dim(pick[:, None], 2)[..., 0]
    assert metric.term is not None
    picked = points.take_along_dim(pick[..., None], 1)
    terms = metric.term(points, picked).to(points.dtype)
    total = terms.amax(2) if metric.takes_max else terms.sum(2)
    second = metric.second_term(points, picked).sum(2) if metric.second_term else total
    return metric.finish(total, second, points.new_full((), points.shape[2]))


def negated_gaussian(total: Any, second: Any, dimensions: Any) -> Any:
    return -op.exp(-total)


_NEGATED_GAUSSIAN = Metric("gaussian", metrics.squared_difference, negated_gaussian)


def mmr(problems: Problems, traverse: Callable[[Traversals], Tensor]) -> Tensor:
    """Return the (B, k) picks of MMR, given a backend's function for traversals."""
    mask = batches.masks(problems)[1]
    if problems.similarity == "precomputed":
        x = problems.x.to(accumulator_dtype(mask.device))
        points, metric = torch.where(mask[..., None] & mask[:, None], -x, 0), None
    else:
        points = batches.embedded(problems, mask)[1]
        metric = _NEGATED_GAUSSIAN if problems.similarity == "gaussian" else metrics.lookup("dot")
    scores = batches.masked_numbers(problems.scores, 0.0, mask)
    mask = mask & (points.sum((1, 2)) + scores.sum(1)).isfinite()[:, None]
    first, threshold = first_best(scores.masked_fill(~mask, -math.inf), problems.tie)
    first = torch.where(threshold > -math.inf, first, -1).expand(problems.count, 1)
    others = Traversals(problems.count, points, mask, first, metric, problems.k - 1, problems.tie)
    others = others._replace(
        scores=(1 - problems.diversity) * scores, factor=problems.diversity, ceiling=0.0
    )
    return torch.cat([first, traverse(others)], 1)
