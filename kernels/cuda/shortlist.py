"""Kernels that choose among n scores on the device, so that the host need not read them.

Each runs as a single program. `best` is a plain argmax with a tolerance for ties. The other two
are the decisions in one round of `rounds.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import reference
from .launch import kernel, launch

SHORTLIST_SIZE = tl.constexpr(8)  # the candidates that one round rescores, unless many are tied
# Indices into `DeviceGreedyState.counters`.
SIZE = tl.constexpr(0)  # the number of picks
STOP = tl.constexpr(1)  # the number of picks at which this call ends
HALTED = tl.constexpr(2)  # 1 once a step has been left to the Python loop, or AT_A_TIE
CALLS = tl.constexpr(3)  # the oracle calls so far
PICK = tl.constexpr(4)  # the last round's pick, or −1
SAFE_PICK = tl.constexpr(5)  # the same with 0 for −1, so that it is always a valid column
AT_A_TIE = tl.constexpr(2)  # the value of HALTED if the reason is a tie above MAX_RESOLVED
# Indices into `DeviceGreedyState.reals`. The first five come from `GreedyState` and `GreedyConfig`.
VALUE, TARGET, MIN_GAIN, TIE, FACTOR = (tl.constexpr(index) for index in range(5))
DECREASE_FACTOR = tl.constexpr(5)  # FACTOR, made smaller by the relative error of a sum
MAX_RESOLVED = tl.constexpr(6)  # larger gains that tie could hide a real difference
# Tile shapes. Each reads 2048 scores at once, which is 8 for each thread of 8 warps.
_DEPTH, _BLOCK = tl.constexpr(256), tl.constexpr(2048)


@dataclass(frozen=True)
class ArgmaxTuning:
    """The constants of `best`."""

    # Up to so many scores, one program scans them all. With more, torch is used, which needs
    # several launches but fills the device. Guessed.
    max_scores_for_one_program: int = 1 << 18


ARGMAX = ArgmaxTuning()


class DeviceGreedyState(NamedTuple):
    """The state of the loop in `rounds.py`, in the order of the kernels' arguments."""

    counters: Tensor  # int64
    reals: Tensor  # float64
    bounds: Tensor  # (n,): an upper bound on each gain
    exact_at: Tensor  # (n,): the number of picks when that bound was last set to the exact gain
    mask: Tensor  # (n,): the feasible candidates
    price: Tensor  # (n,): gains are compared per unit of this
    priorities: Tensor  # (n,): for the shortlist. They are −∞ if a candidate needs no rescoring.
    classes: Tensor  # (n, class_count): each candidate's classes, in all partitions
    room: Tensor  # how many more picks each class allows
    knapsack_prices: Tensor  # (knapsack_count, n)
    spent: Tensor  # (knapsack_count, 3): the budget, the sum spent, and that sum's rounding error
    width: int  # n
    class_count: int
    knapsack_count: int


def best(scores: Tensor, mask: Tensor, tolerance: float) -> Tensor:
    """Do `Backend.best`."""
    if scores.shape[0] > ARGMAX.max_scores_for_one_program:
        return reference.best(scores, mask, tolerance)
    out = torch.empty(1, dtype=torch.int64, device=scores.device)
    given = scores.double().contiguous(), mask.contiguous(), out, scores.shape[0]
    launch(find_best, 1, scores.device, *given, TOLERANCE=tolerance, num_warps=8)
    return out


def update_shortlist(
    state: DeviceGreedyState, decreases: Tensor, changed: Tensor, size: int
) -> Tensor:
    """Account for the last pick, and return `size` candidates to rescore.

    This subtracts `decreases` from the bounds, and masks the candidates that became infeasible. It
    counts the oracle calls for the (1,) number of `changed` rows, and resets that number.

    A candidate's priority is its bound, unless that is exact. The first that ties with the highest
    bound comes before all others, since a tie goes to it. In a shortlist of SHORTLIST_SIZE,
    position j gets the highest priority among the candidates j, j + SHORTLIST_SIZE, and so on. That
    needs no further launch. A longer one has the highest priorities of all.
    """
    shortlist = state.counters.new_empty(SHORTLIST_SIZE.value)
    launch(fill_shortlist, 1, decreases.device, decreases, changed, shortlist, *state, num_warps=8)
    if size > SHORTLIST_SIZE.value:
        return state.priorities.topk(size, sorted=False).indices
    return shortlist


