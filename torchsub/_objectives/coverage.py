"""Maximum coverage: facility location on entries of 0 and 1."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _matrices
from ..kernels.backend import choose
from .fused import Fused
from .fused_terms import RuleTerms
from .rules import Best


class _CoverageTerms(RuleTerms):
    def potential(self) -> Tensor:
        return self.weighted(1 - self.state)


class Coverage(Fused):
    """F(S) = the total weight of the rows that some candidate in S covers.

    >>> import torchsub as ts
    >>> ts.Coverage([[1, 0], [1, 1], [0, 0]]).value([0])
    2.0

    Args:
        incidence: (N, n), dense or sparse. Candidate e covers row i if the entry is not 0.
        weights, device, dtype: as for `FacilityLocation`. Entries are 0 or 1, whatever the dtype.
    """

    _rule = Best()
    _terms_class = _CoverageTerms

    def __init__(
        self,
        incidence: Any,
        *,
        weights: Any = None,
        device: _checks.Device = None,
        dtype: Any = None,
    ) -> None:
        # Casting first could round a small entry to 0.
        self._load(incidence, _matrices.Domain("incidence"), weights, device, None)
        self.dtype = _checks.float_dtype(dtype)
        self._traits = self._traits._replace(integral=weights is None)

    @classmethod
    def from_edges(
        cls,
        rows: Any,
        columns: Any,
        *,
        shape: tuple[int, int] | None = None,
        weights: Any = None,
        device: _checks.Device = None,
        dtype: Any = None,
    ) -> Coverage:
        """Candidate `columns[j]` covers row `rows[j]`. Ids start at 0, and edges may repeat.

        >>> import torchsub as ts
        >>> ts.Coverage.from_edges([0, 0, 1], [0, 0, 1]).value([0, 1])
        2.0

        Args:
            shape: (N, n); by default just enough for the largest ids and for `weights`.
        """
        from scipy.sparse import coo_array

        device = _checks.device_for(device, rows, columns)
        rows, columns = (
            _checks.whole_numbers("rows", rows),
            _checks.whole_numbers("columns", columns),
        )
        if len(rows) != len(columns):
            raise ValueError(
                f"rows has {len(rows)} ids and columns has {len(columns)}. They must pair up."
            )
        needed = int(rows.max(initial=-1)) + 1, int(columns.max(initial=-1)) + 1
        if shape is None:
            shape = max(needed[0], 0 if weights is None else len(weights)), needed[1]
        if needed[0] > shape[0] or needed[1] > shape[1]:
            raise ValueError(f"shape={shape} is too small for these ids, which need {needed}.")
        incidence = coo_array((np.ones(len(rows), bool), (rows, columns)), shape)
        return cls(incidence, weights=weights, device=device, dtype=dtype)

    @classmethod
    def from_sets(
        cls,
        sets: Iterable[Iterable[Any]],
        *,
        weights: Any = None,
        device: _checks.Device = None,
        dtype: Any = None,
    ) -> Coverage:
        """Each set is a candidate, and its elements are the rows that it covers.

        >>> import torchsub as ts
        >>> ts.maximize(ts.Coverage.from_sets([{"a"}, {"a", "b"}, {"c"}]), 2).indices
        tensor([1, 2])

        Args:
            sets: collections of hashable elements. The distinct elements are the rows.
            weights: a mapping from element to weight, or a vector that integer elements index.
        """
        if hasattr(sets, "keys") and getattr(sets, "ndim", None) != 1:  # a Series will do
            raise TypeError("sets is a mapping. Pass a list of its values: picks are positions.")
        members = [each.tolist() if hasattr(each, "tolist") else list(each) for each in sets]
        elements = list(chain.from_iterable(members))
        columns = np.repeat(np.arange(len(members)), [len(each) for each in members])
        if weights is not None and not hasattr(weights, "keys"):
            rows, size = (
                _checks.whole_numbers("With a vector of weights, sets", elements),
                len(weights),
            )
        else:
            # Sets of strings iterate in a new order in every process; a seed must outlast that.
            distinct = sorted(set(elements), key=repr)
            row_of = {element: row for row, element in enumerate(distinct)}
            rows, size = (
                np.array([row_of[element] for element in elements], np.int64),
                len(distinct),
            )
            if weights is not None:
                for element in distinct:
                    if element not in weights:
                        raise ValueError(f"weights has no entry for the element {element!r}.")
                weights = [weights[element] for element in distinct]
        shape = size, len(members)
        return cls.from_edges(
            rows, columns, shape=shape, weights=weights, device=device, dtype=dtype
        )

    @staticmethod
    def _convert(values: Tensor) -> Tensor:
        if values.dtype == torch.uint8 and choose(values.device).all_within(values, 0, 1):
            return values
        return (values != 0).view(torch.uint8)
