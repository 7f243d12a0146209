"""The big-M method for unreachable pairs, whose distance is infinite or absent.

Each such distance is replaced by one finite number M. It is so large that serving more row weight
always beats a lower cost. Kernels, methods and bounds then need no special case.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._input.domain import LARGEST, BadEntry
from .._input.memory import MemoryBudget
from ..kernels.choice import choose
from ..kernels.matrices import Dense, replace_infinities
from ..kernels.sources import Source, accumulator_dtype
from .computed import Derived
from .grouped import as_grouped

# Two sums of fractional weights count as different if they differ by this fraction of the least
# weight. A smaller one separates closer sums, but M grows and leaves costs fewer digits. Guessed.
_WEIGHT_RESOLUTION = 2.0**-16


class BigM(NamedTuple):
    """The properties of the data that determine M, which is `distance`."""

    max_distance: float  # the largest magnitude of a finite distance; with groups, a bound on it
    total_weight: float  # the sum of all row weights
    weight_step: float  # the least difference between two sums of row weights

    @staticmethod
    def of(source: Source, weights: Tensor | None) -> BigM:
        """Measure these properties in one pass over `source`, whose entries may be −∞."""
        if (grouped := as_grouped(source)) is not None:
            max_distance = grouped.max_distance()
        else:
            parts = choose(source.device).present_entries(source)
            sizes = (float(t.nan_to_num(neginf=0).abs_().max()) for t in parts if t.numel())
            max_distance = max(sizes, default=0.0)
        if weights is None:
            return BigM(max_distance, source.shape[0], 1.0)
        positive_weights = weights[weights > 0].cpu().numpy()
        is_whole = (positive_weights == np.floor(positive_weights)).all()
        weight_step = 1.0 if is_whole else positive_weights.min() * _WEIGHT_RESOLUTION
        return BigM(max_distance, float(positive_weights.sum()), weight_step)

    @staticmethod
    def combined(parts: list[BigM]) -> BigM:
        """Return the properties of all the rows of several ranks together."""
        max_distance, total_weight, weight_step = zip(*parts)
        return BigM(max(max_distance), sum(total_weight), min(weight_step))

    @property
    def max_cost(self) -> float:
        """Return an upper bound on the cost of any set that serves every row."""
        return self.max_distance * self.total_weight

    @property
    def distance(self) -> float:
        """Return M, such that leaving `weight_step` unserved outweighs all finite costs.

        It is a power of two, so that multiplying a sum of weights by it is exact.
        """
        least = 4 * (self.max_distance or 1.0) * max(1.0, self.total_weight / self.weight_step)
        if least * max(1.0, self.total_weight) > 1e150:
            raise BadEntry(
                f"Distances of up to {self.max_distance:g} leave no room for unreachable pairs. "
                "If that means that there is no route, replace it with inf."
            )
        return 2.0 ** math.ceil(math.log2(least))


class Routes:
    """A source of negated distances that may have unreachable pairs, and the M for those.

    Attributes:
        raw: the source as it was given, with −∞ or absent entries.
        big_m: None until an unreachable pair has been seen. A stream is not scanned for one.
        refusal: if set, the error to raise when M is first needed. It is for sharded objectives,
            whose ranks can no longer agree on M by then.
    """

    def __init__(self, raw: Source, weights: Tensor | None) -> None:
        self.raw, self.weights = raw, weights
        self.big_m: BigM | None = None
        self.refusal: str | None = None

    def find_big_m(self) -> BigM:
        """Return `big_m`. The first call computes it, which takes a pass."""
        if self.big_m is None:
            if self.refusal:
                raise BadEntry(self.refusal)
            self.big_m = BigM.of(self.raw, self.weights)
        return self.big_m

    def source(self, budget: MemoryBudget) -> Source:
        """Return a source in which every unreachable pair has the distance M."""
        raw = self.raw
        if (grouped := as_grouped(raw)) is not None:
            return grouped.with_big_m(self.find_big_m().distance)
        if raw.stored and raw.is_sparse:  # its absent entries are unreachable pairs too
            return raw.stored.with_big_m(self.find_big_m().distance)
        if self.big_m is None:
            return _BigMSource(self) if raw.may_be_infinite else raw
        if raw.stored and budget.fits(8 * math.prod(raw.shape)):
            return raw.stored.with_big_m(self.big_m.distance)
        return _BigMSource(self) if raw.may_be_infinite or raw.stored else raw


class _BigMSource(Derived):
    """A source that replaces −∞ by −M in each tile as it is read."""

    def __init__(self, routes: Routes) -> None:
        super().__init__(routes.raw)
        self.routes, self.dtype = routes, accumulator_dtype(self.device)

    def tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, None]:
        tile = self.inner_tile(ids, candidates)
        if not self.kernels.all_within(tile, -LARGEST, LARGEST):
            tile = replace_infinities(tile, -self.routes.find_big_m().distance)
        return Dense(tile), None
