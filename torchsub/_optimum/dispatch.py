"""The one place that decides which search `refine` runs, and which bound `certify` uses.

`_decide_search` and `_decide_bound` read from top to bottom, and the first rule that applies
decides. The choice and its reason are logged to the "torchsub" logger, at debug level.

Some things are known only later, and then the chosen algorithm gives way to a more general one:

- If the set-cover heuristic fails, as when its cover breaks a constraint, `refine` chooses again.
- Swaps on the sparse graph are followed by fast interchange, unless they reached a local optimum
  of all swaps and used up the restarts.
- Fast interchange gives way to plain swaps if its tables exceed the memory limit, which warns, or
  if they would lose precision.
- Subgradient steps read all entries if the sparse graph does not fit in memory, which is logged.
"""

from __future__ import annotations

import logging
from enum import Enum

from .._methods.base import Run
from .._methods.by_groups.sequence import partitions_of
from .._methods.problem import Problem
from .._methods.tuning import DISPATCH
from .._oracle.best import best_rule_part
from .._oracle.covering import CoveringPart
from .._oracle.point_set import point_set_part
from .._oracle.subproblems import grouped_part
from .graph import graph_fits, rows_that_fit
from .graph_swaps import needs_sample
from .tuning import GRAPH_SWAPS, NEIGHBORHOODS, SAMPLED

_log = logging.getLogger("torchsub")


class Refinement(Enum):
    """The searches of `refine`. Any set that then reaches the target is also pruned."""

    PLAIN_SWAPS = "plain swaps"
    INTERCHANGE = "fast interchange"
    GRAPH = "eager swaps on the sparse graph"
    SAMPLED_GRAPH = "eager swaps on a sample of rows alone"
    NEIGHBORHOODS = "swaps within neighbourhoods"
    GRAPH_THEN_NEIGHBORHOODS = "restarts on the sparse graph, then swaps within neighbourhoods"
    BY_GROUPS = "refining each large group on its own"
    SET_COVER = "the set-cover heuristic"
    PRUNING = "pruning alone"


class BoundKind(Enum):
    """The bounds of `certify`. With the Lagrangian bound, that from marginal gains is used too."""

    MARGINAL_GAINS = "the bound from marginal gains"
    LAGRANGIAN = "the Lagrangian bound on all rows"
    SAMPLED = "the Lagrangian bound on a sample of rows"


def choose_search(
    run: Run, k: int, restarts: int, is_reached: bool = False, without: Refinement | None = None
) -> Refinement:
    """Return the search for a set of `k` new picks.

    `is_reached` says whether the set reaches a target. `without` rules out the set-cover heuristic
    or the search on a sample alone.
    """
    search, reason = _decide_search(run, k, restarts, is_reached, without)
    _log.debug("Refining by %s, because %s.", search.value, reason)
    return search


def _decide_search(
    run: Run, k: int, restarts: int, is_reached: bool, without: Refinement | None
) -> tuple[Refinement, str]:
    problem, oracle, part = run.problem, run.oracle, best_rule_part(run.oracle)
    if not k:
        return Refinement.PRUNING, "there is no pick to swap"
    if is_solved_by_groups(run):
        return Refinement.BY_GROUPS, "the groups are independent, and have too many pairs to list"
    is_cover = is_reached and isinstance(part, CoveringPart)
    if is_cover and without is not Refinement.SET_COVER and graph_fits(oracle, k):
        return Refinement.SET_COVER, "a coverage objective has reached its target"
    if is_reached and problem.spending is not None:
        return Refinement.PRUNING, "the target is reached, so only a lower price is of use"

    # Restarts on the graph keep the number of picks, so they do not suit a budget or a target.
    has_restarts = restarts > 0 and problem.takes_every_step
    if is_large_k(run, k):
        can_build_graph = part is not None and not oracle.traits.has_slow_pass
        if has_restarts and can_build_graph and graph_fits(oracle, k):
            return Refinement.GRAPH_THEN_NEIGHBORHOODS, "k is large, but a pass is affordable"
        return Refinement.NEIGHBORHOODS, "there are many picks among many points"
    if part is None:
        return Refinement.PLAIN_SWAPS, "the objective is not one facility location or coverage"
    if not problem.has_compilable_constraint:
        return Refinement.INTERCHANGE, "the constraint calls Python"
    if without is not Refinement.SAMPLED_GRAPH and needs_sample(run, k):
        return Refinement.SAMPLED_GRAPH, "there are millions of rows, and a pass is slow"
    fitting_rows = rows_that_fit(oracle, k)
    if fitting_rows < oracle.shape[0]:
        if has_restarts and fitting_rows >= GRAPH_SWAPS.sample_rows_per_pick * k:
            return Refinement.GRAPH, "there are restarts, and a sample's graph fits in memory"
        return Refinement.INTERCHANGE, "the sparse graph would not fit in memory"
    if has_restarts:
        return Refinement.GRAPH, "there are restarts"
    if k >= GRAPH_SWAPS.min_picks:
        return Refinement.GRAPH, f"there are at least {GRAPH_SWAPS.min_picks} picks"
    return Refinement.INTERCHANGE, f"there are fewer than {GRAPH_SWAPS.min_picks} picks"


def is_solved_by_groups(run: Run) -> bool:
    """Return whether swaps should stay within groups, since a pass over all pairs would be slow.

    If the pairs within groups are few, this lists them instead, which allows any swap.
    """
    found, problem = grouped_part(run.oracle), run.problem
    if found is None or not run.oracle.traits.has_slow_pass or found[1].store_sparse():
        return False
    return problem.target is None and partitions_of(problem) is not None


def is_large_k(run: Run, k: int) -> bool:
    """Return whether `k` picks are so many that swaps should go through the inverted index."""
    oracle = run.oracle
    return (
        point_set_part(oracle) is not None
        and k >= DISPATCH.large_k_min_picks
        and (oracle.traits.has_slow_pass or k * oracle.shape[1] > NEIGHBORHOODS.max_table_size)
        and run.problem.has_compilable_constraint
    )


def choose_bound(problem: Problem, k: int, steps: int, confidence: float | None) -> BoundKind:
    """Return the bound for a result with `k` new picks, given the arguments of `certify`."""
    bound, reason = _decide_bound(problem, k, steps, confidence)
    _log.debug("Certifying by %s, because %s.", bound.value, reason)
    return bound


def _decide_bound(
    problem: Problem, k: int, steps: int, confidence: float | None
) -> tuple[BoundKind, str]:
    if best_rule_part(problem.oracle) is None:
        return BoundKind.MARGINAL_GAINS, "the objective is not one facility location or coverage"
    if not k:
        return BoundKind.MARGINAL_GAINS, "the result has no picks"
    may_sample = confidence is not None and confidence < 1
    if may_sample and problem.oracle.shape[0] > SAMPLED.sample_rows:
        return BoundKind.SAMPLED, "the confidence is below 1, and there are many rows"
    if not steps:
        return BoundKind.MARGINAL_GAINS, "steps is 0"
    if may_sample:
        return BoundKind.LAGRANGIAN, "a sample would be no smaller than the data"
    return BoundKind.LAGRANGIAN, "the objective is facility location or coverage"
