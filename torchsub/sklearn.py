"""Subset selection in scikit-learn's style. Here, unlike elsewhere, the rows of X are picked."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import _safe_indexing, check_random_state, indexable
    from sklearn.utils.validation import column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "torchsub.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn."
    ) from error

from . import ConcaveSum, Coverage, FacilityLocation, Objective, Result, _checks, maximize, refine

__all__ = ["SubsetSelector"]


class SubsetSelector(BaseEstimator):
    """Select k representative samples.

    >>> selector = SubsetSelector(2).fit([[0], [1], [3], [20], [21], [26]])
    >>> selector.indices_, selector.weights_
    (array([3, 1]), array([3., 3.]))

    Args:
        k: how many samples to select in all. It may be None if `quotas` is a mapping.
        objective: "facility_location"; "sqrt" or "log1p", for `ConcaveSum` over the features;
            "coverage", of the features that are not 0; or a function from X to an `Objective`
            with one candidate for each sample.
        quotas: select within each class of y: "balanced" shares k evenly, "proportional" by class
            size, and a mapping gives each class's count. A class that it omits gets none.
        metric, neighbors, memory_limit: for facility location, as in `from_points`.
        method: as in `maximize`.
        refine: whether to improve the selection by swaps.
        device: as for any objective.
        random_state: an integer, a RandomState, or None.

    Attributes:
        indices_: (k,) positions in X, in pick order; with quotas, class by class.
        gains_: (k,) what each pick added.
        weights_: (k,) the sample weight that each pick stands for; None but for facility location.
    """

    def __init__(
        self,
        k: int | None,
        *,
        objective: str | Callable[[Any], Objective] = "facility_location",
        quotas: Any = None,
        metric: Any = "sqeuclidean",
        neighbors: int | None = None,
        memory_limit: float | None = None,
        method: Any = None,
        refine: bool = False,
        device: Any = None,
        random_state: Any = None,
    ) -> None:
        self.k, self.objective, self.quotas = k, objective, quotas
        self.metric, self.neighbors, self.memory_limit = metric, neighbors, memory_limit
        self.method, self.refine, self.device, self.random_state = (
            method,
            refine,
            device,
            random_state,
        )

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> SubsetSelector:
        """Select from X. `sample_weight` says how much each sample needs to be represented."""
        if not callable(self.objective):
            names = ("facility_location", "sqrt", "log1p", "coverage")
            _checks.one_of("objective", self.objective, names, ", or a function of X")
        X = validate_data(self, X, accept_sparse="csr")
        if sample_weight is not None:
            if self.objective != "facility_location":
                raise ValueError(
                    f"sample_weight needs facility location, not objective={self.objective!r}."
                )
            sample_weight = _checks.amounts(
                "sample_weight", sample_weight, X.shape[0], "sample"
            ).numpy()
            if not sample_weight.any():
                raise ValueError("sample_weight is all zero: no sample needs representing.")
        groups = self._groups(X.shape[0], y)
        rng = check_random_state(self.random_state) if self.random_state is not None else None

        indices, gains, weights = [], [], []
        for members, count in groups:
            part, shares = X, sample_weight
            if len(members) < X.shape[0]:
                part, shares = X[members], None if shares is None else shares[members]
            result = self._select(part, count, shares, rng and int(rng.randint(2**31 - 1)))
            indices.append(members[result.indices.cpu().numpy()])
            gains.append(result.gains.cpu().numpy())
            if result.weights is not None:
                weights.append(result.weights.cpu().numpy())
        self.indices_, self.gains_ = np.concatenate(indices), np.concatenate(gains)
        self.weights_ = np.concatenate(weights) if weights else None
        return self

    def fit_resample(self, X: Any, y: Any = None, sample_weight: Any = None) -> tuple[Any, Any]:
        """Fit, and return the selected rows of X and of y. Data frames stay data frames."""
        X, y = indexable(X, y)
        self.fit(X, y, sample_weight)
        return _safe_indexing(X, self.indices_), None if y is None else _safe_indexing(
            y, self.indices_
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _select(self, X: Any, count: int, weights: Any, seed: int | None) -> Result:
        if callable(self.objective):
            objective = self.objective(X)
            if objective.shape[1] != X.shape[0]:
                raise ValueError(
                    f"objective(X) gave {objective}. "
                    f"It needs one candidate for each of the {X.shape[0]} samples."
                )
        elif self.objective == "facility_location":
            objective = FacilityLocation.from_points(
                X,
                None,
                self.metric,
                self.memory_limit,
                neighbors=self.neighbors,
                weights=weights,
                device=self.device,
            )
        elif self.objective == "coverage":
            objective = Coverage(X.T, device=self.device)
        else:
            objective = ConcaveSum(X.T, self.objective, device=self.device)
        result = maximize(objective, count, method=self.method, seed=seed)
        return refine(result) if self.refine else result

    def _groups(self, samples: int, y: Any) -> list[tuple[np.ndarray, int]]:
        """The samples to select among, and how many to select, for each run."""
        is_mapping = hasattr(self.quotas, "keys")
        k = None if self.k is None and is_mapping else _checks.integer("k", self.k, 0)
        if k is not None and k > samples:
            raise ValueError(f"k={k} exceeds the number of samples, n_samples={samples}.")
        if self.quotas is None:
            return [(np.arange(samples), k or 0)]
        if y is None or len(y := column_or_1d(y)) != samples:
            raise ValueError(f"quotas needs y, with a class for each of the {samples} samples.")
        classes, codes, sizes = np.unique(y, return_inverse=True, return_counts=True)
        if is_mapping:
            available = dict(zip(classes.tolist(), sizes.tolist()))
            for label, count in self.quotas.items():
                if _checks.integer(f"quotas[{label!r}]", count, 0) > available.get(label, 0):
                    raise ValueError(
                        f"quotas[{label!r}]={count}, but "
                        f"y has {available.get(label, 0)} samples of that class."
                    )
            counts = np.array([self.quotas.get(label, 0) for label in available])
            if k not in (None, counts.sum()):
                raise ValueError(f"k={k}, but quotas add up to {counts.sum()}. Pass k=None.")
        else:
            _checks.one_of("quotas", self.quotas, ("balanced", "proportional"), ", or a mapping")
            counts = _apportioned(k or 0, sizes, self.quotas == "balanced")
        return [(np.flatnonzero(codes == code), int(count)) for code, count in enumerate(counts)]


def _apportioned(k: int, sizes: np.ndarray, evenly: bool) -> np.ndarray:
    """Share out k, giving no class more than it has."""
    if not evenly:  # largest remainders
        counts, remainders = np.divmod(k * sizes, sizes.sum())
        counts[np.argsort(-remainders, kind="stable")[: k - counts.sum()]] += 1
        return counts
    counts = np.zeros_like(sizes)
    for done, place in enumerate(
        np.argsort(sizes, kind="stable")
    ):  # small classes leave the rest more
        counts[place] = min(sizes[place], (k - counts.sum()) // (len(sizes) - done))
    return counts
