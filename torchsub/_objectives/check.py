"""A search for counter-examples to what greedy assumes of a user's own objective."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._input import checks
from .._oracle.own_terms import Recipe, checked_gains
from .._process.calls import public_call
from .base import Objective, oracle_of

_MOST = 64  # rows, candidates and picks in one trial


def check_objective(
    objective: Objective, trials: int = 100, seed: int = 0, tolerance: float = 1e-5
) -> None:
    """Try random rows and sets, and raise ValueError with the first counter-example.

    It checks that no gain is negative, that no gain rises as the set grows, and that the value of
    a set does not depend on its order. Passing is evidence, not proof.

    Examples:
        >>> import torchsub as ts
        >>> ts.check_objective(ts.ConcaveSum([[1, 2, 3]]))

    Args:
        tolerance: a fault smaller than this share of the row's largest gain counts as rounding.
    """
    rng = np.random.default_rng(checks.integer("seed", seed, 0))
    trials, tolerance = (
        checks.integer("trials", trials, 1),
        checks.number("tolerance", tolerance, 0),
    )
    with public_call("checking the objective"):
        for _, part in oracle_of(objective).parts:
            for trial in range(trials if part.shape[0] else 0):
                rows, pool = (
                    rng.choice(size, min(size, _MOST), replace=False) for size in part.shape
                )
                length = 2 + trial * _MOST // trials  # short sets first, for a readable example
                _try(
                    part.kind,
                    part.recipe,
                    torch.from_numpy(np.sort(rows)).to(part.device),
                    pool.tolist(),
                    length,
                    tolerance,
                )


def _try(
    kind: str, part: Recipe, rows: Tensor, pool: list[int], length: int, tolerance: float
) -> None:
    """Add the first candidates of `pool` in turn, watching the gains of those after them."""

    def gains(state: Tensor, candidates: list[int]) -> Tensor:
        return checked_gains(part, state, rows, rows.new_tensor(candidates))

    def after(state: Tensor, candidate: int) -> Tensor:
        return part.add(state.clone(), rows, candidate)

    def require_monotone(tile: Tensor, chosen: list[int], candidates: list[int]) -> None:
        for i, j in (tile < -slack).nonzero()[:1].tolist():
            raise ValueError(
                f"{name} monotone: in row {int(rows[i])}, adding {candidates[j]} to {chosen} "
                f"gains {tile[i, j]:g}."
            )

    name = f"{kind} is not"
    state = part.start(rows.clone())
    now = gains(state, pool)
    slack = tolerance * now.abs().amax(1, keepdim=True)
    require_monotone(now, [], pool)
    for step in range(min(length, len(pool))):
        chosen, pick, rest = pool[:step], pool[step], pool[step + 1 :]
        if not rest:
            return
        grown = after(state, pick)
        later = gains(grown, rest)
        require_monotone(later, [*chosen, pick], rest)
        for i, j in (later > now[:, 1:] + slack).nonzero()[:1].tolist():
            raise ValueError(
                f"{name} submodular: in row {int(rows[i])}, adding {rest[j]} to {chosen} gains "
                f"{now[i, j + 1]:g}, but adding it to {[*chosen, pick]} gains {later[i, j]:g}."
            )
        one_way = now[:, :1] + later[:, :1]
        other_way = now[:, 1:2] + gains(after(state, rest[0]), [pick])
        for i, _ in ((one_way - other_way).abs() > 4 * slack).nonzero()[:1].tolist():
            raise ValueError(
                f"{name} a function of a set: in row {int(rows[i])}, after {chosen}, adding "
                f"{pick} then {rest[0]} gains {one_way[i, 0]:g}, but the other order gains "
                f"{other_way[i, 0]:g}. gains and add disagree."
            )
        state, now = grown, later
