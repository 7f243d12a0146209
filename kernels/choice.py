"""The one place that decides which backend runs on a device."""

from __future__ import annotations

import os
from functools import cache

import torch

from .backend import Backend
from .formulas import Formula, identity, is_compilable
from .loading import LOADERS, fall_back_to_torch, load
from .status import LaunchError

_MIN_CAPABILITY = (7, 5)  # the oldest NVIDIA architecture for which the tests compile the kernels
_BACKENDS = {name: Backend(name) for name in LOADERS}


def choose(device: torch.device, formula: Formula = identity) -> Backend:
    """Return the fastest backend that can run `formula` on `device`.

    The environment variable TORCHSUB_BACKEND overrides the choice, on devices that it can run on.
    """
    name = os.environ.get("TORCHSUB_BACKEND")
    if not name and formula is identity:  # the usual case, decided quickly for small problems
        return _BACKENDS[_fastest(device)]
    if name and name not in _BACKENDS:
        raise ValueError(f"TORCHSUB_BACKEND={name!r} is unknown. Use one of {list(_BACKENDS)}.")
    if not name or (name == "numba" and device.type != "cpu"):
        name = _fastest(device)
    if name == "triton" and device.type == "cpu":
        name = _fastest(device)  # a GPU's inputs are checked on the host before they are copied
    if name != "torch" and not is_compilable(formula):
        name = fall_back_to_torch("a Python callable cannot be compiled into the fused kernels")
    return _BACKENDS[name]


@cache
def _fastest(device: torch.device) -> str:
    """Return the name of the fused backend for `device`, or warn and return "torch"."""
    if device.type == "cuda":
        if torch.version.hip or torch.cuda.get_device_capability(device) < _MIN_CAPABILITY:
            return fall_back_to_torch(
                "the Triton kernels need an NVIDIA card of capability 7.5 or later"
            )
    elif device.type != "cpu":
        return fall_back_to_torch(f"there are no fused kernels for {device.type} devices")
    name = "numba" if device.type == "cpu" else "triton"
    try:
        kernels = load(name)
    except ImportError as error:
        return fall_back_to_torch(f"{name} could not be imported ({error})")
    if kernels.probe:
        try:
            kernels.probe(device)
        except LaunchError as error:
            return fall_back_to_torch(f"Triton could not start a kernel on {device} ({error})")
    return name
