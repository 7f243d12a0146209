"""What a kernel computes from one entry `x` and two numbers `a` and `b` of the entry's row.

Each formula is written once. Here `op` is torch; the compiled backends rebind it to their own
`maximum`, `minimum`, `sqrt`, `log1p` and `where`. Sparse kernels skip absent entries, so every
formula must give exactly 0 there (x = 0, but for distances) with the `a` and `b` that it is passed.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch

Formula = Callable[[Any, Any, Any], Any]
op: Any = torch
_MODULES = [f"{__package__}.{name}" for name in ("formulas", "links", "states")]


def identity(x: Any, a: Any, b: Any) -> Any:
    return x


def excess(x: Any, a: Any, b: Any) -> Any:
    return op.maximum(x, a) - a


def between(x: Any, a: Any, b: Any) -> Any:
    return op.minimum(op.maximum(x, a), b) - a


def capped(x: Any, a: Any, b: Any) -> Any:
    return op.minimum(x, b)


def exceeds(x: Any, a: Any, b: Any) -> Any:
    return op.where(x > a, 1.0, 0.0)


def scaled(x: Any, a: Any, b: Any) -> Any:
    return x * a


def root_step(x: Any, a: Any, b: Any) -> Any:
    return op.where(x > 0, op.sqrt(a + x) - b, 0.0)  # b is √a, perhaps rounded another way


def log_step(x: Any, a: Any, b: Any) -> Any:
    return op.log1p(x * a)


def hazard(x: Any, a: Any, b: Any) -> Any:
    return -op.log1p(-x)


def is_compilable(formula: Formula) -> bool:
    """Only those here, in `links` and in `states` keep to the operations of every backend."""
    return getattr(formula, "__module__", None) in _MODULES


def rebound(function: Any, **names: Any) -> Any:
    """Return a copy of `function` that sees `names` in place of its module's globals."""
    return FunctionType(function.__code__, {**function.__globals__, **names}, function.__name__)
