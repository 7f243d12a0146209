"""Single passes over vectors. In torch each would take several calls, and wake its threads."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..sources import Sparse
from .arrays import flat_of, id_at, sparse_arrays
from .compiler import compiled, helper
from .intrinsics import as_float64, larger, use_wide_vectors
from .threads import summed

_NO_PLACES = np.empty(0, np.int32)
_RUN = 128  # scores are tested in runs, by vectors, before any is looked at alone


def raise_state(state: Tensor, values: Tensor) -> tuple[Tensor, ...]:
    return _raised(state, _NO_PLACES, values.numpy())


def raise_by_column(state: Tensor, transposed: Sparse, column: int) -> tuple[Tensor, ...]:
    starts, places, values = sparse_arrays(transposed)
    run = slice(starts[column], starts[column + 1])
    return _raised(state, places[run], values[run])


def _raised(state: Tensor, places: ndarray, values: ndarray) -> tuple[Tensor, ...]:
    return tuple(map(torch.from_numpy, compiled(_raise_state)(state.numpy(), places, values)))


def rivals(
    scores: Tensor, mask: Tensor, scored: Tensor, leader: Tensor | None, tolerance: float, size: int
) -> Tensor:
    found = np.empty(min(2 * size, scores.shape[0] + 1), np.int64)
    inputs = scores.numpy(), mask.numpy(), scored.numpy(), -1 if leader is None else int(leader)
    return torch.from_numpy(found[: compiled(_rivals)(*inputs, tolerance, size, found)])


def best(scores: Tensor, mask: Tensor, tolerance: float) -> Tensor:
    out = np.empty(1, np.int64)
    compiled(_best)(scores.numpy(), mask.numpy(), tolerance, out)
    return torch.from_numpy(out)


def count_reaching(scores: Tensor, mask: Tensor, pick: Tensor, margin: float) -> int:
    return compiled(_count_reaching)(scores.numpy(), mask.numpy(), int(pick), margin)


def all_within(values: Tensor, low: float, high: float, least: float) -> bool:
    if not values.is_contiguous():
        values = values.t() if values.stride(0) == 1 else values
        values = values if values.stride(-1) == 1 else values.contiguous()
    size = values.numel()
    width = size if values.is_contiguous() else values.shape[-1]
    kernel = compiled(_count_outside, sees_nan=True)
    inputs = flat_of(values), width, values.stride(0), float(low), float(high), least
    return not summed(lambda *part: kernel(*inputs, *part), size, 0.25, 1)[0]


def _raise_state(state: ndarray, places: ndarray, values: ndarray) -> tuple[ndarray, ...]:
    use_wide_vectors()
    changed, count = np.empty(len(values), np.int64), 0
    for first in range(0, len(values), _RUN):
        size = min(_RUN, len(values) - first)
        if not len(places):
            rising = 0
            for i in range(size):
                rising += values[np.uintp(first + i)] > state[np.uintp(first + i)]
            size *= rising > 0
        for i in range(first, first + size):  # no branch: which rows rise is unpredictable
            changed[np.uintp(count)] = i
            count += values[np.uintp(i)] > state[np.uintp(id_at(places, i))]
    old, new = np.empty(count), np.empty(count)
    for slot in range(count):
        place = id_at(places, changed[slot])
        old[slot], new[slot] = state[np.uintp(place)], values[np.uintp(changed[slot])]
        changed[slot], state[np.uintp(place)] = place, new[slot]
    return changed[:count], old, new


@helper
def _sunk(score: float, wanted: bool) -> float:
    """Put an unwanted score below all others. A choice in its place would not be vectorised."""
    return score - (1 - np.float64(wanted)) * 1.7e308


@helper
def _peak(scores: ndarray, mask: ndarray, run: int) -> float:
    first, peak = run * _RUN, -np.inf
    for j in range(min(_RUN, len(scores) - first)):
        peak = larger(peak, _sunk(scores[np.uintp(first + j)], mask[np.uintp(first + j)]))
    return peak


def _best(scores: ndarray, mask: ndarray, tolerance: float, out: ndarray) -> None:
    use_wide_vectors()
    top, start = -np.inf, 0
    for run in range(-(-len(scores) // _RUN)):
        peak = _peak(scores, mask, run)
        if peak - tolerance * abs(peak) > top:  # nothing before this run can tie with it
            start = run * _RUN
        top = max(top, peak)
    floor, out[0] = top - tolerance * abs(top), 0
    for j in range(start, len(scores)):
        if scores[j] >= floor and mask[j]:
            out[0] = j
            break


def _rivals(
    scores: ndarray,
    mask: ndarray,
    scored: ndarray,
    leader: int,
    tolerance: float,
    size: int,
    found: ndarray,
) -> int:
    use_wide_vectors()
    peaks = np.empty(-(-len(scores) // _RUN))
    for run in range(len(peaks)):
        peaks[run] = _peak(scores, mask, run)
    top, slack, floor, count = -np.inf, 0.0, -np.inf, 0
    if leader >= 0:
        top, slack = scores[leader], tolerance * abs(scores[leader])
        floor = top - slack
    elif size <= len(peaks):  # that many scores are at least as high as the size-th peak
        floor = np.partition(peaks, len(peaks) - size)[len(peaks) - size]
    for run in range(len(peaks)):
        for j in range(run * _RUN, min((run + 1) * _RUN, len(scores)) * (peaks[run] >= floor)):
            if (
                scores[j] >= floor
                and mask[j]
                and not scored[j]
                and (j < leader or scores[j] > top + slack)
            ):
                found[count] = j
                count += 1
                if count == len(found):
                    floor, count = _keep_highest(scores, found, size), size
    if count > size:
        _keep_highest(scores, found[:count], size)
    return min(count, size)


@helper
def _keep_highest(scores: ndarray, found: ndarray, size: int) -> float:
    """Move the `size` highest to the front, in order. Return what another would have to score."""
    values = np.empty(len(found))
    for i in range(len(found)):
        values[i] = scores[found[i]]
    cut = np.partition(values, len(found) - size)[len(found) - size]
    ties, kept = size - (values > cut).sum(), 0
    for i in range(len(found)):
        if values[i] > cut or (values[i] == cut and ties > 0):
            ties -= values[i] == cut
            found[kept] = found[i]
            kept += 1
    return np.nextafter(cut, np.inf)


def _count_reaching(scores: ndarray, mask: ndarray, pick: int, margin: float) -> int:
    use_wide_vectors()
    floor, count = scores[pick] - margin, 0
    for j in range(len(scores)):
        count += mask[j] & (scores[j] >= floor)
    return count


@helper
def _is_inside(entry: float, low: float, high: float, least: float) -> bool:
    x = as_float64(entry)
    return (x >= low) & (x <= high) & ((abs(x) >= least) | (x == 0))


def _count_outside(
    flat: ndarray,
    width: int,
    stride: int,
    low: float,
    high: float,
    least: float,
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
                inside += _is_inside(run[np.uintp(part * quarter + j)], low, high, least)
        for j in range(4 * quarter, len(run)):
            inside += _is_inside(run[j], low, high, least)
        out[0] += len(run) - inside
