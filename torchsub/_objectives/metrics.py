"""From points and a metric to a source of negated distances, with no N×n matrix."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _matrices
from .._matrices import BadEntry, Domain
from .._memory import Budget
from ..kernels.backend import choose
from ..kernels.sources import (
    Dense,
    Points,
    Rows,
    Sites,
    Source,
    Sparse,
    Tiled,
    distance_cost,
    select,
    wide,
)
from .streams import Stream

Metric = str | Callable[[Tensor, Tensor], Tensor]
METRICS = ("sqeuclidean", "euclidean", "manhattan", "cosine", "haversine")
EARTH_RADIUS = 6371.0088  # the mean, in kilometres
# Squares of such coordinates, summed over any number of them, still fit their dtype.
_LARGEST = {torch.float32: 1e15, torch.float64: 1e140}


@dataclass(frozen=True)
class Space:
    """Maps the user's coordinates to those in which the kernels measure `metric`."""

    metric: Metric
    dtype: torch.dtype
    budget: Budget
    origin: Tensor | None = None  # taken off in float64, before a narrower dtype drops digits

    def embed(self, name: str, points: Tensor, ids: Tensor | None = None) -> Tensor:
        if self.metric == "haversine":
            advice = "haversine takes (latitude, longitude) in degrees, in that order."
            Domain(name, -90, 90, advice).check(points[:, :1], ids)
            latitude, longitude = points.to(self.dtype).deg2rad().unbind(1)
            ring = latitude.cos()
            points = torch.stack(
                [ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], 1
            )
        elif self.metric == "cosine":
            # 1 − cos is the squared distance between vectors of length √½. A zero vector has no
            # direction, so it gets an axis of its own, at distance 1 from every other vector.
            points = points.to(torch.promote_types(points.dtype, self.dtype))
            length = torch.linalg.vector_norm(
                points, dim=1, keepdim=True, dtype=wide(points.device)
            )
            points = torch.cat([points, (length == 0).to(points.dtype)], 1)
            points /= (length.masked_fill(length == 0, 1) * math.sqrt(2)).to(points.dtype)
        elif self.origin is not None:
            points = points - self.origin.to(points.device)
        return points.to(self.dtype).contiguous().to(self.budget.device)

    def source(self, points: Tensor, sites: Sites) -> Source:
        if callable(self.metric):
            return Measured(points, sites.points, self.metric, self.budget)
        base = {"cosine": "sqeuclidean", "haversine": "euclidean"}.get(self.metric, self.metric)
        source = Points(points, sites, base, self.budget.tile_bytes)
        return Arcs(source) if self.metric == "haversine" else source


class Arcs(Tiled):
    """Great-circle distances, from the chords between points on the unit sphere."""

    entry_cost = 4.0

    def __init__(self, chords: Points) -> None:
        self.chords, self.kernels = chords, choose(chords.device)
        self.shape, self.device, self.dtype = chords.shape, chords.device, chords.dtype
        self.tile_bytes = chords.tile_bytes

    def tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, None]:
        negated = self.kernels.entries(self.chords, Rows(ids.shape[0], ids), candidates)
        return Dense(negated.mul_(0.5).clamp_(min=-1).asin_().mul_(2 * EARTH_RADIUS)), None


class Measured(Tiled):
    """Distances from the user's `metric(points, candidates)`."""

    def __init__(
        self, points: Tensor, sites: Tensor, metric: Callable[..., Any], budget: Budget
    ) -> None:
        self.points, self.sites, self.metric = points, sites, metric
        self.shape, self.device, self.dtype = (len(points), len(sites)), budget.device, points.dtype
        self.entry_cost = 2 + 0.2 * points.shape[1]
        # Leave room for a metric that broadcasts to (rows, candidates, coordinates).
        self.tile_bytes = budget.tile_bytes // max(1, points.shape[1] // 4)

    def tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, None]:
        shape = len(ids), self.width(candidates)
        distances = self.metric(self.points[ids], select(self.sites, candidates))
        if tuple(getattr(distances, "shape", ())) != shape:
            raise ValueError(
                f"metric must map (a, d) and (b, d) tensors to all (a, b) = {shape} distances, "
                f"but returned shape {tuple(getattr(distances, 'shape', ()))}."
            )
        distances = _matrices.as_tensor("metric", distances).to(self.device, self.dtype)
        Domain("metric(points, candidates)").check(distances, ids, candidates)
        return Dense(distances, -1.0), None


