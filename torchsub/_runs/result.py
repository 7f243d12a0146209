"""What a run returns."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._input import checks
from .._methods.base import Method, Run
from .._methods.problem import Problem
from .._oracle import reports
from .._oracle.batch import Batch
from .._oracle.sampling import Uniform
from .._process.calls import public_call
from .assignment import Assignment, assign
from .curve import Curve, curve
from .greedy import Trace

_SAMPLED_ROWS = 1024  # for `quick_gains`. More give a closer first gain, at linear cost. Guessed.
_ASSIGNMENT_STREAM = 8  # of random numbers; no run draws from it


class Result:
    """The picks, and their value. Tensors are on the objective's device.

    Whatever reads all rows is computed on first use, so a sampled run never pays for it unasked.

    Attributes:
        indices: (k,) int64, distinct, in pick order, without `initial`.
        preprocessing_calls: oracle calls for the pᵢ, φ or the curvature; 0 if they were cached.
        method: the method that ran; None after `evaluate`.
        seed: pass it to `maximize` to replay the run.
        backend: "numba", "triton" or "torch"; a mixture may join two with "+".
    """

    def __init__(
        self, run: Run, method: Method | None, trace: Trace, calls: int | None = None
    ) -> None:
        self._problem, self._oracle, self._trace = run.problem, run.oracle, trace
        self._picks = torch.cat([run.problem.initial, trace.picks])
        for _, part in run.oracle.parts:
            part.require_defined(self._picks)
        self._calls = run.earlier_calls + (run.oracle.count(run.calls) if calls is None else calls)
        self.indices = trace.picks.clone()
        self.preprocessing_calls = run.preprocessing_calls
        self.method, self.seed = method, run.seed
        self.backend = "+".join(sorted({part.kernels.name for _, part in run.oracle.parts}))

    @property
    def oracle_calls(self) -> int:
        """How many (row, candidate) gains the run evaluated. Reporting is not counted."""
        return int(self._calls)

    @property
    def labels(self) -> list[Any]:
        """Each pick's frame column, index label, key or id; its position if it has none.

        Passed back as `initial`, `exclude` or `indices`, this list is read as labels, even if they
        are integers.
        """
        return self._oracle.candidates.named(self._trace.picks.tolist())

    @cached_property
    def value(self) -> float:
        """F of the picks and `initial` together, on all rows."""
        with self._oracle.call("computing the value"):
            return self._oracle.value(self._picks.sort().values)

    @cached_property
    def gains(self) -> Tensor:
        """(k,): what each pick added to F, on all rows."""
        with self._oracle.call("computing the gains"):
            return self._oracle.prefix_gains(self._picks, len(self._problem.initial))

    @cached_property
    def estimated_gains(self) -> Tensor:
        """(k,): each pick's gain as the method estimated it. Sampling biases it upwards."""
        if not self._trace.gains:
            return self.gains
        with self._oracle.call("computing the first gain"):
            return torch.cat([gain.completed(self._oracle) for gain in self._trace.gains])

    @cached_property
    def cost(self) -> float | None:
        """Σᵢ weightᵢ · the distance to the nearest pick; None unless all entries are distances.

        It is infinite if a row that has weight is not served.
        """
        if not self._oracle.traits.has_cost:
            return None
        with self._oracle.call("computing the cost"):
            reports.warn_if_assignment_is_long(self._oracle, self._picks)
            return reports.cost(self._oracle, self._picks)

    @cached_property
    def assignments(self) -> Tensor | None:
        """(N,): the candidate index of each row's nearest pick, which may be in `initial`.

        It is −1 for a row that no pick can serve, or is similar to. It is None unless the objective
        is facility location or `Coverage.from_points`, where a row is served within the radius.
        """
        with public_call("assigning the rows"):
            part = reports.facility_part(self._oracle)
            reports.warn_if_assignment_is_long(self._oracle, self._picks)
            return None if part is None else part.assignments(self._picks)

    @cached_property
    def weights(self) -> Tensor | None:
        """(k,): the total weight of the rows assigned to each pick; None if `assignments` is."""
        with self._oracle.call("assigning the rows"):
            if self.assignments is None:
                return None
            return reports.assigned_weights(self._oracle, self.assignments, self._trace.picks)

    def assign(self, points: Any = None, *, recall: float = 1.0) -> Assignment:
        """Find the nearest pick of each of the objective's rows, or of new points.

        It is for facility location and `Coverage.from_points`. Under `Sharded`, each rank gets the
        places of its own rows.

        Examples:
            >>> import torchsub as ts
            >>> result = ts.evaluate(ts.FacilityLocation.from_points([[0], [1], [9]]), [2, 0])
            >>> result.assign().places, result.assign([[7]]).distances
            (tensor([1, 1, 0]), tensor([4.], dtype=torch.float64))

        Args:
            points: (M, d), in any form that `from_points` takes.
            recall: the share of rows that should get their true nearest pick. Below 1, many rows
                are assigned through an index on the picks, which is much faster. The others then
                get a pick that is nearly as near.
        """
        with self._oracle.call("assigning the rows"):
            recall = checks.number("recall", recall, 0, 1, ends="(]")
            self._oracle.agree(lambda: {"recall": recall, "new points": points is not None})
            rng = self._oracle.row_rng(self.seed, _ASSIGNMENT_STREAM)
            is_greedy = self.method is not None and not len(self._problem.initial)
            return assign(self._oracle, self._picks, points, recall, rng, is_greedy)

    def curve(self, sizes: Any = None, *, seed: int | None = None) -> Curve:
        """Return what each number of picks achieves, beside a random subset of the same size.

        Use it to choose k: pick more than you need, and keep a prefix of `indices`.

        Examples:
            >>> import torchsub as ts
            >>> objective = ts.FacilityLocation.from_points([[0], [1], [2], [9]])
            >>> ts.maximize(objective, 3).curve([1, 2, 3]).picked
            tensor([13.5000,  1.2500,  0.2500], dtype=torch.float64)

        Args:
            sizes: numbers of picks from 1 to k, not counting `initial`. A float strictly between 0
                and 1 is a share, as in `maximize`. By default, about 20 are spaced geometrically.
            seed: for the random subset, and for the sample of rows that is used where all rows
                would take over a few seconds. By default it is the run's own.
        """
        with self._oracle.call("computing the curve"):
            seed = self.seed if seed is None else checks.integer("seed", seed, 0)
            return curve(self._problem, self._trace.picks, sizes, seed)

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


def quick_gains(result: Result) -> Tensor:
    """Return `result.gains`, with the first one estimated where that saves a pass."""
    problem, picks = record_of(result)
    oracle = problem.oracle
    if len(problem.initial) or not len(picks) or not oracle.traits.defers_offset:
        return result.gains
    with oracle.call("computing the gains"):
        sample = Uniform(oracle, _SAMPLED_ROWS).draw(oracle.row_rng(result.seed, 3))
        gains = oracle.prefix_gains(picks, 0, offset=0.0)
        gains[:1] = Batch(oracle, sample, absolute=True).gains(picks[:1])
        return gains


def record_of(result: object) -> tuple[Problem, Tensor]:
    """Return the problem and the new picks that a public result holds privately."""
    if not isinstance(result, Result):
        raise TypeError(
            f"result must come from ts.maximize or ts.evaluate, but got {type(result).__name__}."
        )
    return result._problem, result._trace.picks  # noqa: SLF001
