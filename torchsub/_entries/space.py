"""Transform the user's points into the coordinates on which the kernels compute a metric.

This implements each `Embedding` of `kernels/metrics.py`, and chooses the dtype of the coordinates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._input import checks, matrices
from .._input.domain import Domain
from .._input.memory import MemoryBudget, converted, require_free
from ..kernels import links, metrics
from ..kernels.choice import choose
from ..kernels.formulas import Formula
from ..kernels.metrics import MAX_COORDINATE, Embedding, Metric
from ..kernels.points import Points, Sites
from ..kernels.rounding import MAX_FLOAT32_DIMENSIONS
from ..kernels.sources import FEW_DIMENSIONS, Source, accumulator_dtype
from .computed import CallableDistances, Linked
from .points_tuning import POINT_INPUT

MetricFunction = Callable[[Tensor, Tensor], Tensor]
MetricLike = str | MetricFunction  # what users pass as `metric=`
EARTH_RADIUS = 6371.0088  # the mean, in kilometres
# Between these magnitudes, no squared difference of float32 coordinates overflows or underflows.
FLOAT32_RANGE = 2.0**-39, 1e15
# This describes a metric that the user gave as a function. No kernel computes it.
_USER_METRIC = Metric("a function", coordinate_time=0.016, allows_float32=True, sparse=None)


class Link(NamedTuple):
    """A function of `kernels/links.py`, which turns negated distances into entries."""

    formula: Formula
    link_param: float = 0.0
    is_precise: bool = False  # it needs distances in float64


def parse_metric(metric: Any) -> Metric | MetricFunction:
    """Return the table's entry for a name that a user gave, or the user's function as it is."""
    if callable(metric):
        return metric
    checks.one_of("metric", metric, metrics.public_names(), ", or a function of two tensors")
    return metrics.lookup(metric)


def properties_of(metric: str | Metric | MetricFunction) -> Metric:
    """Return the table's entry for `metric`, or a placeholder entry if it is a function."""
    return _USER_METRIC if callable(metric) else metrics.lookup(metric)


def coordinates(name: str, limit: float = MAX_COORDINATE) -> Domain:
    """Return the range that the coordinates of the argument `name` must lie in."""
    advice = "Distances that large overflow float64: rescale the points."
    return Domain(name, -limit, limit, advice)


