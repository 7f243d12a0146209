"""The source whose entries the kernels compute from coordinates, and its error bounds."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from . import links
from .formulas import Formula
from .metrics import FastPath, Metric, lookup
from .rounding import (
    MAX_FLOAT32_DIMENSIONS,
    ROUNDING,
    UNDERFLOW,
    ErrorBound,
    distance_error,
    product_error,
)
from .sources import (
    FEW_DIMENSIONS,
    PRODUCT_DIMENSIONS,
    TILE_BYTES,
    Coordinates,
    Geometry,
    Source,
    accumulator_dtype,
    take,
)

# The fast paths that `cuda/float32_bounds.py` implements.
_FLOAT32_BOUND_PATHS = FastPath.SQUARES, FastPath.ABSOLUTES, FastPath.LARGEST


@dataclass(frozen=True)
class PointsTuning:
    """The constants of `Points`. Times are estimates, in nanoseconds of one core."""

    # The time for one entry with few coordinates, the fixed part of the time with more, and what a
    # link with a polynomial adds. They size tasks, and influence which algorithm runs. Guessed.
    low_dimensional_time: float = 0.3
    base_time: float = 1.0
    slow_link_time: float = 1.2
    # About how many candidates are sampled to find the centre, and their typical distance from it.
    # More give better estimates, but slow down small problems. Guessed.
    centre_sample: int = 32
    spread_sample: int = 64
    # Float64 points are searched in float32 only if their spread and their largest coordinate are
    # within these limits. Derived: their squares stay well within the range of float32.
    min_float32_spread: float = 1e-9
    max_float32_coordinate: float = 1e15


POINTS = PointsTuning()


@dataclass
class Sites:
    """The (n, d) coordinates of the candidates, and a cache of what backends derive from them."""

    points: Tensor
    derived: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def centre(self) -> Tensor:
        """The coordinate-wise median of a sample of the candidates.

        It is subtracted before inner products are taken, so that a common offset causes no
        cancellation. A median ignores outliers, and keeps integer coordinates integers.
        """
        some = self.points[:: max(1, self.points.shape[0] // POINTS.centre_sample)]
        if some.is_cpu and type(some) is Tensor:  # torch takes ten times as long
            return torch.from_numpy(np.sort(some.numpy().T)[:, some.shape[0] // 2].copy())
        return some.sort(0).values[some.shape[0] // 2].clone()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "derived": {}}


def uses_products(dimensions: int, metric: Metric) -> bool:
    """Return whether squared distances are computed as ‖x‖² + ‖y‖² − 2·x·y."""
    return metric.expands_into_products and dimensions > PRODUCT_DIMENSIONS


def entry_error(
    dimensions: int,
    metric: Metric,
    link: Formula | None,
    link_param: float,
    root_error: float,
    squared_lengths: float,
) -> ErrorBound:
    """Return the error bound of float32 distances in `metric`, or of their `link`.

    `root_error` is that of the source. `squared_lengths` is an upper bound on ‖x‖² + ‖y‖² for the
    centred points, and may be infinite.
    """
    by_products = uses_products(dimensions, metric)
    relative, absolute = distance_error(dimensions, by_products), math.inf
    if by_products:
        absolute = product_error(dimensions) * squared_lengths
    if by_products and metric.takes_root:  # the square root halves a relative error
        relative, absolute = 0.51 * relative, 0.51 * math.sqrt(relative * absolute)
    if link is links.cosine:  # the entry is 0 at distances of 1 or more, and is rounded once more
        return ErrorBound(ROUNDING, flat=min(relative, absolute) + root_error + 2.0**-23)
    if link is links.gaussian:
        # An absolute error in the exponent is a relative error in the entry.
        if absolute * link_param < relative:
            return ErrorBound(math.expm1(absolute * link_param) + ROUNDING, flat=UNDERFLOW)
        return ErrorBound(relative, relative, UNDERFLOW)  # since s·ln(1/s) < √s
    return ErrorBound(relative, root_error, relative_limit=absolute)


def distance_time(dimensions: int, metric: Metric) -> float:
    """Estimate the nanoseconds that one core takes for one distance."""
    if dimensions <= FEW_DIMENSIONS and metric.fast_path is not None:
        return POINTS.low_dimensional_time
    return POINTS.base_time + dimensions * metric.coordinate_time


def link_time(link: Formula | None) -> float:
    """Estimate the nanoseconds that `link` adds to each entry."""
    return POINTS.slow_link_time if link in (links.arc, links.gaussian) else 0.0


class Points(Source):
    """A source whose entry (i, e) is −metric(points[i], sites[e]), or `link` of that.

    The points and the sites are contiguous, have one dtype, float32 or float64, and have already
    been transformed by the metric's `embedding`. With `precise`, entries are computed in float64
    even from float32 points.
    """

    has_random_access = True
    # If set, a search must agree with float64 about which pairs are within this distance.
    radius: float | None = None

    def __init__(
        self,
        points: Tensor,
        sites: Sites,
        metric: str | Metric,
        tile_bytes: int = TILE_BYTES,
        precise: bool = False,
        link: Formula | None = None,
        link_param: float = 0.0,
    ) -> None:
        metric = lookup(metric)
        if metric.term is None:
            raise ValueError(f"The kernels cannot compute {metric.name!r}: it has no term.")
        self.points, self.sites, self.metric, self.tile_bytes = points, sites, metric, tile_bytes
        self.link, self.link_param = link, link_param
        self.has_geometry = not metric.is_inner_product
        self.shape = (points.shape[0], sites.points.shape[0])
        self.dimensions = points.shape[1]
        self.device = points.device
        precise = precise or not metric.allows_float32
        precise = precise or not FEW_DIMENSIONS < self.dimensions <= MAX_FLOAT32_DIMENSIONS
        self.dtype = accumulator_dtype(self.device) if precise else points.dtype
        self.is_float32 = self.dtype != accumulator_dtype(self.device)
        self.by_products = uses_products(self.dimensions, metric)
        self.entry_time = distance_time(self.dimensions, metric) + link_time(link)
        self.packed_bytes = sites.points.numel() * self.dtype.itemsize
        if self.by_products and not points.is_cpu and points is not sites.points:
            self.packed_bytes += 4 * points.numel()  # a GPU also keeps centred rows
        self.derived: dict[Any, Any] = {}  # a cache of what backends derive from the rows
        is_supported = metric.fast_path in _FLOAT32_BOUND_PATHS and not link
        self.has_float32_kernel = is_supported and self.dimensions <= FEW_DIMENSIONS

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.points, self.sites.points)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "derived": {}}

    def error_bound(self) -> ErrorBound:
        if self.metric.is_inner_product:
            x, y = self._max_squared_lengths
            flat = product_error(self.dimensions) * math.sqrt(x * y) + UNDERFLOW
            return ErrorBound(ROUNDING, flat=flat)
        lengths = sum(self._max_squared_lengths) if self.by_products else math.inf
        return entry_error(
            self.dimensions, self.metric, self.link, self.link_param, self.root_error, lengths
        )

    def typical_error(self, entries: Tensor) -> Tensor:
        longest = 0.0
        if self.metric.is_inner_product:
            longest = math.sqrt(math.prod(self._max_squared_lengths))
        return super().typical_error(entries) + longest * 2.0**-27

    @cached_property
    def _max_squared_lengths(self) -> tuple[float, float]:
        """Upper bounds on the squared lengths of the rows and candidates, after any centring."""
        centre = self.sites.centre if self.by_products else 0
        step = self.tile_rows(self.dimensions)

        def longest(points: Tensor) -> float:
            parts = points.split(step) if len(points) else ()
            maxima = [torch.linalg.vector_norm(part - centre, dim=1).max() for part in parts]
            # The factor covers the rounding error of the lengths themselves.
            return 1.01 * float(torch.stack(maxima).max()) ** 2 if maxima else 0.0

        sites = longest(self.sites.points)
        return sites if self.points is self.sites.points else longest(self.points), sites

    def as_float64(self) -> Source:
        if not self.is_float32:
            return self
        other = Points(
            self.points, self.sites, self.metric, self.tile_bytes, True, self.link, self.link_param
        )
        other.derived = self.derived
        return other

    def resident_float64(self) -> Points:
        """Return the entries of `as_float64` from points that are all on the device."""
        return cast(Points, self.as_float64())

    def unrounded(self) -> tuple[Tensor, Tensor, Metric] | None:
        return self.points, self.sites.points, self.metric

    def unlinked(self) -> Points:
        """Return the source of the negated distances themselves."""
        return self._distances_from(self.points) if self.link else self

    def geometry(self, ids: Tensor | None) -> Geometry:
        among_sites = self._distances_from(self.sites.points)
        is_same = ids is None and self.points is self.sites.points
        from_rows = among_sites if is_same else self._distances_from(take(self.points, ids))
        return Geometry(from_rows, among_sites, self.link, self.link_param)

    def _distances_from(self, points: Tensor) -> Points:
        """Return the negated distances from `points` to the same candidates, with no link."""
        other = Points(points, self.sites, self.metric, self.tile_bytes, not self.is_float32)
        other.dtype, other.is_float32 = self.dtype, self.is_float32
        other.radius = self.link_param if self.link is links.within else None
        return other

    def as_float32(self) -> Points:
        """Return a source that multiplies float64 points in float32, if that is safe.

        The Numba backend does not accept the result.
        """
        if self.is_float32 or self.search_dtype != torch.float32:
            return self
        other = copy.copy(self)
        other.dtype, other.is_float32 = torch.float32, True
        return other

    @cached_property
    def search_dtype(self) -> torch.dtype:
        """The narrowest dtype that is enough to find near pairs.

        Inner products of centred points lose little in float32, unless they leave its range.
        """
        if self.dtype == torch.float32 or not self.by_products:
            return self.dtype
        if self.dimensions > MAX_FLOAT32_DIMENSIONS:
            return self.dtype
        some = self.sites.points[:: max(1, self.shape[1] // POINTS.spread_sample)]
        spread = (some - self.sites.centre).abs().amax(1).median()
        largest = max(
            float(end.abs())
            for t in (self.points, self.sites.points)
            if len(t)
            for end in t.aminmax()
        )
        fits = spread > POINTS.min_float32_spread and largest < POINTS.max_float32_coordinate
        return torch.float32 if fits else self.dtype
