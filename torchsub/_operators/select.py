"""`select`: greedy selection from vectors, for one problem or a batch, as a torch operator."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._entries.similarities import SIMILARITIES
from .._input import batch_errors, batch_shapes, batches, checks
from .._input.batches import Inputs
from ..kernels.batches import ILL_CONDITIONED, Problems
from . import dispatch, one_at_a_time
from .registration import operator

OBJECTIVES = ("facility_location", "log_determinant", "mmr")
SIMILARITY_NAMES = (*SIMILARITIES, "precomputed")


def select(
    x: Any,
    k: float,
    *,
    objective: str = "facility_location",
    similarity: str = "cosine",
    bandwidth: float | None = None,
    targets: Any = None,
    scores: Any = None,
    mask: Any = None,
    weights: Any = None,
    scales: Any = None,
    ridge: float = 1.0,
    diversity: float = 0.5,
) -> Tensor:
    """Pick k of the n vectors of each problem, by exact greedy. Return (..., k) int64 indices.

    Examples:
        >>> import torch, torchsub as ts
        >>> x = torch.tensor([[1.0, 0.0], [1.0, 0.1], [0.0, 1.0]])
        >>> ts.select(x, 2), ts.select(x, 2, weights=[1, 1, 5])
        (tensor([1, 2]), tensor([2, 0]))
        >>> ts.select(x, 2, objective="mmr", scores=[0.9, 0.8, 0.5])
        tensor([0, 2])

    It works under `torch.compile` and `torch.export`, in half precision and on tensors that require
    grad. Indices are on the device of `x`, in pick order, padded with −1 if fewer than k can be
    picked. Leading axes are broadcast.

    On a GPU it never waits, so it cannot raise for a bad value such as NaN: such a problem gets
    only −1. A problem that is sparse, or too large for its matrix, goes through `maximize`, which
    does wait, and may sample.

    Data takes the forms that objectives take. Labelled vectors are matched to the candidates or the
    rows by label, and the columns of a frame of targets to those of `x`.

    Args:
        x: (..., n, d), or with `similarity="precomputed"` the (..., N, n) similarities.
        k: a count, or a share of n strictly between 0 and 1. Padding counts towards n.
        objective: "facility_location", "log_determinant" or "mmr". Maximal marginal relevance first
            picks the best score. Each later pick maximizes (1 − diversity)·score − diversity·(its
            largest similarity to a pick). That is a heuristic, with no guarantee.
        similarity: "cosine", "dot", "gaussian" or "precomputed". A negative one counts as 0, except
            in a log-determinant.
        bandwidth: of exp(−‖x − y‖² / bandwidth²). By default, in each problem, the root mean
            square of the distances between its candidates.
        targets: (..., N, d), the rows that facility location represents; by default `x` itself.
        scores: (..., n), added to each gain. MMR needs them.
        mask: (..., n), false for padding, which is neither picked nor represented, and may hold
            anything. In a square precomputed matrix it covers the rows too.
        weights: (..., N), at least 0: how much each row counts in facility location.
        scales: (..., n), at least 0. They multiply each gain before its score is added. MMR has no
            gains, and refuses them.
        ridge: of log det(K + ridge·I). With 0, a vector in the span of the picks, such as a
            duplicate, is never picked.
        diversity: of MMR, from 0 for the best scores to 1 for the least similar picks.
    """
    checks.one_of("objective", objective, OBJECTIVES)
    checks.one_of("similarity", similarity, SIMILARITY_NAMES)
    # A plain float is checked by the operator, so that `torch.compile` need not read its value.
    if bandwidth is not None and type(bandwidth) is not float:
        bandwidth = checks.number("bandwidth", bandwidth, 0, ends="()")
    if type(ridge) is not float:
        ridge = checks.number("ridge", ridge, 0)
    if type(diversity) is not float:
        diversity = checks.number("diversity", diversity, 0, 1, ends="[]")
    is_matrix = similarity == "precomputed"
    run = _OPERATOR
    if not batches.are_final(x, targets, scores, mask, weights, scales):
        given = Inputs(x, targets, scores, mask, weights, scales)
        x, targets, scores, mask, weights, scales, _ = batches.converted(given, is_matrix)
        # Sparse problems always go to the general code, so they bypass the registered operator.
        run = _real_select if dispatch.has_sparse(x, targets) else _OPERATOR
    if type(k) is not int and not isinstance(k, torch.SymInt):
        k = checks.count_or_share("k", k, x.shape[-1 if is_matrix else -2] if x.ndim > 1 else 0)
    return run(
        x,
        k,
        objective,
        similarity,
        bandwidth,
        targets,
        scores,
        mask,
        weights,
        scales,
        ridge,
        diversity,
    )


def _checked(
    x: Tensor,
    k: int,
    objective: str,
    similarity: str,
    bandwidth: float | None,
    targets: Tensor | None,
    scores: Tensor | None,
    mask: Tensor | None,
    weights: Tensor | None = None,
    scales: Tensor | None = None,
    ridge: float = 1.0,
    diversity: float = 0.5,
) -> tuple[tuple[int, ...], Inputs, tuple[Any, ...]]:
    """Check the operator's arguments. Return the batch's shape, its inputs and its options."""
    inputs, is_matrix = (
        Inputs(x, targets, scores, mask, weights, scales),
        similarity == "precomputed",
    )
    shape = batch_shapes.leading_shape(inputs, is_matrix)
    if k < 0:
        raise ValueError(f"k={k} is negative.")
    batch_shapes.check_bandwidth(similarity, bandwidth)
    batch_shapes.check_objective(inputs, objective, is_matrix, ridge, diversity)
    return shape, inputs, (similarity, bandwidth, objective, ridge, diversity)


def _fake_select(x: Tensor, k: int, *others: Any) -> Tensor:
    """Return an empty result of the right shape, for `torch.compile` to trace with."""
    return x.new_empty((*_checked(x, k, *others)[0], k), dtype=torch.int64)


def _real_select(x: Tensor, k: int, *others: Any) -> Tensor:
    """Run the operator: flatten the batch, solve it, and restore its leading axes."""
    shape, inputs, options = _checked(x, k, *others)
    count, tensors = math.prod(shape), batch_shapes.flattened(shape, inputs)
    problems = Problems._make((count, *tensors, k, dispatch.tie_for(x), *options))
    if not (count and k and (x.numel() or problems.shape[1])):
        return x.new_full((*shape, k), -1, dtype=torch.int64, layout=torch.strided)
    picks = dispatch.select(problems)
    # A negative first pick marks a failure. Looking for one on a GPU would mean waiting for it.
    if x.is_cpu and min(picks.tolist())[0] < 0:
        for place in (picks[:, 0] == ILL_CONDITIONED).nonzero()[:, 0].tolist():
            picks[place] = one_at_a_time.select(problems.part(place, place + 1))[0]
        failed = (picks[:, 0] < 0).nonzero()[:, 0].tolist()
        if not dispatch.has_sparse(x, inputs.targets):  # The general code raises its own errors.
            batch_errors.raise_for_failures(problems, shape, failed)
    if not shape:
        return picks.squeeze_(0)
    return picks if len(shape) == 1 else picks.view(*shape, k)


_OPERATOR = operator(
    "select(Tensor x, SymInt k, str objective, str similarity, float? bandwidth, Tensor? targets, "
    "Tensor? scores, Tensor? mask, Tensor? weights=None, Tensor? scales=None, float ridge=1.0, "
    "float diversity=0.5) -> Tensor",
    _real_select,
    _fake_select,
)
