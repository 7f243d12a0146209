"""Fused, vectorised and threaded Numba kernels."""

from .batches.select import select as select_batch
from .blocks.gaining import gaining
from .blocks.nearest import nearest
from .blocks.serving import serve
from .pairs import against
from .reductions import entries, fold, gains
from .runs.runner import runner
from .transpose import transpose
from .vectors import all_within, best, count_reaching, raise_by_column, raise_state, rivals

__all__ = [
    "against",
    "all_within",
    "best",
    "count_reaching",
    "entries",
    "fold",
    "gaining",
    "gains",
    "nearest",
    "raise_by_column",
    "raise_state",
    "rivals",
    "runner",
    "select_batch",
    "serve",
    "transpose",
]
