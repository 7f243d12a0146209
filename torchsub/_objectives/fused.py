"""Objectives made of a source of entries and a gain rule, which the fused kernels can run."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._calls import public_call
from .._entries.computed import reordered
from .._entries.precision import grain_of
from .._entries.streams import StreamedMatrix
from .._input import checks, matrices, vectors
from .._input.domain import BadEntry, Domain
from .._input.labels import Labels
from .._input.matrices import Matrix
from ..kernels.backend import choose
from ..kernels.sources import Dense, Rows, Source, Sparse, Tiled, wide
from .base import Objective
from .fused_terms import RuleTerms, is_costly
from .rules import Rule
from .terms import Chunks, Terms

_ROW_BYTES = 64  # a row's state, and the temporaries of one update
_CANDIDATE_BYTES = 64  # gains, bounds and masks, beside one partial sum per thread
_STREAMED_ROWS = 1 << 20  # data that does not fit in memory gets no state that grows with it


class Fused(Objective):
    _rule: Rule
    _terms_class = RuleTerms
    _way_out = "pass fewer candidates"  # of a lack of memory
    _stored_bytes = 0  # of a matrix that we computed and kept

    def _begin(
        self,
        shape: tuple[int, int],
        labels: tuple[Labels | None, Labels | None],
        weights: Any,
        device: torch.device,
        dtype: Any,
    ) -> None:
        if weights is not None:
            if not isinstance(weights, vectors.Vector):
                weights = vectors.amounts("weights", weights, "row")
            weights = weights.aligned(labels[0], shape[0], "row")
        Objective.__init__(self, *shape, weights=weights, device=device, dtype=dtype)
        self._labels = labels[1]

    def _adopt(self, source: Source) -> None:
        self._origin = self._source = source  # the second may become a stored copy of the first
        self._kernels = choose(self.device, self._rule.gain)
        rows, candidates = self.shape
        self._traits = self._traits._replace(
            rows=rows if self._is_sampled else 0,
            pass_cost=rows * (2 + candidates * source.entry_cost),
            stored=isinstance(source, Dense | Sparse),
            # Updates read whole rows, and those are scattered in a column-major matrix.
            updatable=self._rule.largest and getattr(source, "row_major", True),
            most_rows=math.inf if self._budget.limit is None else self._budget.available() / 256,
            rounded=source.is_rounded,
            is_on_host=self._kernels.name == "numba",
        )

    def _load(
        self, data: Any, domain: Domain, weights: Any, device: Any, dtype: Any, sign: float = 1
    ) -> Matrix:
        """Initialise from the user's matrix."""
        device = checks.device_for(device, data)
        with public_call("checking the data"):
            matrix = data if isinstance(data, Matrix) else matrices.parse(domain.name, data)
            self._begin(matrix.shape, (matrix.rows, matrix.columns), weights, device, dtype)
            self._adopt(self._checked_source(matrix.data, domain, sign))
        return matrix

    def _checked_source(self, data: Any, domain: Domain, sign: float) -> Source:
        if isinstance(data, np.ndarray) or (isinstance(data, Tensor) and not self._can_hold(data)):
            return StreamedMatrix(data, domain, self._budget, self.dtype, sign, self._convert)
        is_sparse = isinstance(data, Sparse)
        values = data.values if is_sparse else data
        try:
            values = domain.narrowed(values, self.dtype, self.device)
            self._check(domain, data.holding(values) if is_sparse else values)
        except BadEntry as error:
            self._refuse(error)
        values = self._convert(values)
        if is_sparse:
            return data.holding(values if sign > 0 else -values.to(wide(values.device))).to(
                self.device
            )
        if values.device != self.device:  # the copy is ours: give it the layout a GPU reads best
            values = values.contiguous().to(self.device)
        return Dense(values, sign)

    def _check(self, domain: Domain, matrix: Tensor | Sparse) -> None:
        domain.check(matrix)

    def _reordered(self, order: np.ndarray) -> Fused:
        twin = copy.copy(self)
        twin.shape, twin._cache = (self.shape[0], len(order)), {}
        twin._adopt(reordered(self._origin, order))
        twin._traits = self._traits._replace(rounded=False)
        return twin

    def _own_grain(self) -> float:
        weights = self._weights
        if not self.shape[0]:
            return math.inf
        least = 1.0 if weights is None else weights.masked_fill(weights == 0, math.inf).min()
        return float(least) * grain_of(self._source)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the stored matrix, which can be computed again."""
        cache = {name: value for name, value in self._cache.items() if name != "widened"}
        return {**vars(self), "_source": self._origin, "_stored_bytes": 0, "_cache": cache}

    @staticmethod
    def _convert(values: Tensor) -> Tensor:
        """Turn checked values into entries."""
        return values

    def _can_hold(self, matrix: Tensor) -> bool:
        if matrix.device.type != "cpu" or self.device.type == "cpu":
            return True
        return self._budget.fits(matrix.numel() * (self.dtype or matrix.dtype).itemsize)

    def _refuse_negated_distances(self, name: str) -> None:
        source, within = self._source, self._kernels.all_within
        if self._fault is not None or not isinstance(source, Dense | Sparse):
            return
        values = source.values if isinstance(source, Sparse) else source.matrix
        # The first row nearly always settles it.
        if (
            within(values[:1], -math.inf, 0)
            and within(values, -math.inf, 0)
            and not within(values, 0, 0)
        ):
            self._refuse(
                BadEntry(
                    f"{name} has negative entries and no positive one, so every set is worth 0. "
                    "If these are negated distances, pass the distances themselves to "
                    "FacilityLocation.from_distances."
                )
            )

    def _refuse(self, error: BadEntry) -> None:
        """Raise `error` now; in a distributed job, on first use, when all ranks can hear of it."""
        job = torch.distributed
        if not (job.is_available() and job.is_initialized() and job.get_world_size() > 1):
            raise error
        self._fault = error

    def start(self, rows: Tensor) -> Tensor:
        return self._terms(Rows(len(rows), rows)).state

    def gains(self, state: Tensor, rows: Tensor, candidates: Tensor) -> Tensor:
        x = self._kernels.entries(self._source, Rows(len(rows), rows), candidates).to(state.dtype)
        a, b = (
            x.new_zeros(()) if t is None else t[:, None]
            for t in self._rule.coefficients(state, rows)
        )
        return self._rule.gain(x, a, b)

    def add(self, state: Tensor, rows: Tensor, candidate: int) -> Tensor:
        terms = self._terms(Rows(len(rows), rows))
        terms.state = state.clone()
        terms.add(rows.new_tensor([candidate]))
        return terms.state

    def _open(
        self, ids: Tensor | None = None, boost: Tensor | None = None, reuse: bool = False
    ) -> Terms:
        rows, source, budget = self._rows(ids, boost), self._source, self._budget
        fixed = self._needed_bytes(0)
        budget.require(fixed + _ROW_BYTES, f"Scoring {self.shape[1]} candidates", self._way_out)
        if not self._has_room(rows.size, 0):
            step = max(1, (budget.available() - fixed) // _ROW_BYTES)
            return Chunks(self, rows, min(step, _STREAMED_ROWS))
        if source.is_streamed and rows.size > _STREAMED_ROWS:
            return Chunks(self, rows, _STREAMED_ROWS)
        size = rows.size * self.shape[1] * source.dtype.itemsize
        size += 0 if ids is None else size // 3  # room for a method's other samples
        if reuse and is_costly(source) and self._has_room(rows.size, size):
            stored = Dense(self._kernels.entries(source, rows))
            if ids is None:  # the traits stay, so that a later run chooses as it would have alone
                self._source, self._stored_bytes = stored, size
            return self._terms_class(self, rows, stored, None)
        # A copy has columns of its own, for lazy blocks. Sizing it would make a GPU wait.
        if reuse and ids is not None and isinstance(source, Sparse) and ids.device.type == "cpu":
            return self._terms_class(self, rows, source.take(ids), None)
        return self._terms(rows)

    def _terms(self, rows: Rows) -> RuleTerms:
        source = self._source
        if (
            isinstance(source, Tiled)
            and source.is_streamed
            and rows.ids is not None
            and rows.size <= source.tile_rows(self.shape[1])
        ):
            return self._terms_class(self, rows, source.tile(rows.ids, None)[0], None)  # read once
        return self._terms_class(self, rows, source, rows.ids)

    def _has_room(self, rows: int, size: int) -> bool:
        return self._budget.fits(self._needed_bytes(rows) + size)

    def _needed_bytes(self, rows: int) -> int:
        """The working memory for a state of so many rows."""
        source, candidates = self._source, self.shape[1]
        size = _ROW_BYTES * rows + candidates * (_CANDIDATE_BYTES + 8 * torch.get_num_threads())
        if isinstance(source, Dense | Sparse):  # free memory already allows for what is stored
            return size + (0 if self._budget.limit is None else self._stored_bytes)
        # The default limit leaves half of the free memory for such things as tiles.
        tiles = 0 if self._budget.limit is None else 2 * source.tile_bytes
        return size + source.packed_bytes + tiles
