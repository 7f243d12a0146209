"""Facility location and coverage on points, for methods that use where the points are."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..kernels import links
from ..kernels.blocks import Bars
from ..kernels.formulas import identity
from ..kernels.sources import FEW_DIMENSIONS, Points
from .fused import FusedPart, ScorePart
from .oracle import Oracle
from .sampling import bernoulli_ids, upload

_ROW_BYTES = 256  # what a method keeps for each row, beside its coordinates


def located_part(oracle: Oracle) -> tuple[float, FusedPart] | None:
    """The one part and its factor, if it is such a part, and all others are scores."""
    summed = [(c, part) for c, part in oracle.parts if not isinstance(part, ScorePart)]
    if len(summed) != 1 or oracle.traits.guided:
        return None
    ((factor, part),) = summed
    is_located = isinstance(part, FusedPart) and part.origin.has_geometry and factor > 0
    return (factor, part) if is_located and isinstance(part, FusedPart) else None


class Field:
    """A pool of the rows held here: all of them, or else a uniform sample of about `wanted`.

    Arrays are on the host. A *nearness* is a negated distance, and an entry is its `link`.

    Attributes:
        rows, sites: the nearness of the pool's rows, and of the candidates, to the candidates.
        weight: of each row of the pool, in F.
        is_narrow: a pick may gain from far fewer rows than it is nearest to.
        bonus: each candidate's scores, or None.
    """

    def __init__(self, oracle: Oracle, wanted: float, rng: np.random.Generator) -> None:
        located = located_part(oracle)
        assert located is not None
        factor, self.part = located
        self.oracle, self.kernels, origin = oracle, self.part.kernels, self.part.origin
        size, ids = self.part.shape[0], None
        row_bytes = _ROW_BYTES + origin.packed_bytes // origin.shape[1]
        room = self.part.budget.available() / (3 * row_bytes)
        rate = min(1.0, min(oracle.gather(min(wanted / oracle.traits.rows, room / max(1, size)))))
        if rate < 0.5 or (rate < 1 and room < size and origin.is_streamed):
            ids = upload(bernoulli_ids(size, rate, rng), oracle.device)
            factor /= rate
        self.is_whole = not oracle.count(ids is not None)
        self.rows, self.sites, link, self.knob = origin.geometry(ids)
        self.link, self.size = link or identity, self.rows.shape[0]
        weight = self.part.rows(ids, None).weight
        self.weight = np.full(self.size, factor) if weight is None else factor * on_host(weight)
        self.dimensions = self.rows.dimensions if isinstance(self.rows, Points) else 1000
        self.bounds = [None if t is None else on_host(t) for t in self.part.rule.bounds(ids)]
        self.is_narrow = link in (links.gaussian, links.within) or self.bounds[0] is not None
        self.bonus = None
        if oracle.count(len(oracle.parts) > 1):
            scores = (c * p.open().gains(None) for c, p in oracle.parts if p is not self.part)
            self.bonus = on_host(oracle.sum(sum(scores, oracle.zeros(oracle.shape[1]))))
        self.twins = _twins(self)

    def candidates_for(self, picks: int, last: int) -> float:
        """How many are worth a look, on the way to `last` picks. In few dimensions close ones are
        all but the same. In many, a few central ones are far better than their neighbours.
        """
        if self.dimensions <= FEW_DIMENSIONS:
            return max(2048, 15 * 2**self.dimensions * picks)
        return max(min(1 << 17, 64 * self.dimensions**2) * min(1, 4 * picks / last), 500 * picks)

    def entries(self, nearness: ndarray, rows: Any = slice(None)) -> ndarray:
        """Between these rows' floors and caps."""
        entries = self.link(torch.from_numpy(nearness), self.knob, None).double().numpy()
        floor, cap = self.bounds
        return entries if floor is None or cap is None else entries.clip(floor[rows], cap[rows])

    def left_to_gain(self, nearness: ndarray, rows: Any = slice(None)) -> ndarray:
        """For each row, were a candidate to stand on it."""
        return self.weight[rows] * (self.entries(np.zeros(1), rows) - self.entries(nearness, rows))

    def bars(self, rows: ndarray, floor: ndarray, skipped: ndarray) -> Bars:
        """For pairs that are nearer than `floor`. Their values are shares of `left_to_gain`."""
        low, high = self.entries(floor, rows), self.entries(np.zeros(len(rows)), rows)
        if self.link is links.within:  # farther pairs are not worth a look
            floor = np.maximum(floor, -self.knob * (1 + 2.0**-20) - 1e-300)
        return Bars(floor, low, high, skipped, self.link, self.knob)

    def sum(self, values: ndarray) -> ndarray:
        """Complete a sum over the pool."""
        return self.oracle.sum(torch.from_numpy(values)).numpy()

    def total(self, values: ndarray) -> float:
        return float(self.sum(np.array([values.sum()], float))[0])

    def of_twins(self, values: ndarray) -> ndarray:
        """For each candidate, the sum of `values` over its twin rows."""
        totals = np.bincount(self.twins + 1, values, 1 + self.sites.shape[1])[1:]
        return self.sum(totals.astype(float))


def on_host(values: Tensor) -> ndarray:
    return values.cpu().double().numpy()


def _twins(field: Field) -> ndarray:
    """For each row, a candidate in the same place, or −1. No candidate has two rows.

    In few dimensions a row has so many close neighbours that its twin is nothing special.
    """
    rows, twins = field.rows, np.full(field.size, -1)
    if rows is field.sites:
        return np.arange(field.size)
    if not isinstance(rows, Points) or rows.dimensions <= FEW_DIMENSIONS or not field.size:
        return twins
    keys, sought = (_keys(points) for points in (rows.points, rows.sites.points))
    order = keys.argsort(kind="stable")
    found = order[keys[order].searchsorted(sought).clip(max=len(keys) - 1)]
    is_twin = keys[found] == sought
    twins[found[is_twin]] = np.flatnonzero(is_twin)
    return twins


def _keys(points: Tensor) -> ndarray:
    """A hash of each point's bits."""
    bits = points.view(torch.int32)
    factors = torch.from_numpy(np.random.default_rng(0).integers(0, 2**30, bits.shape[1]) * 2 + 1)
    runs = bits.split(max(1, (1 << 18) // bits.shape[1]))
    return torch.cat([(run * factors.to(run.device)).sum(1) for run in runs]).cpu().numpy()
