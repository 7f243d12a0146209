"""Facility location: each row is worth its best pick."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._calls import public_call
from .._entries import neighbors as lists
from .._entries.points import distance_source, fingerprint
from .._entries.space import Metric
from .._entries.unreachable import Reach, Routes
from .._input import checks, domain, matrices
from .._input.memory import Budget
from ..kernels import formulas
from ..kernels.backend import choose
from ..kernels.sources import Rows, Sparse, wide
from .distance_terms import DistanceTerms, NeighborTerms
from .fused import Fused
from .fused_terms import RuleTerms
from .rules import Best
from .terms import Terms


class FacilityLocation(Fused):
    """F(S) = Σᵢ weightᵢ · max_{e∈S} similarity[i, e], where a negative similarity counts as 0.

    >>> import torchsub as ts
    >>> ts.FacilityLocation([[3, 1, 0], [0, 2, 1]]).value([0, 2])
    4.0

    Args:
        similarity: (N, n), dense or sparse. It is used in place if it can be, and never changed.
        weights: (N,), not negative. A series or a mapping is matched to the rows' labels.
        device: by default the GPU that the data is on, else CUDA if present, else the CPU.
        dtype: the floating-point type that entries are stored in; by default the data's own.
    """

    _rule = Best()
    _routes: Routes | None = None  # for distances
    _neighbors: lists.Neighbors | None = None
    _narrow: FacilityLocation | None = None  # the objective that this one is a widened copy of
    _has_infinity = False

    def __init__(
        self,
        similarity: Any,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> None:
        self._load(similarity, domain.Domain("similarity"), weights, device, dtype)
        self._refuse_negated_distances("similarity")

    @classmethod
    def from_distances(
        cls,
        distances: Any,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> FacilityLocation:
        """fⁱ(S) = maxₑ d(i, e) − min_{e∈S} d(i, e), so that the best set has the least cost.

        >>> import torchsub as ts
        >>> ts.FacilityLocation.from_distances([[0, 4, 9], [4, 0, 1]]).value([1])
        9.0

        Args:
            distances: (N, n), dense or sparse. An infinite or absent entry means that the
                candidate cannot serve the row. Serving more row weight then comes first, and a
                lower cost second.
        """
        self = cls.__new__(cls)
        self._load(distances, domain.distances("distances"), weights, device, dtype, sign=-1.0)
        self._measure()
        return self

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
        device: checks.Device = None,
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
            metric: "sqeuclidean", "euclidean" or "l2", "manhattan", "cityblock" or "l1",
                "chebyshev", "cosine", "correlation", "hamming" or "jaccard", as in SciPy;
                "haversine" (latitude and longitude in degrees, giving kilometres); or a function
                from (a, d) and (b, d) tensors to (a, b) distances.
            memory_limit: bytes of working memory; by default half of what is free. The N×n
                matrix is stored only if it fits and a method will read it several times.
            neighbors: after one pass, score each row for only this many nearest candidates. Rows
                still count by their true distance from the picks, and so does every report.
        """
        device = checks.device_for(device, points, candidates)
        self = cls.__new__(cls)
        with public_call("checking the data"):
            points = matrices.parse("points", points)
            sites = points if candidates is None else matrices.parse("candidates", candidates)
            if not sites.shape[0]:
                raise ValueError(f"There are no candidates: their shape is {sites.shape}.")
            shape = points.shape[0], sites.shape[0]
            self._begin(shape, (points.rows, sites.rows), weights, device, dtype)
            self._budget, self._are_columns = Budget.asked(device, memory_limit), False
            count = shape[1] if neighbors is None else checks.integer("neighbors", neighbors, 1)
            source, fault = distance_source(points, sites, metric, self.dtype, self._budget)
            self._adopt(source)
            self._cache["candidates"] = fingerprint(sites)
            if fault is not None:
                self._refuse(fault)
            self._measure()
            if count < shape[1] and fault is None:
                self._find_neighbors(count)
        return self

    def start(self, rows: Tensor) -> Tensor:
        terms = self._terms(Rows(len(rows), rows))
        return -terms.farthest() if isinstance(terms, DistanceTerms) else terms.state

    def _check(self, allowed: domain.Domain, matrix: Tensor | Sparse) -> None:
        if allowed.high == math.inf and isinstance(matrix, Tensor):
            if choose(matrix.device).all_within(matrix, -domain.LARGEST, domain.LARGEST):
                return
            self._has_infinity = True
        allowed.check(matrix)

    def _measure(self) -> None:
        """Take the entries as negated distances."""
        self._terms_class = DistanceTerms
        self._traits = self._traits._replace(shifted=True, has_cost=True)
        self._routes = Routes(self._origin, self._weights)
        if self._fault is None:
            try:
                if self._has_infinity:
                    self._routes.survey()
                self._adopt(self._routes.source(self._budget))
            except domain.BadEntry as error:
                self._refuse(error)

    def _reaching(self, reach: Reach | None) -> FacilityLocation:
        """A copy whose stand-in for no route is sized by `reach`, which covers all ranks."""
        assert self._routes is not None
        twin = copy.copy(self)
        twin._routes = routes = Routes(self._routes.raw, self._weights)
        twin._cache, routes.reach = {"candidates": self._cache.get("candidates")}, reach
        routes.refusal = (
            "A distance is infinite. Under Sharded, that must be known on building, and a memory "
            "map or a metric function is not read then. Pass the distances as an array."
        )
        if reach is not None or routes.raw.may_be_infinite:
            traits = twin._traits
            twin._adopt(routes.source(self._budget))
            twin._traits = traits
        return twin

    def _find_neighbors(self, count: int) -> None:
        needed = self._needed_bytes(0) + lists.bytes_for(self._source, count)
        self._budget.require(needed, f"neighbors={count}", "ask for fewer neighbors")
        self._neighbors = lists.nearest(self._source, count, self._weights)
        self._traits = self._traits._replace(
            pass_cost=self.shape[0] * (2 + 2 * count), stored=True, guided=True
        )

    def _open(
        self, ids: Tensor | None = None, boost: Tensor | None = None, reuse: bool = False
    ) -> Terms:
        return super()._open(ids, boost, reuse and self._neighbors is None)

    def _terms(self, rows: Rows) -> RuleTerms:
        if self._neighbors is None:
            return super()._terms(rows)
        return NeighborTerms(self, rows, self._neighbors)

    def _widened(self) -> FacilityLocation:
        if not self._origin.is_rounded and self._neighbors is None:
            return self
        if "widened" not in self._cache:
            twin = copy.copy(self)
            twin._cache, twin._neighbors, twin._narrow = {}, None, self
            twin._traits = self._traits._replace(guided=False)
            twin._adopt(self._origin.widened())
            self._cache["widened"] = twin
        return self._cache["widened"]

    def _reordered(self, order: np.ndarray) -> Fused:
        return Fused._reordered(self._widened() if self._neighbors else self, order)

    def _offset(self, ids: Tensor | None = None, boost: Tensor | None = None) -> Tensor | float:
        if not self._traits.shifted:
            return 0.0
        if self._narrow is not None:
            return self._narrow._offset(ids, boost)
        if ids is None and "offset" in self._cache:
            return self._cache["offset"]
        pieces = self._open(ids, boost).pieces()
        offset = sum(piece.total(piece.exactly_farthest()) for piece in pieces)
        if ids is None:
            self._cache["offset"] = offset
        return offset

    @property
    def _unserved(self) -> float:
        """The entry of a candidate that is of no use to a row."""
        if self._routes is None:
            return 0.0
        return -math.inf if self._routes.reach is None else -self._routes.reach.distance

    def _is_signed(self) -> bool:
        """Whether some distance is negative, as given ones and a function's can be."""
        assert self._routes is not None
        if not (self._traits.stored or self._routes.raw.may_be_infinite) or self._neighbors:
            return False
        source, rows = self._source, Rows(self.shape[0])
        out = torch.zeros(rows.size, dtype=wide(self.device), device=self.device)
        return bool(
            self._kernels.fold(source, formulas.identity, rows, None, out, largest=True).any()
        )

    def _cost(self, picks: Tensor) -> Tensor:
        """Σᵢ weightᵢ · the distance to the nearest pick, over this rank's rows."""
        total = torch.zeros((), dtype=wide(self.device), device=self.device)
        for terms in self._widened()._open().pieces():
            total -= terms.value(picks)
            if self._unserved > -math.inf and terms.total(
                (terms.state <= self._unserved).to(total)
            ):
                return total + math.inf
        return total + 0.0  # no negative zero

    def _assign(self, picks: Tensor) -> Tensor:
        """Each row's best pick, the lowest index among equals; −1 if none is of any use to it."""
        out = torch.full((self.shape[0],), -1, device=self.device)
        picks, rows = picks.sort().values, Rows(self.shape[0] * bool(len(picks)))
        for place, tile in self._kernels.tiles(self._widened()._source, rows, picks):
            best, which = tile.max(1)
            out[place] = picks[which].masked_fill(best <= self._unserved, -1)
        return out
