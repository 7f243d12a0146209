"""The one place that decides which algorithm `maximize` runs.

`choose_algorithm` reads from top to bottom, and the first rule that applies decides.
`choose_exact_search` then says how exact greedy avoids scoring every candidate. Both log their
choice and its reason to the "torchsub" logger, at debug level.

Two things can still happen afterwards. A backend may take the same steps in compiled code
(`_runs/compiled.py`). And an algorithm of `Adaptive` may give up sampling and hand over to exact
greedy: for the remaining steps if its samples grow too large or show no gain, or for a new run if
its self-check fails and `can_rerun_exactly` holds.
"""

from __future__ import annotations

import logging
from enum import Enum
from functools import partial
from typing import NamedTuple

from .._input import checks
from .._oracle.batch import all_rows
from .._oracle.fused_batch import is_compiled_on_gpu
from .._oracle.point_set import point_set_part
from .._oracle.sampling import Uniform
from .._oracle.subproblems import grouped_part
from ..kernels.sources import has_fast_float64
from .adaptive import DEFAULT_TOLERANCE, Adaptive
from .base import Method, Run, Step
from .by_groups.sequence import Solver, partitions_of
from .by_groups.step import GroupedGreedy
from .exact import Greedy
from .large_k.phases import PhasedGreedy
from .race import Race
from .sampled import MiniBatch, Sparsifier, sampler_for
from .screening import is_half_of_all, screen_rows
from .search import (
    FixedBatchStep,
    FreshBatchStep,
    FullSearch,
    IncrementalSearch,
    LazySearch,
    Search,
    search_for,
)
from .tuning import BY_GROUPS, DISPATCH, RACE
from .two_stage import TwoStageStep
from .upper_bounds import UpperBoundSearch

_log = logging.getLogger("torchsub")


class Algorithm(Enum):
    EXACT = "exact greedy"
    MINI_BATCH = "mini-batch greedy"
    SPARSIFIER = "greedy on one sample"
    LARGE_K = "the large-k algorithm"
    BY_GROUPS = "each group on its own"
    RACE = "the race"
    TWO_STAGE = "the two-stage step"


class Decision(NamedTuple):
    algorithm: Algorithm
    method: Method  # what `Result.method` reports
    reason: str


def choose_algorithm(run: Run, method: Method | None) -> Decision:
    """Decide what runs for the user's `method`, and give `run` the sampler that goes with it."""
    decision = _decide(run, method)
    _log.debug("Running %s, because %s.", decision.algorithm.value, decision.reason)
    return decision


def _decide(run: Run, method: Method | None) -> Decision:
    traits = run.oracle.traits
    if (decision := _decide_by_groups(run, method)) is not None:
        return decision
    if method is None:
        if traits.stored:
            return Decision(Algorithm.EXACT, Greedy(), "the entries are stored in memory")
        if not (traits.has_slow_pass or _has_slow_gpu_steps(run)):
            return Decision(Algorithm.EXACT, Greedy(), "a pass over all entries is cheap")
        return _decide_adaptive(run, Adaptive())
    if isinstance(method, Greedy):
        return Decision(Algorithm.EXACT, method, "it was asked for")
    if isinstance(method, Adaptive):
        return _decide_adaptive(run, method)
    assert isinstance(method, MiniBatch | Sparsifier)
    run.sampler, alpha = sampler_for(method, run)
    if method.epsilon is not None and run.sampler and run.sampler.reads_everything:
        checks.warn(
            f"epsilon={method.epsilon:g} needs alpha={alpha:.3g}, which reads every row. "
            "Running exact greedy, which is faster and has the guarantee with epsilon=0.",
        )
        return Decision(Algorithm.EXACT, Greedy(), "the guarantee needs every row")
    algorithm = Algorithm.MINI_BATCH if isinstance(method, MiniBatch) else Algorithm.SPARSIFIER
    return Decision(algorithm, method, "it was asked for")


