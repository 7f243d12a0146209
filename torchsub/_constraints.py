"""Constraints: which candidates may join the picks so far."""

from __future__ import annotations

import copy
import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _checks
from .kernels.sources import wide


class Constraint(ABC):
    """A family of feasible sets that is closed under taking subsets. It holds no state."""

    _p: int | None  # it is a p-system; None if it is not known to be one
    _size: int | None = None  # how many candidates it describes
    _is_matroid = False

    def __and__(self, other: Constraint) -> Constraint:
        if not isinstance(other, Constraint):
            return NotImplemented
        return Intersection(self._members() + other._members())

    @abstractmethod
    def _narrow(self, picks: Tensor, mask: Tensor) -> None:
        """Clear the (n,) `mask` for each candidate that cannot join the feasible `picks`."""

    def _most(self, size: int) -> int:
        """An upper bound on the size of a feasible set; for a matroid, its rank."""
        return size

    def _relax(self, gains: Tensor, picks: Tensor) -> Tensor | None:
        """Shares in [0, 1] whose product with `gains` ≥ 0 no feasible addition to `picks` beats."""
        return None

    def _members(self) -> list[Constraint]:
        return [self]

    def _on(self, size: int, device: torch.device) -> Constraint:
        """Return a copy that is checked against `size` candidates and lives on `device`."""
        if self._size not in (None, size):
            raise ValueError(
                f"{type(self).__name__} describes {self._size} candidates, but the objective has "
                f"{size}. Give one entry per candidate (column)."
            )
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(
                    moved,
                    name,
                    value.to(device, wide(device) if value.is_floating_point() else None),
                )
        return moved

    def _fingerprint(self) -> str:
        tensors = [value for value in vars(self).values() if isinstance(value, Tensor)]
        return f"{self!r}#{zlib.crc32(b''.join(t.cpu().numpy().tobytes() for t in tensors)):x}"


