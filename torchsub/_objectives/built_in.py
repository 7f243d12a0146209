"""What the built-in objectives share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._distributed.ranks import can_be_raised_now
from .._input import checks, matrices, vectors
from .._input.candidates import Candidates
from .._input.domain import BadEntry
from .._input.matrices import Matrix
from .._input.memory import Budget
from .._oracle.fused import FusedPart
from .._oracle.oracle import Oracle
from .._process.calls import public_call
from .base import Objective


class Given(NamedTuple):
    """The arguments that every constructor has, checked."""

    matrix: Matrix
    weights: np.ndarray | None
    dtype: torch.dtype | None
    budget: Budget

    @property
    def columns(self) -> Candidates:
        return Candidates(self.matrix.shape[1], self.matrix.columns)


@contextmanager
def reading(name: str, data: Any, weights: Any, device: Any, dtype: Any) -> Iterator[Given]:
    """Enclose the building of an objective from a matrix with a row for each term."""
    device = checks.device_for(device, data)
    with public_call("checking the data"):
        matrix = data if isinstance(data, Matrix) else matrices.parse(name, data)
        if weights is not None:
            if not isinstance(weights, vectors.Vector):
                weights = vectors.amounts("weights", weights, "row")
            weights = weights.aligned(matrix.rows, matrix.shape[0], "row")
        yield Given(matrix, weights, checks.float_dtype(dtype), Budget(device))


class BuiltIn(Objective):
    """It has `start`, `gains` and `add` as a user's objective does, though no method calls them."""

    _part: FusedPart

    def _describe(
        self,
        part: FusedPart,
        candidates: Candidates,
        dtype: torch.dtype | None,
        fault: BadEntry | None,
    ) -> None:
        if fault is not None and can_be_raised_now():
            raise fault
        self._part, self._fault = part, fault
        self._adopt(Oracle.of(part, candidates), dtype)

    def start(self, rows: Tensor) -> Tensor:
        return self._part.start(rows)

    def gains(self, state: Tensor, rows: Tensor, candidates: Tensor) -> Tensor:
        return self._part.gains(state, rows, candidates)

    def add(self, state: Tensor, rows: Tensor, candidate: int) -> Tensor:
        return self._part.add(state, rows, candidate)