def try_pick(
    state: DeviceGreedyState,
    shortlist: Tensor,
    sums: Tensor,
    modular_scores: Tensor,
    pick_buffer: Tensor,
    estimates: Tensor,
) -> None:
    """Replace the shortlist's bounds by exact gains. If the best bound is now exact, pick it.

    The loop halts instead if nothing is feasible, a stopping rule holds, or the gain is infinite.
    It also halts at a tie between gains above MAX_RESOLVED, which must be compared row by row.
    """
    launch(
        pick_if_proved,
        1,
        sums.device,
        shortlist,
        shortlist.shape[0],
        sums,
        modular_scores,
        pick_buffer,
        estimates,
        *state,
        num_warps=8,
    )


@triton.jit
def _scores(
    values_ptr: tl.tensor,
    price_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    candidates: tl.tensor,
    width: tl.tensor,
    PRICED: tl.constexpr,
) -> tl.tensor:
    """Return the values of `candidates`, divided by their prices if PRICED, and −∞ if masked."""
    feasible = tl.load(mask_ptr + candidates, candidates < width, 0) != 0
    scores = tl.load(values_ptr + candidates, feasible, float("-inf"))
    return scores / tl.load(price_ptr + candidates, feasible, 1.0) if PRICED else scores


@triton.jit
def _first_tied(
    values_ptr: tl.tensor,
    price_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    width: tl.tensor,
    tie: tl.tensor,
    PRICED: tl.constexpr,
) -> tl.tensor:
    """Return the lowest index tied with the best score, or `width` if all scores are −∞."""
    offsets, tops = tl.arange(0, _BLOCK).to(tl.int64), tl.full((_BLOCK,), float("-inf"), tl.float64)
    for first in range(0, width, _BLOCK):
        tops = tl.maximum(
            tops, _scores(values_ptr, price_ptr, mask_ptr, first + offsets, width, PRICED)
        )
    top, firsts = tl.max(tops), 0 * offsets + width
    floor = tl.where(tl.abs(top) < float("inf"), top - tie * tl.abs(top), float("inf"))
    for first in range(0, width, _BLOCK):
        is_tied = _scores(values_ptr, price_ptr, mask_ptr, first + offsets, width, PRICED) >= floor
        firsts = tl.where(is_tied, tl.minimum(firsts, first + offsets), firsts)
    return tl.min(firsts)


@triton.jit
def _count_reaching(
    bounds_ptr: tl.tensor,
    price_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    exact_at_ptr: tl.tensor,
    width: tl.tensor,
    floor: tl.tensor,
    size: tl.tensor,
) -> tuple:
    """Return how many scores reach `floor`, and how many of those are not exact at `size` picks."""
    offsets = tl.arange(0, _BLOCK).to(tl.int64)
    reaching, stale = 0 * offsets, 0 * offsets
    for first in range(0, width, _BLOCK):
        reaches = _scores(bounds_ptr, price_ptr, mask_ptr, first + offsets, width, True) >= floor
        reaching += reaches.to(tl.int64)
        stale += (tl.load(exact_at_ptr + first + offsets, reaches, size) != size).to(tl.int64)
    return tl.sum(reaching), tl.sum(stale)


@triton.jit
def _two_sum(x: tl.tensor, y: tl.tensor) -> tuple:
    """Return the rounded sum and its exact rounding error, by the TwoSum algorithm."""
    total = x + y
    part = total - x
    return total, (x - (total - part)) + (y - part)


@kernel
def find_best(
    scores_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    out_ptr: tl.tensor,
    width: tl.int64,
    TOLERANCE: tl.constexpr,
) -> None:
    tie = tl.full((), TOLERANCE, tl.float64)
    pick = _first_tied(scores_ptr, scores_ptr, mask_ptr, width, tie, False)
    tl.store(out_ptr, tl.where(pick < width, pick, 0))


