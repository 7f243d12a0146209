"""Constraints: which candidates may join the picks so far."""

from __future__ import annotations

import copy
import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._input import arrays, checks, vectors
from ._input.labels import Labels, row_labels
from .kernels.sources import wide


class Constraint(ABC):
    """What `Partition`, `Matching`, `Independence` and `Knapsack` are. It is not for subclassing.

    Each allows a family of sets that is closed under taking subsets, and `&` joins them.

    >>> import torchsub as ts
    >>> isinstance(ts.Partition([0, 1], 1) & ts.Knapsack([1, 2], 2), ts.Constraint)
    True
    """

    _p: int | None  # it is a p-system; None if it is not known to be one
    _each: Any = None  # what it knows of each candidate: an array, and a tensor once on a device
    _names: Labels | None = None  # whose entries those are
    _is_matroid = False

    def __and__(self, other: Constraint) -> Constraint:
        if not isinstance(other, Constraint):
            return NotImplemented
        return Intersection(self._members() + other._members())

    @abstractmethod
    def _narrow(self, picks: Tensor, mask: Tensor) -> None:
        """Clear the (n,) `mask` for each candidate that cannot join the feasible `picks`."""

    def _most(self, allowed: np.ndarray) -> int:
        """A bound on the size of a feasible set in the (n,) mask; for a matroid, its rank."""
        return len(allowed)

    def _relax(self, gains: Tensor, picks: Tensor) -> Tensor | None:
        """Shares in [0, 1] whose product with `gains` ≥ 0 no feasible addition to `picks` beats."""
        return None

    def _members(self) -> list[Constraint]:
        return [self]

    def _aligned(self, labels: Labels | None, size: int) -> Constraint:
        """Return a copy that describes these `size` candidates, in their order."""
        name, twin = type(self).__name__, copy.copy(self)
        if self._names and (order := self._names.order_for(name, labels, size)) is not None:
            twin._each = self._each[order]
        if twin._each is not None and len(twin._each) != size:
            raise ValueError(
                f"{name} describes {len(twin._each)} candidates, but the objective has {size}. "
                "Give one entry per candidate (column)."
            )
        return twin

    def _on(self, device: torch.device) -> Constraint:
        """Return a copy with tensors on `device` in the place of arrays."""
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                dtype = wide(device) if value.dtype.kind == "f" else None
                setattr(moved, name, torch.from_numpy(value).to(device, dtype))
        return moved

    def _fingerprint(self) -> str:
        held = [value for value in vars(self).values() if isinstance(value, np.ndarray)]
        return f"{self!r}#{zlib.crc32(b''.join(array.tobytes() for array in held)):x}"


class Partition(Constraint):
    """At most `limits[label]` picks with each label: a partition matroid (p = 1).

    >>> import torchsub as ts
    >>> one_each = ts.Partition(["a", "a", "b"], 1)
    >>> ts.maximize(ts.Modular([3, 2, 1]), constraint=one_each).indices
    tensor([0, 2])

    Args:
        labels: (n,), a class for each candidate. A series or a mapping is matched by label.
        limits: one integer for all labels, a mapping from label to limit, or a sequence that
            integer labels index.
    """

    _p, _is_matroid = 1, True
    _limits: Any

    def __init__(self, labels: Any, limits: Any) -> None:
        _, values, self._names = vectors.classes("labels", labels, "candidate")
        names, self._each = vectors.encoded(values)
        if hasattr(limits, "keys"):
            for name in names:
                if name not in limits:
                    raise ValueError(f"limits has no entry for the label {name!r}.")
            limits = [limits[name] for name in names]
        elif (listed := arrays.host_array("limits", limits)).ndim == 0:
            limits = [checks.integer("limits", limits, 0)] * len(names)
        else:
            for name in names:
                if name not in range(len(listed)):
                    raise ValueError(
                        f"The label {name!r} does not index the {len(listed)} limits. "
                        "Pass limits as a mapping from label to limit."
                    )
            limits = listed[[int(name) for name in names]]
        self._limits = vectors.whole_numbers("limits", limits)

    def __repr__(self) -> str:
        return f"Partition({len(self._limits)} labels)"

    def _room(self, picks: Tensor) -> Tensor:
        taken = self._each.index_select(0, picks)
        return self._limits.index_add(0, taken, torch.ones_like(taken), alpha=-1)

    def _narrow(self, picks: Tensor, mask: Tensor) -> None:
        mask &= (self._room(picks) > 0).index_select(0, self._each)

    def _most(self, allowed: np.ndarray) -> int:
        sizes = np.bincount(self._each[allowed], minlength=len(self._limits))
        return int(np.minimum(sizes, self._limits).sum())

    def _relax(self, gains: Tensor, picks: Tensor) -> Tensor:
        return _best_of_each(gains, self._each, self._room(picks))