@dataclass(frozen=True)
class Space:
    """The map from the user's coordinates to those on which the kernels compute `metric`."""

    metric: Metric
    function: MetricFunction | None  # the user's own metric, if there is one
    dtype: torch.dtype
    budget: MemoryBudget
    link: Link | None = None
    origin: Tensor | None = None  # subtracted in float64, before a narrower dtype drops digits

    @staticmethod
    def around(
        points: Any,
        sites: Any,
        given_metric: Metric | MetricFunction,
        dtype: torch.dtype | None,
        budget: MemoryBudget,
        link: Link | None,
    ) -> Space:
        """Return the space for these dense points and candidates. It reads a few candidates."""
        metric = properties_of(given_metric)
        function = given_metric if callable(given_metric) else None
        step = max(1, len(sites) // POINT_INPUT.centre_sample)
        some = matrices.as_tensor("candidates", sites[::step])
        given = torch.promote_types(matrices.as_tensor("points", points[:0]).dtype, some.dtype)
        chosen = torch.promote_types(dtype or given, torch.float32)
        space = Space(metric, function, chosen, budget, link)
        # Kernels use float64 with very few or very many coordinates. Directions have one more.
        is_short = metric.is_angular and some.shape[1] < FEW_DIMENSIONS
        is_long = some.shape[1] >= MAX_FLOAT32_DIMENSIONS and function is None
        if chosen == torch.float64 or metric.embedding is Embedding.SPHERE or is_short or is_long:
            return space.as_float64()
        if metric.is_angular:
            return replace(space, origin=_directions(metric, some).cpu().nanmedian(0).values)
        if given == torch.float64 and metric.is_shift_invariant:
            return replace(space, origin=some.cpu().double().nanmedian(0).values)
        return space

    @property
    def loses_digits(self) -> bool:
        """Whether embedding rounds away digits that the distances need."""
        return self.metric.is_angular and self.dtype != accumulator_dtype(self.budget.device)

    def as_float64(self) -> Space:
        return replace(self, dtype=accumulator_dtype(self.budget.device), origin=None)

    @property
    def separates_zeros(self) -> bool:
        """Whether zero vectors among the candidates are embedded apart from those among the rows.

        The cosine similarity of two zero vectors is 0, although their cosine distance is 0 too. So
        a zero candidate points the opposite way along the extra axis of `_directions`.
        """
        return self.link is not None and self.link.formula is links.cosine

    @property
    def _keeps_coordinates(self) -> bool:
        return self.metric.embedding is None and self.origin is None

    def bytes_to_embed(self, points: Tensor) -> int:
        """Return the memory that `embed` needs for its result and its temporaries."""
        size, copy = points.numel(), points.numel() * self.dtype.itemsize
        if self._keeps_coordinates:
            return 0 if points.dtype == self.dtype and points.is_contiguous() else copy
        if self.metric.is_angular:
            return copy + len(points) * self.dtype.itemsize
        if self.metric.embedding is Embedding.SPHERE:
            return 6 * copy
        return copy + size * (1 if self.metric.embedding is Embedding.NONZERO else 8)

    def embed(self, name: str, points: Tensor, ids: Tensor | None = None) -> tuple[Tensor, bool]:
        """Check and convert `points`. Return them, and whether their dtype can hold distances.

        `name` and the row numbers `ids` are for error messages.
        """
        require_free(self.bytes_to_embed(points), points.device, f"Converting {name}")
        if self.function is not None:  # it may accept any values, even NaN
            return converted(name, points, self.dtype, True).to(self.budget.device), True
        is_float32 = self.dtype == torch.float32 and self.metric.allows_float32
        if self._keeps_coordinates and is_float32 and fits_float32(points):
            return converted(name, points, self.dtype, True).to(self.budget.device), True
        coordinates(name, self.metric.max_coordinate).check(points, ids)
        if self.metric.embedding is Embedding.SPHERE:
            latitudes(name).check(points[:, :1], ids)
            points = _on_the_sphere(points.to(self.dtype))
        elif self.metric.embedding is Embedding.NONZERO:
            points = points != 0
        elif self.metric.is_angular:
            points = self._embedded_directions(points)
        elif self.origin is not None:
            points = points - self.origin.to(points.device)
        narrowed = converted(name, points, self.dtype, True)
        fits = self.dtype == torch.float64 or self.metric.is_angular or fits_float32(narrowed)
        if not fits and points.dtype == torch.float64:
            advice = f"That overflows {self.dtype}: rescale the points, or widen dtype=."
            largest = torch.finfo(self.dtype).max
            Domain(name, -largest, largest, advice).check(points, ids)
        return narrowed.to(self.budget.device), fits

    def source(self, points: Tensor, sites: Sites, precise: bool) -> Source:
        """Return the source for embedded points and sites. `precise` asks for float64 entries."""
        if self.function is not None:
            measured = CallableDistances(points, sites.points, self.function, self.budget)
            return measured if self.link is None else Linked(measured, *self.link[:2])
        metric, link, tile_bytes = self.metric.in_kernels, self.kernel_link, self.budget.tile_bytes
        if link is None:
            return Points(points, sites, metric, tile_bytes, precise)
        return Points(points, sites, metric, tile_bytes, precise or link.is_precise, *link[:2])

    @property
    def kernel_link(self) -> Link | None:
        """The link that the kernels apply. On the sphere, the default turns chords into arcs."""
        if self.link is None and self.metric.embedding is Embedding.SPHERE:
            return Link(links.arc, EARTH_RADIUS, is_precise=True)
        return self.link

    def as_sites(self, embedded: Tensor) -> Tensor:
        """Return embedded points as candidates: the same tensor, unless zeros must be separated."""
        if not self.separates_zeros or not (embedded[:, -1] > self._zero_axis + 0.3).any():
            return embedded
        separated = embedded.clone()
        separated[:, -1] = 2 * self._zero_axis - separated[:, -1]
        return separated

    @property
    def _zero_axis(self) -> float:
        """The coordinate that every nonzero vector has on the extra axis."""
        return 0.0 if self.origin is None else -float(self.origin[-1])

    def _embedded_directions(self, points: Tensor) -> Tensor:
        out = points.new_empty((len(points), points.shape[1] + 1), dtype=self.dtype)
        step = max(1, POINT_INPUT.embed_coordinates // points.shape[1])
        step *= 1 if points.is_cpu else POINT_INPUT.embed_gpu_factor
        origin = None if self.origin is None else self.origin.to(points.device)
        for part, target in zip(points.split(step), out.split(step)):
            directions = _directions(self.metric, part)
            target.copy_(directions if origin is None else directions.sub_(origin))
        return out


def fits_float32(points: Tensor) -> bool:
    """Return whether the magnitude of every nonzero coordinate is within `FLOAT32_RANGE`."""
    smallest, largest = FLOAT32_RANGE
    return choose(points.device).all_within(points, -largest, largest, smallest)


def embedded(metric: Metric, points: Tensor) -> Tensor:
    """Return the (..., d) points as the metric's `embedding` transforms them, in float64.

    It never waits for the device. So a point that the metric refuses becomes NaN.
    """
    points = points.to(accumulator_dtype(points.device))
    is_valid = (points.abs() <= metric.max_coordinate).all(-1, keepdim=True)
    if metric.embedding is Embedding.SPHERE:
        is_valid, points = is_valid & (points[..., :1].abs() <= 90), _on_the_sphere(points)
    elif metric.embedding is Embedding.NONZERO:
        points = (points != 0).to(points.dtype)
    elif metric.is_angular:
        points = _directions(metric, points)
    return torch.where(is_valid, points, math.nan)


def latitudes(name: str) -> Domain:
    """Return the range that the first coordinate must lie in, for points on the sphere."""
    return Domain(name, -90, 90, "haversine takes (latitude, longitude) in degrees, in that order.")


def squared_chord(distance: float) -> float:
    """Return what the kernels compute for two points that are this many kilometres apart."""
    return (2 * math.sin(min(distance / EARTH_RADIUS, math.pi) / 2)) ** 2


def _directions(metric: Metric, points: Tensor) -> Tensor:
    """Scale the vectors to length √½, so that their squared distance is 1 − cos.

    A zero vector has no direction. It is placed on an extra, last axis, at distance 1 from every
    nonzero vector.
    """
    out = points.new_zeros(
        (*points.shape[:-1], points.shape[-1] + 1), dtype=accumulator_dtype(points.device)
    )
    vectors = out[..., :-1].copy_(points)
    if metric.embedding is Embedding.CENTRED_DIRECTIONS:
        vectors -= vectors[..., :1].clone()  # so that a constant vector becomes exactly 0
        vectors -= vectors.mean(-1, keepdim=True)
    length = torch.linalg.vector_norm(out, dim=-1, keepdim=True)
    out[..., -1:] = length == 0
    return out.div_(length.masked_fill_(length == 0, 1) * math.sqrt(2))


def _on_the_sphere(points: Tensor) -> Tensor:
    """Return the points on the unit sphere at these latitudes and longitudes, in degrees."""
    latitude, longitude = points.deg2rad().unbind(-1)
    ring = latitude.cos()
    return torch.stack([ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], -1)
