"""Subset selection in scikit-learn's style. Here, unlike elsewhere, the rows of X are picked."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import (
        check_array,
        check_consistent_length,
        check_random_state,
    )
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torchsub.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn."
    ) from error

from ._evaluate import evaluate
from ._input import arrays, checks, matrices, vectors
from ._input.labels import Labels, row_labels
from ._input.memory import require_free
from ._input.quotas import class_counts
from ._input.samples import as_samples, take_samples
from ._maximize import maximize
from ._objectives.base import Objective
from ._objectives.coverage import Coverage
from ._objectives.facility import FacilityLocation
from ._objectives.sums import ConcaveSum
from ._optimum.refine import refine
from ._runs.result import Result, quick_gains
from .kernels.shards import Shards

__all__ = ["SubsetSelector"]

# With more pairs of samples than this, the first of `gains_` is estimated. A higher value makes it
# exact more often, but that takes a whole pass. The class's docstring states it. Guessed.
_MAX_EXACT_GAIN_PAIRS = 20_000**2
Classes = tuple[list[Any], np.ndarray]  # their names, and each sample's place among those


class SubsetSelector(BaseEstimator):
    """Select k representative samples.

    Examples:
        >>> selector = SubsetSelector(2).fit([[0], [1], [3], [20], [21], [26]])
        >>> selector.indices_, selector.weights_
        (array([3, 1]), array([3., 3.]))
        >>> selector.predict([[2], [30]])
        array([1, 0])

    X is whatever `from_points` takes. Samples with several axes, such as images, are flattened.

    Args:
        k: how many samples to select in all, or as a float up to 1.0 what fraction of them. It
            may be None if `quotas` is a mapping.
        objective: "facility_location"; "sqrt" or "log1p", for `ConcaveSum` over the features;
            "coverage", of the features that are not 0; or a function from X to an `Objective`
            with one candidate for each sample.
        quotas: select within each class of y: "balanced" divides k equally, "proportional" by
            class size, and a mapping gives each class's count. A class that it omits gets none.
            "by_gain" lets the classes share k by marginal gain, as `groups=` does in `from_points`.
        metric, neighbors, memory_limit: for facility location, as in `from_points`. With
            `metric="precomputed"`, X holds the distances from each sample to each sample.
        method: as in `maximize`.
        refine: whether to improve the selection by swaps.
        device: as for any objective.
        random_state: an integer, a RandomState, or None.

    Attributes:
        indices_: (k,) positions in X, in pick order; with fixed quotas, class by class.
        gains_: (k,) what each pick added. Among more than 20,000 samples, the first gain of
            facility location is estimated from about 1,000 of them, which saves a whole pass.
        weights_: (k,) the sample weight that each pick represents. It is None unless the objective
            is facility location.
    """

    _sampling_type = "bypass"  # imbalanced-learn's ensembles then leave the sizes to `quotas`

    def __init__(
        self,
        k: float | None,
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
        self.method, self.refine = method, refine
        self.device, self.random_state = device, random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> SubsetSelector:
        """Select from X. `sample_weight` says how much each sample needs to be represented."""
        if not callable(self.objective):
            names = ("facility_location", "sqrt", "log1p", "coverage")
            checks.one_of("objective", self.objective, names, ", or a function of X")
        labels = row_labels(X)
        self._labels = labels.take() if labels is not None and self._is_precomputed else None
        X = self._validated(X, reset=True)
        if sample_weight is not None:
            if self.objective != "facility_location":
                raise ValueError(
                    f"sample_weight needs facility location, not objective={self.objective!r}."
                )
            given = vectors.amounts("sample_weight", sample_weight, "sample")
            sample_weight = given.aligned(labels, X.shape[0], "sample")
            if not sample_weight.any():
                raise ValueError("sample_weight is all zero: no sample needs representing.")
        classes = self._classes(X.shape[0], y, labels)
        groups = self._groups(X.shape[0], classes)
        shared_by = classes[1] if classes and self._shares_by_gain else None
        rng = check_random_state(self.random_state) if self.random_state is not None else None

        indices, gains, weights = [], [], []
        for members, count in groups:
            group_X, group_weights = X, sample_weight
            if len(members) < X.shape[0]:
                if hasattr(X, "nbytes"):  # It is dense.
                    size = len(members) * (X.nbytes // len(X))
                    device = torch.device(getattr(X, "device", "cpu"))
                    require_free(size, device, "A copy of one class of X")
                group_X, group_weights = (
                    X[members],
                    None if group_weights is None else group_weights[members],
                )
                group_X = group_X[:, members] if self._is_precomputed else group_X
            seed = None if rng is None else int(rng.randint(2**31 - 1))
            result = self._select(group_X, count, group_weights, shared_by, seed)
            indices.append(members[result.indices.cpu().numpy()])
            is_large = len(members) ** 2 > _MAX_EXACT_GAIN_PAIRS
            is_large &= not (self._is_precomputed or self._shares_by_gain)
            gains.append((quick_gains(result) if is_large else result.gains).cpu().numpy())
            if result.weights is not None:
                weights.append(result.weights.cpu().numpy())
        self.indices_, self.gains_ = np.concatenate(indices), np.concatenate(gains)
        self.weights_ = np.concatenate(weights) if weights else None
        picked = None if self._is_precomputed else X[self.indices_]
        self._picked: Any = arrays.host_array("X", picked) if torch.is_tensor(picked) else picked
        return self

    def fit_resample(self, X: Any, y: Any = None, sample_weight: Any = None) -> tuple[Any, Any]:
        """Fit, and return the selected rows of X and of y. Data frames stay data frames."""
        check_consistent_length(X, y)
        self.fit(X, y, sample_weight)
        rows, labels = self.indices_, row_labels(y)
        if labels is not None:
            order = labels.order_for("y", row_labels(X), len(labels))
            rows = rows if order is None else order[rows]
        return take_samples(X, self.indices_), None if y is None else take_samples(y, rows)

    def predict(self, X: Any) -> np.ndarray:
        """Return the place in `indices_` of each sample's nearest pick, by `metric`.

        With `metric="precomputed"`, X holds each sample's distances to those that were fitted,
        and a sample at an infinite distance from all picks gets −1.
        """
        check_is_fitted(self)
        if "_picked" not in vars(self):
            raise ValueError("This selector was stored without its picks' features. Fit it again.")
        X = self._validated(X, reset=False)
        order = self.indices_.argsort()  # With the picks in index order, ties fall as in `fit`.
        if not len(order):
            return np.full(X.shape[0], -1)
        if self._is_precomputed:
            objective = FacilityLocation.from_distances(
                X[:, self.indices_[order]], device=self.device
            )
        else:
            objective = FacilityLocation.from_points(
                X, self._picked[order], self.metric, self.memory_limit, device=self.device
            )
        nearest = evaluate(objective, range(len(order))).assignments
        assert nearest is not None
        return np.append(order, -1)[nearest.cpu().numpy()]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self._is_precomputed
        return tags

    @property
    def _is_precomputed(self) -> bool:
        return isinstance(self.metric, str) and self.metric == "precomputed"

    @property
    def _shares_by_gain(self) -> bool:
        return isinstance(self.quotas, str) and self.quotas == "by_gain"

    def _validated(self, X: Any, reset: bool) -> Any:
        """Validate X, and return it as an array, CSR matrix, tensor or shards of samples.

        `reset` is true in `fit`, where the number and the names of the features are recorded.
        """
        samples, columns = as_samples(X)
        if hasattr(X, "columns") and samples.shape == X.shape and not self._is_precomputed:
            validate_data(self, X, reset=reset, skip_check_array=True)  # for the features' names
            return check_array(samples, **self._array_rules(samples))
        if isinstance(samples, Shards) and self._is_precomputed:
            samples = arrays.host_array("X", matrices.as_tensor("X", samples))
        if torch.is_tensor(samples) or isinstance(samples, Shards):  # They stay where they are.
            return validate_data(self, samples, reset=reset, skip_check_array=True)
        samples = validate_data(self, samples, reset=reset, **self._array_rules(samples))
        if self._is_precomputed and reset:
            self._check_precomputed(samples.shape)
        fitted = vars(self).get("_labels")  # A selector from an earlier release has none.
        if fitted is not None and columns is not None:  # Each column stands for a fitted sample.
            order = columns.order_for("X", Labels.of(fitted), len(fitted))
            samples = samples if order is None else samples[:, order]
        return samples

    def _array_rules(self, samples: Any) -> dict[str, Any]:
        """Return the options for scikit-learn's `check_array`."""
        # The objective checks these values itself. It reads a memory map only on demand, allows
        # infinite precomputed distances, and leaves it to a metric function what it accepts.
        is_mapped = matrices.mapping_of(samples) is not None
        is_checked_later = is_mapped or self._is_precomputed or callable(self.metric)
        return {"accept_sparse": "csr", "ensure_all_finite": not is_checked_later}

    def _check_precomputed(self, shape: tuple[int, ...]) -> None:
        if shape[0] != shape[1]:
            raise ValueError(
                f"metric='precomputed' needs a square matrix, but X has shape {shape}."
            )
        if self.objective != "facility_location" or self.neighbors is not None:
            raise ValueError(
                "metric='precomputed' is for facility location, without neighbors=. "
                "To use only some pairs, pass sparse distances."
            )

    def _select(self, X: Any, count: int, weights: Any, groups: Any, seed: int | None) -> Result:
        """Build the objective for these samples, and pick `count` of them."""
        if isinstance(X, Shards) and self.objective in ("sqrt", "log1p", "coverage"):
            X = matrices.as_tensor("X", X)  # These need the whole matrix, to transpose it.
        if callable(self.objective):
            objective = self.objective(X)
            if objective.shape[1] != X.shape[0]:
                raise ValueError(
                    f"objective(X) gave {objective}. "
                    f"It needs one candidate for each of the {X.shape[0]} samples."
                )
        elif self._is_precomputed:
            objective = FacilityLocation.from_distances(X, weights=weights, device=self.device)
        elif self.objective == "facility_location":
            objective = FacilityLocation.from_points(
                X,
                metric=self.metric,
                memory_limit=self.memory_limit,
                neighbors=self.neighbors,
                groups=groups,
                weights=weights,
                device=self.device,
            )
        elif self.objective == "coverage":
            objective = Coverage(X.T, device=self.device)
        else:
            objective = ConcaveSum(X.T, self.objective, device=self.device)
        result = maximize(objective, count, method=self.method, seed=seed)
        return refine(result) if self.refine else result

    def _classes(self, samples: int, y: Any, labels: Labels | None) -> Classes | None:
        """Return the classes of y if the quotas need them."""
        if self.quotas is None:
            return None
        if y is None or len(y) < samples:
            raise ValueError(f"quotas needs y, with a class for each of the {samples} samples.")
        if self._shares_by_gain and (self.objective != "facility_location" or self._is_precomputed):
            raise ValueError(
                "quotas='by_gain' needs facility location on features. Otherwise use "
                "quotas='proportional'."
            )
        return vectors.encoded(vectors.classes("y", y, "sample").aligned(labels, samples, "sample"))

    def _groups(self, samples: int, classes: Classes | None) -> list[tuple[np.ndarray, int]]:
        """Return the sample indices and the number of picks of each separate selection."""
        is_mapping = hasattr(self.quotas, "keys")
        k = None if self.k is None and is_mapping else _count(self.k, samples)
        if k is not None and k > samples:
            raise ValueError(f"k={k} exceeds the number of samples, n_samples={samples}.")
        if classes is None or self._shares_by_gain:
            return [(np.arange(samples), k or 0)]
        names, codes = classes
        counts = class_counts(self.quotas, k, names, np.bincount(codes))
        return [(np.flatnonzero(codes == code), int(count)) for code, count in enumerate(counts)]


def _count(k: Any, samples: int) -> int:
    """Return the number of picks for `k`, which is a count or a fraction of `samples`."""
    if isinstance(k, numbers.Real) and not isinstance(k, numbers.Integral) and float(k) == 1:
        return samples  # as usual in scikit-learn; in `maximize`, 1.0 is one pick
    return checks.count_or_share("k", k, samples, 0)
