"""What a run returns."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._batch import Sample, offset_of
from ._calls import public_call
from ._methods.base import Method, Run
from ._objectives.facility import FacilityLocation
from .kernels.sources import wide


class Trail(NamedTuple):
    picks: Tensor
    gains: list[Tensor] | None = None  # as the method saw them; None if it saw the exact ones
    first: Sample | None = None  # the rows whose offset the first gain is short of
    reached: bool = False  # the target


class Result:
    """The picks, and what they are worth. Tensors are on the objective's device.

    Whatever reads all rows is computed on first use, so a sampled run never pays for it unasked.

    Attributes:
        indices: (k,) int64, distinct, in pick order, without `initial`.
        preprocessing_calls: oracle calls for the pᵢ, φ or the curvature; 0 if they were cached.
        method: the method that ran; None after `evaluate`.
        seed: pass it to `maximize` to replay the run.
        backend: "numba", "triton" or "torch"; a mixture may join two with "+".
    """

    def __init__(self, run: Run, method: Method | None, trail: Trail) -> None:
        self._problem, self._objective, self._trail = run.problem, run.objective, trail
        self._picks = torch.cat([run.problem.initial, trail.picks])
        ranks = run.objective._ranks
        self._calls = run.calls if ranks.size == 1 else ranks.count(int(run.calls))
        self.indices = trail.picks.clone()
        self.preprocessing_calls = run.preprocessing_calls
        self.method, self.seed = method, run.seed
        self.backend = "+".join(sorted({f._kernels.name for _, f in run.objective._parts()}))

    @property
    def oracle_calls(self) -> int:
        """How many (row, candidate) gains the run evaluated. Reporting is not counted."""
        return int(self._calls)

    @property
    def labels(self) -> list[Any]:
        """Each pick's frame column, index label, key or id; its position if it has none."""
        labels, positions = self._objective._labels, self._trail.picks.tolist()
        return positions if labels is None else labels.take(positions)

    @cached_property
    def value(self) -> float:
        """F of the picks and `initial` together, on all rows."""
        return self._objective.value(self._picks)

    @cached_property
    def gains(self) -> Tensor:
        """(k,): what each pick added to F, on all rows."""
        objective, start = self._objective, len(self._problem.initial)
        with public_call("computing the gains", objective._ranks):
            gains = objective._widened()._total(lambda terms: terms.trace(self._picks))
            if len(gains) and not start:
                gains[0] += objective._whole_offset()
            return gains[start:]

    @cached_property
    def estimated_gains(self) -> Tensor:
        """(k,): each pick's gain as the method saw it. A sampled winner's tends to be high."""
        if not self._trail.gains:
            return self.gains
        gains = torch.cat(self._trail.gains)
        if self._trail.first is not None:
            with public_call("computing the first gain", self._objective._ranks):
                gains[:1] += offset_of(self._objective, self._trail.first)
        return gains

    @cached_property
    def cost(self) -> float | None:
        """Σᵢ weightᵢ · the distance to the nearest pick; None unless all entries are distances.

        It is infinite if a row that has weight is not served.
        """
        objective = self._objective
        if not objective._traits.has_cost:
            return None
        with public_call("computing the cost", objective._ranks):
            if not len(self._picks):
                return math.inf
            total = torch.zeros((), dtype=wide(objective.device), device=objective.device)
            for factor, part in objective._parts():
                assert isinstance(part, FacilityLocation)
                total += factor * part._cost(self._picks) if factor else 0
            return float(objective._ranks.sum(total))

    @cached_property
    def assignments(self) -> Tensor | None:
        """(N,): the candidate index of each row's nearest pick, which may be in `initial`.

        It is −1 for a row that no pick can serve, or is similar to. Facility location only.
        """
        with public_call("assigning the rows"):
            return None if self._facility is None else self._facility._assign(self._picks)

    @cached_property
    def weights(self) -> Tensor | None:
        """(k,): the total weight of the rows assigned to each pick. Facility location only."""
        objective = self._objective
        if self._facility is None:
            return None
        with public_call("assigning the rows", objective._ranks):
            assert self.assignments is not None
            weights = self._facility._weights
            totals = torch.zeros(
                objective.shape[1] + 1, dtype=wide(objective.device), device=objective.device
            )
            shares = totals.new_ones(()) if weights is None else weights
            totals.index_put_((self.assignments,), shares, accumulate=True)  # −1 is the spare place
            return objective._ranks.sum(totals[self._trail.picks])

    @property
    def _facility(self) -> FacilityLocation | None:
        plain = self._objective._plain()
        return plain[1] if plain and isinstance(plain[1], FacilityLocation) else None

    def __repr__(self) -> str:
        picks = ", ".join(map(str, self.indices[:8].tolist()))
        more = f", … {len(self.indices)} in all" if len(self.indices) > 8 else ""
        known = "".join(
            f", {name}={vars(self)[name]:.7g}"
            for name in ("value", "cost")
            if vars(self).get(name) is not None
        )
        return (
            f"Result(indices=[{picks}{more}]{known}, oracle_calls={self.oracle_calls:_}, "
            f"method={self.method}, backend={self.backend!r}, seed={self.seed})"
        )


def checked_result(result: object) -> Result:
    if not isinstance(result, Result):
        raise TypeError(
            f"result must come from ts.maximize or ts.evaluate, but got {type(result).__name__}."
        )
    return result
