"""A batch of small problems on vectors, and their greedy runs in plain torch.

Nothing here waits for the device. A problem that holds NaN or infinity is answered with −1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .sources import wide


class Problems(NamedTuple):
    """B facility-location problems. A tensor that all share has 1 in the place of B."""

    count: int  # type: ignore[assignment]
    x: Tensor  # (B, n, d), or (B, N, n) if precomputed
    targets: Tensor | None  # (B, N, d)
    scores: Tensor | None  # (B, n)
    mask: Tensor | None  # (B, n)
    similarity: str
    bandwidth: float | None  # None: see `spread_of`
    k: int
    tie: float

    @property
    def shape(self) -> tuple[int, int]:
        _, size, last = self.x.shape
        if self.similarity == "precomputed":
            return size, last
        return size if self.targets is None else self.targets.shape[1], size

    @property
    def masks_rows(self) -> bool:
        return self.targets is None and self.shape[0] == self.shape[1]

    def part(self, start: int, stop: int) -> Problems:
        x, targets, scores, mask = (
            t if t is None or t.shape[0] == 1 else t[start:stop] for t in self[1:5]
        )
        assert x is not None
        return Problems(min(stop, self.count) - start, x, targets, scores, mask, *self[5:])


def spread_of(rows: Tensor, sites: Tensor, row_mask: Tensor, site_mask: Tensor) -> Tensor:
    """The default bandwidth, squared: the mean squared distance of a row from a candidate."""
    means, total = [], rows.new_zeros(())
    for vectors, mask in ((rows, row_mask), (sites, site_mask)):
        share = mask.to(vectors.dtype)[..., None]
        share = share / share.sum(-2, keepdim=True).clamp(min=1)
        means.append((share * vectors).sum(-2, keepdim=True))
        total = total + (share * (vectors - means[-1]).square()).sum((-2, -1))
    total = total + (means[0] - means[1]).square().sum((-2, -1))
    return total.masked_fill(total == 0, 1)


def tables(problems: Problems) -> tuple[Tensor, Tensor]:
    """The (B, N, n) similarities, from 0 up, and (B, n) scores that are −∞ where none may pick."""
    x, (size, width), dtype = problems.x, problems.shape, wide(problems.x.device)
    mask = x.new_ones((1, width), dtype=torch.bool) if problems.mask is None else problems.mask
    row_mask = mask if problems.masks_rows else mask.new_ones((1, size))
    matrix = x.to(dtype)
    if problems.similarity != "precomputed":
        sites = torch.where(mask[..., None], matrix, 0)
        rows = sites if problems.targets is None else problems.targets.to(dtype)
        matrix = _similarities(problems, rows, sites, row_mask, mask)
    matrix = torch.where(row_mask[..., None] & mask[:, None], matrix, 0)
    scores = matrix.new_zeros(()) if problems.scores is None else problems.scores.to(dtype)
    scores = torch.where(mask, scores, 0)
    is_sound = (matrix.sum((1, 2)) + scores.sum(1)).isfinite()[:, None]
    scores = torch.where(mask & is_sound, scores, -math.inf).expand(problems.count, -1)
    matrix = matrix.nan_to_num_(0, 0, 0).clamp_(min=0).expand(problems.count, -1, -1)
    return matrix, scores.clone(memory_format=torch.contiguous_format)


def _similarities(
    problems: Problems, rows: Tensor, sites: Tensor, row_mask: Tensor, mask: Tensor
) -> Tensor:
    if problems.similarity == "cosine":
        rows, sites = (torch.nn.functional.normalize(t, dim=-1, eps=1e-300) for t in (rows, sites))
    if problems.similarity != "gaussian":
        return rows @ sites.mT
    centre = sites.sum(1, keepdim=True) / mask.sum(1).clamp(min=1)[:, None, None]
    x, y = rows - centre, sites - centre
    squares = x.square().sum(2)[..., None] + y.square().sum(2)[:, None] - 2 * x @ y.mT
    if problems.targets is None:
        squares.diagonal(dim1=1, dim2=2).mul_(0)
    if problems.bandwidth is None:
        return (squares.clamp_(min=0) / -spread_of(x, y, row_mask, mask)[:, None, None]).exp_()
    return squares.clamp_(min=0).div_(-(problems.bandwidth**2)).exp_()


def select(problems: Problems) -> Tensor:
    matrix, scores = tables(problems)
    state = matrix.new_zeros((*matrix.shape[:2], 1))
    picks = scores.new_full((problems.count, problems.k), -1, dtype=torch.int64)
    for step in range(min(problems.k, scores.shape[1])):
        totals = (matrix - state).clamp_(min=0).sum(1) + scores
        top = totals.amax(1, keepdim=True)
        pick = (totals >= top - problems.tie * top.abs()).to(torch.uint8).argmax(1, keepdim=True)
        picks[:, step : step + 1] = pick.masked_fill(top == -math.inf, -1)
        scores.scatter_(1, pick, -math.inf)
        state = state.maximum(matrix.gather(2, pick[:, None].expand(-1, matrix.shape[1], 1)))
    return picks
