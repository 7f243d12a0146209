"""The interface of a part: one summand of F, on the rows that this process holds."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._input.memory import MemoryBudget
from ..kernels.backend import Backend
from ..kernels.sources import Rows, accumulator_dtype, take
from .terms import Terms
from .traits import Traits


class RowFunctions(Protocol):
    """The three methods by which the public `Objective` defines the fⁱ. It documents them."""

    def start(self, rows: Tensor) -> Tensor: ...

    def gains(self, state: Tensor, rows: Tensor, candidates: Tensor) -> Tensor: ...

    def add(self, state: Tensor, rows: Tensor, candidate: int) -> Tensor: ...


class Part(ABC):
    """Weighted rows of one kind, over all the candidates. A part holds data, but no picks.

    A new kind of part sets `traits`, and implements `terms` and `row_functions`. `UserPart` does
    no more. The other methods are optional, and are grouped below by their caller. No method is
    collective: each covers the local rows, and leaves out the part's factor in a mixture.

    Attributes:
        kind: the name of the public objective, for messages.
        shape: the numbers of local rows and of candidates.
        weights: the rows' weights, or None if all are 1.
        is_sampled: False if every batch holds the whole part, as for one that is no sum over rows.
        fingerprint: a hash of the candidates' coordinates, which all ranks must agree on.
    """

    kernels = Backend("torch")
    is_sampled = True
    fingerprint: str | None = None
    traits: Traits

    def __init__(
        self, kind: str, shape: tuple[int, int], weights: np.ndarray | None, budget: MemoryBudget
    ) -> None:
        self.kind, self.shape, self.budget, self.device = kind, shape, budget, budget.device
        self.weights = None
        if weights is not None:
            self.weights = torch.from_numpy(weights).to(self.device, accumulator_dtype(self.device))

    # Required.

    @abstractmethod
    def terms(self, rows: Rows) -> Terms:
        """Return these rows with nothing picked, whatever memory that takes. `open` calls it."""

    @property
    @abstractmethod
    def row_functions(self) -> RowFunctions:
        """The part in the form that a user would write. `check_objective` tests it."""

    # For the greedy step.

    def open(
        self,
        ids: Tensor | None = None,
        inverse_probability: Tensor | None = None,
        reuse: bool = False,
    ) -> Terms:
        """Return the terms of `rows(ids, inverse_probability)`. Every new `Batch` calls it.

        A subclass overrides it to keep to the memory budget. `reuse` says that the terms will be
        read several times, so that storing their entries may pay.
        """
        return self.terms(self.rows(ids, inverse_probability))

    def rows(self, ids: Tensor | None, inverse_probability: Tensor | None) -> Rows:
        """Return the rows `ids`, or all, with their weights multiplied by `inverse_probability`."""
        if self.weights is None:
            weight = inverse_probability
        elif inverse_probability is None:
            weight = take(self.weights, ids)
        else:
            weight = self.weights[ids] * inverse_probability
        return Rows(self.shape[0] if ids is None else ids.shape[0], ids, weight)

    def offset(
        self, ids: Tensor | None = None, inverse_probability: Tensor | None = None
    ) -> Tensor | float:
        """Return the constant that the values and first gains of these rows leave out.

        It is the same for every set, and takes a pass. So it is called only when a true value or
        first gain is needed. A part that overrides it sets `traits.defers_offset`.
        """
        return 0.0

    # For `dispatch.py`, before the first step.

    @property
    def has_groups(self) -> bool:
        """Whether a row has entries only for the candidates of its own group."""
        return False

    def store_sparse(self) -> bool:
        """Store the nonzero entries if they are computed and few. Return whether that was done."""
        return False

    def load(self) -> None:  # noqa: B027
        """Convert data that is read in place, if it fits. It is called before many small reads."""

    def upper_bounds(self) -> Tensor | None:
        """Return a bound on each candidate's gains, if that takes far less time than a pass."""
        return None

    # For near-ties.

    def resolution(self) -> float:
        """Return a typical small gap between weighted entries. `Oracle` calls it once, on a tie."""
        return math.inf

    # For reports, when the user reads a result, and for comparing sets.

    def as_float64(self) -> Part:
        """Return the same part, with entries computed in float64 and without neighbour lists."""
        return self

    def shifted_value(self, picks: Tensor) -> Tensor:
        """Return the value of `picks` on all rows, in float64 and without the offset."""
        pieces = self.as_float64().open().pieces()
        return torch.stack([piece.value(picks) for piece in pieces]).sum(0)

    def prefix_gains(self, picks: Tensor) -> Tensor:
        """Return what each pick adds to the shifted value of the picks before it."""
        pieces = self.as_float64().open().pieces()
        return torch.stack([piece.prefix_gains(picks) for piece in pieces]).sum(0)

    # For certificates, when a modular bound is built.

    def least_gains(self) -> Tensor:
        """Return a lower bound on each candidate's gain. A non-monotone part must override it."""
        raise TypeError(f"{type(self).__name__} is monotone, so it keeps no least gains.")

    def proof_error(self) -> float:
        """Return a bound on the error of a gain, beyond the rounding of a sum over rows."""
        return 0.0

    # For checking and combining objectives.

    def require_finite_sums(self, factor: float) -> None:
        """Raise if `factor` times a sum over rows could overflow. Every public call starts so."""
        return

    def require_defined(self, picks: Tensor) -> None:
        """Raise if this set has no value. It is called when a `Result` is made."""
        return

    def reordered(self, order: np.ndarray) -> Part:
        """Return the same part with its candidate `order[e]` as candidate e.

        A mixture calls it to align labels, so only a part that can have labels must override it.
        """
        raise TypeError(f"{type(self).__name__} has no labels to order its candidates by.")
