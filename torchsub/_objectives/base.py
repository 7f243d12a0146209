"""The base class of all objectives, and their weighted sums."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._calls import public_call
from .._input import checks, vectors
from .._input.labels import Labels
from .._input.memory import Budget
from .._ranks import ALONE, Ranks
from ..kernels.backend import Backend
from ..kernels.sources import Rows, select, wide
from .terms import OwnTerms, Terms

Kind = TypeVar("Kind", bound="Objective")


class Traits(NamedTuple):
    """What a method may know of an objective. They are the same on every rank."""

    rows: int  # those that can be sampled
    pass_cost: float  # rough nanoseconds to score every candidate on every row
    stored: bool  # entries are read from memory, not computed or fetched
    updatable: bool  # a pick changes few rows, and their share of each gain is cheap to take back
    integral: bool = False  # all gains are whole numbers, so no sum is rounded
    shifted: bool = False  # gains on the empty set leave out `_offset`
    most_rows: float = math.inf  # that a method may keep a few numbers for, under a memory limit
    rounded: bool = False  # entries are computed in float32
    guided: bool = False  # gains come from neighbour lists, and may fall short of the true ones
    monotone: bool = True
    has_cost: bool = False  # all entries are distances
    is_on_host: bool = False  # reading a gain makes no device wait

    @staticmethod
    def combined(parts: list[Traits]) -> Traits:
        joins: Any = sum, sum, all, all, all, any, min, any, any, all, all, all
        return Traits(*(join(values) for join, values in zip(joins, zip(*parts), strict=True)))


class Objective:
    """A sum F = Σᵢ weightᵢ · fⁱ of N monotone submodular terms, the rows, over n candidates.

    For terms of your own, subclass this and write `start`, `gains` and `add`. They receive
    `rows` and `candidates` as int64 vectors on `self.device`, and `state` for those rows alone.

    >>> import torch, torchsub as ts
    >>> class Favourite(ts.Objective):
    ...     def __init__(self, liking):
    ...         super().__init__(*liking.shape, device=liking.device)
    ...         self.liking = liking
    ...     def start(self, rows):
    ...         return self.liking.new_zeros(len(rows))
    ...     def gains(self, state, rows, candidates):
    ...         return (self.liking[rows][:, candidates] - state[:, None]).clamp(min=0)
    ...     def add(self, state, rows, candidate):
    ...         return state.maximum(self.liking[rows, candidate])
    >>> Favourite(torch.tensor([[1.0, 3.0], [2.0, 0.0]])).value([0, 1])
    5.0

    Objectives over the same candidates can be mixed, as in `0.7 * f + 0.3 * g`.

    Attributes:
        shape: (N, n).
        device: where the work is done.
        dtype: the floating-point type asked for, or None.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times an objective reaches __rmul__
    _ranks: Ranks = ALONE
    _kernels = Backend("torch")
    _is_sampled = True
    _fault: Exception | None = None
    _labels: Labels | None = None  # of the candidates
    _are_columns = True  # the candidates came as a matrix's columns

    def __init__(
        self,
        rows: int,
        candidates: int,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> None:
        self.shape = checks.integer("rows", rows, 0), checks.integer("candidates", candidates, 1)
        self.device = checks.device_for(device)
        self.dtype = checks.float_dtype(dtype)
        self._budget = Budget(self.device)
        self._cache: dict[str, Any] = {}
        self._traits = Traits(self.shape[0], 10.0 * rows * candidates, False, False)
        self._weights = None
        if weights is not None:
            weights = vectors.amounts("weights", weights, "row").aligned(None, rows, "row")
            self._weights = torch.from_numpy(weights).to(self.device, wide(self.device))

    def start(self, rows: Tensor) -> Tensor:
        """Return the state of `rows` while nothing is picked, with shape (len(rows), ...)."""
        raise self._missing("start(rows)")

    def gains(self, state: Tensor, rows: Tensor, candidates: Tensor) -> Tensor:
        """Return fⁱ(S + e) − fⁱ(S), unweighted, with shape (len(rows), len(candidates))."""
        raise self._missing("gains(state, rows, candidates)")

    def add(self, state: Tensor, rows: Tensor, candidate: int) -> Tensor:
        """Return the state of `rows` once `candidate` is picked."""
        raise self._missing("add(state, rows, candidate)")

    def value(self, indices: Any) -> float:
        """Return F(S), computed on all rows, for the set S of candidates in `indices`."""
        with public_call("computing the value", checked(self)._ranks):
            ids = vectors.candidate_ids("indices", indices, self.shape[1], self._labels)
            picks = torch.from_numpy(ids).unique().to(self.device)
            if not len(picks):
                return 0.0
            value = self._widened()._total(lambda terms: terms.value(picks))
            return float(value) + self._whole_offset()

    def __add__(self, other: Any) -> Objective:
        if isinstance(other, Objective):
            return Mixture([(1.0, self), (1.0, other)])
        return self if type(other) is int and other == 0 else NotImplemented  # sum() starts at 0

    def __mul__(self, factor: Any) -> Objective:
        if not isinstance(factor, numbers.Real) and getattr(factor, "ndim", None) != 0:
            return NotImplemented
        return Mixture([(checks.number("A mixture's weight", factor, 0), self)])

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        rows, candidates = self.shape
        return f"{type(self).__name__}({rows} rows × {candidates} candidates, on {self.device})"

    def _missing(self, method: str) -> TypeError:
        return TypeError(f"{type(self).__name__} does not define {method}. See ts.Objective.")

    def _parts(self) -> list[tuple[float, Objective]]:
        """The plain objectives on this rank that add up to this one, each with its factor."""
        return [(1.0, self)]

    def _plain(self) -> tuple[float, Objective] | None:
        """The one part, if every rank has just one."""
        return self._parts()[0]

    def _widened(self: Kind) -> Kind:
        """The same objective, with any distances computed in float64, and all of them read."""
        return self

    def _unguided(self) -> Objective:
        """The same objective, with gains that read every entry."""
        return self._widened() if self._traits.guided else self

    def _reordered(self, order: np.ndarray) -> Objective:
        """The same part, with candidate `order[e]` as candidate e. Only labelled ones are asked."""
        raise NotImplementedError

    def _own_grain(self) -> float:
        return math.inf

    def _grain(self) -> float:
        """A difference between two gains that is small for this data, yet still means something."""
        if "grain" not in self._cache:
            grains = [factor * part._own_grain() for factor, part in self._parts() if factor]
            self._cache["grain"] = min(self._ranks.gather(min(grains, default=math.inf)))
        return self._cache["grain"]

    def _open(
        self, ids: Tensor | None = None, boost: Tensor | None = None, reuse: bool = False
    ) -> Terms:
        """Start on the rows `ids`, their weights times `boost`. `reuse` promises several passes."""
        return self._terms(self._rows(ids, boost))

    def _terms(self, rows: Rows) -> Terms:
        return OwnTerms(self, rows)

    def _rows(self, ids: Tensor | None, boost: Tensor | None) -> Rows:
        weight = boost
        if self._weights is not None:
            weight = select(self._weights, ids) if boost is None else self._weights[ids] * boost
        return Rows(self.shape[0] if ids is None else ids.shape[0], ids, weight)

    def _offset(self, ids: Tensor | None = None, boost: Tensor | None = None) -> Tensor | float:
        """The amount, equal for all candidates, that these rows' first gains leave out."""
        return 0.0

    def _whole_offset(self) -> float:
        if not self._traits.shifted:
            return 0.0
        return sum(self._ranks.gather(sum(c * float(f._offset()) for c, f in self._parts())))

    def _total(self, measure: Callable[[Any], Tensor]) -> Tensor:
        """Sum `measure(terms)` over all rows, of all parts, on all ranks."""
        return self._ranks.sum(
            sum(c * measure(piece) for c, f in self._parts() for piece in f._open().pieces())  # type: ignore[arg-type]
        )


class Mixture(Objective):
    """A weighted sum of objectives. Its rows are those of all its parts."""

    def __init__(self, members: list[tuple[float, Objective]]) -> None:
        objectives = [checked(objective) for _, objective in members]
        first, last = objectives[0], objectives[-1]
        # Scores are a vector, so they follow the order of the data, on whichever side they stand.
        leader = min(objectives, key=lambda f: (f._labels is None, not f._traits.rows))
        orders = [
            f._labels.order_for("scores", leader._labels, leader.shape[1])
            if f._labels is not None and f is not leader
            else None
            for f in objectives
        ]
        sizes = {f.shape[1] for f, order in zip(objectives, orders) if order is None}
        if len(sizes) > 1 or first.device != last.device:
            raise ValueError(f"Cannot add {first} and {last}: candidates and device must match.")
        shared = [f._ranks for f in objectives if f._ranks is not ALONE]
        if any(ranks != shared[0] for ranks in shared):
            raise ValueError("Cannot add objectives that are sharded over different groups.")
        super().__init__(sum(f.shape[0] for f in objectives), leader.shape[1], device=first.device)
        self._ranks = shared[0] if shared else ALONE
        self._kernels, self._labels = first._kernels, leader._labels
        self._are_columns = all(f._are_columns for f in objectives)
        self._is_plain = len(objectives) == 1 and first._plain() is not None
        self._traits = Traits.combined([f._traits for f in objectives])._replace(integral=False)
        self._members = [
            (factor * inner, part if order is None else part._reordered(order))
            for (factor, objective), order in zip(members, orders)
            # Next to a sharded objective, one that every rank holds whole is counted once.
            if objective._ranks is not ALONE or self._ranks.rank == 0
            for inner, part in objective._parts()
        ]

    def _parts(self) -> list[tuple[float, Objective]]:
        return self._members

    def _plain(self) -> tuple[float, Objective] | None:
        return self._members[0] if self._is_plain else None

    def _widened(self) -> Mixture:
        twin = copy.copy(self)
        twin._members = [(factor, part._widened()) for factor, part in self._members]
        twin._traits = self._traits._replace(rounded=False, guided=False)
        return twin


def checked(objective: Any) -> Objective:
    if not isinstance(objective, Objective):
        raise TypeError(
            f"objective must be a ts.Objective, but got {type(objective).__name__}. "
            "Wrap data in one, as in ts.FacilityLocation.from_points(data)."
        )
    if not hasattr(objective, "_traits"):
        name = type(objective).__name__
        raise TypeError(f"{name}.__init__ must call super().__init__(rows, candidates).")
    if objective._fault is not None:
        raise objective._fault
    return objective
