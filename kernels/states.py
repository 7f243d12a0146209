"""How a row's state x, and its cap a, give the two numbers that its gain formula takes.

They are written as formulas are, so that a compiled run of steps can keep them up.
"""

from typing import Any

import torch

op: Any = torch


def itself(x: Any, a: Any, b: Any) -> Any:
    return x


def the_cap(x: Any, a: Any, b: Any) -> Any:
    return a


def chance_left(x: Any, a: Any, b: Any) -> Any:
    return op.exp(-x)


def room_left(x: Any, a: Any, b: Any) -> Any:
    return op.maximum(x, a) - x


def root(x: Any, a: Any, b: Any) -> Any:
    return op.sqrt(x)


def slope_of_log(x: Any, a: Any, b: Any) -> Any:
    return 1 / (1 + x)
