"""With a target, a better set is one that reaches it for less."""

import torch
from torch import Tensor

from .._methods.base import Run
from .._oracle.batch import Batch, everything
from .._process.progress import Progress


def cheapened(run: Run, picks: Tensor) -> Tensor:
    """Drop each pick that is not needed, or swap it for a cheaper one, dearest first."""
    problem, oracle = run.problem, run.oracle.widened()
    price = problem.spending
    with Progress("lowering the price") as progress:
        while True:
            before = picks
            for pick in (picks.flip(0) if price is None else _dearest_first(picks, price)).tolist():
                rest = picks[picks != pick]
                others = torch.cat([problem.initial, rest])
                value = oracle.value(others)
                if run.reaches(value):
                    picks = rest
                elif price is not None:
                    mask = problem.feasible(others, price < price[pick])
                    batch = Batch(oracle, everything(oracle), absolute=True)
                    batch.follow(others)
                    mask &= run.reaches(value + run.score(batch, None, mask, mask.sum()))
                    if mask.any():
                        picks = torch.where(picks == pick, run.best(-price, mask), picks)
                progress.advance()
            if picks is before or price is None:
                return picks


def _dearest_first(picks: Tensor, price: Tensor) -> Tensor:
    return picks[price[picks].argsort(descending=True, stable=True)]
