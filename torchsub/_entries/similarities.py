"""Sources whose entries are similarities between vectors, or say which points are in a ball."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._input import checks, matrices
from .._input.domain import BadEntry
from .._input.matrices import Matrix
from .._input.memory import MemoryBudget
from ..kernels import formulas, links
from ..kernels.choice import choose
from ..kernels.matrices import Sparse
from ..kernels.metrics import Embedding
from ..kernels.sources import Rows, Source, accumulator_dtype
from .points import distance_source
from .points_tuning import POINT_INPUT
from .space import Link, parse_metric, properties_of, squared_chord

SIMILARITIES = ("cosine", "dot", "gaussian")
# A radius is enlarged by this factor, so that rounding cannot exclude a point on the boundary.
_RADIUS_SLACK = 1 + 2.0**-40
_CHORD_SLACK = 1 + 2.0**-30  # the same for a squared chord on the sphere
_ANGULAR_SLACK = 2.0**-48  # is added to a radius of 1 − cos


class Similarity(NamedTuple):
    """One of `SIMILARITIES`. Each is a metric of `kernels/metrics.py`, usually with a link."""

    kind: str
    bandwidth: float | None  # of a Gaussian

    @staticmethod
    def parse(kind: Any, bandwidth: Any, sites: Matrix) -> Similarity:
        """Check the user's arguments. The default bandwidth is the candidates' RMS distance."""
        checks.one_of("similarity", kind, SIMILARITIES)
        if not sites.shape[0]:
            raise ValueError(f"There are no candidates: their shape is {sites.shape}.")
        if kind != "gaussian":
            if bandwidth is not None:
                raise ValueError(f"bandwidth= needs similarity='gaussian', not {kind!r}.")
            return Similarity(kind, None)
        if bandwidth is None:  # a bad coordinate is reported by the source
            spread = math.sqrt(_mean_square(sites))
            return Similarity(kind, spread if 1e-150 < spread < math.inf else 1.0)
        return Similarity(kind, checks.number("bandwidth", bandwidth, 1e-150, 1e150))

    def source(
        self, rows: Matrix, sites: Matrix, dtype: torch.dtype | None, budget: MemoryBudget
    ) -> tuple[Source, BadEntry | None]:
        """Return the source as `distance_source` does. Negative entries may be replaced by 0."""
        if self.kind == "dot":
            return distance_source(rows, sites, "dot", dtype, budget)
        if self.bandwidth is None:
            return distance_source(rows, sites, "cosine", dtype, budget, Link(links.cosine))
        link = Link(links.gaussian, self.bandwidth**-2)
        return distance_source(rows, sites, "sqeuclidean", dtype, budget, link)

    def best(self, rows: Matrix, name: str, others: Any, budget: MemoryBudget) -> Tensor:
        """Return each row's highest similarity to any of `others`, or 0 if that is higher."""
        if not hasattr(others, "tocsr") and _is_one_vector(others, rows):
            others = matrices.as_row(name, others)
        out = torch.zeros(
            rows.shape[0], dtype=accumulator_dtype(budget.device), device=budget.device
        )
        if isinstance(others, list | tuple) and not others:
            return out
        sites = matrices.parse(name, others)
        if not sites.shape[0] or not rows.shape[0]:
            return out
        source, fault = self.source(rows, sites, None, budget)
        if fault is not None:
            raise fault
        kernels, every = choose(out.device), torch.arange(sites.shape[0], device=out.device)
        if not source.has_geometry:
            exact, all_rows = source.as_float64(), Rows(len(out))
            return kernels.fold(exact, formulas.identity, all_rows, None, out, largest=True)
        for place, ids, _ in Rows(len(out)).pieces(source.max_assign_rows(len(every)), out.device):
            out[place] = kernels.assign(source, Rows(len(ids), ids), every).best
        return out


def ball_source(
    points: Matrix, sites: Matrix, metric: Any, radius: float, dtype: Any, budget: MemoryBudget
) -> tuple[Source, BadEntry | None]:
    """Return a source with 1 where the float64 distance is at most `radius`, and 0 elsewhere."""
    metric = parse_metric(metric)
    properties = properties_of(metric)
    if properties.embedding is Embedding.SPHERE:  # kernels compute the squared chord
        radius = squared_chord(radius) * _CHORD_SLACK
    if properties.is_angular:  # 1 − cos has an absolute rounding error
        radius, dtype = radius + _ANGULAR_SLACK, accumulator_dtype(budget.device)
    link = Link(links.within, radius * _RADIUS_SLACK, is_precise=True)
    return distance_source(points, sites, metric, dtype, budget, link)


def ball_radius(metric: Any, radius: float) -> float:
    """Return the largest distance that `ball_source` counts as within `radius`."""
    properties = properties_of(parse_metric(metric))
    slack = _CHORD_SLACK if properties.embedding is Embedding.SPHERE else _RADIUS_SLACK
    return (radius + _ANGULAR_SLACK * properties.is_angular) * slack


def _is_one_vector(data: Any, rows: Matrix) -> bool:
    """Return whether `data` is a single vector with as many coordinates as `rows` have."""
    if hasattr(data, "shape"):
        return tuple(data.shape) == rows.shape[1:] and str(getattr(data, "dtype", "")) != "object"
    is_flat = isinstance(data, list | tuple) and len(data) == rows.shape[1]
    return is_flat and not hasattr(data[0], "__len__")


def _mean_square(sites: Matrix) -> float:
    """Return the mean squared distance between two of these vectors, drawn independently."""
    data, (size, width) = sites.data, sites.shape
    if isinstance(data, Sparse):
        values, columns = data.values.cpu().double(), data.columns.cpu().long()
        mean = values.new_zeros(width).index_add_(0, columns, values) / size
        absent = size - torch.bincount(columns, minlength=width)
        squares = (values - mean[columns]).square().sum() + (absent * mean.square()).sum()
        return 2 * float(squares) / size
    sums: Any
    total: Any
    sums, total, centre = 0.0, 0.0, None
    step = max(1, POINT_INPUT.bandwidth_coordinates // width)
    for start in range(0, size, step):
        part = matrices.as_tensor(sites.name, data[start : start + step])
        part = part.to(accumulator_dtype(part.device))
        centre = part.mean(0) if centre is None else centre
        part = part - centre
        sums, total = sums + part.sum(0), total + torch.linalg.vector_norm(part) ** 2
    return max(0.0, 2 * float(total / size - (sums / size).square().sum()))