class Matching(Constraint):
    """Candidates are edges, and no two picks may share a vertex (p = vertices per edge).

    >>> import torchsub as ts
    >>> path = ts.Matching([(0, 1), (1, 2), (2, 3)])
    >>> ts.maximize(ts.Modular([2, 1, 2]), constraint=path).indices
    tensor([0, 2])

    Args:
        edges: (n, 2) vertex names, or (n, p) for a hypergraph. All columns share one set of
            names, so give the two sides of a bipartite graph different ones.
    """

    def __init__(self, edges: Any) -> None:
        self._names = row_labels(edges)
        edges = arrays.cells("edges", list(edges.values()) if isinstance(edges, Mapping) else edges)
        edges = arrays.stacked("edges", edges)
        if edges.ndim != 2 or not edges.size:
            raise ValueError(f"edges has shape {edges.shape}. Give one pair per candidate: (n, 2).")
        arrays.require_present("edges", edges, "end of an edge")
        names, self._each = vectors.encoded(edges)
        self._vertices, self._p = len(names), edges.shape[1]

    def __repr__(self) -> str:
        return f"Matching({len(self._each)} edges)"

    def _narrow(self, picks: Tensor, mask: Tensor) -> None:
        used = mask.new_zeros(self._vertices).index_fill_(0, self._each[picks].view(-1), True)
        mask &= ~used[self._each].any(1)

    def _most(self, allowed: np.ndarray) -> int:
        ends = np.sort(self._each, 1)  # a loop takes up fewer vertices than other edges
        return self._vertices // (1 + int((np.diff(ends) > 0).sum(1).min()))

    def _relax(self, gains: Tensor, picks: Tensor) -> Tensor:
        room = self._each.new_ones(self._vertices)  # keep the rule for one end of each edge
        options = [_best_of_each(gains, end, room) for end in self._each.unbind(1)]
        return min(options, key=lambda shares: float(shares @ gains))


class Independence(Constraint):
    """Any p-system, given by a test. It is called once a step for each candidate still possible.

    >>> import torchsub as ts
    >>> apart = ts.Independence(lambda s: all(abs(a - b) != 1 for a in s for b in s), p=2)
    >>> ts.maximize(ts.Modular([1, 3, 2, 1]), constraint=apart).indices
    tensor([1, 3])

    Args:
        is_independent: takes a list of candidate indices and says if that set is allowed. Every
            subset of an allowed set must be allowed.
        p: among any candidates, no maximal allowed set is over p times as large as another.
            Only the guarantee 1/(p + 1) and `epsilon=` rely on it.
    """

    def __init__(self, is_independent: Callable[[list[int]], bool], p: int) -> None:
        if not callable(is_independent):
            raise TypeError(f"is_independent must be a function, but got {is_independent!r}.")
        self._test, self._p = is_independent, checks.integer("p", p, 1)

    def __repr__(self) -> str:
        return f"Independence(p={self._p})"

    def _narrow(self, picks: Tensor, mask: Tensor) -> None:
        chosen = picks.tolist()
        barred = [e for e in mask.nonzero()[:, 0].tolist() if not self._test([*chosen, e])]
        mask[picks.new_tensor(barred)] = False


