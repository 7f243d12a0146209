"""`assign`: each row's most similar pick, for one problem or a batch, as a torch operator."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._input import batch_errors, batch_shapes, batches, checks
from .._input.batches import Inputs
from .._runs.assignment import Assignment
from ..kernels.batches import Problems
from ..kernels.sources import accumulator_dtype
from . import dispatch
from .registration import operator
from .select import SIMILARITY_NAMES


def assign(
    x: Any,
    indices: Any,
    *,
    similarity: str = "cosine",
    bandwidth: float | None = None,
    targets: Any = None,
    weights: Any = None,
    mask: Any = None,
) -> Assignment:
    """Find each row's most similar pick, and how many rows each pick stands for.

    Examples:
        >>> import torch, torchsub as ts
        >>> x = torch.tensor([[1.0, 0.0], [1.0, 0.1], [0.0, 1.0]])
        >>> assignment = ts.assign(x, ts.select(x, 2))
        >>> assignment.places, assignment.weights
        (tensor([0, 0, 1]), tensor([2., 1.], dtype=torch.float64))

    The result has (..., N) `places` in `indices`, the (..., N) `similarities` to those picks, and
    the picks' (..., k) `weights`. It is exact, and ties go to the pick with the lowest index. A row
    that is masked, or has no positive similarity to any pick, gets the place −1 and adds to no
    weight.

    It works wherever `select` does, and no gradient flows through it. On a GPU it never waits, so
    a problem with a bad value gets NaN for its weights and similarities in the place of an error.

    Args:
        indices: (..., k), the picks, as positions or labels. A pick that is −1 or masked gets no
            rows.
        weights: (..., N), at least 0: what each row adds to its pick's weight. By default that
            is 1, so the weights are counts.
        x, similarity, bandwidth, targets, mask: as for `select`.
    """
    checks.one_of("similarity", similarity, SIMILARITY_NAMES)
    if bandwidth is not None and type(bandwidth) is not float:
        bandwidth = checks.number("bandwidth", bandwidth, 0, ends="()")
    if indices is None:
        raise TypeError("indices is None. Pass the picks, as `select` returns them.")
    given = Inputs(x, targets, mask=mask, weights=weights, indices=indices)
    x, targets, _, mask, weights, _, indices = batches.converted(given, similarity == "precomputed")
    run = _real_assign if dispatch.has_sparse(x, targets) else _OPERATOR
    places, totals, similarities = run(x, indices, similarity, bandwidth, targets, weights, mask)
    return Assignment(places, totals, None, similarities, 1.0)


def _checked(
    x: Tensor,
    indices: Tensor,
    similarity: str,
    bandwidth: float | None,
    targets: Tensor | None,
    weights: Tensor | None,
    mask: Tensor | None,
) -> tuple[tuple[int, ...], Inputs]:
    """Check the operator's arguments, and return the batch's shape and its inputs."""
    inputs = Inputs(x, targets, mask=mask, weights=weights, indices=indices)
    shape = batch_shapes.leading_shape(inputs, similarity == "precomputed")
    batch_shapes.check_bandwidth(similarity, bandwidth)
    return shape, inputs


def _unassigned(shape: tuple[int, ...], inputs: Inputs) -> tuple[Tensor, ...]:
    """Return the results if no row has a pick."""
    size = (inputs.x if inputs.targets is None else inputs.targets).shape[-2]
    k, dtype = inputs.indices.shape[-1], accumulator_dtype(inputs.x.device)
    places = inputs.indices.new_full((*shape, size), -1, dtype=torch.int64)
    return places, places.new_zeros((*shape, k), dtype=dtype), torch.zeros_like(places, dtype=dtype)


def _fake_assign(*arguments: Any) -> tuple[Tensor, ...]:
    """Return results of the right shapes, for `torch.compile` to trace with."""
    return _unassigned(*_checked(*arguments))


def _real_assign(
    x: Tensor, indices: Tensor, similarity: str, bandwidth: float | None, *others: Any
) -> tuple[Tensor, ...]:
    """Run the operator: flatten the batch, solve it, and restore its leading axes."""
    shape, inputs = _checked(x, indices, similarity, bandwidth, *others)
    tensors, k = batch_shapes.flattened(shape, inputs), indices.shape[-1]
    fields: Any = math.prod(shape), *tensors, k, dispatch.tie_for(x), similarity, bandwidth
    problems = Problems(*fields)
    if x.is_cpu:
        batch_errors.check_indices("indices", indices, problems.shape[1])
    if not (problems.count and k and all(problems.shape)):
        return _unassigned(shape, inputs)
    assigned = dispatch.assign(problems)
    if x.is_cpu and math.isnan(assigned.similarities.numpy().sum()):
        failed = assigned.similarities.isnan().any(1).nonzero()[:, 0].tolist()
        batch_errors.raise_for_failures(problems, shape, failed)
    return tuple(result.view(*shape, result.shape[1]) for result in assigned)


_OPERATOR = operator(
    "assign(Tensor x, Tensor indices, str similarity, float? bandwidth, Tensor? targets, "
    "Tensor? weights, Tensor? mask) -> (Tensor, Tensor, Tensor)",
    _real_assign,
    _fake_assign,
)
