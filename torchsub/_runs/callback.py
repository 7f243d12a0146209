"""Decides when the user's `callback` is called with the picks so far."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._oracle.oracle import Oracle


@dataclass(frozen=True)
class CallbackTuning:
    """The timing of the callback."""

    # The least seconds from the start of a run, or the end of one call, to the next call. Less
    # keeps a checkpoint fresher, but spends more of the run in the callback. The manual states it.
    # Guessed.
    interval: float = 3.0


CALLBACK = CallbackTuning()


class TimedCallback:
    """Passes picks on to the user's function, at most once in each interval.

    All processes of a sharded run decide together, so the function may make collective calls. A
    process that has no function takes part in that decision too.

    Attributes:
        earlier: the picks of an earlier stage of the run, which come before those that are offered.
    """

    earlier: Tensor | None = None

    def __init__(
        self, oracle: Oracle, function: Callable[[Tensor], object] | None, has_grad: bool
    ) -> None:
        self.oracle, self.function, self.has_grad = oracle, function, has_grad
        self.last_time = time.monotonic()

    @staticmethod
    def of(oracle: Oracle, function: Any, has_grad: bool) -> TimedCallback | None:
        """Check the user's argument, and return None if no process has a callback.

        `has_grad` is the caller's autograd mode, in which the function will run.
        """
        if function is not None and not callable(function):
            raise TypeError(f"callback must be a function of the picks, but got {function!r}.")
        is_needed = oracle.any(function is not None)
        return TimedCallback(oracle, function, has_grad) if is_needed else None

    def offer(self, picks: Tensor) -> None:
        """Call the function with a copy of `picks` if it is due. Call this after new picks only."""
        if not self.oracle.all(time.monotonic() - self.last_time >= CALLBACK.interval):
            return
        if self.function is not None:
            copy = picks.clone() if self.earlier is None else torch.cat([self.earlier, picks])
            with torch.set_grad_enabled(self.has_grad):
                self.function(copy)
        self.last_time = time.monotonic()
