"""`refine`: swap local search from a result, and from further starts."""

from __future__ import annotations

from collections.abc import Iterator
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
from . import neighborhoods
from .relaxation import Lagrangian, Relaxation
from .swaps import PlainSwaps, TrackedSwaps, swaps_for
from .thrift import cheapened

_DUAL_STEPS_PER_START = 20
_MOST_DUAL_STEPS = 400


def refine(
    result: Result, restarts: int = 0, seed: int | None = None, *, progress: bool | None = None
) -> Result:
    """Improve `result` by swapping one pick at a time, on all rows. It never gets worse.

    The constraint, the starting set and `exclude` are kept. Facility location and coverage score
    every swap in one pass; other objectives take a pass for each pick. Once a target is reached,
    better means cheaper: the target is kept, and the price or the number of picks is lowered.

    >>> import torchsub as ts
    >>> objective = ts.Coverage.from_sets([{1, 2, 3, 4}, {1, 2, 5}, {3, 4, 6}])
    >>> greedy = ts.maximize(objective, 2)
    >>> greedy.value, ts.refine(greedy).value
    (5.0, 6.0)

    Args:
        restarts: further starts, from the Lagrangian relaxation's own solutions where there are
            any, and from random changes to the best set so far.
        seed: for those changes.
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

        if len(best) and (problem.spending is None or not is_enough(best)):
            if neighborhoods.suits(run, len(best)):
                near = neighborhoods.NeighborhoodSwaps(run, len(best))
                best = near.descend(best)
                if restarts or not problem.takes_every_step:
                    best = _search(near, best, restarts)
            else:
                best = _search(swaps_for(run, len(best)), best, restarts)
        if is_enough(best):
            best = cheapened(run, best)
        return Result(run, result.method, Trail(best))


def _search(swaps: PlainSwaps, best: Tensor, restarts: int) -> Tensor:
    run, top = swaps.run, swaps.merit(best)
    hints: Iterator[Tensor] = iter(())
    for attempt in range(1 + restarts):
        if attempt == 1 and isinstance(swaps, TrackedSwaps) and run.problem.takes_every_step:
            hints = _dual_starts(run, best, (restarts + 1) // 2)
        start = best if not attempt else next(hints, None)
        picks = swaps.descend(_shaken(run, best) if start is None else start)
        while len(filled := _filled(run, picks)) > len(picks):
            picks = swaps.descend(filled)
        # A descent only makes swaps that gain, even where the values are too large to show it.
        value, noise = swaps.merit(picks), run.tie * abs(top)
        if value > top + (-noise if not attempt and swaps.is_blind(noise) else noise):
            best, top = picks, value
    return best


def _dual_starts(run: Run, picks: Tensor, count: int) -> Iterator[Tensor]:
    """The sets that the relaxation chose at its best bounds. Under a matroid they are feasible."""
    problem = run.problem
    steps = min(_MOST_DUAL_STEPS, _DUAL_STEPS_PER_START * (count + 4))
    dual = Lagrangian(Relaxation(problem, len(picks)), run.oracle.unguided())
    bounds: dict[tuple[int, ...], float] = {}
    for step in dual.descend(torch.cat([problem.initial, picks]), steps):
        run.calls = run.calls + dual.terms.rows.size * run.oracle.shape[1]
        chosen = tuple(step.shares.nonzero()[:, 0].tolist())
        if len(chosen) == len(picks) and _is_feasible(run, chosen):
            bounds[chosen] = min(step.bound, bounds.get(chosen, step.bound))
    return (picks.new_tensor(chosen) for chosen in sorted(bounds, key=bounds.__getitem__)[:count])


def _is_feasible(run: Run, chosen: tuple[int, ...]) -> bool:
    problem = run.problem
    picks = torch.cat([problem.initial, problem.initial.new_tensor(chosen)])
    return problem.limits is None or problem.first_breach(picks) is None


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
        more = solve(rest, None if neighborhoods.suits(run, len(taken)) else Greedy(), progress)[
            1
        ].picks
    run.calls = run.calls + rest.calls
    return torch.cat([picks, more])
