"""`refine`: run the search that `dispatch.py` chooses, and check that its set is no worse."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._input import checks
from .._methods.base import Run
from .._methods.by_groups.sequence import restricted
from .._oracle.subproblems import Subproblem
from .._oracle.transfer import host, upload
from .._runs.greedy import Trace
from .._runs.result import Result, record_of
from . import acceptance
from .covers import cheapest_cover
from .dispatch import Refinement, choose_search, is_large_k
from .graph_swaps import swap_on_graph
from .iterated import iterated_local_search
from .neighborhoods import NeighborhoodSwaps
from .prune import reduce_spend
from .swaps import PlainSwaps, interchange_if_it_fits
from .targets import reaches_target, with_implied_target

_CACHED_FIGURES = "cost", "value"  # an unchanged set need not compute these again


def refine(
    result: Result, restarts: int = 0, seed: int | None = None, *, progress: bool | None = None
) -> Result:
    """Improve `result` by swapping one pick at a time. It never gets worse.

    The constraint, the starting set and `exclude` are kept. Facility location and coverage score
    every swap in one pass, or search a sample if there are millions of rows; other objectives take
    a pass for each pick. Once a target is reached, better means cheaper: the target is kept, and
    the price or the number of picks is lowered. With `min_gain=0` and no k, the value reached is
    the target.

    Examples:
        >>> import torchsub as ts
        >>> objective = ts.Coverage.from_sets([{1, 2, 3, 4}, {1, 2, 5}, {3, 4, 6}])
        >>> greedy = ts.maximize(objective, 2)
        >>> greedy.value, ts.refine(greedy).value
        (5.0, 6.0)

    Args:
        restarts: further starts. Facility location and coverage take them from the Lagrangian
            relaxation, and recombine what they find; others change the best set at random.
        seed: for the restarts.
        progress: as for `maximize`.
    """
    problem, given = record_of(result)
    oracle = problem.oracle
    with oracle.call("refining", progress):
        restarts = checks.integer("restarts", restarts, 0)
        oracle.agree(lambda: {"restarts": restarts, "seed": seed})
        seed = oracle.seed_for(seed) if restarts else result.seed
        run = Run(with_implied_target(result), seed)
        if keeps_value := run.problem.target != problem.target:
            run.target_value = result.value  # an implied target allows no loss, however small
        picks = _search(run, given, restarts)

        report = Run(problem, seed)
        report.calls, report.earlier_calls = run.calls, result.oracle_calls
        report.preprocessing_calls = result.preprocessing_calls
        refined = Result(report, result.method, Trace(picks))
        if not torch.equal(picks, given) and (
            _skips_exact_check(run, len(given))
            or acceptance.is_no_worse(run, refined, result, keeps_value)
        ):
            return refined
        same = Result(report, result.method, Trace(given))
        vars(same).update({name: x for name, x in vars(result).items() if name in _CACHED_FIGURES})
        return same


def _skips_exact_check(run: Run, picks: int) -> bool:
    """Return whether the neighbourhood search's sampled check must replace the exact comparison."""
    is_large = run.problem.target is None and is_large_k(run, picks)
    return is_large and not acceptance.is_affordable(run, len(run.problem.initial) + picks)


def _search(run: Run, picks: Tensor, restarts: int) -> Tensor:
    """Return a set that seems better. It may have been judged on a sample, or in float32."""
    problem, is_reached = run.problem, reaches_target(run, picks)
    if (rule := problem.minimums) is not None and run.oracle.traits.has_slow_pass:
        # The fast searches know only limits, so each class keeps its number of picks.
        counts = rule.counts(torch.cat([problem.initial, picks]))
        run.problem = replace(problem.with_rule(rule.with_limits(counts)), steps=len(picks))
    search = choose_search(run, len(picks), restarts, is_reached)
    if search is Refinement.BY_GROUPS:
        return _search_by_groups(run, picks, restarts)
    if search is Refinement.SET_COVER:
        if (cover := cheapest_cover(run, picks, restarts)) is not None:
            return cover
        search = choose_search(run, len(picks), restarts, is_reached, without=search)
    if search is not Refinement.PRUNING:
        picks = _raise_value(run, search, picks, restarts)
    return _lower_price(run, picks, restarts) if reaches_target(run, picks) else picks


def _search_by_groups(run: Run, picks: Tensor, restarts: int) -> Tensor:
    """Do `_search` on one subproblem after another. Each keeps its number of picks."""
    ids, initial = host(picks).copy(), host(run.problem.initial)
    for subproblem in Subproblem.all_of(run.oracle):
        if not (is_own := np.isin(ids, subproblem.candidates)).any():
            continue
        oracle, fixed = subproblem.oracle(), np.concatenate([initial, ids[~is_own]])
        own = upload(subproblem.candidates.searchsorted(ids[is_own]), picks.device)
        own_run = Run(restricted(run.problem, subproblem, oracle, fixed, len(own)), run.seed)
        if len(found := _search(own_run, own, restarts)) == len(own):
            ids[is_own] = subproblem.candidates[host(found)]
        run.calls = run.calls + own_run.calls
    return upload(ids, picks.device)


def _raise_value(run: Run, search: Refinement, picks: Tensor, restarts: int) -> Tensor:
    """Return the picks after the swaps that `search` names."""
    k, problem = len(picks), run.problem
    if search is Refinement.SAMPLED_GRAPH:
        found = swap_on_graph(run, picks, restarts).picks
        return found if problem.target is None else _better_of(run, picks, found)
    if search in (Refinement.GRAPH, Refinement.GRAPH_THEN_NEIGHBORHOODS):
        found, is_local_optimum, has_restarted = swap_on_graph(run, picks, restarts)
        restarts = 0 if has_restarted else restarts
        if is_local_optimum and not restarts:
            return found
        picks = _better_of(run, picks, found)
    if search in (Refinement.NEIGHBORHOODS, Refinement.GRAPH_THEN_NEIGHBORHOODS):
        neighborhoods = NeighborhoodSwaps(run, k)
        picks = neighborhoods.descend(picks)
        if not restarts and problem.takes_every_step:  # there is no room to fill either
            return picks
        return iterated_local_search(neighborhoods, picks, restarts)
    swaps = PlainSwaps(run) if search is Refinement.PLAIN_SWAPS else interchange_if_it_fits(run, k)
    return iterated_local_search(swaps, picks, restarts)


def _lower_price(run: Run, picks: Tensor, restarts: int) -> Tensor:
    """Prune `picks`. Without prices, go on to drop a pick whenever swaps can regain the target."""
    picks = reduce_spend(run, picks)
    while run.problem.spending is None and len(picks) > 1:
        search = choose_search(run, len(picks) - 1, restarts, without=Refinement.SAMPLED_GRAPH)
        if not reaches_target(run, fewer := _raise_value(run, search, picks[:-1], restarts)):
            break
        picks = reduce_spend(run, fewer)
    return picks


def _better_of(run: Run, old: Tensor, new: Tensor) -> Tensor:
    """Return `new` if its value on all rows is higher, and else `old`."""
    before = run.oracle.shifted_value(torch.cat([run.problem.initial, old]))
    after = run.oracle.shifted_value(torch.cat([run.problem.initial, new]))
    return new if after > before else old
