"""Objectives made of a source of entries and a gain rule, which the fused kernels can run."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _matrices
from ..kernels.backend import choose
from ..kernels.sources import Dense, Rows, Source, Sparse
from .base import Objective, Traits
from .fused_terms import RuleTerms, is_costly
from .rules import Rule
from .streams import Stream, StreamedMatrix
from .terms import Chunks, Terms

_ROW_BYTES = 64  # a row's state, and the temporaries of one update
_CANDIDATE_BYTES = 64  # gains, bounds and masks, beside one partial sum per thread
_STREAMED_ROWS = 1 << 20  # data that does not fit in memory gets no state that grows with it


class Fused(Objective):
    _rule: Rule
    _terms_class = RuleTerms
    _stored_bytes = 0  # of a matrix that we computed and kept

    def _adopt(self, source: Source) -> None:
        self._source = source
        self._kernels = choose(self.device, self._rule.gain)
        rows, candidates = self.shape
        self._traits = Traits(
            rows if self._is_sampled else 0,
            rows * (2 + candidates * source.entry_cost),
            stored=isinstance(source, Dense | Sparse),
            # Updates read whole rows, and those are scattered in a column-major matrix.
            updatable=self._rule.largest and getattr(source, "row_major", True),
            most_rows=math.inf if self._budget.limit is None else self._budget.available() / 256,
        )

    def _load(
        self,
        data: Any,
        domain: _matrices.Domain,
        weights: Any,
        device: Any,
        dtype: Any,
        sign: float = 1,
    ) -> None:
        """Initialise from the user's matrix."""
        device = _checks.device_for(device, data)
        matrix = _matrices.parse(domain.name, data)
        Objective.__init__(self, *matrix.shape, weights=weights, device=device, dtype=dtype)
        if isinstance(matrix, Sparse):
            matrix = matrix.holding(_matrices.cast(matrix.values, self.dtype, device))
            self._check(domain, matrix)
            self._adopt(matrix.holding(self._convert(matrix.values)).to(device))
            return
        if isinstance(matrix, np.ndarray) or not self._can_hold(matrix):
            self._adopt(
                StreamedMatrix(matrix, domain, self._budget, self.dtype, sign, self._convert)
            )
            return
        matrix = _matrices.cast(matrix, self.dtype, device)
        self._check(domain, matrix)
        matrix = self._convert(matrix)
        if matrix.device != device:  # the copy is ours, so give it the layout that a GPU reads best
            matrix = matrix.contiguous().to(device)
        self._adopt(Dense(matrix, sign))

    def _check(self, domain: _matrices.Domain, matrix: Tensor | Sparse) -> None:
        try:
            domain.check(matrix)
        except _matrices.BadEntry as error:
            self._refuse(error)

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
                _matrices.BadEntry(
                    f"{name} has negative entries and no positive one, so every set is worth 0. "
                    "If these are negated distances, pass the distances themselves to "
                    "FacilityLocation.from_distances."
                )
            )

    def _refuse(self, error: _matrices.BadEntry) -> None:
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
        budget.require(
            fixed + _ROW_BYTES, f"Scoring {self.shape[1]} candidates", "pass fewer candidates"
        )
        if not self._has_room(rows.size, 0):
            step = max(1, (budget.available() - fixed) // _ROW_BYTES)
            return Chunks(self, rows, min(step, _STREAMED_ROWS))
        if isinstance(source, Stream) and rows.size > _STREAMED_ROWS:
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
            isinstance(source, Stream)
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