def _has_slow_gpu_steps(run: Run) -> bool:
    """Return whether a GPU would take long over so many exact steps, and large k can replace them.

    However cheap a pass is, each step launches kernels, and computes some columns in float64.
    """
    oracle, steps = run.oracle, run.problem.expected_steps
    if not (oracle.traits.is_on_gpu and steps) or _obstacle_to_large_k(run) is not None:
        return False
    is_fast = has_fast_float64(oracle.device)
    speed = DISPATCH.fast_float64_speedup if is_fast else DISPATCH.slow_float64_speedup
    column_time = oracle.traits.pass_time / oracle.shape[1] / speed
    step_time = DISPATCH.gpu_step_time + DISPATCH.float64_columns_per_step * column_time
    return oracle.any(steps * step_time > DISPATCH.max_gpu_steps_time)


def _decide_by_groups(run: Run, method: Method | None) -> Decision | None:
    """Return the decision if the objective's groups can be solved apart, and otherwise None."""
    found = grouped_part(run.oracle)
    # The batch size for an `epsilon` is derived for the whole objective.
    has_epsilon = isinstance(method, MiniBatch | Sparsifier) and method.epsilon is not None
    if found is None or has_epsilon or partitions_of(run.problem) is None:
        return None
    reason, source = "the groups are independent", found[1].grouped
    assert source is not None
    if method is not None:
        return Decision(Algorithm.BY_GROUPS, method, reason)
    traits, longest = run.oracle.traits, source.pair_counts.max() * source.ungrouped.entry_time
    if traits.has_slow_pass and longest >= BY_GROUPS.max_exact_time * traits.speed:
        return Decision(Algorithm.BY_GROUPS, Adaptive(), reason)
    return Decision(Algorithm.BY_GROUPS, Greedy(), reason)


def _decide_adaptive(run: Run, method: Adaptive) -> Decision:
    if not run.problem.steps:
        return Decision(Algorithm.EXACT, method, "there is nothing to pick")
    if _lists_sparse_pairs(run):
        return Decision(Algorithm.EXACT, method, "the nonzero entries are few enough to list")
    if not method.tolerance:
        return Decision(Algorithm.EXACT, method, "the tolerance is 0")
    screen_size = _screen_rows(run, method)
    if (obstacle := _obstacle_to_large_k(run)) is None:
        algorithm, reason = Algorithm.LARGE_K, "there are many picks among many points"
    elif is_half_of_all(run, screen_size):
        reason = f"{obstacle}, and a screening sample would hold half of the rows"
        return Decision(Algorithm.EXACT, method, reason)
    elif run.oracle.traits.is_on_gpu:
        algorithm, reason = Algorithm.TWO_STAGE, f"{obstacle}, and a race would stall the GPU"
    else:
        algorithm, reason = Algorithm.RACE, obstacle
    # Only a knapsack uses this sampler, to compare the results of its two runs.
    run.sampler = Uniform(run.oracle, RACE.comparison_factor * screen_size)
    return Decision(algorithm, method, reason)


def _obstacle_to_large_k(run: Run) -> str | None:
    """Return why the large-k algorithm does not apply, or None if it does."""
    problem = run.problem
    if point_set_part(run.oracle) is None:
        return "the objective is not facility location or coverage on distances between points"
    if problem.initial.shape[0] + problem.steps < DISPATCH.large_k_min_picks:
        return f"there are fewer than {DISPATCH.large_k_min_picks} picks"
    if run.oracle.shape[1] < DISPATCH.large_k_min_candidates:
        return f"there are fewer than {DISPATCH.large_k_min_candidates} candidates"
    if not problem.has_compilable_constraint:
        return "the constraint calls Python"
    return None


