"""The constants of the methods. Those of large k are in `large_k/tuning.py`.

Times are estimates, in nanoseconds of one core, made from the shape of the data and never from a
clock. "Guessed" means that a value works in the benchmarks, but was not compared with others.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class DispatchTuning:
    """The thresholds by which `dispatch.py` chooses an algorithm.

    The one between exact greedy and `Adaptive` is `slow_pass_time` in `_oracle/tuning.py`, since
    `refine` and `certify` share it. `Traits.pass_time` is what it is compared with.
    """

    # The fewest picks, and candidates, for which the large-k algorithm runs. Below them, building
    # its index costs more than the race does. Guessed.
    large_k_min_picks: int = 48
    large_k_min_candidates: int = 2048
    # The longest pass that is spent on listing the pairs of a coverage objective. A larger value
    # gives exact answers on more problems, but takes longer. Guessed.
    max_listing_time: float = 1e10
    # The longest pass with which exact greedy may take over after a failed self-check. A larger
    # value replaces more warnings by long exact runs. Guessed.
    max_fallback_time: float = 5e9
    # A pass below this time is cheaper than the bookkeeping that would avoid it. Guessed.
    tiny_pass_time: float = 25_000
    # Upper bounds are used only with more candidates for each pick than this. With fewer, they
    # would rule out too few candidates to repay computing them. Guessed.
    upper_bound_candidates_per_pick: int = 20
    # On a GPU, the default leaves exact greedy for the large-k algorithm if its steps would take
    # longer than this in all. A larger value is exact on more problems, but slower. Guessed.
    max_gpu_steps_time: float = 1e9
    # A step there takes this long to launch its kernels, and computes two tiles of 16 columns in
    # float64. For that, a card is taken to equal so many cores, with fast float64 or without.
    # Guessed from the cards' nominal rates, and not measured.
    gpu_step_time: float = 150_000
    float64_columns_per_step: int = 32
    fast_float64_speedup: float = 75
    slow_float64_speedup: float = 8


@dataclass(frozen=True)
class ByGroupsTuning:
    """The constants of `by_groups/`. For exact greedy, they affect only the time."""

    # `Adaptive` solves a group exactly if that takes less than this time. It takes a pass, and for
    # each pick as long as reading so many columns. Measured on text embeddings: beyond it, the
    # large-k algorithm is faster.
    max_exact_time: float = 1.2e8
    pick_columns: float = 12
    # In a group of up to so many rows, `Adaptive`'s tolerance is multiplied by this. Its least
    # sample sizes cover much of so few rows, so it would otherwise be slower and far more accurate
    # than without groups. Measured on text embeddings, images and synthetic clusters.
    max_rows_for_looser_tolerance: int = 1 << 15
    looser_tolerance: float = 1.4
    # A group is first asked for this many times its proportional share, and a few picks more. More
    # wastes picks, and less needs more rounds, each of which reads the group again. A pick of exact
    # greedy is cheap beside its first pass. Measured on text embeddings.
    exact_margin: float = 1.4
    sampled_margin: float = 1.2
    spare_picks: int = 4
    # One extension multiplies a sequence's length by at most this. More wastes picks where gains
    # fall quickly, and less needs more rounds. Guessed.
    max_growth: float = 4
    # A group with so many rows first gets a short sequence, so that a long run has early picks for
    # its callback, and its share is estimated from gains. Fewer rows repeat more work. Guessed.
    min_rows_for_two_rounds: int = 1 << 17
    # With a target and no k, the first round shares this fraction of the candidates. Guessed.
    first_fraction_for_target: float = 0.01


@dataclass(frozen=True)
class SearchTuning:
    """The constants of the searches in `search.py`, `upper_bounds.py` and `near_ties.py`."""

    # Lazy greedy rescores candidates in blocks. The first block of a step has between these two
    # sizes, and each further one is larger by this factor. Larger blocks need fewer kernel calls
    # but more oracle calls. Guessed.
    lazy_min_block: int = 8
    lazy_max_first_block: int = 256
    lazy_growth: int = 4
    # Incrementally updated gains are taken to be within this many tie tolerances of the truth,
    # relative to the largest gain. A larger value is safer, but rescores more near-ties. Guessed.
    max_drift: int = 512
    # How many candidates are rescored in float64 after a GPU has scored all in float32. More
    # tolerate more rounding, at linear cost. Guessed.
    float32_shortlist: int = 16
    # A candidate is ruled out if its upper bound is lower than the best gain by this fraction,
    # which is far above the rounding error. A larger value scores more candidates. Guessed.
    upper_bound_margin: float = 1e-3
    # A shortlist that must grow also takes the candidates within this fraction of the best gain,
    # since gains fall and those will be needed soon. More means fewer, larger growths. Guessed.
    upper_bound_lookahead: float = 0.05
    # Tied gains are compared row by row once the tie tolerance is within this factor of the
    # data's resolution. A larger value is safer, but makes more such comparisons. Guessed.
    resolution_safety: float = 2.0**10


@dataclass(frozen=True)
class RaceTuning:
    """The constants of the race and the two-stage step, at the default tolerance."""

    # The screening sample has at least this many rows, and this many for each pick. More rows
    # give a more reliable shortlist, at linear cost. Guessed.
    screen_rows: int = 2048
    screen_rows_per_pick: int = 40
    # Where rows are cheap, it takes as many as fit into the first time. It also takes up to four
    # times `screen_rows` if they fit into the second. Both trade time for reliability. Guessed.
    free_screen_time: float = 500_000
    max_screen_time: float = 300_000_000
    # How many candidates pass the screen. More tolerate a noisier screen, at linear cost. Guessed.
    shortlist_size: int = 32
    # The factor by which samples grow. A larger one needs fewer rounds, but overshoots. Guessed.
    growth: int = 4
    # A round reads the whole pool once its samples would hold this fraction of it, since that ends
    # the race. A smaller fraction saves rounds, but reads more rows. Guessed.
    whole_pool_fraction: float = 0.25
    # Under a knapsack there are two runs, which are compared on a uniform sample of this many times
    # the screening sample. More rows choose more reliably, at linear cost. Guessed.
    comparison_factor: int = 64
    # The number of independent samples in a round, whose spread gives the standard error. More
    # estimate it better, but need more kernel calls. Guessed.
    replicates: int = 8
    # Standard errors in a confidence limit. Derived: Student's t at 97.5%, for 8 replicates.
    standard_errors: float = 2.4
    # The screening sample grows if it overestimated the best gain by this factor. A smaller one
    # grows it sooner, which is safer and slower. Guessed.
    max_overestimate: float = 3
    # It also grows if the overestimates of all steps would add up to this many tolerances of the
    # cost, or of the value. A step loses far less than its overestimate, since the shortlist is
    # rescored and later picks make up for a miss. Measured on the problems of bench/robustness.py.
    max_overestimate_of_cost: float = 5
    max_overestimate_of_value: float = 2
    # The steps that a GPU takes before the host checks them. More save waits, but more are
    # discarded after a failed check. Guessed.
    unchecked_steps: int = 8


@dataclass(frozen=True)
class ImportanceTuning:
    """The constants of `ImportanceSampler`."""

    # The rows in the pool. More find rarer rows, but each pick is compared with all. Guessed.
    pool_rows: int = 1 << 20
    # A pool that is redrawn by residual already holds the rows that matter, so it is smaller by
    # this factor. A larger factor is faster, but noisier. Guessed.
    redrawn_pool_divisor: int = 4
    # Under any memory limit, the pool is at least this many times a sample. Less saves memory,
    # but makes the samples of a race overlap. Guessed.
    min_pool_factor: int = 5
    # The fraction of a sample that is uniform (defensive sampling). More protects rows whose
    # residual becomes important later, but adds variance now. Guessed.
    uniform_fraction: float = 0.25
    # Inclusion probabilities are recomputed once the effective sample size falls below this
    # fraction of the rows drawn. A higher one gives better samples, but redraws more. Guessed.
    min_efficiency: float = 0.4
    # The efficiency is checked, and the pool redrawn, each time the number of picks has grown by
    # these factors. Smaller ones react sooner, at the cost of more passes. Guessed.
    check_growth: float = 1.25
    redraw_growth: float = 4


DISPATCH = DispatchTuning()
BY_GROUPS = ByGroupsTuning()
SEARCH = SearchTuning()
RACE = RaceTuning()
IMPORTANCE = ImportanceTuning()
