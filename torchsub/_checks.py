"""Checks of scalars, vectors, index lists and devices."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

Device = torch.device | str | int | None


def integer(name: str, value: Any, low: int | None = None) -> int:
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if low is not None and int(value) < low:
        raise ValueError(f"{name}={value} is too small: it must be at least {low}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float = math.inf, ends: str = "[)") -> float:
    """Check that `value` lies between `low` and `high`; `ends` says which of them belong."""
    value = _unwrapped(value)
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
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is unknown. Use one of {listed}{more}.")


def host_array(name: str, values: Any) -> np.ndarray:
    """Return a tensor, an array or any iterable as a NumPy array, which may share its memory."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if isinstance(values, Mapping):  # iterating would give its keys
        raise TypeError(f"{name} is a mapping. Pass its values as a sequence, in order.")
    if not hasattr(values, "__array__") and hasattr(values, "__iter__") and type(values) is not str:
        values = [_unwrapped(value) for value in values]
    try:
        return np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows must all have the same length.") from error


def amounts(name: str, values: Any, size: int | None, per: str) -> Tensor:
    """Return a float64 copy of `size` finite, non-negative numbers, one per `per`."""
    array = host_array(name, values)
    try:
        array = array.astype(np.float64, casting="unsafe" if array.dtype == object else "same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers, but got dtype {array.dtype}.") from error
    if array.ndim != 1 or size not in (None, len(array)):
        wanted = "a vector" if size is None else f"shape ({size},)"
        raise ValueError(f"{name} has shape {array.shape}. Give one number per {per}: {wanted}.")
    good = (array >= 0) & (array < math.inf)
    if not good.all():
        place = int(good.argmin())
        raise ValueError(f"{name}[{place}] is {array[place]}. It must be finite and not negative.")
    return torch.from_numpy(array)


def whole_numbers(name: str, values: Any, ndim: int = 1) -> np.ndarray:
    """Return an int64 copy of non-negative integers."""
    array = host_array(name, values)
    if array.size and array.dtype.kind not in "iu":
        hint = " For a mask, pass the positions of its true entries." if array.dtype == bool else ""
        raise TypeError(f"{name} must hold integers, but got dtype {array.dtype}.{hint}")
    if array.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-dimensional, but has shape {array.shape}.")
    if array.size and array.min() < 0:
        raise ValueError(f"{name} holds {array.min()}. Its entries must not be negative.")
    return array.astype(np.int64)


def candidate_ids(name: str, values: Any, candidates: int) -> np.ndarray:
    ids = whole_numbers(name, values)
    if len(ids) and ids.max() >= candidates:
        raise ValueError(f"{name} holds {ids.max()}, but the candidates are 0 to {candidates - 1}.")
    return ids


def device_for(device: Device, *data: Any) -> torch.device:
    """The device asked for; else the GPU the data is on; else CUDA if there is one."""
    if device is None:
        for item in data:
            if isinstance(item, Tensor) and item.device.type != "cpu":
                return item.device
        device = "cuda" if torch.cuda.is_available() else "cpu"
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
    if dtype is None:
        return None
    names = {name: getattr(torch, name) for name in ("float16", "bfloat16", "float32", "float64")}
    name = str(getattr(dtype, "__name__", dtype)).removeprefix("torch.")
    name = "float64" if dtype is float else name
    if name not in names:
        raise ValueError(f"dtype={dtype!r} is not supported. Use one of {', '.join(names)}.")
    return names[name]


def _unwrapped(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value
