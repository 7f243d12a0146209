"""`Result.curve`: the cost or value after each prefix of the picks, and of a random order."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._input import checks
from .._input.arrays import is_collection
from .._methods.problem import Problem
from .._oracle.batch import PartSample, Sample, offset_of
from .._oracle.facility import FacilityPart
from .._oracle.oracle import Oracle
from .._oracle.pool import draw_pool
from .._oracle.transfer import host, upload
from ..kernels.blocks import places_in_group

_STREAM = 9  # of random numbers; no run draws from it


@dataclass(frozen=True)
class CurveTuning:
    """The constants of `Result.curve`."""

    # The default number of sizes. More give a smoother plot, at little cost. Guessed.
    sizes: int = 20
    # Rows are sampled so that comparing them with the picks takes so many nanoseconds of one core,
    # but their number stays within these limits. More rows are more accurate. Guessed.
    time: float = 5e9
    min_rows: int = 4096
    max_rows: int = 1 << 20


CURVE = CurveTuning()


class Curve(NamedTuple):
    """What subsets of several sizes achieve. The tensors are on the CPU, ready to be plotted.

    For distances it is the mean cost, so lower is better, and it is infinite while a row is not
    served. Otherwise it is the mean value. Both are per unit of row weight.

    Attributes:
        sizes: the numbers of picks, without `initial`.
        picked: the mean after the first so many picks.
        random: the same for a random order of the candidates. It obeys `exclude`, but no
            constraint. With `groups=` on distances, it starts with one candidate of each group.
    """

    sizes: Tensor
    picked: Tensor
    random: Tensor


def curve(problem: Problem, picks: Tensor, sizes: Any, seed: int) -> Curve:
    """Return the curve of the new `picks`. Both of its lines are measured on the same rows."""
    oracle, start = problem.oracle, len(problem.initial)
    sizes = _checked_sizes(sizes, len(picks), oracle.shape[1])
    oracle.agree(lambda: {"sizes": sizes.tolist(), "seed": seed})
    distinct, places = np.unique(sizes, return_inverse=True)
    count = int(distinct.max(initial=0))
    traits = oracle.traits
    entry_time = traits.pass_time / max(1, traits.rows * oracle.shape[1]) / traits.speed
    rows = np.clip(CURVE.time / (entry_time * (start + count) or 1), CURVE.min_rows, CURVE.max_rows)
    sample, _ = draw_pool(oracle, rows, oracle.row_rng(seed, _STREAM))
    total_weight = oracle.add_up(sum(map(_row_weight, sample))) or 1.0

    lines = []
    for order in (picks, _random_order(problem, count, seed)):
        totals = _totals(oracle, sample, torch.cat([problem.initial, order]), start + distinct)
        lines.append(torch.from_numpy(totals[places] / total_weight))
    return Curve(torch.from_numpy(sizes), *lines)


def _checked_sizes(sizes: Any, picks: int, candidates: int) -> ndarray:
    if sizes is None:
        spaced = np.geomspace(1, picks, CURVE.sizes) if picks else np.empty(0)
        return np.unique(spaced.round().astype(np.int64))
    if not is_collection(sizes):
        raise TypeError(f"sizes must be a list of numbers of picks, but got {sizes!r}.")
    counts = [checks.count_or_share("sizes", size, candidates, 1) for size in sizes]
    if max(counts, default=0) > picks:
        raise ValueError(f"sizes holds {max(counts)}, but the result has only {picks} picks.")
    return np.array(counts, np.int64)


def _row_weight(sample: PartSample) -> float:
    """Return an estimate of the part's total row weight. Its factor in a mixture does not count."""
    part, _, ids, inverse_probability = sample
    if not part.is_sampled:
        return 0.0
    if part.weights is None and inverse_probability is None:
        return part.shape[0]
    weights = part.rows(ids, inverse_probability).weight
    assert weights is not None
    return float(weights.sum())


def _random_order(problem: Problem, count: int, seed: int) -> Tensor:
    """Return `count` random candidates that are neither excluded nor initial."""
    oracle, taken = problem.oracle, host(problem.initial)
    is_allowed = np.ones(oracle.shape[1], bool)
    is_allowed[taken] = is_allowed[host(problem.exclude)] = False
    order = np.random.default_rng([seed, _STREAM]).permutation(np.flatnonzero(is_allowed))
    part = oracle.parts[0][1]
    if oracle.traits.has_cost and isinstance(part, FacilityPart) and part.grouped is not None:
        groups = part.grouped.groups.candidates[np.concatenate([taken, order])]
        order = order[(places_in_group(groups)[len(taken) :] > 0).argsort(kind="stable")]
    return upload(order[:count], oracle.device)


def _totals(oracle: Oracle, sample: Sample, picks: Tensor, ends: ndarray) -> ndarray:
    """Return the sample's cost, or else its value, after each of the increasing numbers `ends`."""
    totals = oracle.zeros(len(ends))
    for each in (each for each in sample if each.factor and len(ends)):
        if isinstance(each.part, FacilityPart):
            by_size = _facility_values(each.part, each, picks, ends, oracle.traits.has_cost)
        else:
            by_size = torch.stack([_value(each, picks[:end]) for end in ends])
        totals += each.factor * by_size
    totals = oracle.sum(totals)
    if oracle.traits.has_cost:
        return 0.0 - host(totals)
    return host(totals + offset_of(oracle, sample))


def _value(sample: PartSample, picks: Tensor) -> Tensor:
    """Return the shifted value of `picks` on the sampled rows of any part."""
    terms = sample.part.as_float64().open(sample.ids, sample.inverse_probability)
    return torch.stack([piece.value(picks) for piece in terms.pieces()]).sum()


def _facility_values(
    part: FacilityPart, sample: PartSample, picks: Tensor, ends: ndarray, is_cost: bool
) -> Tensor:
    """Return the same for each prefix, comparing each row with each pick only once."""
    rows = part.rows(sample.ids, sample.inverse_probability)
    segments = picks[: ends[-1]].tensor_split(ends[:-1].tolist())
    totals = []
    for _, ids, piece in rows.pieces(part.origin.max_assign_rows(int(ends[-1])), part.device):
        found = [part.nearest_picks(piece._replace(ids=ids), each).best for each in segments]
        best = torch.stack(found).cummax(0).values
        weight = torch.ones_like(best[0]) if piece.weight is None else piece.weight
        floor, cap = part.rule.bounds(ids)
        if floor is not None:
            best = best.clamp(floor, cap) - floor
        values = (best if part.traits.has_cost else best.clamp(min=0)) @ weight
        if is_cost:
            values.masked_fill_((best <= part.unserved).to(weight) @ weight > 0, -math.inf)
        totals.append(values)
    return sum(totals, torch.zeros(len(ends), device=part.device))
