"""Similarities between vectors, computed a tile at a time."""

import torch
from torch import Tensor

from .._input.domain import Domain
from .._input.memory import Budget
from ..kernels.batches import spread_of
from ..kernels.sources import Dense, Source, Tiled, distance_cost, select, wide

SIMILARITIES = ("cosine", "dot", "gaussian")


class Similarities(Tiled):
    def __init__(
        self, rows: Tensor, sites: Tensor, kind: str, bandwidth: float | None, budget: Budget
    ) -> None:
        self.shape, self.device, self.dtype = (
            (len(rows), len(sites)),
            rows.device,
            wide(rows.device),
        )
        self.entry_cost = 2 * distance_cost(rows.shape[1], "sqeuclidean")
        self.tile_bytes, self.kind = budget.tile_bytes, kind
        self.rows, self.sites = rows.to(self.dtype), sites.to(self.dtype)
        Domain("x").check(self.sites)
        Domain("targets").check(self.rows)
        if kind == "cosine":
            self.rows, self.sites = (
                torch.nn.functional.normalize(t, eps=1e-300) for t in (self.rows, self.sites)
            )
        elif kind == "gaussian":
            every = (t.new_ones(len(t)) for t in (self.rows, self.sites))
            width = bandwidth or spread_of(self.rows, self.sites, *every).sqrt()
            centre = self.sites.mean(0)
            self.rows, self.sites = ((t - centre) / width for t in (self.rows, self.sites))

    def tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, None]:
        rows, sites = self.rows[ids], select(self.sites, candidates)
        if self.kind == "gaussian":
            return Dense(torch.cdist(rows, sites).square_().neg_().exp_()), None
        return Dense(rows @ sites.T), None
