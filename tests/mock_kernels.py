"""Replacements for the Triton kernels on the mock GPU.

The real launchers run, and their arguments are checked. The values then come from plain torch and
NumPy. The kernels' own values are checked by executing them with `ptx/`, which is far slower.
"""

import copy
import math

import numpy as np
import torch
from mock_device import HOST, MockGpuTensor, counts
from torch.utils._python_dispatch import _disable_current_modes

from torchsub.kernels import cuda, formulas, reference
from torchsub.kernels.cuda import dense, float32_bounds, launch, shortlist, sparse
from torchsub.kernels.points import Sites
from torchsub.kernels.sources import Rows, Source


def install(monkeypatch):
    """Make every launcher skip its kernel, and get its values from a function on the host."""
    monkeypatch.setattr(launch, "start", _start)
    for module, name, values in [
        (dense, "gains", _gains),
        (dense, "fold", reference.fold),
        (dense, "entries", _entries),
        (dense, "block_entries", reference.block_entries),
        (sparse, "gains", reference.gains),
        (sparse, "fold", _sparse_fold),
        (float32_bounds, "pack", _pack),
        (float32_bounds, "sums", _sums),
        (shortlist, "update_shortlist", _update_shortlist),
        (shortlist, "try_pick", _try_pick),
        (cuda, "best", reference.best),
        (cuda, "compare_with_vector", reference.compare_with_vector),
        (cuda, "select_batch", reference.select_batch),
        (cuda, "assign_batch", reference.assign_batch),
        (cuda, "traverse_batch", reference.traverse_batch),
    ]:
        monkeypatch.setattr(module, name, _with_values(getattr(module, name), values))


def _start(function, programs, *arguments, **constants):
    """Check a launch's grid and arguments, and count it, without running the kernel."""
    assert 0 < programs < 2**31
    assert len(arguments) + sum(name.isupper() for name in constants) == len(function.arg_names)
    for name, value in zip(function.arg_names, arguments):
        assert type(value) is (MockGpuTensor if name.endswith(("_ptr", "_base")) else int), name
    assert len({value.fake_device for value in arguments if isinstance(value, MockGpuTensor)}) == 1
    counts.update(["launches", "triton"])


def _with_values(launcher, values):
    """Return a function that calls `launcher`, and fills its output by calling `values`."""

    def call(*arguments, **options):
        out = launcher(*arguments, **options)
        with _disable_current_modes():
            expected = values(*map(_on_host, arguments), **options)
            pairs = zip(out, expected) if isinstance(out, tuple) else [(out, expected)]
            for result, wanted in pairs if out is not None else ():
                assert (result.shape, result.dtype) == (wanted.shape, wanted.dtype)
                result.host_tensor.copy_(wanted)
        return out

    return call


def _on_host(value):
    """Return `value` with each mock GPU tensor replaced by the host tensor behind it."""
    if isinstance(value, Source | Sites):
        clone = copy.copy(value)
        vars(clone).update({name: _on_host(attribute) for name, attribute in vars(clone).items()})
        clone.tile_bytes = 1 << 25  # a real kernel's tiles take no memory, so ignore the limit
        return clone
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_on_host, value))
    return HOST if isinstance(value, torch.device) else getattr(value, "host_tensor", value)


def _gains(source, formula, rows, candidates, mask, count=None):
    if count is not None:
        rows = Rows(int(count), *(vector[: int(count)] for vector in rows[1:]))
    gains = reference.gains(source, formula, rows, candidates, mask)
    return gains if mask is None else gains * mask


def _sparse_fold(source, formula, *others, of_magnitudes=False):
    if not of_magnitudes:  # Those serve only to scale the kernel's own sums.
        reference.fold(source, formula, *others)


def _entries(source, rows, candidates, dtype=None):
    return reference.entries(source, rows, candidates).to(dtype)


