"""Rows spread over the ranks of a torch.distributed group."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from .._calls import public_call
from .._entries.unreachable import Reach
from .._group import Group
from .._ranks import ALONE
from .base import Objective, Traits, checked
from .facility import FacilityLocation


class Sharded(Objective):
    """The sum, over the ranks of `group`, of each rank's own objective.

    Every rank holds some rows, possibly none, and all the candidates. Partial gains are added up
    at each step, so all ranks get the picks that one process would get from all the rows.

    Building it is a collective call, and so is every use: all ranks must make the same calls in
    the same order. An error on one rank is raised on all. `shape` counts the rows of all ranks.

    Args:
        local_objective: this rank's rows; or a function that builds them, so that an error in
            reading or building reaches the other ranks too.
        group: a process group; by default that of all ranks.
    """

    def __init__(
        self, local_objective: Objective | Callable[[], Objective], group: Any = None
    ) -> None:
        self._ranks = ranks = Group(group)
        with public_call("joining the ranks", ranks):
            local = checked(local_objective() if callable(local_objective) else local_objective)
            if local._ranks is not ALONE:
                raise ValueError("local_objective is already sharded.")
            ranks.agree(
                n=local.shape[1],
                objective=[
                    (factor, type(part).__name__, part._traits.shifted)
                    for factor, part in local._parts()
                ],
                candidates=[part._cache.get("candidates") for _, part in local._parts()],
                labels=local._labels and local._labels.fingerprint(),
            )
            self._members = [(factor, self._joined(part)) for factor, part in local._parts()]
            rows, traits = zip(*ranks.gather((local.shape[0], local._traits)))
        super().__init__(sum(rows), local.shape[1], device=local.device, dtype=local.dtype)
        self._kernels, self._traits = local._kernels, Traits.combined(list(traits))
        self._labels, self._are_columns = local._labels, local._are_columns
        self._is_plain = local._plain() is not None

    def _joined(self, part: Objective) -> Objective:
        """If any rank has unreachable pairs, all must give them the same stand-in."""
        if not isinstance(part, FacilityLocation) or part._routes is None:
            return part
        routes = part._routes
        if not self._ranks.count(routes.reach is not None):
            return part._reaching(None) if routes.raw.may_be_infinite else part
        mine = routes.reach or Reach.of(routes.raw, routes.weights)
        return part._reaching(Reach.combined(self._ranks.gather(mine)))

    def _parts(self) -> list[tuple[float, Objective]]:
        return self._members

    def _plain(self) -> tuple[float, Objective] | None:
        return self._members[0] if self._is_plain else None

    def _widened(self) -> Sharded:
        twin = copy.copy(self)
        twin._members = [(factor, part._widened()) for factor, part in self._members]
        twin._traits = self._traits._replace(rounded=False, guided=False)
        return twin
