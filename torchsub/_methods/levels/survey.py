"""Draw a level's rows and candidates, and find the pairs among them that can gain."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from ..._oracle.field import Field
from ...kernels.sources import FEW_DIMENSIONS
from ..base import Run
from .cells import Cells, grouped
from .draws import along_a_curve, evenly, in_proportion
from .graph import Graph, Probes, cells_to_search, gathered
from .plan import KEPT_A_PICK, Plan

# At the usual tolerance.
_MISSED = 0.07  # of what a row offers, in cells that it does not search
_MOST_CELLS = 17
_PAIRS = 24e6
_PAIRS_A_CANDIDATE = 48

_PAIR_BYTES = 8
_FIRST_HUBS = 256
_SCREEN_ROWS_A_PICK = 16
_KEPT = 0.06  # the share of the candidates that passes the screen
_FEW_KEPT = 8192  # up to so many, twice that share does
_ROWS_FOR_A_SCREEN = 24  # a pick: with fewer, a sample of them overlooks what the others need
_SHARPNESS = 6  # a candidate's chance goes as this power of its gain on the screen
_PILOT = 32  # without a screen, one row in so many shows how many pairs there will be


class Survey:
    """It keeps the index up to date from level to level.

    Attributes:
        cells, homes: the cells of the rows, and of the candidates.
    """

    def __init__(self, run: Run, field: Field, effort: float) -> None:
        self.run, self.field, miss = run, field, min(0.5, 0.1 / effort)
        self.cells = self.homes = Cells(field.kernels, field.rows, field.sites, miss, run.row_rng)
        self.row_curve = self.site_curve = along_a_curve(field.rows)
        if field.sites is not field.rows or not run.oracle.is_alone:
            rng = run.candidate_rng.spawn(1)[0]
            self.homes = Cells(field.kernels, field.sites, field.sites, miss, rng)
            self.site_curve = along_a_curve(field.sites)
        room = effort * max(_PAIRS, _PAIRS_A_CANDIDATE * run.oracle.shape[1])
        shares = run.oracle.gather(min(room, field.part.budget.available() / (3 * _PAIR_BYTES)))
        self.room = int(min(shares) / (1 if run.oracle.is_alone else 4))  # gathering makes copies
        # Under a constraint or beside scores, a low gain does not rule a candidate out.
        self.screens = field.dimensions > FEW_DIMENSIONS
        self.screens &= field.bonus is None and run.problem.limits is None

    def follow(self, picks: ndarray, roughly: bool = False) -> ndarray:
        """Take in new picks, and return what each row has left to gain."""
        cells, homes = self.cells, self.homes
        new, size = picks[len(cells.picks) :], _FIRST_HUBS
        if not len(cells.picks):  # a starting set may be in any order, and hubs must be spread out
            new = self.run.candidate_rng.permutation(new)
        picks = np.append(cells.picks, new)
        while True:
            size = max(size, 8 * len(cells.picks))
            cells.follow(picks[:size], roughly)
            homes.follow(picks[:size])
            if size >= len(picks):
                break
        if not self.run.oracle.is_alone:  # devices may round differently, but must draw alike
            homes.cell, homes.nearness = self.run.oracle.gather((homes.cell, homes.nearness))[0]
        return self.field.left_to_gain(self.cells.nearness)

    def graph(self, plan: Plan, effort: float) -> tuple[Graph, float]:
        """The pairs that beat a row's nearest pick, and the gain below which a screen thinned."""
        field, cells = self.field, self.cells
        rows, candidates, count = self._draw(plan.rows, plan.candidates, effort)
        lists, _ = cells.nearest(rows, count)
        left = field.left_to_gain(cells.nearness)  # that search may have found nearer picks
        probes = Probes(field, cells, self.homes, rows, lists, cells.nearness[rows], plan.rows)
        passing = np.clip(_FEW_KEPT, _KEPT * len(candidates), 2 * _KEPT * len(candidates))
        kept = effort * max(passing, KEPT_A_PICK * (plan.aim - len(cells.picks)))
        screens = self.screens and 2 * kept < len(candidates)
        drawn = self.run.oracle.count(len(rows))
        screens &= drawn >= effort * _ROWS_FOR_A_SCREEN * plan.aim
        step = _step(drawn, plan.aim) if screens else _PILOT
        gains, pairs = probes.totals(candidates, step, self.room)
        chances = np.ones(len(candidates))
        if screens:
            gains += field.of_twins(left)[candidates]
            chances = in_proportion((gains / (gains.max() or 1)) ** _SHARPNESS + 1e-300, kept)
        dropped = float(gains.max(where=chances < 0.5, initial=0))
        return self._fitting(probes, candidates, chances, pairs, left, candidates[:0]), dropped

    def graph_for_swaps(self, chances: ndarray, stake: ndarray, allowed: ndarray) -> Graph:
        """The pairs that beat a row's third nearest pick, those with the picks among them.

        Rows are drawn by `chances`. A candidate's own row counts as its `stake` if it is a pick's.
        """
        field, cells, homes, size = self.field, self.cells, self.homes.cell, len(self.cells.picks)
        allowed = allowed.copy()
        allowed[cells.picks] = False
        sizes = np.bincount(homes, allowed, size).clip(1)
        wishes = in_proportion(allowed / sizes[homes], field.candidates_for(size, size))
        rows, candidates, count = self._draw(chances, wishes, 1.0)
        lists, values = cells.nearest(rows, max(3, count), 3)
        probes = Probes(field, cells, self.homes, rows, lists, values[:, 2].copy(), chances)
        kept = max(_KEPT * len(candidates), KEPT_A_PICK * size)
        screens = self.screens and 2 * kept < len(candidates)
        gains, pairs = probes.totals(
            candidates,
            _step(self.run.oracle.count(len(rows)), size) if screens else _PILOT,
            self.room,
        )
        shares = np.ones(len(candidates))
        if screens:  # each pick needs rivals, so gains are compared within a cell
            tops = np.full(size, 1e-300)
            np.maximum.at(tops, homes[candidates], gains)
            shares = in_proportion((gains / tops[homes[candidates]]) ** _SHARPNESS + 1e-9, kept)
        left = field.left_to_gain(cells.nearness)
        own = np.where(cells.nearness < 0, left, stake)
        return self._fitting(probes, candidates, shares, pairs, own, cells.picks)

    def _draw(
        self, chances: ndarray, wishes: ndarray, effort: float
    ) -> tuple[ndarray, ndarray, int]:
        """Rows and candidates by their chances, and how many cells a row should search."""
        field, cells, homes = self.field, self.cells, self.homes
        rows = evenly(chances, _order(self.row_curve, cells), self.run.row_rng)
        self.order = _order(self.site_curve, homes)
        candidates = evenly(wishes, self.order, self.run.candidate_rng)
        worth = field.left_to_gain(cells.nearness)[rows] / chances[rows]
        miss, most = _MISSED / effort, int(_MOST_CELLS * effort) + 2
        count = cells_to_search(field, cells, homes, rows, worth, candidates, miss, most)
        return rows, candidates, count

    def _fitting(
        self,
        probes: Probes,
        candidates: ndarray,
        chances: ndarray,
        pairs: ndarray,
        own: ndarray,
        sure: ndarray,
    ) -> Graph:
        """Keep candidates by their chances, and fewer if their `pairs` would not fit."""
        run, field, wishes = self.run, self.field, np.zeros(len(self.order))
        wishes[candidates] = chances * min(1, 0.8 * self.room / max(1, (chances * pairs).sum()))
        found, room = None, self.room
        while run.oracle.count(found is None):
            wishes[sure] = 1
            found, candidates = probes.pairs(evenly(wishes, self.order, run.candidate_rng), room)
            wishes /= 2
            room *= 2 if len(candidates) <= len(sure) + 1 else 1  # there is nothing left to thin
        assert found is not None
        run.calls = run.calls + probes.products
        bonus = field.of_twins(own * probes.is_apart) + (0 if field.bonus is None else field.bonus)
        return gathered(field, Graph(found, candidates, probes.worth, bonus[candidates]))


def _order(curve: ndarray | None, cells: Cells) -> ndarray:
    return grouped(cells.cell, len(cells.picks))[0] if curve is None else curve


def _step(rows: int, picks: int) -> int:
    """One row in so many screens the candidates."""
    return int(np.clip(rows / (_SCREEN_ROWS_A_PICK * picks), 4, 12))
