"""Fused Triton kernels. Passes over plain vectors are left to torch, which does them well."""

from typing import Any

from torch import Tensor

from .. import reference
from ..reference import (
    against,
    all_within,
    best,
    count_reaching,
    raise_by_column,
    raise_state,
    rivals,
    transpose,
)
from ..sources import Source, Sparse
from . import dense, sparse
from .batches import select as select_batch

__all__ = [
    "against",
    "all_within",
    "best",
    "count_reaching",
    "entries",
    "fold",
    "gains",
    "raise_by_column",
    "raise_state",
    "rivals",
    "select_batch",
    "transpose",
]


def gains(source: Source, *arguments: Any) -> Tensor:
    return _kernels_for(source, sparse).gains(source, *arguments)


def fold(source: Source, *arguments: Any) -> None:
    _kernels_for(source, sparse).fold(source, *arguments)


def entries(source: Source, *arguments: Any) -> Tensor:
    # Only reports ask for a dense tile of a sparse matrix.
    return _kernels_for(source, reference).entries(source, *arguments)


def _kernels_for(source: Source, if_sparse: Any) -> Any:
    return if_sparse if isinstance(source, Sparse) else dense
