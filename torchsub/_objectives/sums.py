"""Objectives in which a row's picks add up, with diminishing returns."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._input import checks, matrices, vectors
from .._input.arrays import is_collection
from .._input.domain import Domain
from ..kernels.sources import Rows, wide
from . import rules
from .fused import Fused
from .fused_terms import RuleTerms


class ProbabilisticCoverage(Fused):
    """F(S) = Σᵢ weightᵢ · (1 − Π_{e∈S} (1 − probabilities[i, e])): the expected weight covered.

    >>> import torchsub as ts
    >>> ts.ProbabilisticCoverage([[0.5, 0.5]]).value([0, 1])
    0.75

    Args:
        probabilities: (N, n), dense or sparse, each in [0, 1].
        weights, device, dtype: as for `FacilityLocation`.
    """

    _rule = rules.Chance()

    def __init__(
        self,
        probabilities: Any,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> None:
        domain = Domain("probabilities", 0, 1, "A probability must lie between 0 and 1.")
        self._load(probabilities, domain, weights, device, dtype)


class SaturatedCoverage(Fused):
    """F(S) = Σᵢ weightᵢ · min(capᵢ, Σ_{e∈S} matrix[i, e]), where a negative entry counts as 0.

    >>> import torchsub as ts
    >>> ts.SaturatedCoverage([[2, 2], [1, 0]], cap=3).value([0, 1])
    4.0

    Args:
        matrix: (N, n), dense or sparse.
        cap: one number, or (N,).
        weights, device, dtype: as for `FacilityLocation`.
    """

    _rule = rules.Rule()  # until the caps are checked

    def __init__(
        self,
        matrix: Any,
        cap: Any,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> None:
        labels = self._load(matrix, Domain("matrix"), weights, device, dtype).rows
        self._refuse_negated_distances("matrix")
        size, device = self.shape[0], self.device
        if is_collection(cap):
            cap = torch.from_numpy(vectors.amounts("cap", cap, "row").aligned(labels, size, "row"))
        else:
            cap = torch.tensor([checks.number("cap", cap, 0)], dtype=torch.float64)
        self._rule = rules.Capped(cap.to(device, wide(device)).expand(size))


class ConcaveSum(Fused):
    """F(S) = Σᵢ weightᵢ · g(Σ_{e∈S} matrix[i, e]), also called feature-based selection.

    Rows are the features, so pass `X.T` for samples in the rows of X. That makes no copy.

    >>> import torchsub as ts
    >>> ts.ConcaveSum([[4, 5], [0, 1]]).value([0, 1])
    4.0

    Args:
        matrix: (N, n), dense or sparse, not negative.
        concave: "sqrt", "log1p", or an elementwise function of a tensor that is concave and
            does not decrease. g(0) is subtracted. A function runs in plain torch, with a warning.
        weights, device, dtype: as for `FacilityLocation`.
    """

    def __init__(
        self,
        matrix: Any,
        concave: str | Callable[[Tensor], Tensor] = "sqrt",
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> None:
        for name in ("sqrt", "log1p"):
            if any(concave is getattr(module, name) for module in (torch, np, math)):
                concave = name
        if callable(concave):
            self._rule = rules.Concave(concave)
        else:
            checks.one_of("concave", concave, ("sqrt", "log1p"), ", or a function of a tensor")
            self._rule = rules.Root() if concave == "sqrt" else rules.Log()
        advice = "Entries must not be negative: shift or clip the features first."
        self._load(matrix, Domain("matrix", low=0, advice=advice), weights, device, dtype)
        if callable(concave) and self._fault is None:
            self._check_shape_of(concave)

    def _check_shape_of(self, function: Callable[[Tensor], Tensor]) -> None:
        """Try the function over the sums that the first rows can reach."""
        terms = self._terms(Rows(min(16, self.shape[0])))
        terms.add(torch.arange(self.shape[1], device=self.device))
        reach = max(terms.state.tolist(), default=0) or 1
        x = torch.linspace(0, reach, 65, dtype=terms.state.dtype, device=self.device)
        y = function(x)
        if not isinstance(y, Tensor) or y.shape != x.shape or not y.isfinite().all():
            raise ValueError("concave must map a tensor to finite values of its shape, also at 0.")
        slack = 1e-5 * y.abs().max()
        if (y.diff() < -slack).any() or (y.diff(n=2) > slack).any():
            raise ValueError(
                f"concave must be concave and must not decrease, but fails on [0, {reach:g}]."
            )


class _ModularTerms(RuleTerms):
    def add_tracked(self, pick: Tensor) -> tuple[Tensor, int]:
        self.add(pick)
        return self.zeros(self.source.shape[1]), 0


class Modular(Fused):
    """F(S) = Σ_{e∈S} scores[e]. It is a single row, which sampled methods always read.

    >>> import torchsub as ts
    >>> ts.Modular([2, 10, 1]).value([0, 2])
    3.0

    Args:
        scores: (n,), or (1, n), dense or sparse. With a negative one, F is not monotone. In a
            mixture, a series or a mapping is matched to the other part's labels.
        weights, device, dtype: as for `FacilityLocation`, with N = 1.
    """

    _rule = rules.Score()
    _terms_class = _ModularTerms
    _is_sampled = False

    def __init__(
        self, scores: Any, *, weights: Any = None, device: checks.Device = None, dtype: Any = None
    ) -> None:
        device = checks.device_for(device, scores)
        if len(getattr(scores, "shape", ())) != 2 or scores.shape[0] != 1:
            _, values, labels = vectors.amounts("scores", scores, "candidate", signed=True)
            scores = matrices.parse("scores", values[None])._replace(columns=labels)
        self._load(scores, Domain("scores"), weights, device, dtype)
        monotone = self._fault is not None or self._kernels.all_within(
            self._kernels.entries(self._source, Rows(1)), 0, math.inf
        )
        self._traits = self._traits._replace(updatable=True, monotone=monotone)
        self._are_columns = False
