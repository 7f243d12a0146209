"""The steps of a run, a level at a time."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..._oracle.batch import Estimate
from ..._oracle.field import Field, located_part
from ..._oracle.sampling import Uniform, upload
from ..base import Choice, Options, Run, Step
from ..exact import exact_step
from .graph import Graph
from .greedy import picks_on, polished
from .plan import LEAST_ROWS, ROWS_A_PICK, Planner
from .survey import Survey

LEAST_PICKS = 48
_LEAST_CANDIDATES = 2048
_POOL_ROWS = 1 << 20
_MOST_EFFORT = 30
_SWEEPS = 3
_SUPPORT = 40  # sampled rows behind a pick's gain
_MOST_DENSITY = 1e6
_MOST_OF_THE_REST = 0.8  # a sample says little of the last of what is left to gain
_OF_THE_DROPPED = 0.5  # below this share of a gain that the screen dropped, a level ends


def suits(run: Run) -> bool:
    problem, oracle = run.problem, run.oracle
    return (
        located_part(oracle) is not None
        and problem.initial.shape[0] + problem.steps >= LEAST_PICKS
        and oracle.shape[1] >= _LEAST_CANDIDATES
        and problem.has_tallies
    )


class Levels:
    """`effort` is 1 at the usual tolerance."""

    exact: Step | None = None  # takes over once no level finds a gain, though one may be left

    def __init__(self, run: Run, effort: float) -> None:
        problem, self.run, self.effort = run.problem, run, effort
        self.most = problem.initial.shape[0] + problem.steps
        wanted = 4 * ROWS_A_PICK * effort * (self.most if problem.expected_steps else 0)
        self.field = Field(run.oracle, max(_POOL_ROWS, wanted, run.oracle.shape[1]), run.row_rng)
        survey = self.survey = Survey(run, self.field, effort)
        self.planner = Planner(self.field, survey.cells, survey.homes, self.most, survey.screens)
        self.waiting: list[tuple[int, float]] = []  # picks and gains, for a stopping rule to judge
        self.given, self.was_whole = -1, False
        self.density = 1.0  # of the samples, where a pick gains from few of its rows

    def __call__(self, picks: Tensor, options: Options) -> Choice | None:
        if not picks.shape[0]:
            return self._first(options)
        if self.waiting and (int(picks[-1]) != self.given or not options.mask[self.waiting[-1][0]]):
            self.waiting = []  # the stopping rule chose otherwise
        while not self.waiting and self.exact is None:
            found, gains = self._level(picks.cpu().numpy().copy(), options)
            if len(found) and not self.run.problem.has_goal:
                return Choice(upload(found, picks.device), Estimate(upload(gains, picks.device)))
            self.waiting = list(zip(found.tolist(), gains.tolist()))[::-1]
            if not len(found) and (self.effort > _MOST_EFFORT or self.was_whole):
                self.exact = exact_step(self.run)
            elif not len(found):
                self.effort *= 4
        if self.exact is not None:
            return self.exact(picks, options)
        self.given, gain = self.waiting.pop()
        return Choice(picks.new_tensor([self.given]), Estimate(self.run.oracle.zeros(1) + gain))

    def _first(self, options: Options) -> Choice:
        """There are no cells yet, so a sample of rows meets a sample of candidates."""
        run, size = self.run, int(LEAST_ROWS * min(4.0, self.effort))
        feasible = np.flatnonzero(options.mask.cpu().numpy())
        some = run.candidate_rng.choice(feasible, min(size, len(feasible)), replace=False)
        if self.field.bonus is not None:
            some = np.append(some, feasible[np.argsort(-self.field.bonus[feasible])[:size]])
        candidates = upload(np.unique(some), options.mask.device)
        batch = run.batch(Uniform(run.oracle, size // 2).draw(run.row_rng))
        gains = run.score(batch, candidates, None, len(candidates))
        place = run.best(options.rank(gains, candidates), options.mask[candidates])
        return Choice(candidates[place], batch.estimate(gains[place]))

    def _level(self, picks: ndarray, options: Options) -> tuple[ndarray, ndarray]:
        field, mask = self.field, options.mask.cpu().numpy()
        left = self.survey.follow(picks)
        total, least, enough, is_sampled = field.total(left), None, math.inf, False
        if not total and field.is_whole:  # no row can gain, so only the scores are left
            graph, aim, dropped = Graph.of_scores(field, np.flatnonzero(mask)), self.most, 0.0
        else:
            aim, *_ = plan = self.planner.plan(left, mask, self.effort * self.density)
            graph, dropped = self.survey.graph(plan, self.effort)
            is_sampled = field.total((plan.rows < 1) & (left > 0)) > 0 or not field.is_whole
            self.was_whole = not is_sampled and len(graph.candidates) == mask.sum()
            if field.bonus is None:
                least, enough = 0.0, math.inf if self.was_whole else _MOST_OF_THE_REST * total
        steps = aim - len(picks)
        found = picks_on(self.run, graph, options.price, picks, steps, enough, least)
        if dropped and len(found[0]):  # the regions that passed the screen may be used up
            is_good = found[1] >= _OF_THE_DROPPED * min(dropped, found[1][0])
            found = found[0][is_good], found[1][is_good]
        if field.is_narrow and is_sampled and len(found[0]):
            wanted = _SUPPORT * min(1, self.effort)
            shortfall = wanted / max(1, graph.rows_behind(found[0]))
            self.density = max(1, self.density * shortfall)
            if shortfall > 2 and self.density < _MOST_DENSITY:  # the picks fit the sample's noise
                return self._level(picks, options)
        problem = self.run.problem
        # After a long level, swaps for the sake of its end would spoil its beginning.
        is_short = 1 < len(found[0]) <= 2 * max(16, len(picks))
        if problem.has_goal or problem.spending is not None or not is_short:
            return found
        return polished(self.run, graph, picks, found[0], _SWEEPS)
