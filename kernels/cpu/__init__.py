"""Fused, vectorised and threaded Numba kernels."""

from .batches.select import select as select_batch
from .reductions import entries, fold, gains
from .runs.runner import runner
from .transpose import transpose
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
    "select_batch",
    "transpose",
]