class Knapsack(Constraint):
    """The picks' costs, those of `initial` included, add up to at most `budget`.

    Greedy runs twice, by gain per cost and by gain alone, and the better set is returned. The
    second run starts with the best single item. With exact gains and no other limit, that is
    worth at least (1 − 1/e)/2 of the optimum (Leskovec et al., KDD 2007).

    >>> import torchsub as ts
    >>> ts.maximize(ts.Modular([2, 10]), constraint=ts.Knapsack([1, 10], 10)).value
    10.0

    Args:
        costs: (n,), not negative. A series or a mapping is matched by label.
        budget: may be `math.inf`, to reach a `target` cheaply.
    """

    _p = None

    def __init__(self, costs: Any, budget: float) -> None:
        _, self._each, self._names = vectors.amounts("costs", costs, "candidate")
        self._budget = checks.number("budget", budget, 0, ends="[]")

    def __repr__(self) -> str:
        return f"Knapsack(budget={self._budget:g})"

    def _narrow(self, picks: Tensor, mask: Tensor) -> None:
        # Summed exactly and rounded once, so that the order of the picks cannot matter.
        spent = self._each[picks].tolist()
        left = math.fsum([self._budget, *(-cost for cost in spent)])
        doubt = 0 if math.isinf(left) else 2 * math.ulp(self._budget)
        mask &= self._each <= left + doubt
        for cost in self._each[mask & (self._each > left - doubt)].unique().tolist():
            if math.fsum([*spent, cost]) > self._budget:
                mask &= self._each < cost

    def _most(self, allowed: np.ndarray) -> int:
        return int((np.sort(self._each[allowed]).cumsum() <= self._budget * (1 + 1e-9)).sum())

    def _relax(self, gains: Tensor, picks: Tensor) -> Tensor:
        left = self._budget * (1 + 1e-9) - self._each[picks].sum()
        order = (gains / self._each).nan_to_num(0).argsort(descending=True)
        costs = self._each[order]
        before = torch.cat([costs.new_zeros(1), costs.cumsum(0)[:-1]])
        shares = torch.where(costs > 0, ((left - before) / costs).clamp(0, 1), 1)
        return torch.empty_like(gains).index_copy_(0, order, shares)


class Intersection(Constraint):
    def __init__(self, members: list[Constraint]) -> None:
        # A user's test is by far the slowest, so it sees only what the others let through.
        self._all = sorted(members, key=lambda member: isinstance(member, Independence))
        ps = [member._p for member in members if member._p is not None]
        self._p = sum(ps) if len(ps) == len(members) else None

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._all))

    def _narrow(self, picks: Tensor, mask: Tensor) -> None:
        for member in self._all:
            member._narrow(picks, mask)

    def _most(self, allowed: np.ndarray) -> int:
        return min(member._most(allowed) for member in self._all)

    def _members(self) -> list[Constraint]:
        return self._all

    def _aligned(self, labels: Labels | None, size: int) -> Constraint:
        return Intersection([member._aligned(labels, size) for member in self._all])

    def _on(self, device: torch.device) -> Constraint:
        return Intersection([member._on(device) for member in self._all])

    def _fingerprint(self) -> str:
        return " & ".join(member._fingerprint() for member in self._all)


def spending(constraint: Constraint | None) -> Tensor | None:
    """Each candidate's price, (n,): its cost, or with several knapsacks the sum of its shares of
    their budgets. None if there is no knapsack.
    """
    sacks = [m for m in constraint._members() if isinstance(m, Knapsack)] if constraint else []
    if len(sacks) < 2:
        return sacks[0]._each if sacks else None
    shares = [s._each / (s._budget if 0 < s._budget < math.inf else 1) for s in sacks]
    return torch.stack(shares).sum(0)


def prices(constraint: Constraint | None) -> Tensor | None:
    """The prices to divide gains by. Free items come first, and the best of them before others."""
    total = spending(constraint)
    return None if total is None else total.clamp(min=1e-18 * (float(total.max()) or 1))


def _best_of_each(gains: Tensor, labels: Tensor, room: Tensor) -> Tensor:
    """1 for the `room[label]` largest gains with each label, else 0."""
    order = gains.argsort(descending=True)
    grouped, regroup = labels[order].sort(stable=True)
    rank = torch.arange(len(gains), device=gains.device) - torch.searchsorted(grouped, grouped)
    return torch.empty_like(gains).index_copy_(
        0, order[regroup], (rank < room[grouped]).to(gains.dtype)
    )
