"""Distances and products in float64: one, or from all points to one vector."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..sources import METRICS
from . import threads
from .compiler import compiled
from .intrinsics import address_of, as_float64, larger, shifted, typed, use_wide_vectors
from .structs import Doubles, Memory

STORED: Any = None  # fixed for each compiled copy of the kernel
KIND = 0

_KINDS = (*METRICS, "cosine", "dot")
_SQUARED, _EUCLIDEAN, _MANHATTAN, _CHEBYSHEV, _HAMMING, _JACCARD, _COSINE, _DOT = range(len(_KINDS))


def measure_for(kind: str, dtype: torch.dtype) -> Any:
    return compiled(
        _cosine if kind == "cosine" else _measure, STORED=dtype, KIND=_KINDS.index(kind)
    )


def against(points: Tensor, vector: Tensor | None, kind: str) -> Tensor:
    kernel, out = (
        compiled(_against, STORED=points.dtype, KIND=_KINDS.index(kind)),
        np.empty(len(points)),
    )
    size, vector = points.shape[1], None if vector is None else vector.contiguous()
    threads.spread(
        lambda _, *part: kernel(points, vector, size, *part, out), len(out), 3 + 0.2 * size
    )
    return torch.from_numpy(out)


def _against(
    points: Memory, vector: Doubles, size: int, start: int, stop: int, out: Doubles
) -> None:
    use_wide_vectors()
    for i in range(start, stop):
        xs, total = shifted(typed(points, STORED), i * size), 0.0
        if address_of(vector):
            for axis in range(size):
                x, y = as_float64(xs[axis]), vector[axis]
                total += x * y if KIND == _DOT else (x - y) * (x - y)
        else:
            for axis in range(size):
                total += as_float64(xs[axis]) * as_float64(xs[axis])
        out[i] = total


def _measure(point: Memory, site: Memory, size: int) -> float:
    use_wide_vectors()
    xs, ys, total, both = typed(point, STORED), typed(site, STORED), 0.0, 0.0
    for axis in range(size):
        x, y = as_float64(xs[axis]), as_float64(ys[axis])
        if KIND <= _EUCLIDEAN:
            total += (x - y) * (x - y)
        elif KIND == _DOT:
            total += x * y
        elif KIND == _CHEBYSHEV:
            total = larger(total, abs(x - y))
        elif KIND == _HAMMING:
            total += x != y
        else:
            total += abs(x - y)
            both += x + y
    if KIND == _HAMMING:
        return total / size
    if KIND == _JACCARD:
        return 2 * total / larger(both + total, 1.0)
    return math.sqrt(total) if KIND == _EUCLIDEAN else total


def _cosine(point: Memory, site: Memory, size: int) -> float:
    """1 − cos, from differences, which keep the digits of a small one."""
    use_wide_vectors()
    xs, ys, x_square, y_square, total = typed(point, STORED), typed(site, STORED), 0.0, 0.0, 0.0
    for axis in range(size):
        x_square += as_float64(xs[axis]) * as_float64(xs[axis])
        y_square += as_float64(ys[axis]) * as_float64(ys[axis])
    if not (x_square and y_square):
        return 1.0 if x_square or y_square else 0.0
    ratio = math.sqrt(x_square / y_square)
    for axis in range(size):
        step = as_float64(xs[axis]) - ratio * as_float64(ys[axis])
        total += step * step
    return total / (2 * x_square)
