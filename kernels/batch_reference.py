"""`select` and `assign` on a batch of small problems, in plain torch.

The greedy loop exists beside `torchsub/_runs/greedy.py` because that one solves a single problem,
and its setup takes longer than a small problem does. Here each step is a few tensor operations on
the whole batch, and none waits for the device. This is the reference for the fused forms in
`cpu/batches/` and `cuda/`, and the fallback where they cannot run.
"""

from __future__ import annotations

import math
from collections.abc import Generator

import torch
from torch import Tensor

from . import traversals
from .batches import AssignedRows, Problems, Tables, first_variances, pick_tables, tables


def select(problems: Problems) -> Tensor:
    """Return the (B, k) picks of exact greedy, with −1 where no candidate is left."""
    if problems.objective == "mmr":
        return traversals.mmr(problems, traversals.traverse)
    given = tables(problems)
    scores = given.scores
    picks = scores.new_full((problems.count, problems.k), -1, dtype=torch.int64)
    is_log_det, pick = problems.objective == "log_determinant", None
    gains = _log_det_gains(problems, given) if is_log_det else _facility_gains(given)
    for step in range(min(problems.k, scores.shape[1])):
        totals = gains.send(pick) + scores  # type: ignore[arg-type]
        pick, threshold = traversals.first_best(totals, problems.tie)
        picks[:, step : step + 1] = pick.masked_fill(threshold == -math.inf, -1)
        scores.scatter_(1, pick, -math.inf)
    return picks


def assign(problems: Problems) -> AssignedRows:
    """Return each row's most similar pick, and each pick's total weight."""
    matrix, indices, weights = pick_tables(problems)
    top = matrix.amax(2, keepdim=True)
    is_tied = matrix >= top * (1 - problems.tie)
    places = torch.where(is_tied, indices[:, None], problems.shape[1]).argmin(2, keepdim=True)
    similarities = matrix.gather(2, places)[..., 0] + 0 * weights  # NaN if the problem is invalid
    places = places.masked_fill(top == 0, -1)
    # A product adds in a fixed order on a GPU, which a scattered sum does not.
    membership = places == torch.arange(problems.k, device=places.device)
    totals = (weights[:, None] @ membership.to(weights.dtype))[:, 0]
    return AssignedRows(places[..., 0], totals, similarities)


def _facility_gains(given: Tables) -> Generator[Tensor, Tensor, None]:
    """Yield each step's (B, n) scaled gains for facility location, and receive its (B, 1) picks."""
    state = given.matrix.new_zeros((*given.matrix.shape[:2], 1))
    while True:
        pick = yield (given.matrix - state).clamp_(min=0).sum(1) * given.scales
        state = state.maximum(_column(given.matrix, pick))


def _log_det_gains(problems: Problems, given: Tables) -> Generator[Tensor, Tensor, None]:
    """Do the same for log det(K_SS + ridge·I), by incremental Cholesky factorisation.

    Each pick adds a row to the factor. A candidate's gain is log(ridge + v), where v is its
    variance conditional on the picks: its diagonal entry, less the squares in its column of the
    factor. The gain is −∞ if the determinant would be 0.
    """
    variances, floors = first_variances(problems, given.matrix)
    cholesky = given.matrix[:, :0]
    while True:
        pivots = problems.ridge + variances
        pick = yield torch.where(pivots > floors, pivots.log() * given.scales, -math.inf)
        row = _column(given.matrix, pick).mT - _column(cholesky, pick).mT @ cholesky
        row *= pivots.gather(1, pick).rsqrt()[:, None]
        limit = variances.sqrt()[:, None]  # so that a tiny ridge cannot amplify rounding errors
        row = row.clamp(-limit, limit)
        variances = (variances - row[:, 0].square()).clamp_(min=0)
        cholesky = torch.cat([cholesky, row], 1)


def _column(matrix: Tensor, pick: Tensor) -> Tensor:
    """Return column `pick` of each matrix, as (B, N, 1)."""
    return matrix.gather(2, pick[:, None].expand(-1, matrix.shape[1], 1))
