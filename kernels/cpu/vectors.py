"""Single passes over vectors. In torch each would take several calls, and wake its threads."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .arrays import flat_of, id_at, ids_of
from .compiler import compiled
from .intrinsics import as_float64, larger, use_wide_vectors
from .threads import summed


def raise_state(state: Tensor, places: Tensor | None, values: Tensor) -> tuple[Tensor, ...]:
    size = values.shape[0]
    out = np.empty(size, np.int64), np.empty(size), np.empty(size)
    count = compiled(_raise_state)(state.numpy(), ids_of(places), values.numpy(), *out)
    return tuple(torch.from_numpy(array[:count]) for array in out)


def best(scores: Tensor, mask: Tensor, tolerance: float) -> Tensor:
    out = np.empty(1, np.int64)
    compiled(_best)(scores.numpy(), mask.numpy(), tolerance, out)
    return torch.from_numpy(out)


def count_reaching(scores: Tensor, mask: Tensor, pick: Tensor, margin: float) -> int:
    return compiled(_count_reaching)(scores.numpy(), mask.numpy(), int(pick), margin)


def all_within(values: Tensor, low: float, high: float) -> bool:
    if not values.is_contiguous():
        values = values.t() if values.stride(0) == 1 else values
        values = values if values.stride(-1) == 1 else values.contiguous()
    size = values.numel()
    width = size if values.is_contiguous() else values.shape[-1]
    kernel = compiled(_count_outside, sees_nan=True)
    inputs = flat_of(values), width, values.stride(0), float(low), float(high)
    return not summed(lambda *part: kernel(*inputs, *part), size, 0.25, 1)[0]


def _raise_state(
    state: ndarray, places: ndarray, values: ndarray, changed: ndarray, old: ndarray, new: ndarray
) -> int:
    count = 0
    for i in range(len(values)):  # no branch: which rows rise is unpredictable
        place, slot = id_at(places, i), np.uintp(count)
        before, after = state[np.uintp(place)], np.float64(values[i])
        changed[slot], old[slot], new[slot] = place, before, after
        count += after > before
    for i in range(count):
        state[np.uintp(changed[i])] = new[i]
    return count


def _best(scores: ndarray, mask: ndarray, tolerance: float, out: ndarray) -> None:
    use_wide_vectors()
    top = -np.inf
    for j in range(len(scores)):
        score = scores[j]
        top = larger(top, score if mask[j] else -np.inf)
    floor, first = top - tolerance * abs(top), len(scores) - 1
    for j in range(len(scores)):
        if scores[j] >= floor and mask[j]:
            first = j
            break
    out[0] = first


def _count_reaching(scores: ndarray, mask: ndarray, pick: int, margin: float) -> int:
    use_wide_vectors()
    floor, count = scores[pick] - margin, 0
    for j in range(len(scores)):
        count += mask[j] & (scores[j] >= floor)
    return count


def _count_outside(
    flat: ndarray,
    width: int,
    stride: int,
    low: float,
    high: float,
    start: int,
    stop: int,
    out: ndarray,
) -> None:
    use_wide_vectors()
    for row in range(start // width, (stop - 1) // width + 1):
        first, last = max(start - row * width, 0), min(stop - row * width, width)
        run = flat[row * stride + first : row * stride + last]
        quarter, inside = len(run) // 4, 0
        for j in range(quarter):  # four streams keep more loads in flight than one
            for part in range(4):
                x = as_float64(run[np.uintp(part * quarter + j)])
                inside += (x >= low) & (x <= high)
        for j in range(4 * quarter, len(run)):
            inside += low <= as_float64(run[j]) <= high
        out[0] += len(run) - inside
