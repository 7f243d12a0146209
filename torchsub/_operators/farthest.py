"""`farthest_first`: the 2-approximation for the k-centre problem, for one problem or a batch.

The algorithm is from Gonzalez, "Clustering to Minimize the Maximum Intercluster Distance" (1985).

A batch goes to a torch operator, and so does anything that is being compiled. One problem in eager
code may have any storage, and has its values checked on every device. `traversal.py` then
chooses the loop for both.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._entries import space
from .._entries.space import MetricLike
from .._input import advice, batch_errors, batch_shapes, batches, checks, domain, matrices
from .._input.arrays import is_collection
from .._input.batches import Inputs, Names
from .._input.candidates import Candidates
from .._methods.problem import checked_k
from .._process.calls import public_call
from ..kernels import metrics
from ..kernels.choice import choose
from ..kernels.traversals import Traversals
from . import traversal
from .registration import operator

_NAMES = Names("points", "initial")
_METRIC_NAMES = (*metrics.public_names(), "precomputed")


def farthest_first(
    points: Any,
    k: float | None = None,
    metric: MetricLike = "euclidean",
    *,
    initial: Any = (),
    mask: Any = None,
    min_distance: float | None = None,
) -> Tensor:
    """Pick k points, each the farthest from those before it. Return their (..., k) int64 indices.

    Under a true metric, the largest distance from a point to its nearest pick is then within
    twice the least possible (Gonzalez, 1985). Outliers are picked first. Ties, to within
    rounding, go to the lowest index, so without `initial` the first pick is the first point.

    Examples:
        >>> import torchsub as ts
        >>> ts.farthest_first([[0], [1], [4], [9]], 3)
        tensor([0, 3, 2])
        >>> ts.farthest_first([[[0], [1], [9]], [[0], [1], [2]]], 2, min_distance=5)
        tensor([[ 0,  2],
                [ 0, -1]])

    `mask` and `min_distance` can make an answer short. In a batch, −1 then fills it up to k, or up
    to n if k is None. One problem returns only its picks.

    It works under `torch.compile` and `torch.export`, in half precision and on tensors that require
    grad. A batch never waits for a GPU, so a problem with a bad value gets only −1 there.

    Args:
        points: (n, d) as for `FacilityLocation.from_points`, or a batch (..., n, d). With
            `metric="precomputed"`, the (..., n, n) distances from each row to each column.
        k: a count, or a share of n strictly between 0 and 1. With `min_distance` it may be None.
        metric: as for `FacilityLocation.from_points`, or "precomputed".
        initial: points already picked, given as in `maximize`. They do not count towards k. In a
            batch they may be (..., m), with −1 for none.
        mask: (..., n), false for padding, which is ignored and may hold anything.
        min_distance: stop once every point is at most this far from a pick.
    """
    if not callable(metric):
        checks.one_of("metric", metric, _METRIC_NAMES, ", or a function of two tensors")
    if min_distance is not None and type(min_distance) is not float:
        min_distance = checks.number("min_distance", min_distance, 0)
    if k is None and min_distance is None:
        raise ValueError("Nothing ends the traversal. Give k or min_distance.")
    is_batch = _is_batch(points)
    if not is_batch and (callable(metric) or not torch.compiler.is_compiling()):
        return _one_problem(points, k, metric, initial, mask, min_distance)

    given = Inputs(points, mask=mask, indices=() if initial is None else initial)
    inputs = batches.converted(given, metric == "precomputed", _NAMES)
    if k is None:
        k = inputs.x.shape[-2]
    elif type(k) is not int and not isinstance(k, torch.SymInt):
        k = checks.count_or_share("k", k, inputs.x.shape[-2])
    run = _real_farthest if callable(metric) else _OPERATOR
    picks = run(inputs.x, k, metric, inputs.indices, inputs.mask, min_distance)
    if is_batch:
        return picks
    if mask is None and min_distance is None:
        checked_k(k, Candidates(inputs.x.shape[0], None, False), inputs.indices.shape[-1], 0)
        return picks
    return picks[picks >= 0]


def _is_batch(points: Any) -> bool:
    """Return whether `points` has leading axes. A list of 2-d arrays stands for their rows."""
    if not isinstance(points, list | tuple) or not points or matrices.is_list_of_matrices(points):
        return getattr(points, "ndim", 2) > 2
    first = points[0]
    if isinstance(first, list | tuple):
        return bool(first) and is_collection(first[0])
    return getattr(first, "ndim", 1) > 1 and not matrices.is_sparse(first)


def _checked(
    points: Tensor,
    k: int,
    metric: MetricLike,
    initial: Tensor,
    mask: Tensor | None,
    min_distance: float | None,
) -> tuple[tuple[int, ...], Inputs]:
    """Check the operator's arguments, and return the batch's shape and its inputs."""
    inputs = Inputs(points, mask=mask, indices=initial)
    shape = batch_shapes.leading_shape(inputs, metric == "precomputed", _NAMES)
    if k < 0:
        raise ValueError(f"k={k} is negative.")
    _check_options(tuple(points.shape), metric, min_distance)
    return shape, inputs


def _check_options(shape: tuple[int, ...], metric: MetricLike, min_distance: float | None) -> None:
    if min_distance is not None:
        checks.number("min_distance", min_distance, 0)
    if metric == "precomputed" and shape[-1] != shape[-2]:
        raise ValueError(f"points has shape {shape}. Precomputed distances must be (..., n, n).")
    if metric == "haversine" and shape[-1] != 2:
        raise ValueError(f"points has shape {shape}, but haversine takes (latitude, longitude).")


def _fake_farthest(points: Tensor, k: int, *others: Any) -> Tensor:
    """Return an empty result of the right shape, for `torch.compile` to trace with."""
    return points.new_empty((*_checked(points, k, *others)[0], k), dtype=torch.int64)


def _real_farthest(
    points: Tensor,
    k: int,
    metric: MetricLike,
    initial: Tensor,
    mask: Tensor | None,
    min_distance: float | None,
) -> Tensor:
    """Run the operator: flatten the batch, solve it, and restore its leading axes."""
    shape, inputs = _checked(points, k, metric, initial, mask, min_distance)
    size = points.shape[-2]
    with public_call("picking"):
        flat = Inputs(*batch_shapes.flattened(shape, inputs))
        batch = Traversals(math.prod(shape), flat.x, flat.mask, flat.indices, None, k, 0.0)
        if points.is_cpu:
            batch_errors.check_indices("initial", initial, size)
        if not (batch.count and k and size):
            return initial.new_full((*shape, k), -1, dtype=torch.int64)
        if points.is_cpu and isinstance(metric, str):
            _check_values(batch, metric, shape)
        return traversal.of_batch(batch, metric, min_distance).view(*shape, k)


def _check_values(batch: Traversals, metric: str, shape: tuple[int, ...]) -> None:
    """Raise at the first unmasked value that the metric refuses."""
    points, is_matrix = matrices.as_tensor("points", batch.points), metric == "precomputed"
    if is_matrix:
        domains = [(points, domain.distances("points"))]
    else:
        domains = [(points, space.coordinates("points", metrics.lookup(metric).max_coordinate))]
        domains += [(points[..., :1], space.latitudes("points"))] * (metric == "haversine")
    if batch.points.dtype in (torch.int8, torch.uint8):
        advice.warn_of_packed_bits("points", batch.points[0], metric)
    for values, allowed in domains:
        if choose(points.device).all_within(values.flatten(0, 1), allowed.low, allowed.high):
            continue
        for place in range(batch.count):
            own, mask = values[place % len(values)], batch.part(place, place + 1).mask
            if mask is not None:
                own = own.where(mask.T & mask if is_matrix else mask.T, 0)
            try:
                allowed.check(own)
            except domain.BadEntry as error:
                leading = "".join(f"{i}, " for i in np.unravel_index(place, shape))
                raise domain.BadEntry(str(error).replace("[", f"[{leading}", 1)) from None


def _one_problem(
    points: Any,
    k: Any,
    metric: MetricLike,
    initial: Any,
    mask: Any,
    min_distance: float | None,
) -> Tensor:
    """Return the picks of one problem, without padding. Its points may have any storage."""
    is_matrix, device = metric == "precomputed", checks.device_for(None, points)
    matrix = matrices.parse("distances" if is_matrix else "points", points)
    _check_options(matrix.shape, metric, min_distance)
    matrix = matrices.in_column_order(matrix)[0] if is_matrix else matrix
    size, labels = matrix.shape[0], matrix.columns if is_matrix else matrix.rows
    candidates = Candidates(size, labels, are_columns=False)
    ids = candidates.distinct("initial", initial)
    if k is not None and size:  # Without points, building the objective raises a better error.
        k = checked_k(checks.count_or_share("k", k, size), candidates, len(ids), 0)
    mask = batches.vector("mask", mask, torch.device("cpu"), labels, size, is_one=True)
    if mask is not None:
        batch_shapes.check_mask(mask)
        if mask.shape != (size,):
            raise ValueError(f"mask has shape {tuple(mask.shape)}. It must be ({size},).")
    return traversal.of_one(
        matrix, size if k is None else k, metric, ids, mask, min_distance, device
    )


_OPERATOR = operator(
    "farthest_first(Tensor points, SymInt k, str metric, Tensor initial, Tensor? mask, "
    "float? min_distance) -> Tensor",
    _real_farthest,
    _fake_farthest,
)
