"""The registration of the operators in the namespace `torch.ops.torchsub`."""

from collections.abc import Callable
from typing import Any

import torch

_LIBRARY = torch.library.Library("torchsub", "DEF")


def operator(schema: str, real: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """Register an operator for all devices, and return it. No gradient flows through it.

    An exported program stores calls by their schema. So a new argument must come last, and have a
    default.
    """
    name = _LIBRARY.define(schema)
    _LIBRARY.impl(name, real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchsub::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.torchsub, name).default
