"""The argument parsing and the base class that the built-in objectives share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._distributed.ranks import can_be_raised_now
from .._entries.grouped import GroupedSource
from .._entries.points import PointRecipe
from .._input import advice, checks, matrices, vectors
from .._input.arrays import is_collection
from .._input.candidates import Candidates
from .._input.domain import BadEntry
from .._input.groups import Groups
from .._input.matrices import Matrix
from .._input.memory import MemoryBudget
from .._oracle.fused import FusedPart
from .._oracle.non_decomposable import NonDecomposablePart
from .._oracle.oracle import Oracle
from .._process.calls import public_call
from ..kernels.sources import Source, accumulator_dtype
from .base import Objective

Kind = TypeVar("Kind", bound="BuiltIn")


class CommonArguments(NamedTuple):
    """The checked arguments that all built-in constructors have in common."""

    matrix: Matrix
    weights: np.ndarray | None
    dtype: torch.dtype | None
    budget: MemoryBudget

    def for_each_row(self, name: str, amount: Any) -> Tensor:
        """Return a non-negative number, or one for each row, as an (N,) tensor on the device."""
        size, device = self.matrix.shape[0], self.budget.device
        if is_collection(amount):
            values = vectors.amounts(name, amount, "row").aligned(self.matrix.rows, size, "row")
        else:
            values = np.full(size, checks.number(name, amount, 0))
        return torch.from_numpy(values).to(device, accumulator_dtype(device))

    def candidate_points(self, candidates: Any, metric: Any = None) -> tuple[Matrix, Candidates]:
        """Return the candidates' points, by default the rows' own, and their `Candidates`."""
        sites = self.matrix if candidates is None else matrices.parse("candidates", candidates)
        if not sites.shape[0]:
            raise ValueError(f"There are no candidates: their shape is {sites.shape}.")
        if self.matrix.is_bytes:
            advice.warn_of_packed_bits(self.matrix.name, self.matrix.data, metric)
        return sites, Candidates(sites.shape[0], sites.rows, are_columns=False)

    def with_groups(
        self, source: Source, groups: Groups | None, recipe: PointRecipe, outside: float
    ) -> Source:
        """Return `source` with the entry `outside` for each pair in different groups."""
        if groups is None or groups.count <= 1:
            return source
        return GroupedSource(source, groups, outside, self.matrix, recipe)

    @property
    def columns(self) -> Candidates:
        """Return the matrix's columns as the candidates."""
        return Candidates(self.matrix.shape[1], self.matrix.columns)


@contextmanager
def parsed_arguments(
    name: str, data: Any, weights: Any, device: Any, dtype: Any
) -> Iterator[CommonArguments]:
    """Parse the common arguments, and keep a public call open while the objective is built.

    `data` is the argument called `name`, a matrix with one row for each term of the objective.
    """
    device = checks.device_for(device, data)
    with public_call("checking the data"):
        matrix = data if isinstance(data, Matrix) else matrices.parse(name, data)
        if weights is not None:
            if not isinstance(weights, vectors.Vector):
                weights = vectors.amounts("weights", weights, "row")
            weights = weights.aligned(matrix.rows, matrix.shape[0], "row")
        yield CommonArguments(matrix, weights, checks.float_dtype(dtype), MemoryBudget(device))


class BuiltIn(Objective):
    """The base class of the built-in objectives, each of which has exactly one part.

    It provides `start`, `gains` and `add` for users to call. The algorithms use the part directly.
    """

    _part: FusedPart | NonDecomposablePart
    bandwidth: float | None = None

    @classmethod
    def _from_part(
        cls: type[Kind],
        part: FusedPart | NonDecomposablePart,
        candidates: Candidates,
        dtype: torch.dtype | None,
        bad_entry: BadEntry | None,
        bandwidth: float | None = None,
    ) -> Kind:
        """Create an instance without calling `__init__`, for the `from_...` constructors."""
        self = cls.__new__(cls)
        self.bandwidth = bandwidth
        self._set_part(part, candidates, dtype, bad_entry)
        return self

    def __repr__(self) -> str:
        shown = "" if self.bandwidth is None else f", bandwidth={self.bandwidth:.6g}"
        if isinstance(self._part, NonDecomposablePart):
            return f"{type(self).__name__}({self.shape[1]} candidates, on {self.device}{shown})"
        return f"{super().__repr__()[:-1]}{shown})"

    def _set_part(
        self,
        part: FusedPart | NonDecomposablePart,
        candidates: Candidates,
        dtype: torch.dtype | None,
        bad_entry: BadEntry | None,
    ) -> None:
        """Build the oracle from `part`. Raise `bad_entry` now, unless other ranks must see it."""
        if bad_entry is not None and can_be_raised_now():
            raise bad_entry
        self._part, self._bad_entry = part, bad_entry
        self._set_oracle(Oracle.of(part, candidates), dtype)

    def start(self, rows: Tensor) -> Tensor:
        return self._part.start(rows)

    def gains(self, state: Tensor, rows: Tensor, candidates: Tensor) -> Tensor:
        return self._part.gains(state, rows, candidates)

    def add(self, state: Tensor, rows: Tensor, candidate: int) -> Tensor:
        return self._part.add(state, rows, candidate)
