"""`select` and `assign` on a single problem that no batched kernel takes, through an objective.

Such a problem is sparse, too large, or too ill-conditioned. `maximize` solves it where it can.
What `maximize` has no argument for, which is scaled gains, MMR and a short answer at a kernel's
rank, is done by two plain loops. All of this waits for the device.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._evaluate import evaluate
from .._maximize import maximize
from .._objectives.base import Objective, oracle_of
from .._objectives.diversity import LogDeterminant
from .._objectives.facility import FacilityLocation
from .._objectives.sums import Modular
from .._oracle import reports
from .._oracle.batch import Batch, all_rows
from .._oracle.oracle import Oracle
from ..kernels import batches
from ..kernels.batches import SINGULAR, AssignedRows, Problems
from ..kernels.sources import Rows, accumulator_dtype
from ..kernels.traversals import first_best

# Lazy evaluation rescores so many candidates at once. More makes fewer calls, but rescores more in
# vain. Guessed.
_LAZY_BLOCK = 64


class _Unmasked(NamedTuple):
    """The indices of a problem's unmasked rows and candidates."""

    rows: Tensor
    candidates: Tensor

    @staticmethod
    def of(problem: Problems) -> _Unmasked:
        rows, candidates = (torch.arange(size, device=problem.x.device) for size in problem.shape)
        if problem.mask is not None:
            candidates = candidates[problem.mask[0]]
        return _Unmasked(candidates if problem.masks_rows else rows, candidates)


def select(problem: Problems) -> Tensor:
    """Return the (1, k) picks of a single problem."""
    unmasked = _Unmasked.of(problem)
    ids, count = unmasked.candidates, min(problem.k, len(unmasked.candidates))
    picks = ids.new_full((1, problem.k), -1)
    if not count:
        return picks
    objective = _objective(problem, unmasked)
    scores = _numbers("scores", problem.scores, ids, 0.0, -math.inf)
    oracle = oracle_of(objective)
    with oracle.call("selecting"):
        if problem.objective == "mmr":
            found = _mmr(problem, oracle, scores, count)
        elif problem.scales is not None or not problem.ridge:
            scales = _numbers("scales", problem.scales, ids, 1.0, 0.0)
            found = _lazy_greedy(problem, oracle.as_float64(), scales, scores, count)
        else:
            if problem.scores is not None:
                objective = objective + Modular(scores, device=ids.device)
            found = maximize(objective, count, seed=0).indices
    picks[0, : len(found)] = ids[found]
    return picks


def assign(problem: Problems) -> AssignedRows:
    """Return the results of a single problem, with a leading axis of length 1."""
    assert problem.indices is not None
    unmasked, given = _Unmasked.of(problem), problem.indices[0]
    dtype, size = accumulator_dtype(given.device), problem.shape[0]
    places, similarities = given.new_full((size,), -1), given.new_zeros(size, dtype=dtype)
    weights = given.new_zeros(problem.k, dtype=dtype)
    column_of = {index: column for column, index in enumerate(unmasked.candidates.tolist())}
    place_of: dict[int, int] = {}  # the first place of each distinct pick, by its column
    for place, index in enumerate(given.tolist()):
        if index in column_of:
            place_of.setdefault(column_of[index], place)
    if place_of:
        found = evaluate(_objective(problem, unmasked), list(place_of)).assign()
        assert found.similarities is not None
        own_places = given.new_tensor([*place_of.values(), -1])  # −1 stays −1
        places[unmasked.rows] = own_places[found.places]
        similarities[unmasked.rows], weights[own_places[:-1]] = found.similarities, found.weights
    return AssignedRows(places[None], weights[None], similarities[None])


def _objective(problem: Problems, unmasked: _Unmasked) -> Objective:
    """Return the objective on the unmasked part, without its scores and scales."""
    x, (rows, columns) = problem.x[0], unmasked
    is_log_det, is_masked = problem.objective == "log_determinant", len(columns) < problem.shape[1]
    options: dict[str, Any] = {"device": x.device}
    if is_log_det:
        options["ridge"] = problem.ridge
    elif problem.weights is not None:
        options["weights"] = _numbers("weights", problem.weights, rows, 1.0, 0.0)
    if problem.similarity == "precomputed":
        if is_masked:
            x = (x.index_select(0, rows) if problem.masks_rows else x).index_select(1, columns)
        return (LogDeterminant if is_log_det else FacilityLocation)(x, **options)
    x = x.index_select(0, columns) if is_masked else x
    options |= {"similarity": problem.similarity, "bandwidth": problem.bandwidth}
    if is_log_det:
        return LogDeterminant.from_embeddings(x, **options)
    vectors = (x,) if problem.targets is None else (problem.targets[0], x)
    return FacilityLocation.from_embeddings(*vectors, **options)


def _numbers(name: str, values: Tensor | None, ids: Tensor, default: float, least: float) -> Tensor:
    """Return the `values` at `ids` in float64, or `default` for each. Raise at a bad one."""
    given = None if values is None else values[0, ids]
    numbers = batches.masked_numbers(given, default, torch.ones_like(ids, dtype=torch.bool))
    for place in (~(numbers.isfinite() & (numbers >= least))).nonzero()[:1, 0].tolist():
        rule = "finite" if least < 0 else "finite and not negative"
        raise ValueError(f"{name}[{ids[place]}] is {numbers[place]}. It must be {rule}.")
    return numbers


def _lazy_greedy(
    problem: Problems, oracle: Oracle, scales: Tensor, scores: Tensor, count: int
) -> Tensor:
    """Return up to `count` picks of exact greedy on scale · gain + score, by lazy evaluation."""
    batch, picks = Batch(oracle, all_rows(oracle)), scores.new_empty(0, dtype=torch.int64)
    gains = batch.gains()
    # Without a ridge, a gain is the log of a variance. At the floor, the determinant would be 0.
    floors = gains.clamp(min=math.log(1e-280)) + math.log(SINGULAR)
    floors = torch.full_like(gains, -math.inf) if problem.ridge else floors
    totals = torch.where(gains > floors, scales * gains + scores, -math.inf)
    is_stale = torch.zeros_like(totals, dtype=torch.bool)
    while len(picks) < count and totals.max() > -math.inf:
        pick = first_best(totals[None], problem.tie)[0][0]
        if is_stale[pick]:
            bounds = totals.where(is_stale, -math.inf).index_fill_(0, pick, math.inf)
            ids = bounds.topk(min(_LAZY_BLOCK, int(is_stale.sum()))).indices.sort().values
            gains, is_stale[ids] = batch.gains(ids), False
            new = scales[ids] * gains + scores[ids]
            totals[ids] = torch.where(gains > floors[ids], new, -math.inf)
        else:
            picks, totals[pick] = torch.cat([picks, pick]), -math.inf
            batch.update_to(picks)
            is_stale = totals > -math.inf
    return picks


def _mmr(problem: Problems, oracle: Oracle, scores: Tensor, count: int) -> Tensor:
    """Return the `count` picks of MMR. The objective only supplies the similarities."""
    part = reports.facility_part(oracle)
    assert part is not None
    source, totals, largest = part.origin.as_float64(), scores.clone(), torch.zeros_like(scores)
    picks = scores.new_empty(0, dtype=torch.int64)
    for _ in range(count):
        pick = first_best(totals.index_fill_(0, picks, -math.inf)[None], problem.tie)[0][0]
        picks = torch.cat([picks, pick])
        largest = largest.maximum(part.kernels.entries(source, Rows(len(scores)), pick)[:, 0])
        totals = (1 - problem.diversity) * scores - problem.diversity * largest
    return picks
