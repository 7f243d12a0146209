"""One distance, or one product, in float64."""

import math
from typing import Any

import torch

from ..sources import METRICS
from .compiler import compiled
from .intrinsics import as_float64, larger, typed, use_wide_vectors
from .structs import Memory

STORED: Any = None  # fixed for each compiled copy of the kernel
KIND = 0

_KINDS = (*METRICS, "cosine", "dot")
_SQUARED, _EUCLIDEAN, _MANHATTAN, _CHEBYSHEV, _HAMMING, _JACCARD, _COSINE, _DOT = range(len(_KINDS))


def measure_for(kind: str, dtype: torch.dtype) -> Any:
    return compiled(
        _cosine if kind == "cosine" else _measure, STORED=dtype, KIND=_KINDS.index(kind)
    )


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
