"""Tensors as the arrays that kernels take. An absent vector is an empty one: one signature."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..sources import Rows, Sparse
from .compiler import helper

NO_IDS, NO_NUMBERS = np.empty(0, np.int64), np.empty(0)
Terms = tuple[ndarray, ndarray, ndarray, ndarray]  # ids, weight, a, b
_AS_BITS = {torch.float16: torch.uint16, torch.bfloat16: torch.int16}


def ids_of(ids: Tensor | None) -> ndarray:
    return NO_IDS if ids is None else ids.contiguous().numpy()


def terms_of(rows: Rows) -> Terms:
    _, ids, weight, a, b = rows
    return (
        ids_of(ids),
        NO_NUMBERS if weight is None else weight.numpy(),
        NO_NUMBERS if a is None else a.numpy(),
        NO_NUMBERS if b is None else b.numpy(),
    )


def scale_of(scale: Tensor | None, width: int) -> ndarray:
    return np.ones(width) if scale is None else scale.numpy()


def sparse_arrays(source: Sparse) -> tuple[ndarray, ndarray, ndarray]:
    return source.starts.numpy(), source.columns.numpy(), source.values.numpy()


def flat_of(matrix: Tensor) -> ndarray:
    """The memory that `matrix` spans, as a vector that `as_float64` can read."""
    if matrix.dtype in _AS_BITS:
        matrix = matrix.view(_AS_BITS[matrix.dtype])
    if matrix.is_contiguous():
        return matrix.numpy().ravel()
    span = 1 + sum((size - 1) * step for size, step in zip(matrix.shape, matrix.stride()))
    return matrix.as_strided((span,), (1,)).numpy()


@helper
def at(values: ndarray, place: int, default: float) -> float:
    return values[np.uintp(place)] if len(values) else default


@helper
def id_at(ids: ndarray, place: int) -> int:
    return ids[np.uintp(place)] if len(ids) else place


@helper
def load_terms(terms: Terms, start: int, size: int, out: ndarray) -> None:
    """Copy the weight, a and b of `size` rows into the three rows of `out`."""
    _, weight, a, b = terms
    for i in range(size):
        out[0, i] = at(weight, start + i, 1.0)
    for i in range(size):
        out[1, i] = at(a, start + i, 0.0)
    for i in range(size):
        out[2, i] = at(b, start + i, 0.0)