class SparsePoints(Tiled):
    """Distances between sparse vectors, from SciPy's sparse products in float64."""

    entry_cost = 8.0

    def __init__(self, points: Sparse, sites: Sparse, metric: Metric, budget: Budget) -> None:
        from scipy.sparse import csr_array

        if metric not in ("sqeuclidean", "euclidean", "cosine"):
            raise ValueError(
                f"metric={metric!r} needs dense points. Sparse ones take 'sqeuclidean', "
                "'euclidean' or 'cosine'."
            )
        self.points, self.sites = (
            csr_array(
                tuple(t.cpu().numpy() for t in (m.values.double(), m.columns, m.starts)), m.shape
            )
            for m in (points, sites)
        )
        self.squares = [np.asarray((m * m).sum(1)).ravel() for m in (self.points, self.sites)]
        self.flipped, self.metric = self.sites.T.tocsr(), metric
        self.shape, self.device = (points.shape[0], sites.shape[0]), budget.device
        self.dtype, self.tile_bytes = wide(self.device), budget.tile_bytes // 2

    def tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, None]:
        rows = ids.cpu().numpy()
        columns = slice(None) if candidates is None else candidates.cpu().numpy()
        flipped = self.flipped if candidates is None else self.sites[columns].T
        products = (self.points[rows] @ flipped).toarray()
        x, y = self.squares[0][rows, None], self.squares[1][columns]
        if self.metric == "cosine":
            lengths = np.sqrt(x * y)
            distances, size = (x + y > 0) - products / np.where(lengths > 0, lengths, 1), 1.0
        else:
            distances, size = x + y - 2 * products, x + y
        distances[distances < 1e-14 * size] = 0  # only rounding is left of equal vectors
        distances = np.sqrt(distances) if self.metric == "euclidean" else distances
        return Dense(torch.from_numpy(distances).to(self.device, self.dtype), -1.0), None


class StreamedPoints(Stream):
    precise = False

    def __init__(self, points: Any, sites: Any, space: Space, domain: Domain) -> None:
        super().__init__(points, domain, space.budget)
        self.space, self.raw_sites = space, sites
        self.shape, self.dtype = (len(points), len(sites)), wide(self.device)
        self.dimensions = points.shape[1]
        self.entry_cost = distance_cost(self.dimensions, str(space.metric))
        self.packed_bytes = 2 * len(sites) * self.dimensions * space.dtype.itemsize

    @cached_property
    def sites(self) -> Sites:
        name = "points" if self.raw_sites is self.data else "candidates"
        sites = _matrices.as_tensor(name, self.raw_sites)
        _coordinates(name, self.space.dtype).check(sites)
        return Sites(self.space.embed(name, sites))

    def tile_rows(self, width: int) -> int:
        return super().tile_rows(self.dimensions)  # a tile holds coordinates, not distances

    def tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, Tensor | None]:
        points = self.space.embed("points", self.read(ids), ids)
        source = self.space.source(points, self.sites)
        return source.widened() if self.precise else source, candidates

    def widened(self) -> StreamedPoints:
        twin = copy.copy(self)
        twin.precise = True
        return twin


def distance_source(
    points: Any, sites: Any, metric: Metric, dtype: torch.dtype | None, budget: Budget
) -> tuple[Source, BadEntry | None]:
    """Return the source for two parsed matrices, and the first bad entry in them, if any."""
    if not callable(metric):
        _checks.one_of("metric", metric, METRICS, ", or a function of two tensors")
    if points.shape[1] != sites.shape[1] or (metric == "haversine" and points.shape[1] != 2):
        need = "2: latitude and longitude" if metric == "haversine" else "the same number"
        raise ValueError(
            f"points have {points.shape[1]} coordinates and candidates have {sites.shape[1]}. "
            f"Both need {need}."
        )
    if isinstance(points, Sparse) or isinstance(sites, Sparse):
        points, sites = (
            m
            if isinstance(m, Sparse)
            else _matrices.parse("points", _matrices.as_tensor("points", m).to_sparse())
            for m in (points, sites)
        )
        source: Source = SparsePoints(points, sites, metric, budget)
        try:
            Domain("points").check(points)
            Domain("candidates").check(sites)
        except BadEntry as error:
            return source, error
        return source, None

    space = _space_for(points, sites, metric, dtype, budget)
    stream = StreamedPoints(points, sites, space, _coordinates("points", space.dtype))
    if isinstance(points, np.ndarray) or (
        points.device.type == "cpu" != budget.device.type
        and not budget.fits(2 * points.numel() * space.dtype.itemsize)
    ):
        return stream, None
    try:
        known = stream.sites
        if sites is points:
            return space.source(known.points, known), None
        stream.domain.check(points)
        return space.source(space.embed("points", points), known), None
    except BadEntry as error:
        return stream, error


def _space_for(
    points: Any, sites: Any, metric: Metric, dtype: torch.dtype | None, budget: Budget
) -> Space:
    few = [_matrices.as_tensor("points", m[:1]) for m in (points, sites)]
    given = torch.promote_types(few[0].dtype, few[1].dtype)
    chosen = (
        torch.float64
        if metric == "haversine"
        else torch.promote_types(dtype or given, torch.float32)
    )
    chosen = wide(budget.device) if chosen == torch.float64 else chosen
    origin = None
    if given == torch.float64 != chosen and metric in ("sqeuclidean", "euclidean", "manhattan"):
        some = _matrices.as_tensor("candidates", sites[:: max(1, len(sites) // 64)])
        origin = some.double().nanmedian(0).values
    return Space(metric, chosen, budget, origin)


def _coordinates(name: str, dtype: torch.dtype) -> Domain:
    advice = f"Distances that large overflow {dtype}: rescale the points, or widen dtype=."
    return Domain(name, -_LARGEST[dtype], _LARGEST[dtype], advice)