@kernel
def fill_shortlist(
    decreases_ptr: tl.tensor,
    changed_ptr: tl.tensor,
    shortlist_ptr: tl.tensor,
    counters_ptr: tl.tensor,
    reals_ptr: tl.tensor,
    bounds_ptr: tl.tensor,
    exact_at_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    price_ptr: tl.tensor,
    priorities_ptr: tl.tensor,
    classes_ptr: tl.tensor,
    room_ptr: tl.tensor,
    knapsack_prices_ptr: tl.tensor,
    spent_ptr: tl.tensor,
    width: tl.int64,
    class_count: tl.int64,
    knapsack_count: tl.int64,
) -> None:
    offsets = tl.arange(0, SHORTLIST_SIZE)
    grid = (tl.arange(0, _DEPTH)[:, None] * SHORTLIST_SIZE + offsets[None, :]).to(tl.int64)
    size = tl.load(counters_ptr + SIZE)
    changed = tl.load(changed_ptr)
    calls = tl.load(counters_ptr + CALLS)
    decrease_factor = tl.load(reals_ptr + DECREASE_FACTOR)
    tops = tl.full(grid.shape, float("-inf"), tl.float64)
    argmax, feasible_count = 0 * grid, 0 * grid
    for first in range(0, width, _DEPTH * SHORTLIST_SIZE):
        candidates = first + grid
        feasible = tl.load(mask_ptr + candidates, candidates < width, 0) != 0
        for j in range(class_count):
            label = tl.load(classes_ptr + candidates * class_count + j, feasible, 0)
            feasible &= tl.load(room_ptr + label, feasible, 0) > 0
        for knapsack in range(knapsack_count):  # a compensated sum, which is rounded only once
            item_price = tl.load(knapsack_prices_ptr + knapsack * width + candidates, feasible, 0.0)
            total, error = _two_sum(tl.load(spent_ptr + 3 * knapsack + 1), item_price)
            total += error + tl.load(spent_ptr + 3 * knapsack + 2)
            feasible &= total <= tl.load(spent_ptr + 3 * knapsack)
        bounds = tl.load(bounds_ptr + candidates, feasible, 0.0)
        bounds -= decrease_factor * tl.load(decreases_ptr + candidates, feasible, 0.0)
        tl.debug_barrier()
        tl.store(mask_ptr + candidates, feasible, candidates < width)
        tl.store(bounds_ptr + candidates, bounds, feasible)
        scores = bounds / tl.load(price_ptr + candidates, feasible, 1.0)
        is_stale = feasible & (tl.load(exact_at_ptr + candidates, feasible, 0) != size)
        scores = tl.where(is_stale, scores, float("-inf"))
        tl.store(priorities_ptr + candidates, scores, candidates < width)
        is_better = scores > tops
        tops, argmax = tl.where(is_better, scores, tops), tl.where(is_better, candidates, argmax)
        feasible_count += feasible.to(tl.int64)
    # A position without a stale candidate keeps its own number, or the last candidate's.
    top, own = tl.max(tops, 0), tl.minimum(offsets, width - 1)
    shortlist = tl.min(tl.where(tops == top[None, :], argmax, width), 0)
    shortlist = tl.where(top > float("-inf"), shortlist, own)
    tl.debug_barrier()
    leader = _first_tied(bounds_ptr, price_ptr, mask_ptr, width, tl.load(reals_ptr + TIE), True)
    is_first = tl.load(exact_at_ptr + leader, leader < width, size) != size
    shortlist = tl.where(is_first & (offsets == leader % SHORTLIST_SIZE), leader, shortlist)
    tl.store(shortlist_ptr + offsets, shortlist)
    tl.store(priorities_ptr + leader, float("inf"), is_first)
    tl.store(counters_ptr + CALLS, calls + changed * tl.sum(tl.sum(feasible_count, 1), 0))
    tl.store(changed_ptr, 0)


