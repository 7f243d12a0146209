"""`refine`: swap local search from a result, and from further starts."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._input import checks
from .._methods.base import Run
from .._methods.exact import Greedy
from .._process.progress import Progress
from .._runs.greedy import Trail
from .._runs.result import Result, record_of
from .._runs.solve import solve
from . import covers, neighborhoods, on_pairs
from .swaps import PlainSwaps, swaps_for
from .thrift import cheapened


def refine(
    result: Result, restarts: int = 0, seed: int | None = None, *, progress: bool | None = None
) -> Result:
    """Improve `result` by swapping one pick at a time. It never gets worse.

    The constraint, the starting set and `exclude` are kept. Facility location and coverage score
    every swap in one pass, or search a sample if there are millions of rows; other objectives take
    a pass for each pick. Once a target is reached, better means cheaper: the target is kept, and
    the price or the number of picks is lowered.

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
    problem, best = record_of(result)
    oracle = problem.oracle
    with oracle.call("refining", progress):
        restarts = checks.integer("restarts", restarts, 0)
        oracle.agree(lambda: {"restarts": restarts, "seed": seed})
        run = Run(problem, oracle.seed_for(seed) if restarts else result.seed)
        run.earlier_calls, run.preprocessing_calls = result.oracle_calls, result.preprocessing_calls

        def is_enough(picks: Tensor) -> bool:
            has_target = problem.target is not None
            return has_target and run.reaches(oracle.value(torch.cat([problem.initial, picks])))

        if is_enough(best) and (cover := covers.cheapest(run, best, restarts)) is not None:
            return Result(run, result.method, Trail(cover))
        if len(best) and (problem.spending is None or not is_enough(best)):
            if on_pairs.needs_sample(run, len(best)) and not neighborhoods.suits(run, len(best)):
                found = on_pairs.improved(run, best, restarts).picks
                if problem.target is None:
                    return _no_worse(result, run, found)
                best = _better(run, best, found)
            else:
                best = _improved(run, best, restarts)
        if is_enough(best):
            best = cheapened(run, best)
            while problem.spending is None and len(best) > 1:
                if not is_enough(fewer := _improved(run, best[:-1], restarts)):
                    break
                best = cheapened(run, fewer)
        return Result(run, result.method, Trail(best))


def _better(run: Run, old: Tensor, new: Tensor) -> Tensor:
    before, after = (run.oracle.merit(torch.cat([run.problem.initial, x])) for x in (old, new))
    return new if after > before else old


def _no_worse(old: Result, run: Run, picks: Tensor) -> Result:
    """Let all rows judge picks that a sample chose. What is read stays with the result."""
    _, before = record_of(old)
    if not torch.equal(picks.sort().values, before.sort().values):
        new = Result(run, old.method, Trail(picks))
        if old.cost is None:
            is_better = new.value > old.value
        elif math.isinf(old.cost) and new.cost == old.cost:
            is_better = _better(run, before, picks) is picks
        else:
            is_better = new.cost is not None and new.cost < old.cost
        if is_better:
            return new
    same = Result(run, old.method, Trail(before))
    vars(same).update({name: x for name, x in vars(old).items() if name in ("cost", "value")})
    return same


def _improved(run: Run, picks: Tensor, restarts: int) -> Tensor:
    """Swap on the pairs that matter where that pays, and see to what it leaves open."""
    is_large = neighborhoods.suits(run, len(picks))
    if on_pairs.suits(run, len(picks), restarts, is_large):
        found, is_final, has_restarted = on_pairs.improved(run, picks, restarts)
        restarts *= not has_restarted
        if is_final and not restarts:
            return found
        picks = _better(run, picks, found)
    if not is_large:
        return _search(swaps_for(run, len(picks)), picks, restarts)
    near = neighborhoods.NeighborhoodSwaps(run, len(picks))
    picks = near.descend(picks)
    return _search(near, picks, restarts) if restarts or not run.problem.takes_every_step else picks


def _search(swaps: PlainSwaps, best: Tensor, restarts: int) -> Tensor:
    run, top = swaps.run, swaps.merit(best)
    for attempt in range(1 + restarts):
        picks = swaps.descend(_shaken(run, best) if attempt else best)
        while len(filled := _filled(run, picks)) > len(picks):
            picks = swaps.descend(filled)
        # A descent only makes swaps that gain, even where the values are too large to show it.
        value, noise = swaps.merit(picks), run.tie * abs(top)
        if value > top + (-noise if not attempt and swaps.is_blind(noise) else noise):
            best, top = picks, value
    return best


def _shaken(run: Run, picks: Tensor) -> Tensor:
    """Put random feasible candidates in the place of a few picks, or of many."""
    rng, problem = run.candidate_rng, run.problem
    count = min(len(picks), int(rng.integers(2, 4 + len(picks) // 3)))
    kept = picks[torch.from_numpy(rng.permutation(len(picks))[count:]).to(picks.device)]
    for _ in range(count):
        options = problem.feasible(torch.cat([problem.initial, kept])).nonzero()[:, 0]
        if len(options):
            kept = torch.cat([kept, options[int(rng.integers(len(options)))].view(1)])
    return kept


def _filled(run: Run, picks: Tensor) -> Tensor:
    """Add greedily to `picks` where swaps have made room, as under a knapsack."""
    problem = run.problem
    taken = torch.cat([problem.initial, picks])
    if problem.has_goal or len(picks) == problem.steps or not problem.feasible(taken).any():
        return picks
    room, least = problem.steps - len(picks), None if run.oracle.traits.monotone else 0.0
    rest = Run(replace(problem, k=room, steps=room, initial=taken, min_gain=least), 0)
    with Progress("filling") as progress:
        method = None if neighborhoods.suits(run, len(taken)) else Greedy()
        more = solve(rest, method, progress)[1].picks
    run.calls = run.calls + rest.calls
    return torch.cat([picks, more])
