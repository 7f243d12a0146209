"""Swap search on sparse columns, with no table of swaps.

Each candidate in turn takes the place of the pick that it best replaces, if that gains. Only the
picks whose rows it reaches need a look, and the one that would be missed least.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from ..runs import Purse, Quota
from ..sources import Columns
from .compiler import helper, routine
from .intrinsics import minimum, prefetch, shifted, use_no_vectors
from .runs import limits as tallies
from .runs.state import Run
from .structs import Doubles, Flags, Ints, Longs, Singles, Struct

_KNOWN = 4  # best picks that a row remembers. A sweep starts with the true ones.
_NOISE = 1e-7  # of a swap's terms, whose entries are float32


class Swaps(Struct):
    starts: Longs
    stops: Longs
    rows: Ints
    values: Singles
    worth: Doubles
    bonus: Doubles
    width: int
    is_picked: Flags

    count: int  # of picks. The slot of that number stands for no pick.
    slots: Longs
    best: Singles  # (rows, _KNOWN), from the highest down
    owners: Ints  # their slots
    loss: Doubles  # what each pick's removal would cost
    rescue: Doubles  # how much of that a candidate makes up for
    touched: Ints
    weakest: Longs  # slots by their loss at the start of the sweep
    losses: Doubles
    limits: Run


def swapped(
    pairs: Columns,
    worth: ndarray,
    bonus: ndarray,
    picks: ndarray,
    fixed: int,
    limits: Sequence[Quota | Purse],
    sweeps: int,
) -> tuple[ndarray, float]:
    width, count, state = pairs.shape[1], len(picks), Run(width=pairs.shape[1])
    tallies.describe(state, list(limits))
    search = Swaps(starts=pairs.starts, stops=pairs.stops, rows=pairs.rows, values=pairs.values)
    search.update(worth=worth, bonus=bonus, width=width, count=count, limits=state)
    search.slots, search.is_picked = picks.copy(), np.zeros(width, bool)
    search.is_picked[picks] = True
    search.rescue, search.touched = np.zeros(count + 1), np.empty(count + 2, np.int32)
    values: list[float] = []
    for sweep in range(sweeps + 1):
        search.best = np.zeros((len(worth), _KNOWN), np.float32)
        search.owners = np.full((len(worth), _KNOWN), count, np.int32)
        search.loss = np.zeros(count + 1)
        _add_all(search)
        value = float((worth * search.best[:, 0]).sum() + bonus[search.slots].sum())
        if values and not value > values[-1]:  # only rounding, or what rows forgot, can do this
            break
        picks = search.slots.copy()
        values.append(value)
        if sweep == sweeps or (sweep > 1 and value - values[-2] < (value - values[0]) / 200):
            break
        search.loss[:fixed] = search.loss[count] = math.inf
        search.weakest = search.loss.argsort(kind="stable")
        search.losses = search.loss[search.weakest]
        _sweep(search)
    return picks, values[-1] - values[0]


@routine
def _change(search: Swaps, slot: int, sign: float) -> None:
    """Add the pick in `slot`, or with a negative sign remove it."""
    use_no_vectors()
    e, loss = search.slots[slot], search.loss
    for place in range(search.starts[e], search.stops[e]):
        i, x = search.rows[place], search.values[place]
        best, owners = shifted(search.best, i * _KNOWN), shifted(search.owners, i * _KNOWN)
        if x < best[_KNOWN - 1]:
            continue
        first, margin = owners[0], np.float64(best[0]) - best[1]
        if sign > 0:
            j = _KNOWN - 1
            while j and best[j - 1] < x:
                best[j], owners[j] = best[j - 1], owners[j - 1]
                j -= 1
            best[j], owners[j] = x, slot
        else:
            for j in range(_KNOWN - 1):
                if owners[j] == slot:
                    best[j], owners[j], owners[j + 1] = best[j + 1], owners[j + 1], slot
            if owners[_KNOWN - 1] == slot:
                best[_KNOWN - 1], owners[_KNOWN - 1] = 0, search.count
        if owners[0] != first or np.float64(best[0]) - best[1] != margin:
            loss[first] -= search.worth[i] * margin
            loss[owners[0]] += search.worth[i] * (np.float64(best[0]) - best[1])
    loss[slot] = loss[slot] + search.bonus[e] if sign > 0 else 0.0


@routine
def _add_all(search: Swaps) -> None:
    for slot in range(search.count):
        _change(search, slot, 1.0)


@routine
def _fits(limits: Run, old: int, new: int) -> int:
    use_no_vectors()
    for end in range(limits.ends):
        label = limits.classes[new * limits.ends + end]
        room = limits.room[label]
        for other in range(limits.ends):
            room += limits.classes[old * limits.ends + other] == label
        if room <= 0:
            return 0
    for purse in range(limits.purses):
        spent, costs = shifted(limits.spent, 3 * purse), shifted(limits.costs, purse * limits.width)
        more = costs[new] - costs[old]
        if more > 0 and spent[1] + more > spent[0] * (1 - 1e-10):  # less what sums may have lost
            return 0
    return 1


@helper
def _book(limits: Run, old: int, new: int) -> None:
    for end in range(limits.ends):
        limits.room[limits.classes[old * limits.ends + end]] += 1
        limits.room[limits.classes[new * limits.ends + end]] -= 1
    for purse in range(limits.purses):
        costs = shifted(limits.costs, purse * limits.width)
        limits.spent[3 * purse + 1] += costs[new] - costs[old]


@routine
def _sweep(search: Swaps) -> None:
    rows, values, best, owners = search.rows, search.values, search.best, search.owners
    worth, loss, rescue, touched, head = search.worth, search.loss, search.rescue, search.touched, 0
    for e in range(search.width):
        if search.is_picked[e]:
            continue
        gain, count, stop = search.bonus[e], 0, search.stops[e]
        for place in range(search.starts[e], stop):
            prefetch(best, rows[minimum(place + 12, stop - 1)] * _KNOWN)
            i, x = rows[place], np.float64(values[place])
            first, second = best[i * _KNOWN], best[i * _KNOWN + 1]
            if x > second:
                slot, kept = owners[i * _KNOWN], minimum(x, first)
                gain += worth[i] * (x - kept)
                touched[count], before = slot, rescue[slot]
                rescue[slot] += worth[i] * (kept - second)
                count += (before == 0) & (rescue[slot] != 0)
        while head + 1 < search.count and loss[search.weakest[head]] > search.losses[head + 1]:
            head += 1
        touched[count], top, chosen = search.weakest[head], 0.0, -1
        for j in range(count + 1):
            slot = touched[j]
            change = gain + rescue[slot] - loss[slot] - _NOISE * (abs(gain) + abs(loss[slot]))
            rescue[slot] = 0
            if change > top and _fits(search.limits, search.slots[slot], e):
                top, chosen = change, slot
        if chosen >= 0:
            _book(search.limits, search.slots[chosen], e)
            _change(search, chosen, -1.0)
            search.is_picked[search.slots[chosen]], search.is_picked[e] = 0, 1
            search.slots[chosen] = e
            _change(search, chosen, 1.0)
