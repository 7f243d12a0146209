"""Exact greedy on a GPU, which does not wait for the device between steps.

This loop exists beside `torchsub/_runs/greedy.py` because that one's incremental search reads
results back at every step, to learn which rows changed and whether there is a near-tie. Here the
kernels make those decisions. The host queues many identical *rounds*, and then waits once.

The device keeps an upper bound on every marginal gain. One round does the following:

1. It shortlists a few candidates with high bounds, and computes their gains in float64.
2. If one of those gains is at least every other bound, it picks that candidate.
3. It sums, in float32 if possible, how far the pick lowered each gain. The sums are rounded down,
   so the bounds are still valid after the next round has subtracted them.

A round that cannot prove a winner picks nothing, and the next one shortlists other candidates.
So rounding in float32 can take extra rounds, but cannot change a pick. Every candidate that ties
with the winner must be rescored. So the shortlist grows while rounds fail, and shrinks afterwards.
"""

import math

import torch
from torch import Tensor

from .. import cpu_offload
from ..greedy import (
    GPU_GREEDY,
    CompiledGreedy,
    GreedyConfig,
    GreedyState,
    KnapsackArrays,
    PartitionArrays,
)
from ..matrices import Dense, Sparse
from ..points import Points
from ..rounding import ErrorBound
from ..sources import Source, to_device
from . import dense, float32_bounds, shortlist
from .shortlist import (
    AT_A_TIE,
    CALLS,
    HALTED,
    PICK,
    SAFE_PICK,
    SHORTLIST_SIZE,
    SIZE,
    STOP,
    DeviceGreedyState,
)

_FLOAT32_UNDERFLOW = 1e-37  # more than a term can lose by underflow in float32
_SMALLEST_GAIN = 1e-300  # under a stopping rule a gain must be positive, even if `min_gain` is 0


def compiled_greedy(config: GreedyConfig, steps: int) -> CompiledGreedy | None:
    """Return the loop for data on a GPU, or None if the Python loop must take the steps."""
    source, origin = config.gains.source, config.gains.origin
    if source is None or isinstance(source, Sparse):
        return cpu_offload.compiled_greedy(config, steps)
    if config.search != "update" or origin is None or not isinstance(source, Dense | Points):
        return None
    exact = _exact_source(source, origin)
    return None if exact is None else DeviceGreedy(config, source, exact)


def _exact_source(source: Dense | Points, origin: Source) -> Dense | Points | None:
    """Return a source on the device whose entries have no float32 rounding, if there is one."""
    if not origin.is_float32:
        return source
    return origin.resident_float64() if isinstance(origin, Points) else None


def _usual_rounds(steps: int) -> int:
    return steps + steps // GPU_GREEDY.steps_per_spare_round + 2