class Partition(Constraint):
    """At most `limits[label]` picks with each label: a partition matroid (p = 1).

    >>> import torchsub as ts
    >>> one_each = ts.Partition(["a", "a", "b"], 1)
    >>> ts.maximize(ts.Modular([3, 2, 1]), constraint=one_each).indices
    tensor([0, 2])

    Args:
        labels: (n,), one for each candidate.
        limits: one integer for all labels, a mapping from label to limit, or a sequence that
            integer labels index.
    """

    _p, _is_matroid = 1, True

    def __init__(self, labels: Any, limits: Any) -> None:
        names, codes = _encoded("labels", labels)
        if hasattr(limits, "keys"):
            for name in names:
                if name not in limits:
                    raise ValueError(f"limits has no entry for the label {name!r}.")
            limits = [limits[name] for name in names]
        elif (listed := _checks.host_array("limits", limits)).ndim == 0:
            limits = [_checks.integer("limits", limits, 0)] * len(names)
        else:
            for name in names:
                if name not in range(len(listed)):
                    raise ValueError(
                        f"The label {name!r} does not index the {len(listed)} limits. "
                        "Pass limits as a mapping from label to limit."
                    )
            limits = listed[[int(name) for name in names]]
        limits = _checks.whole_numbers("limits", limits)
        self._size, self._rank = len(codes), int(np.minimum(np.bincount(codes), limits).sum())
        self._labels, self._limits = torch.from_numpy(codes), torch.from_numpy(limits)

    def __repr__(self) -> str:
        return f"Partition({len(self._limits)} labels)"

    def _room(self, picks: Tensor) -> Tensor:
        taken = self._labels.index_select(0, picks)
        return self._limits.index_add(0, taken, torch.ones_like(taken), alpha=-1)

    def _narrow(self, picks: Tensor, mask: Tensor) -> None:
        mask &= (self._room(picks) > 0).index_select(0, self._labels)

    def _most(self, size: int) -> int:
        return self._rank

    def _relax(self, gains: Tensor, picks: Tensor) -> Tensor:
        return _best_of_each(gains, self._labels, self._room(picks))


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
        edges = _checks.host_array("edges", edges)
        if edges.ndim != 2 or not edges.size:
            raise ValueError(f"edges has shape {edges.shape}. Give one pair per candidate: (n, 2).")
        names, codes = _encoded("edges", edges.ravel())
        self._size, self._p = edges.shape
        self._vertices, self._ends = len(names), torch.from_numpy(codes.reshape(edges.shape))

    def __repr__(self) -> str:
        return f"Matching({self._size} edges)"

    def _narrow(self, picks: Tensor, mask: Tensor) -> None:
        used = mask.new_zeros(self._vertices).index_fill_(0, self._ends[picks].view(-1), True)
        mask &= ~used[self._ends].any(1)

    def _most(self, size: int) -> int:
        ends = self._ends.sort(1).values  # a loop takes up fewer vertices than other edges
        return self._vertices // (1 + int((ends.diff(dim=1) > 0).sum(1).min()))

    def _relax(self, gains: Tensor, picks: Tensor) -> Tensor:
        room = self._ends.new_ones(self._vertices)  # keep the rule for one end of each edge
        options = [_best_of_each(gains, end, room) for end in self._ends.unbind(1)]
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
        self._test, self._p = is_independent, _checks.integer("p", p, 1)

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
        costs: (n,), not negative.
        budget: may be `math.inf`, to reach a `target` cheaply.
    """

    _p = None

    def __init__(self, costs: Any, budget: float) -> None:
        self._costs = _checks.amounts("costs", costs, None, "candidate")
        self._budget = _checks.number("budget", budget, 0, ends="[]")
        self._size = len(self._costs)

    def __repr__(self) -> str:
        return f"Knapsack(budget={self._budget:g})"

    def _narrow(self, picks: Tensor, mask: Tensor) -> None:
        # Summed exactly and rounded once, so that the order of the picks cannot matter.
        spent = self._costs[picks].tolist()
        left = math.fsum([self._budget, *(-cost for cost in spent)])
        doubt = 0 if math.isinf(left) else 2 * math.ulp(self._budget)
        mask &= self._costs <= left + doubt
        for cost in self._costs[mask & (self._costs > left - doubt)].unique().tolist():
            if math.fsum([*spent, cost]) > self._budget:
                mask &= self._costs < cost

    def _most(self, size: int) -> int:
        return int((self._costs.sort().values.cumsum(0) <= self._budget * (1 + 1e-9)).sum())

    def _relax(self, gains: Tensor, picks: Tensor) -> Tensor:
        left = self._budget * (1 + 1e-9) - self._costs[picks].sum()
        order = (gains / self._costs).nan_to_num(0).argsort(descending=True)
        costs = self._costs[order]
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

    def _most(self, size: int) -> int:
        return min(member._most(size) for member in self._all)

    def _members(self) -> list[Constraint]:
        return self._all

    def _on(self, size: int, device: torch.device) -> Constraint:
        return Intersection([member._on(size, device) for member in self._all])

    def _fingerprint(self) -> str:
        return " & ".join(member._fingerprint() for member in self._all)


def prices(constraint: Constraint | None) -> Tensor | None:
    """What each candidate takes of the budgets, (n,), or None if there is no knapsack."""
    sacks = [m for m in constraint._members() if isinstance(m, Knapsack)] if constraint else []
    if not sacks:
        return None
    total = torch.stack(
        [s._costs / (s._budget if 0 < s._budget < math.inf else 1) for s in sacks]
    ).sum(0)
    return total.clamp(min=1e-18 * (float(total.max()) or 1))  # free items first, the best of them


def _encoded(name: str, values: Any) -> tuple[list[Any], np.ndarray]:
    """Return the distinct values, and each entry's place among them."""
    array = _checks.host_array(name, values)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}. Give one per candidate: (n,).")
    if array.dtype.kind in "fO" and (missing := [x != x for x in array.tolist()]).count(True):
        raise ValueError(f"{name}[{missing.index(True)}] is NaN. Every candidate needs one.")
    if array.dtype != object:
        distinct, codes = np.unique(array, return_inverse=True)
        return distinct.tolist(), codes.astype(np.int64)
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(value, len(places)) for value in array], np.int64)
    return list(places), codes


def _best_of_each(gains: Tensor, labels: Tensor, room: Tensor) -> Tensor:
    """1 for the `room[label]` largest gains with each label, else 0."""
    order = gains.argsort(descending=True)
    grouped, regroup = labels[order].sort(stable=True)
    rank = torch.arange(len(gains), device=gains.device) - torch.searchsorted(grouped, grouped)
    return torch.empty_like(gains).index_copy_(
        0, order[regroup], (rank < room[grouped]).to(gains.dtype)
    )
