"""Facility location: each row is worth its best pick."""

from __future__ import annotations

import copy
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _matrices
from .._memory import Budget
from ..kernels.sources import Rows, Source, Sparse, wide
from .base import Objective
from .fused import Fused
from .fused_terms import DistanceTerms, RuleTerms
from .metrics import Metric, distance_source
from .rules import Best


def _fingerprint(sites: Any) -> str:
    """Enough to notice that two ranks were given different candidates."""
    some = sites.values[:64] if isinstance(sites, Sparse) else sites[:: max(1, len(sites) // 8)]
    return (
        f"checksum {zlib.crc32(_checks.host_array('candidates', some).astype(float).tobytes()):x}"
    )


class FacilityLocation(Fused):
    """F(S) = Σᵢ weightᵢ · max_{e∈S} similarity[i, e], where a negative similarity counts as 0.

    >>> import torchsub as ts
    >>> ts.FacilityLocation([[3, 1, 0], [0, 2, 1]]).value([0, 2])
    4.0

    Args:
        similarity: (N, n), dense or sparse. It is used in place if it can be, and never changed.
        weights: (N,), not negative.
        device: by default the GPU that the data is on, else CUDA if present, else the CPU.
        dtype: the floating-point type that entries are stored in; by default the data's own.
    """

    _rule = Best()
    _distances: Source | None = None  # entries −d, for objectives that have a cost

    def __init__(
        self,
        similarity: Any,
        *,
        weights: Any = None,
        device: _checks.Device = None,
        dtype: Any = None,
    ) -> None:
        self._load(similarity, _matrices.Domain("similarity"), weights, device, dtype)
        self._refuse_negated_distances("similarity")

    @classmethod
    def from_distances(
        cls,
        distances: Any,
        *,
        weights: Any = None,
        device: _checks.Device = None,
        dtype: Any = None,
    ) -> FacilityLocation:
        """fⁱ(S) = maxₑ d(i, e) − min_{e∈S} d(i, e), so that the best set has the least cost.

        >>> import torchsub as ts
        >>> ts.FacilityLocation.from_distances([[0, 4, 9], [4, 0, 1]]).value([1])
        9.0

        Args:
            distances: (N, n), dense.
        """
        self = cls.__new__(cls)
        self._load(distances, _matrices.Domain("distances"), weights, device, dtype, sign=-1.0)
        if isinstance(self._source, Sparse):
            raise ValueError(
                "distances is sparse, and an absent entry would mean distance 0. Pass sparse "
                "similarities to FacilityLocation, or use from_points(..., neighbors=m)."
            )
        return self._measuring()

    @classmethod
    def from_points(
        cls,
        points: Any,
        candidates: Any = None,
        metric: Metric = "sqeuclidean",
        memory_limit: float | None = None,
        *,
        neighbors: int | None = None,
        weights: Any = None,
        device: _checks.Device = None,
        dtype: Any = None,
    ) -> FacilityLocation:
        """As `from_distances`, with distances computed as they are needed.

        >>> import torchsub as ts
        >>> objective = ts.FacilityLocation.from_points([[0], [1], [3], [20], [21], [26]])
        >>> ts.maximize(objective, 2).indices
        tensor([3, 1])

        Args:
            points: (N, d). A memory map is read only where a run needs it.
            candidates: (n, d); by default the points themselves.
            metric: "sqeuclidean", "euclidean", "manhattan", "cosine" (1 − cos), "haversine"
                (latitude and longitude in degrees, giving kilometres), or a function from (a, d)
                and (b, d) tensors to (a, b) distances.
            memory_limit: bytes of working memory; by default half of what is free. The N×n
                matrix is stored only if it fits and a method will read it several times.
            neighbors: let each row count only this many nearest candidates. That takes one pass
                and gives a sparse objective.
        """
        device = _checks.device_for(device, points, candidates)
        points = _matrices.parse("points", points)
        sites = points if candidates is None else _matrices.parse("candidates", candidates)
        if not sites.shape[0]:
            raise ValueError(f"There are no candidates: their shape is {tuple(sites.shape)}.")
        self = cls.__new__(cls)
        Objective.__init__(
            self, points.shape[0], sites.shape[0], weights=weights, device=device, dtype=dtype
        )
        if memory_limit is not None:
            self._budget = Budget(
                device, int(_checks.number("memory_limit", memory_limit, 0, ends="()"))
            )
        source, fault = distance_source(points, sites, metric, self.dtype, self._budget)
        self._adopt(source)
        self._cache["candidates"] = _fingerprint(sites)
        if fault is not None:
            self._refuse(fault)
        self._measuring()
        if neighbors is not None and fault is None:
            nearest = self._nearest(min(_checks.integer("neighbors", neighbors, 1), self.shape[1]))
            self._terms_class = RuleTerms
            self._adopt(nearest)
        return self

    def start(self, rows: Tensor) -> Tensor:
        terms = self._terms(Rows(len(rows), rows))
        return -terms.farthest() if isinstance(terms, DistanceTerms) else terms.state

    def _widened(self) -> FacilityLocation:
        if not self._traits.shifted or self._distances is None:
            return self
        precise = self._distances.widened()
        if precise is self._distances:
            return self
        if "widened" not in self._cache:
            twin = copy.copy(self)
            twin._source, twin._distances, twin._cache = precise, precise, {}
            self._cache["widened"] = twin
        return self._cache["widened"]

    def _measuring(self) -> FacilityLocation:
        self._distances, self._terms_class = self._source, DistanceTerms
        self._traits = self._traits._replace(shifted=True)
        return self

    def _offset(self, ids: Tensor | None = None, boost: Tensor | None = None) -> Tensor | float:
        if not self._traits.shifted:
            return 0.0
        if ids is None and "offset" in self._cache:
            return self._cache["offset"]
        offset = sum(piece.total(piece.farthest()) for piece in self._open(ids, boost).pieces())
        if ids is None:
            self._cache["offset"] = offset
        return offset

    def _cost(self, picks: Tensor) -> Tensor:
        """Σᵢ weightᵢ · the distance to the nearest pick, over this rank's rows."""
        source = self._source if self._traits.shifted else self._distances
        assert source is not None
        total = torch.zeros((), dtype=wide(self.device), device=self.device)
        for _, ids, rows in self._rows(None, None).pieces(source.tile_rows(1), self.device):
            total -= DistanceTerms(self, rows, source, ids).value(picks)
        return total + 0.0  # no negative zero

    def _assign(self, picks: Tensor) -> Tensor:
        """Each row's best pick, the lowest index among equals; −1 if none is of any use to it."""
        source = self._source if self._traits.shifted else self._distances or self._source
        out = torch.full((self.shape[0],), -1, device=self.device)
        picks = picks.sort().values
        for place, ids, rows in Rows(self.shape[0] * bool(len(picks))).pieces(
            source.tile_rows(len(picks)), self.device
        ):
            best, which = self._kernels.entries(source, Rows(rows.size, ids), picks).max(1)
            out[place] = (
                picks[which] if self._distances else picks[which].masked_fill(best <= 0, -1)
            )
        return out

    def _nearest(self, count: int) -> Sparse:
        """Keep maxₑ d(i, e) − d(i, e) for each row's `count` nearest candidates."""
        source, (size, width) = self._source, self.shape
        kept = 2 * size * count * (4 + source.dtype.itemsize)  # by rows and by columns
        self._budget.require(
            self._needed_bytes(0) + kept, f"neighbors={count}", "ask for fewer neighbors"
        )
        columns = torch.empty((size, count), dtype=torch.int32, device=self.device)
        values = torch.empty((size, count), dtype=source.dtype, device=self.device)
        step = max(1, source.tile_bytes // (width * source.dtype.itemsize))
        for place, ids, rows in Rows(size).pieces(step, self.device):
            tile = self._kernels.entries(source, Rows(rows.size, ids))
            best, which = tile.topk(min(count + 1, width))
            if count < width:  # topk breaks ties at will, so redo the rows with one at the cut
                for row in (best[:, count - 1] == best[:, count]).nonzero()[:, 0].tolist():
                    level = best[row, count - 1]
                    above = int((best[row] > level).sum())
                    which[row, above:count] = (tile[row] == level).nonzero()[: count - above, 0]
            columns[place] = which[:, :count].int()
            values[place] = best[:, :count] - tile.amin(1, keepdim=True)
        starts = torch.from_numpy(np.arange(size + 1, dtype=np.int64) * count).to(self.device)
        return Sparse(starts, columns.view(-1), values.view(-1), width)
