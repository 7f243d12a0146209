"""Dense points that are converted once, to the coordinates that the kernels read fastest."""

from __future__ import annotations

from typing import Any, cast

from torch import Tensor

from .._input.domain import BadEntry
from .._input.memory import MemoryBudget, require_free
from ..kernels.choice import choose
from ..kernels.metrics import Embedding, Metric
from ..kernels.points import Points, Sites
from ..kernels.sources import Source
from .points_tuning import POINT_INPUT
from .space import Space
from .streamed_points import DIRECTION_ERROR, StreamedPoints


def loaded_points(
    x: Any, y: Any, space: Space, names: tuple[str, str]
) -> tuple[Source, BadEntry | None]:
    """Return the source for the rows `x` and the candidates `y`, and their first invalid entry.

    Rows that are memory-mapped, in shards, or too large for the device, are streamed.
    """
    budget, link = space.budget, space.link
    stream = StreamedPoints(x, y, space, names)
    if not isinstance(x, Tensor) or (
        x.device.type == "cpu" != budget.device.type
        and not budget.fits(2 * x.numel() * space.dtype.itemsize)
    ):
        return stream, None
    try:
        embedded_sites, fits = stream.sites
        is_same = y is x and not stream.has_zeros
        embedded, also_fits = (embedded_sites.points, True) if is_same else space.embed(names[0], x)
    except BadEntry as error:
        return stream, error
    if space.loses_digits:
        return _Directions(embedded, embedded_sites, budget, stream), None
    source = space.source(embedded, embedded_sites, not (fits and also_fits))
    is_long = (
        source.shape[0] * source.shape[1] * embedded.shape[1]
        > POINT_INPUT.max_float64_multiplications
    )
    if is_long and choose(budget.device).has_float32_gains:
        source = source if link and link.is_precise else source.as_float32()
    return source, None


class _Directions(Points):
    """Normalized vectors in float32. Their float64 entries come from the original vectors."""

    def __init__(
        self, points: Tensor, sites: Sites, budget: MemoryBudget, stream: StreamedPoints
    ) -> None:
        metric = stream.space.metric.in_kernels
        super().__init__(points, sites, metric, budget.tile_bytes, False, stream.link)
        self.exact, self.root_error = stream.as_float64(), DIRECTION_ERROR
        self.exact.is_streamed, self.space = False, stream.space

    def as_float64(self) -> Source:
        return self.exact

    def resident_float64(self) -> Points:
        """Normalize all vectors again, in float64."""
        exact, (sites, _) = self.exact, self.exact.sites
        given = cast(Tensor, exact.data)
        is_same = exact.raw_sites is exact.data and not exact.has_zeros
        rows = sites.points if is_same else exact.space.embed(exact.names[0], given)[0]
        return cast(Points, exact.space.source(rows, sites, True))

    def among(self, ids: Tensor) -> Source | None:
        """Reuse the normalized vectors."""
        exact = self.exact
        if self.points is not self.sites.points or exact.data.device != self.device:
            return None
        size = len(ids) * (exact.data[0].nbytes + self.points[0].nbytes)
        require_free(size, self.device, f"A copy of {len(ids)} rows of {exact.names[0]}")
        given, embedded = exact.data[ids], self.points[ids]
        stream = StreamedPoints(given, given, self.space, exact.names)
        return _Directions(embedded, Sites(embedded), self.space.budget, stream)

    def unrounded(self) -> tuple[Tensor, Tensor, Metric] | None:
        x, y = self.exact.data, self.exact.raw_sites
        metric = self.exact.space.metric
        # The kernels can normalize a pair of original vectors, but cannot centre them.
        if (
            metric.embedding is not Embedding.DIRECTIONS
            or not isinstance(x, Tensor)
            or self.exact.has_zeros
        ):
            return None
        is_plain = isinstance(y, Tensor) and x.dtype == y.dtype and x.device == y.device
        return (x, y, metric) if is_plain and x.is_contiguous() and y.is_contiguous() else None
