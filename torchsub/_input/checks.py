"""Checks of scalars, dtypes and devices. `name` is always the argument's name, for the error."""

import math
import numbers
import os
import sys
import warnings
from typing import Any, cast

import torch
from torch import Tensor

from .arrays import unwrapped

Device = torch.device | str | int | None
_SHARE_UNITS = 10**10  # A share is read to ten decimal places.


def integer(name: str, value: Any, low: int | None = None) -> int:
    """Return `value` as an int, and raise unless it is a whole number of at least `low`."""
    value = unwrapped(value)
    if isinstance(value, float) and value.is_integer():  # as from np.ceil
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if low is not None and int(value) < low:
        raise ValueError(f"{name}={value} is too small: it must be at least {low}.")
    return int(value)


def count_or_share(name: str, value: Any, total: int, low: int | None = None) -> int:
    """Return `value` as a count. A number strictly between 0 and 1 is that share of `total`.

    A share is rounded to the nearest integer, with halves going to the even one, and is at least 1.
    """
    value = unwrapped(value)
    if not isinstance(value, numbers.Real) or isinstance(value, numbers.Integral):
        return integer(name, value, low)
    if 0 < float(value) < 1:
        # This rounds in integers, since `torch.export` cannot save a symbolic `total` otherwise.
        product = round(float(value) * _SHARE_UNITS) * total
        is_odd = product // _SHARE_UNITS % 2
        count = (product + _SHARE_UNITS // 2 - 1 + is_odd) // _SHARE_UNITS
        return cast(int, torch.sym_max(1, count))
    if not float(value).is_integer():
        raise TypeError(
            f"{name} must be an integer, or a share strictly between 0 and 1, but got {value!r}."
        )
    return integer(name, value, low)


def number(name: str, value: Any, low: float, high: float = math.inf, ends: str = "[)") -> float:
    """Return `value` as a float, and raise unless it lies between `low` and `high`.

    `ends` gives the interval's brackets: "[)" includes `low` and excludes `high`.
    """
    value = unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {value!r}.")
    value = float(value)
    if not (
        low < value < high or (value, ends[0]) == (low, "[") or (value, ends[1]) == (high, "]")
    ):
        interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
        raise ValueError(f"{name}={value:g} is out of range: it must lie in {interval}.")
    return value


def one_of(name: str, value: Any, choices: tuple[Any, ...], more: str = "") -> None:
    """Raise unless `value` is among `choices`. The error lists them, followed by `more`."""
    if type(value) is str and value in choices:
        return
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is unknown. Use one of {listed}{more}.")


def own_gpu() -> torch.device:
    """Return the GPU that this process should use, which is normally torch's current device.

    In a distributed job that has not set a device, the current one is GPU 0 in every process. The
    result is then the device that the process group is bound to, or else the one for LOCAL_RANK.
    """
    dist, index = torch.distributed, torch.cuda.current_device()
    if not index and dist.is_available() and dist.is_initialized():
        bound = getattr(dist.group.WORLD, "bound_device_id", None)
        index = int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
        index = index if bound is None else bound.index
    return torch.device("cuda", index)


def device_for(device: Device, *data: Any) -> torch.device:
    """Return `device` if given, else the GPU that holds the data, else CUDA, else the CPU."""
    if device is None:
        for item in data:
            if isinstance(item, Tensor) and item.device.type != "cpu":
                return item.device
        device = own_gpu() if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} is not a device here. Use 'cpu' or 'cuda'.") from error
    if device.type == "cpu":
        return torch.device("cpu")
    try:
        return torch.empty(0, device=device).device
    except Exception as error:  # torch raises a different type for each kind of absent device
        raise ValueError(
            f"device='{device}' is not available on this machine. "
            "Pass device='cpu', or leave it out to use the best one present."
        ) from error


def float_dtype(dtype: Any) -> torch.dtype | None:
    """Return the torch dtype for a floating-point type of torch, NumPy or Python, or its name."""
    if dtype is None:
        return None
    names = {name: getattr(torch, name) for name in ("float16", "bfloat16", "float32", "float64")}
    name = str(getattr(dtype, "__name__", dtype)).removeprefix("torch.")
    name = "float64" if dtype is float else name
    if name not in names:
        raise ValueError(f"dtype={dtype!r} is not supported. Use one of {', '.join(names)}.")
    return names[name]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that is attributed to the nearest caller outside this package."""
    frame, depth = sys._getframe(), 1  # noqa: SLF001 (a documented function)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torchsub."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
