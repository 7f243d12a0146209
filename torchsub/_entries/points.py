"""Build a source of negated distances from points and a metric, without an N×n matrix."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._input import matrices
from .._input.arrays import host_array
from .._input.domain import BadEntry
from .._input.groups import Groups
from .._input.matrices import Matrix
from .._input.memory import MemoryBudget, require_free
from ..kernels import links
from ..kernels.choice import choose
from ..kernels.matrices import Sparse
from ..kernels.metrics import Embedding, Metric, lookup
from ..kernels.sources import FEW_DIMENSIONS, Rows, Source
from . import sparse_points
from .computed import Linked
from .in_place import in_place_points
from .loaded_points import loaded_points
from .points_tuning import POINT_INPUT
from .space import Link, MetricFunction, Space, coordinates, properties_of


def distance_source(
    points: Matrix,
    sites: Matrix,
    metric: str | Metric | MetricFunction,
    dtype: torch.dtype | None,
    budget: MemoryBudget,
    link: Link | None = None,
) -> tuple[Source, BadEntry | None]:
    """Return the source, and the first invalid coordinate of the points or the candidates, if any.

    The error is returned and not raised, so that the caller can raise it on every rank. Large
    vectors are read in place if that is possible.
    """
    metric = metric if callable(metric) else lookup(metric)
    is_on_sphere = properties_of(metric).embedding is Embedding.SPHERE
    if points.shape[1] != sites.shape[1] or (is_on_sphere and points.shape[1] != 2):
        need = "2: latitude and longitude" if is_on_sphere else "the same number"
        raise ValueError(
            f"{points.name} have {points.shape[1]} coordinates and {sites.name} have "
            f"{sites.shape[1]}. Both need {need}."
        )
    x = dense_if_better(points.data)
    y = x if sites is points else with_axes_of(points, sites, dense_if_better(sites.data))
    if isinstance(x, Sparse) or isinstance(y, Sparse):
        return _sparse_source(x, y, metric, budget, link, (points.name, sites.name))

    space = Space.around(x, y, metric, dtype, budget, link)
    names = points.name, sites.name
    if (in_place := in_place_points(x, y, space, names)) is not None:
        return in_place, in_place.check_unless_mapped()
    return loaded_points(x, y, space, names)


class PointRecipe(NamedTuple):
    """What is needed to compare new points with an objective's candidates."""

    sites: Matrix
    build: Callable[..., tuple[Source, BadEntry | None]]  # from the points and the candidates
    held: Any = None  # the candidates as the objective's source holds them, perhaps on a GPU

    def sharing_with(self, source: Source) -> PointRecipe:
        """Return the same recipe, which knows of the candidates that `source` holds."""
        return self._replace(held=source.coordinates and source.coordinates.candidates)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the source's tensor in place of the candidates if it has the same numbers.

        Pickle stores an object once however often it occurs, so this saves a copy.
        """
        given, held = self.sites.data, self.held
        is_same = (
            isinstance(given, Tensor)
            and isinstance(held, Tensor)
            and (given.dtype, given.shape) == (held.dtype, held.shape)
            and given.cpu().equal(held.cpu())
        )
        sites = self.sites._replace(data=held) if is_same else self.sites
        return PointRecipe, (sites, self.build, held if is_same else None)

    def source(self, points: Matrix, candidates: Tensor) -> Source:
        """Return the entries between `points` and only these candidates, which are sorted."""
        source, bad_entry = self.build(
            points, matrices.with_rows(self.sites, candidates.cpu().numpy())
        )
        if bad_entry is not None:
            raise bad_entry
        return source


def fingerprint(sites: Matrix, groups: Groups | None) -> str:
    """Return a checksum of a few candidates, to detect ranks that were given different ones."""
    data = sites.data
    some = data.values[:64] if isinstance(data, Sparse) else data[:: max(1, len(data) // 8)]
    checksum = zlib.crc32(host_array("candidates", some).astype(float).tobytes())
    of_groups = "" if groups is None else f", groups {zlib.crc32(groups.candidates.tobytes()):x}"
    return f"checksum {checksum:x}{of_groups}"


def dense_if_better(data: Any) -> Any:
    """Return sparse points as a dense tensor if they are nearly dense or have few coordinates."""
    if not isinstance(data, Sparse):
        return data
    size, dimensions = data.shape
    max_stored = POINT_INPUT.max_sparse_density * size * dimensions
    if dimensions > FEW_DIMENSIONS and len(data.values) < max_stored:
        return data
    require_free(size * dimensions * data.dtype.itemsize, data.device, "A dense copy of the points")
    return choose(data.device).entries(data, Rows(size))


def with_axes_of(points: Matrix, sites: Matrix, data: Any) -> Any:
    """Return the candidates' `data` with its columns in the points' order, if both have names."""
    if sites.columns is None:
        return data
    order = sites.columns.order_for("candidates", points.columns, points.shape[1])
    if order is None:
        return data
    if isinstance(data, Tensor):
        require_free(data.nbytes, data.device, "Reordering the candidates' coordinates")
    return matrices.take_columns(data, order)


def _sparse_source(
    x: Any,
    y: Any,
    metric: Metric | MetricFunction,
    budget: MemoryBudget,
    link: Link | None,
    names: tuple[str, str],
) -> tuple[Source, BadEntry | None]:
    """Do the work of `distance_source` if the points or the candidates are sparse."""
    if callable(metric):
        raise ValueError("A metric function needs dense points. Sparse ones take a metric's name.")
    x, y = (
        m if isinstance(m, Sparse) else matrices.compressed(matrices.as_tensor("points", m))
        for m in (x, y)
    )
    try:
        coordinates(names[0], metric.max_coordinate).check(x)
        coordinates(names[1], metric.max_coordinate).check(y)
    except BadEntry as error:
        return Sparse(x.starts, x.columns, x.values, y.shape[0]), error  # only its shape is used
    separates_zeros = bool(link and link.formula is links.cosine)
    source = sparse_points.between(x, y, metric, budget, separates_zeros)
    return source if link is None else Linked(source, *link[:2]), None