def _lists_sparse_pairs(run: Run) -> bool:
    """Try to list the nonzero entries as a sparse matrix, and return whether that succeeded.

    It does for coverage by small balls, and for small groups. It takes up to a pass, as a stopping
    rule does anyway.
    """
    oracle = run.oracle
    is_affordable = oracle.traits.pass_time < DISPATCH.max_listing_time * oracle.traits.speed
    has_groups = oracle.any(any(part.has_groups for _, part in oracle.parts))
    if not (is_affordable or has_groups or run.problem.has_stopping_rule):
        return False
    return oracle.all(all(part.store_sparse() for _, part in oracle.parts if part.is_sampled))


def choose_exact_search(run: Run) -> Search:
    """Return the fastest of the searches that all give exact greedy's picks."""
    search, reason = _decide_exact_search(run)
    _log.debug("Exact greedy uses %s, because %s.", type(search).__name__, reason)
    return search


def _decide_exact_search(run: Run) -> tuple[Search, str]:
    problem, oracle, traits = run.problem, run.oracle, run.oracle.traits
    has_few_picks = DISPATCH.upper_bound_candidates_per_pick * problem.steps < oracle.shape[1]
    if has_few_picks and problem.prices is None and (bounds := oracle.upper_bounds()) is not None:
        return UpperBoundSearch(run, bounds), "cheap upper bounds rule out most candidates"
    if traits.pass_time < DISPATCH.tiny_pass_time:
        return FullSearch(run), "the problem is tiny"
    is_read_on_gpu = (
        traits.is_on_gpu and traits.stored and not (traits.uses_neighbors or traits.is_float32)
    )
    if is_read_on_gpu and not (is_compiled_on_gpu(oracle) and problem.has_compilable_constraint):
        return FullSearch(run), "the GPU reads the whole matrix faster than it waits for the host"
    if traits.allows_incremental:
        return IncrementalSearch(run), "a pick changes few rows"
    return LazySearch(run), "earlier gains are upper bounds on later ones"


def can_rerun_exactly(run: Run) -> bool:
    """Return whether exact greedy is cheap enough to run after a failed self-check."""
    traits = run.oracle.traits
    return traits.pass_time <= DISPATCH.max_fallback_time * traits.speed


def make_step(run: Run, decision: Decision, scores_all_first: bool, solver: Solver) -> Step:
    """Build the step function of the chosen algorithm.

    `scores_all_first` makes a stochastic search score every candidate in its first step.
    `solver` solves the subproblems of an objective with groups.
    """
    algorithm, method = decision.algorithm, decision.method
    if algorithm is Algorithm.BY_GROUPS:
        return GroupedGreedy(run, method, solver)
    if algorithm is not Algorithm.LARGE_K:
        for _, part in run.oracle.parts:
            part.load()
    if isinstance(method, Adaptive):
        exact = partial(_exact_step, run)
        if algorithm is Algorithm.EXACT:
            return exact()
        if algorithm is Algorithm.LARGE_K:
            return PhasedGreedy(run, DEFAULT_TOLERANCE / method.tolerance, exact)
        step = Race if algorithm is Algorithm.RACE else TwoStageStep
        return step(run, _screen_rows(run, method), method.tolerance, exact)
    assert isinstance(method, Greedy | MiniBatch | Sparsifier)
    search = None if method.search == "auto" else search_for(method.search, run, scores_all_first)
    if search is None or algorithm is Algorithm.EXACT:
        return _exact_step(run, search)
    if algorithm is Algorithm.MINI_BATCH:
        return FreshBatchStep(search)
    return FixedBatchStep(search, run.batch(run.draw(), reuse=True))


def _exact_step(run: Run, search: Search | None = None) -> Step:
    batch = run.batch(all_rows(run.oracle), reuse=run.problem.steps > 1)
    return FixedBatchStep(search or choose_exact_search(run), batch)


def _screen_rows(run: Run, method: Adaptive) -> float:
    """Return the size of the first screening sample, which a smaller tolerance enlarges."""
    return screen_rows(run) * DEFAULT_TOLERANCE / method.tolerance
