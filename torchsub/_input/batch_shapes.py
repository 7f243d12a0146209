"""The checks of a batch's shapes and options, and the flattening of its leading axes into one.

The checks read no tensor data, so `torch.compile` can call them while tracing.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .batches import AXES, USUAL_NAMES, Inputs, Names

# The optional arguments of `select` that only some objectives take, and what the others are told.
_NOT_A_SUM = "has no rows to represent. Leave {} out. To favour some candidates, pass scores="
_REFUSALS = {
    "log_determinant": {"targets": _NOT_A_SUM, "weights": _NOT_A_SUM},
    "mmr": {
        "targets": "has no rows to represent. Leave {} out, and pass the relevance as scores=",
        "weights": _NOT_A_SUM,
        "scales": "has no gains to scale. Leave {} out",
    },
}


def check_bandwidth(similarity: str, bandwidth: float | None) -> None:
    if bandwidth is not None and (similarity != "gaussian" or not 0 < bandwidth < math.inf):
        raise ValueError(
            f"bandwidth={bandwidth:g} must be above 0, and needs similarity='gaussian'."
        )


def check_objective(
    inputs: Inputs, objective: str, is_matrix: bool, ridge: float, diversity: float
) -> None:
    """Raise if `select` was given an argument that its objective does not take."""
    if ridge != 1 and (objective != "log_determinant" or not 0 <= ridge < math.inf):
        raise ValueError(
            f"ridge={ridge:g} must be at least 0, and needs objective='log_determinant'."
        )
    if diversity != 0.5 and (objective != "mmr" or not 0 <= diversity <= 1):
        raise ValueError(f"diversity={diversity:g} must lie in [0, 1], and needs objective='mmr'.")
    if objective not in _REFUSALS:
        return
    for name, reason in _REFUSALS[objective].items():
        if getattr(inputs, name) is not None:
            raise ValueError(f"objective={objective!r} {reason.format(name)}.")
    if objective == "mmr" and inputs.scores is None:
        raise ValueError(
            "objective='mmr' needs scores=: each candidate's relevance, such as its cosine "
            "similarity to the query."
        )
    if is_matrix and inputs.x.shape[-1] != inputs.x.shape[-2]:
        raise ValueError(f"x has shape {tuple(inputs.x.shape)}. A kernel must be (..., n, n).")


def leading_shape(inputs: Inputs, is_matrix: bool, names: Names = USUAL_NAMES) -> tuple[int, ...]:
    """Check the shapes and dtypes of converted inputs, and return the shape of the batch."""
    x, targets, scores, mask, weights, scales, indices = inputs
    sizes = tuple(x.shape)
    if len(sizes) < 2:
        wanted = "(..., N, n)" if is_matrix else "(..., n, d)"
        raise ValueError(f"{names.x} has shape {sizes}. It must be {wanted}.")
    shapes, height, width = [sizes[:-2]], sizes[-2], sizes[-1 if is_matrix else -2]
    if targets is not None:
        if is_matrix:
            raise ValueError("A precomputed matrix has the targets as its rows. Leave targets out.")
        if targets.ndim < 2 or targets.shape[-1] != sizes[-1]:
            raise ValueError(
                f"targets has shape {tuple(targets.shape)}. It must be (..., N, {sizes[-1]})."
            )
        shapes.append(tuple(targets.shape)[:-2])
        height = targets.shape[-2]
    if scores is not None:
        shapes.append(_leading("scores", scores, width))
    if weights is not None:
        shapes.append(_leading("weights", weights, height))
    if scales is not None:
        shapes.append(_leading("scales", scales, width))
    if mask is not None:
        shapes.append(_leading("mask", mask, width))
        check_mask(mask)
    if indices is not None:
        shapes.append(_leading(names.indices, indices, None))
        if indices.dtype == torch.bool or (indices.is_floating_point() and indices.shape[-1]):
            raise TypeError(f"{names.indices} must hold integers, but got dtype {indices.dtype}.")
    if shapes.count(shapes[0]) == len(shapes):
        return shapes[0]
    try:
        return tuple(torch.broadcast_shapes(*shapes))
    except RuntimeError as error:
        listed = ", ".join(map(str, shapes))
        raise ValueError(f"The arguments' leading axes do not broadcast: {listed}.") from error


def check_mask(mask: Tensor) -> None:
    if mask.is_floating_point():
        raise TypeError(f"mask has dtype {mask.dtype}. Pass booleans or integers: 0 for padding.")


def _leading(name: str, vectors: Tensor, length: int | None) -> tuple[int, ...]:
    """Return the leading axes of vectors that must have this length, or any if it is None."""
    sizes = tuple(vectors.shape)
    if not sizes or (length is not None and sizes[-1] != length):
        wanted = "k" if length is None else length
        raise ValueError(f"{name} has shape {sizes}. It must be (..., {wanted}).")
    return sizes[:-1]


def flattened(shape: tuple[int, ...], inputs: Inputs) -> list[Any]:
    """Return each tensor with one leading axis, of length 1 if all problems share the tensor.

    The mask becomes boolean, and the indices int64.
    """
    if inputs.mask is not None and inputs.mask.dtype != torch.bool:
        inputs = inputs._replace(mask=inputs.mask != 0)
    if inputs.indices is not None and inputs.indices.dtype != torch.int64:
        inputs = inputs._replace(indices=inputs.indices.long())
    return [data if data is None else _flat(shape, data, axes) for data, axes in zip(inputs, AXES)]


def _flat(shape: tuple[int, ...], data: Tensor, axes: int) -> Tensor:
    """Flatten all but the last `axes` axes, after broadcasting them to `shape` if necessary."""
    leading = data.ndim - axes
    if leading == 1 == len(shape):
        return data
    if not leading:
        return data.unsqueeze(0)
    trailing = data.shape[leading:]
    if math.prod(data.shape[:leading]) == 1:
        return data.reshape(1, *trailing)
    return data.expand(*shape, *trailing).reshape(math.prod(shape), *trailing)