@kernel
def pick_if_proved(
    shortlist_ptr: tl.tensor,
    shortlist_size: tl.int64,
    sums_ptr: tl.tensor,
    modular_scores_ptr: tl.tensor,
    pick_buffer_ptr: tl.tensor,
    estimates_ptr: tl.tensor,
    counters_ptr: tl.tensor,
    reals_ptr: tl.tensor,
    bounds_ptr: tl.tensor,
    exact_at_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    price_ptr: tl.tensor,
    priorities_ptr: tl.tensor,
    classes_ptr: tl.tensor,
    room_ptr: tl.tensor,
    knapsack_prices_ptr: tl.tensor,
    spent_ptr: tl.tensor,
    width: tl.int64,
    class_count: tl.int64,
    knapsack_count: tl.int64,
) -> None:
    size, tie = tl.load(counters_ptr + SIZE), tl.load(reals_ptr + TIE)
    for first in range(0, shortlist_size, _DEPTH):
        places = first + tl.arange(0, _DEPTH).to(tl.int64)
        shortlist = tl.load(shortlist_ptr + places, places < shortlist_size, 0)
        priorities = tl.load(priorities_ptr + shortlist, places < shortlist_size, float("-inf"))
        is_wanted = priorities > float("-inf")
        gains = tl.load(reals_ptr + FACTOR) * tl.load(sums_ptr + places, is_wanted, 0.0)
        gains += tl.load(modular_scores_ptr + shortlist, is_wanted, 0.0)
        tl.store(bounds_ptr + shortlist, gains, is_wanted)
        tl.store(exact_at_ptr + shortlist, size + 0 * shortlist, is_wanted)
    tl.debug_barrier()
    pick = _first_tied(bounds_ptr, price_ptr, mask_ptr, width, tie, True)
    gain, value = tl.load(bounds_ptr + pick, pick < width, 0.0), tl.load(reals_ptr + VALUE)
    may_pick = (size < tl.load(counters_ptr + STOP)) & (tl.load(counters_ptr + HALTED) == 0)
    is_exact = tl.load(exact_at_ptr + pick, pick < width, -1) == size
    halts = (pick == width) | (value >= tl.load(reals_ptr + TARGET))
    halts |= is_exact & ((gain < tl.load(reals_ptr + MIN_GAIN)) | (gain == float("inf")))
    tied, stale = 0 * size + 1, 0 * size
    if is_exact & (tl.abs(gain) > tl.load(reals_ptr + MAX_RESOLVED)):
        floor = (gain - 2 * tie * tl.abs(gain)) / tl.load(price_ptr + pick)
        tied, stale = _count_reaching(
            bounds_ptr, price_ptr, mask_ptr, exact_at_ptr, width, floor, size
        )
    is_picked = may_pick & is_exact & ~halts & (tied < 2)
    is_at_a_tie = ~halts & (tied > 1) & (stale == 0)
    tl.debug_barrier()
    tl.store(counters_ptr + HALTED, tl.where(halts, 1, AT_A_TIE), may_pick & (halts | is_at_a_tie))
    tl.store(counters_ptr + PICK, tl.where(is_picked, pick, -1))
    tl.store(counters_ptr + SAFE_PICK, tl.where(is_picked, pick, 0))
    if is_picked:
        tl.store(pick_buffer_ptr + size, pick)
        tl.store(estimates_ptr + size, gain)
        tl.store(mask_ptr + pick, False)
        tl.store(counters_ptr + SIZE, size + 1)
        tl.store(reals_ptr + VALUE, value + gain)
        for j in range(class_count):
            tl.atomic_add(
                room_ptr + tl.load(classes_ptr + pick * class_count + j), -1, sem="relaxed"
            )
        for knapsack in range(knapsack_count):
            item_price = tl.load(knapsack_prices_ptr + knapsack * width + pick)
            old_error = tl.load(spent_ptr + 3 * knapsack + 2)
            total, error = _two_sum(tl.load(spent_ptr + 3 * knapsack + 1), item_price)
            tl.debug_barrier()
            tl.store(spent_ptr + 3 * knapsack + 1, total)
            tl.store(spent_ptr + 3 * knapsack + 2, old_error + error)
