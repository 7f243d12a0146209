"""Fused, vectorised and threaded Numba kernels."""

from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from ..formulas import Formula
from ..sources import FEW_DIMENSIONS, Points, Rows, Source, Sparse
from . import dense, few_dimensions, many_dimensions, sparse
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
]


def gains(
    source: Source, formula: Formula, rows: Rows, candidates: Tensor | None, mask: Tensor | None
) -> Tensor:
    # Masked candidates share vectors with the others, so skipping them would save nothing.
    return torch.from_numpy(_kernels_for(source).gains(source, formula, rows, candidates))


def fold(
    source: Source,
    formula: Formula,
    largest: bool,
    rows: Rows,
    candidates: Tensor | None,
    scale: Tensor | None,
    out: Tensor,
) -> None:
    _kernels_for(source).fold(source, formula, largest, rows, candidates, scale, out.numpy())


def entries(source: Source, rows: Rows, candidates: Tensor | None) -> Tensor:
    # NumPy asks for huge pages, which makes a large matrix faster to fill and to read.
    dtype = np.float64 if source.dtype == torch.float64 else np.float32
    out = np.empty((rows.size, source.width(candidates)), dtype)
    _kernels_for(source).entries(source, rows, candidates, out)
    return torch.from_numpy(out)


def _kernels_for(source: Source) -> ModuleType:
    if isinstance(source, Points):
        return few_dimensions if source.dimensions <= FEW_DIMENSIONS else many_dimensions
    return sparse if isinstance(source, Sparse) else dense