class DeviceGreedy:
    """The `CompiledGreedy` that queues rounds. It keeps its own copy of the rows' state.

    Attributes:
        source: the entries for the bounds.
        exact: the entries for the shortlist's gains and for the rows' state.
        slack: a bound on the relative error of a sum over `source`.
        shortlist_size: how many candidates a round rescores.
        tie_count: how many ties were left to the Python loop, since their gains were too large,
            relative to the data's resolution, to be compared as sums.
        changed: the rows that the last pick improved.
        decreases: for each candidate, a lower bound on how far the last pick lowered its sum.
        reported_calls: the oracle calls that earlier calls to `advance` have reported.
    """

    decreases: Tensor
    modular_scores: Tensor
    reported_calls: int

    def __init__(self, config: GreedyConfig, source: Dense | Points, exact: Dense | Points) -> None:
        self.config, self.source, self.exact, self.device = config, source, exact, source.device
        self.min_steps = GPU_GREEDY.min_steps
        self.estimates = torch.empty(
            config.pick_buffer.shape, dtype=torch.float64, device=self.device
        )
        self.in_float32 = config.gains.allows_float32_gains
        self.slack = float32_bounds.SLACK if self.in_float32 else config.max_drift
        if not config.max_drift:  # the terms are integers, whose sums are exact
            self.slack = 0.0
        self.shortlist_size, self.tie_count = SHORTLIST_SIZE.value, 0
        self.device_state: DeviceGreedyState | None = None

    def enter(self, greedy_state: GreedyState) -> None:
        self.device_state = None  # `advance` rebuilds it from the picks

    def advance(self, greedy_state: GreedyState, steps: int) -> bool:
        greedy_state.calls = 0
        greedy_state.needs_resolution = bool(
            self.config.resolution_factor and greedy_state.resolution is None
        )
        has_many_ties = self.tie_count > 1 + greedy_state.size // GPU_GREEDY.steps_per_tie
        if has_many_ties or greedy_state.needs_resolution:
            return False
        state = self.device_state or self._start(greedy_state)
        stop, halted, rounds = greedy_state.size + steps, 0, _usual_rounds(steps)
        state.counters[STOP.value : STOP.value + 1].fill_(stop)
        while greedy_state.size < stop and not halted:
            for _ in range(rounds):
                self._round(state)
            # This copy is the only wait.
            *counters, greedy_state.value = torch.cat([state.counters, state.reals[:1]]).tolist()
            size, halted = int(counters[SIZE.value]), counters[HALTED.value]
            taken, left = size - greedy_state.size, stop - size
            greedy_state.size = size
            rounds = rounds if halted else self._adapt(state.width, rounds, taken, left)
        self.tie_count += halted == AT_A_TIE.value
        calls = int(counters[CALLS.value])
        greedy_state.calls, self.reported_calls = calls - self.reported_calls, calls
        greedy_state.gains = None  # the Python loop's gains are out of date
        return not halted

    def _adapt(self, width: int, rounds: int, taken: int, left: int) -> int:
        """Resize the shortlist after `rounds` made `taken` picks. Return the rounds to queue."""
        size, limit = self.shortlist_size, min(width, GPU_GREEDY.max_shortlist)
        if not left:
            self.shortlist_size = max(SHORTLIST_SIZE.value, size - size // 4)
        elif rounds > GPU_GREEDY.max_rounds_per_pick * taken and size < limit:
            self.shortlist_size = min(limit, 2 * size * rounds // max(1, taken))
            return _usual_rounds(left)
        wanted = 2 + GPU_GREEDY.retry_factor * left * rounds // max(1, taken)
        return min(GPU_GREEDY.max_retry_growth * rounds, wanted)

    def _round(self, state: DeviceGreedyState) -> None:
        """Queue one round. If it makes no pick, no row changes and `decreases` becomes 0."""
        config, rows, counters = self.config, self.rows, state.counters
        ids = shortlist.update_shortlist(
            state, self.decreases, self.changed.count, self.shortlist_size
        )
        sums = dense.gains(self.exact, config.gains.gain, rows, ids, None)
        shortlist.try_pick(
            state, ids, sums, self.modular_scores, config.pick_buffer, self.estimates
        )
        column = dense.entries(self.exact, rows, counters[SAFE_PICK.value :], torch.float64)
        step = counters[PICK.value :], column
        float32_bounds.pack(self.source, self.in_float32, rows, self.changed, -1, step)
        self.decreases = float32_bounds.sums(self.source, self.in_float32, self.changed)

    def _start(self, greedy_state: GreedyState) -> DeviceGreedyState:
        """Build the device's state from the picks so far."""
        config = self.config
        picks = config.pick_buffer[: greedy_state.size]
        bounds = self._first_bounds(greedy_state, picks)
        max_resolved = math.inf
        if config.resolution_factor and greedy_state.resolution is not None:
            max_resolved = greedy_state.resolution / config.resolution_factor
        min_gain = -math.inf if config.min_gain is None else max(config.min_gain, _SMALLEST_GAIN)
        factor = config.gains.factor
        reals = [greedy_state.value, config.target, min_gain, config.tie_tolerance, factor]
        classes, room, class_count = self._partition_arrays(picks)
        prices, spent, knapsack_count = self._knapsack_arrays(picks)
        self.device_state = DeviceGreedyState(
            counters=self._upload([greedy_state.size, 0, 0, 0, -1, 0], torch.int64),
            reals=self._upload([*reals, factor * (1 - self.slack), max_resolved], torch.float64),
            bounds=bounds,
            exact_at=torch.full_like(bounds, -1, dtype=torch.int64),
            mask=config.mask,
            price=torch.ones_like(bounds) if config.price is None else config.price,
            priorities=torch.empty_like(bounds),
            classes=classes,
            room=room,
            knapsack_prices=prices,
            spent=spent,
            width=bounds.shape[0],
            class_count=class_count,
            knapsack_count=knapsack_count,
        )
        self.reported_calls = 0
        return self.device_state

    def _first_bounds(self, greedy_state: GreedyState, picks: Tensor) -> Tensor:
        """Compute the rows' state after `picks`, and return an upper bound on every gain."""
        spec, size = self.config.gains, greedy_state.rows.size
        row_state = torch.full_like(greedy_state.state, spec.empty_state)
        if spec.floor is not None:
            row_state.copy_(spec.floor)
        self.rows = greedy_state.rows._replace(a=row_state)
        if greedy_state.size:
            dense.fold(self.exact, spec.state_term, True, self.rows, picks, None, row_state)
        self.changed = float32_bounds.PackedRows.of(size, self._entry_error(), self.device)
        float32_bounds.pack(self.source, self.in_float32, self.rows, self.changed, 1)
        sums = float32_bounds.sums(self.source, self.in_float32, self.changed)
        self.decreases = torch.zeros_like(sums)
        scores = spec.modular_scores
        self.modular_scores = torch.zeros_like(sums) if scores is None else scores
        underflow = _FLOAT32_UNDERFLOW * size if self.slack and self.in_float32 else 0.0
        return (sums + underflow) * (spec.factor * (1 + self.slack)) + self.modular_scores

    def _entry_error(self) -> ErrorBound:
        """Return a bound on an entry's error, as a function of its row's state."""
        origin = self.config.gains.origin
        if origin is None or not origin.is_float32:
            return ErrorBound()
        bound = origin.error_bound()
        # A distance matters only if it is below the row's best so far, so its error is lower too.
        if self.config.gains.empty_state < 0:
            return bound
        if origin.link is None:  # the constant term covers an inner product's whole error
            return ErrorBound(flat=bound.flat)
        return ErrorBound(flat=bound.relative + bound.root + bound.flat)  # at the largest entry, 1

    def _partition_arrays(self, picks: Tensor) -> tuple[Tensor, Tensor, int]:
        """Return `classes`, `room` and `class_count` for all partitions together, after `picks`."""
        partitions = [each for each in self.config.constraints if isinstance(each, PartitionArrays)]
        if not partitions:
            unused = picks.new_zeros(1)
            return unused, unused, 0
        sizes = [each.room.shape[0] for each in partitions]
        renumbered = [each.classes + sum(sizes[:j]) for j, each in enumerate(partitions)]
        classes = torch.cat(renumbered, 1)
        taken = classes.index_select(0, picks).view(-1)
        room = torch.cat([each.room for each in partitions])
        return classes, room.index_add_(0, taken, -torch.ones_like(taken)), classes.shape[-1]

    def _knapsack_arrays(self, picks: Tensor) -> tuple[Tensor, Tensor, int]:
        """Return `knapsack_prices`, `spent` and `knapsack_count`, after `picks`."""
        knapsacks = [
            each
            for each in self.config.constraints
            if isinstance(each, KnapsackArrays) and each.budget < math.inf
        ]
        if not knapsacks:
            unused = self.decreases  # any float64 tensor on the device
            return unused, unused, 0
        prices = torch.stack([each.costs for each in knapsacks])
        spent = []
        for knapsack, prices_of_picks in zip(knapsacks, prices[:, picks].tolist()):
            paid = [*knapsack.spent, *prices_of_picks]
            total = math.fsum(paid)
            spent.append([knapsack.budget, total, math.fsum([*paid, -total])])
        return prices, self._upload(spent, torch.float64), len(knapsacks)

    def _upload(self, values: list, dtype: torch.dtype) -> Tensor:
        return to_device(torch.tensor(values, dtype=dtype, device="cpu"), self.device)
