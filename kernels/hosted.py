"""A device's run of steps on sparse data, taken by the host's compiled runner.

Such a step touches a few hundred numbers, and the next depends on it. One core takes it in about
the time of one launch, so the matrix crosses once, and only the picks go back.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from . import cpu
from .runs import HOSTED_ENTRIES, Course, Position, Runner
from .sources import Sparse, sent

_HOST = torch.device("cpu")


def runner(course: Course, steps: int) -> Hosted | None:
    source = course.gains.source
    is_large = isinstance(source, Sparse) and source.values.shape[0] > HOSTED_ENTRIES
    return None if is_large or course.search == "full" else Hosted(course, steps)


def _here(value: Any) -> Any:
    if isinstance(value, Sparse):
        return value.on_host()
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(_here, value))
    if isinstance(value, list):
        return [_here(each) for each in value]
    return value.to(_HOST, copy=True) if isinstance(value, Tensor) else value


class Hosted:
    least_steps = 64

    def __init__(self, course: Course, steps: int) -> None:
        self.course, self.device = course, course.mask.device
        self.copy: Course = _here(course._replace(gains=course.gains._replace(origin=None)))
        inner = cpu.runner(self.copy, steps)
        assert inner is not None
        self.inner: Runner = inner
        self.estimates = torch.empty(course.slots.shape, dtype=torch.float64, device=self.device)

    def enter(self, position: Position) -> None:
        self.copy.slots.copy_(self.course.slots)
        self.copy.mask.copy_(self.course.mask)
        state, rows = _here(position.state), _here(position.rows)
        rows = rows._replace(a=state) if position.rows.a is position.state else rows
        moved = {
            name: _here(getattr(position, name)) for name in ("by_columns", "gains", "checked")
        }
        self.position, self.seen = replace(position, state=state, rows=rows, **moved), position.seen
        self.inner.enter(self.position)

    def advance(self, position: Position, steps: int) -> bool:
        """The device's rows stay as they were. The loop catches them up if it takes a step."""
        mine, start = self.position, position.size
        mine.grain = position.grain
        is_whole = self.inner.advance(mine, steps)
        position.size, position.calls, position.value = mine.size, mine.calls, mine.value
        position.needs_grain, made = mine.needs_grain, slice(start, mine.size)
        self.course.slots[made] = sent(self.copy.slots[made], self.device)
        self.estimates[made] = sent(self.inner.estimates[made], self.device)
        self.course.mask.copy_(sent(self.copy.mask, self.device))
        if mine.size > start:
            position.gains = None
        return is_whole
