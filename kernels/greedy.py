"""The interface of a greedy loop that a backend runs in compiled code.

The Python loop in `torchsub/_runs/greedy.py` defines the picks. A compiled loop takes the same
steps on the same tensors, without Python's overhead. At a step that it cannot decide, it returns,
and the Python loop takes that step. `torchsub/_runs/compiled.py` alternates between the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from .formulas import Formula
from .sources import Rows, Source


@dataclass(frozen=True)
class GpuGreedyTuning:
    """The constants of the two loops for data on a GPU: `cuda/rounds.py` and `cpu_offload.py`."""

    # The host takes the steps on a sparse matrix with up to so many stored entries. A larger value
    # saves launches on more problems, but copies more to the host. Guessed.
    max_offloaded_entries: int = 1 << 27
    # The fewest steps in one call, since each call ends with a wait. More save waits, but delay
    # Ctrl-C and the progress display. Guessed.
    min_steps: int = 64
    # A call first queues one round for each step, and a spare one for every so many steps. More
    # spare rounds make a second wait less likely, but are wasted if not needed. Guessed.
    steps_per_spare_round: int = 8
    # If steps remain, it queues this multiple of the rounds that they are expected to need, but at
    # most the second multiple of its last count. Both trade wasted rounds for waits. Guessed.
    retry_factor: int = 2
    max_retry_growth: int = 4
    # If a pick took more rounds than this, the shortlist grows, up to this size. A longer one
    # decides more ties in one round, but needs more float64 arithmetic in every round. Guessed.
    max_rounds_per_pick: float = 1.5
    max_shortlist: int = 1024
    # A tie that only Python can decide costs two passes. With more than one in so many steps,
    # Python takes all steps. A larger value gives up the device's loop sooner. Guessed.
    steps_per_tie: int = 16


GPU_GREEDY = GpuGreedyTuning()


class PartitionArrays(NamedTuple):
    """A partition constraint: a pick takes one unit of `room` from each of its p classes."""

    classes: Tensor  # (n, p)
    room: Tensor  # the number of picks that each class allows


class KnapsackArrays(NamedTuple):
    """A knapsack constraint: `spent` and the picks' prices add up to at most `budget`."""

    costs: Tensor  # (n,): the prices, named after the argument of `Knapsack`
    budget: float
    spent: Sequence[float] = ()  # the prices of earlier picks that are not in the loop's buffer


class GainSpec(NamedTuple):
    """How to compute marginal gains, and how a pick changes the rows' state.

    Candidate e gains modular_scoresₑ + factor · Σᵢ weightᵢ · gain(xᵢₑ, aᵢ, bᵢ).
    """

    source: Source | None  # None: there are only the modular scores
    origin: Source | None  # the source that `source` is a stored copy of, or `source` itself
    gain: Formula
    state_term: Formula  # what a pick's entry contributes to its row's state
    state_is_max: bool  # the state is the maximum of those terms, and not their sum
    coefficient_a: Formula | None  # a and b as functions of the state and the cap: see `states.py`
    coefficient_b: Formula | None
    cap: Tensor | None
    factor: float
    modular_scores: Tensor | None
    calls_per_gain: int  # the oracle calls that one gain counts as
    empty_state: float = 0.0  # a row's state before any pick, unless there is a `floor`
    allows_float32_gains: bool = False  # float32 can hold the terms: see `Backend.float32_gains`
    floor: Tensor | None = None  # each row's state before any pick, if `state_is_max`


class GreedyConfig(NamedTuple):
    """The inputs of a compiled loop. It changes only the contents of `pick_buffer` and `mask`."""

    search: str  # "full", "lazy", or "update" for incremental search
    gains: GainSpec
    pick_buffer: Tensor  # the picks so far, followed by space for all later ones
    mask: Tensor  # (n,): the candidates that can still be picked
    price: Tensor | None  # (n,): if given, candidates are compared by gain per unit of price
    constraints: list[PartitionArrays | KnapsackArrays]
    tie_tolerance: float  # relative; among tied candidates the lowest index wins
    max_drift: float  # the error of incrementally updated gains, as a fraction of the largest
    # Python decides a near-tie, row by row, if the gain times this factor exceeds the data's
    # resolution. 0 turns that check off.
    resolution_factor: float
    is_float32: bool  # the entries are computed in float32, so near-ties need float64
    lazy_blocks: tuple[int, int, int]  # the smallest and largest first block, and the growth factor
    min_gain: float | None  # the loop stops at a smaller gain; None if there is no stopping rule
    target: float  # it also stops once `GreedyState.value` is this large
    row_fraction: float  # the fraction of the source's rows that one step reads


@dataclass
class GreedyState:
    """What the Python loop and a compiled loop pass to each other. Tensors change in place."""

    size: int  # the number of picks
    picks_in_state: int  # how many of them the rows' state includes
    rows: Rows
    state: Tensor  # one number for each of `rows`
    column_source: Source | None  # the source, or a copy whose columns are faster to read
    gains: Tensor | None = None  # (n,): upper bounds in lazy search, or incrementally updated gains
    recomputed_gains: Tensor | None = None  # (n,): each gain as last computed from scratch
    drift_margin: float = 0.0  # a bound on the error of incrementally updated gains
    first_block: int = 0  # the size of the block with which lazy search begins its next step
    value: float = 0.0  # the sum of the picks' gains, which is kept only under a stopping rule
    resolution: float | None = None  # the data's; it is expensive, so None until it is needed
    needs_resolution: bool = False  # the loop stopped in order to ask for it
    calls: int = 0  # the oracle calls of the last `advance`


class CompiledGreedy(Protocol):
    """A compiled loop. Its driver calls `enter`, and then `advance` until that returns False."""

    estimates: Tensor  # the gain of each pick in `pick_buffer`, as the search computed it
    min_steps: int  # the fewest steps that repay the overhead of one call

    def enter(self, greedy_state: GreedyState) -> None:
        """Take over from the Python loop. This is called again after each step that it takes."""

    def advance(self, greedy_state: GreedyState, steps: int) -> bool:
        """Take up to `steps` steps, update `greedy_state`, and return whether all were taken."""


class ResamplingGreedy(CompiledGreedy, Protocol):
    """A compiled loop that can also take mini-batch steps. Only the CPU's can."""

    def resample(self, rows: Rows, state: Tensor, factor: float) -> None:
        """Switch to other rows, whose `state` includes no pick. The source must not be sparse."""