def _pack(source, in_float32, rows, out, side, step=None):
    size, ids, weight, a, b = rows
    b, kept = torch.full_like(a, math.inf) if b is None else b, torch.arange(size)
    if step is not None:
        b = b.minimum(step[1][:, 0])
        kept = kept[(b > a) & (step[0][0] >= 0)]
    count, relative, root, flat, max_relative = len(kept), *out.errors
    out.count[0], out.ids[:count] = count, kept if ids is None else ids[kept]
    error = (relative * a[kept].abs()).minimum(max_relative) + root * a[kept].abs().sqrt() + flat
    out.doubles[0, :count] = 1 if weight is None else weight[kept]
    out.doubles[1:, :count] = torch.stack([a[kept] - side * error, b[kept] + (side < 0) * error])
    if step is not None:
        a[kept] = b[kept]


def _sums(source, in_float32, rows):
    every = Rows(len(rows.ids), rows.ids, *rows.doubles)
    sums = _gains(source, formulas.between, every, None, None, rows.count)
    return sums.float().double() if in_float32 and sums.max() < 2**24 else sums


def _as_numpy(state):
    """Return the state with NumPy views of its tensors."""
    return state._make(each.numpy() if torch.is_tensor(each) else each for each in state)


def _update_shortlist(tensors, decreases, changed, size):
    state = _as_numpy(tensors)
    counters, mask, bounds = state.counters, state.mask, state.bounds
    if state.class_count:
        mask &= (state.room[state.classes] > 0).all(1)
    for prices, (budget, *paid) in zip(state.knapsack_prices[: state.knapsack_count], state.spent):
        mask &= [math.fsum([*paid, price]) <= budget for price in prices]
    bounds -= state.reals[shortlist.DECREASE_FACTOR.value] * decreases.numpy()
    is_stale = state.exact_at != counters[shortlist.SIZE.value]
    priorities, leader = state.priorities, _leader(tensors)
    priorities[:] = np.where(mask & is_stale, bounds / state.price, -np.inf)
    priorities[leader] = np.inf if mask[leader] and is_stale[leader] else priorities[leader]
    counters[shortlist.CALLS.value] += int(changed) * mask.sum()
    changed.zero_()
    if size > (step := shortlist.SHORTLIST_SIZE.value):
        return tensors.priorities.topk(size, sorted=False).indices
    best = [j + step * np.append(priorities[j::step], -np.inf).argmax() for j in range(step)]
    return torch.tensor(best).clamp(max=len(priorities) - 1)


def _leader(tensors):
    tie = float(tensors.reals[shortlist.TIE.value])
    return int(reference.best(tensors.bounds / tensors.price, tensors.mask, tie))


def _try_pick(tensors, ids, sums, modular_scores, pick_buffer, estimates):
    state = _as_numpy(tensors)
    counters, mask, bounds = state.counters, state.mask, state.bounds
    size, stop, halted = counters[:3]
    value, target, min_gain, tie, factor = state.reals[:5]
    is_filled = state.priorities[ids.numpy()] > -np.inf
    rescored = ids.numpy()[is_filled]
    bounds[rescored] = factor * sums.numpy()[is_filled] + modular_scores.numpy()[rescored]
    state.exact_at[rescored] = size
    pick, gain = _leader(tensors), bounds[_leader(tensors)]
    is_tied = mask & (bounds / state.price >= (gain - 2 * tie * abs(gain)) / state.price[pick])
    counters[shortlist.PICK.value :] = -1, 0
    is_exact = state.exact_at[pick] == size
    if size >= stop or halted:
        return
    if not mask.any() or value >= target or (is_exact and bounds[pick] < min_gain):
        counters[shortlist.HALTED.value] = 1
    elif is_exact and abs(gain) > state.reals[shortlist.MAX_RESOLVED.value] and is_tied.sum() > 1:
        if (state.exact_at[is_tied] == size).all():
            counters[shortlist.HALTED.value] = shortlist.AT_A_TIE.value
    elif is_exact:
        pick_buffer[size], estimates[size], mask[pick] = pick, bounds[pick], False
        counters[shortlist.PICK.value :] = pick
        counters[shortlist.SIZE.value] = size + 1
        state.reals[shortlist.VALUE.value] = value + bounds[pick]
        np.subtract.at(state.room, state.classes[pick] if state.class_count else [], 1)
        for prices, spent in zip(state.knapsack_prices[: state.knapsack_count], state.spent):
            paid = [*spent[1:], prices[pick]]
            total = math.fsum(paid)
            spent[1:] = total, math.fsum([*paid, -total])
