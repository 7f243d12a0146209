"""Imports an implementation on first use, and falls back to plain torch where Triton fails."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache
from typing import ParamSpec, TypeVar

from . import reference
from .protocol import Kernels
from .status import LaunchError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _load_torch() -> Kernels:
    return reference


def _load_numba() -> Kernels:
    from . import cpu

    return cpu


def _load_triton() -> Kernels:
    from . import cuda

    return _WithFallback(cuda)


LOADERS = {"torch": _load_torch, "numba": _load_numba, "triton": _load_triton}


@cache
def load(name: str) -> Kernels:
    """Return the named implementation. Numba and Triton are slow to import, and may be absent."""
    return LOADERS[name]()


@cache  # so that each reason is given once
def fall_back_to_torch(reason: str) -> str:
    """Warn that plain torch is used for this reason, and return that backend's name."""
    message = f"torchsub is using its slower plain torch kernels: {reason}."
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return "torch"


class _WithFallback:
    """The Triton kernels, with plain torch in place of each one that fails to launch.

    A Triton installation that passes the probe may still fail to compile some other kernel.
    """

    def __init__(self, fused: Kernels) -> None:
        self.gains = _or_else("gains", fused.gains, reference.gains)
        self.fold = _or_else("fold", fused.fold, reference.fold)
        self.entries = _or_else("entries", fused.entries, reference.entries)
        self.best = _or_else("best", fused.best, reference.best)
        self.select_batch = _or_else("select_batch", fused.select_batch, reference.select_batch)
        self.assign_batch = _or_else("assign_batch", fused.assign_batch, reference.assign_batch)
        self.traverse_batch = _or_else(
            "traverse_batch", fused.traverse_batch, reference.traverse_batch
        )
        self.compare_with_vector = _or_else(
            "compare_with_vector", fused.compare_with_vector, reference.compare_with_vector
        )
        self.float32_gains = fused.float32_gains and _or_else(
            "float32_gains", fused.float32_gains, reference.clamped_gains
        )
        self.block_entries = fused.block_entries and _or_else(
            "block_entries", fused.block_entries, reference.block_entries
        )

        # The callers of these two handle a `LaunchError` themselves.
        self.probe = fused.probe
        self.compiled_greedy = fused.compiled_greedy

        # These launch no Triton kernel.
        self.transpose = fused.transpose
        self.raise_state = fused.raise_state
        self.raise_by_column = fused.raise_by_column
        self.top_unscored = fused.top_unscored
        self.count_near = fused.count_near
        self.all_within = fused.all_within
        self.batch_bytes = fused.batch_bytes
        self.has_matrix_free_log_det = fused.has_matrix_free_log_det
        self.point_searches = fused.point_searches


def _or_else(
    name: str, fused: Callable[_Arguments, _Result], plain: Callable[_Arguments, _Result]
) -> Callable[_Arguments, _Result]:
    """Return a function that calls `fused` until a launch fails, and `plain` from then on."""
    has_failed = False

    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        nonlocal has_failed
        if not has_failed:
            try:
                return fused(*arguments, **options)
            except LaunchError as error:
                has_failed = True
                fall_back_to_torch(f"Triton could not start the kernel for {name} ({error})")
        return plain(*arguments, **options)

    return call
