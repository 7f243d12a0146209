"""Fused, vectorised and threaded Numba kernels."""

from .reductions import entries, fold, gains
from .runs.runner import runner
from .vectors import all_within, best, count_reaching, raise_by_column, raise_state, rivals

__all__ = [
    "all_within",
    "best",
    "count_reaching",
    "entries",
    "fold",
    "gains",
    "raise_by_column",
    "raise_state",
    "rivals",
    "runner",
]
