"""The GPU backend: fused Triton kernels for NVIDIA cards.

A GPU is limited by memory traffic, by the number of launches, and by the host waiting for results.
On most cards float64 is slow too. So each kernel reduces a tile of entries while it is in
registers, and float32 arithmetic rules out most candidates before float64 decides among the rest.
Sums are added in a fixed order or in integers, so they are the same on every call. Passes over
plain vectors are left to torch, which does them well.

This module satisfies `protocol.Kernels`. docs/gpu.md says how it is tested without a GPU. In
Triton's terms, a *program* is one instance of a kernel, which CUDA calls a thread block.

    dense.py, tiles.py   `gains`, `fold` and `entries` for dense matrices and points; their tiles
    sparse.py            `gains` and `fold` for sparse matrices, with fixed-point atomics
    float32_bounds.py    float32 sums that are known to lie above, or below, the true gains
    vectors.py           all points against one vector, in float64
    rounds.py            exact greedy that does not wait for the device between steps
    shortlist.py         that loop's kernels: choosing what to rescore, and making a pick
    batches/             `select`, `assign` and `farthest_first`
    launch.py, ops.py    declaring and launching kernels; the operations that formulas use
"""

import torch
from torch import Tensor

from .. import formulas, reference
from ..formulas import Formula
from ..matrices import Dense, Sparse
from ..points import Points
from ..reference import (
    all_within,
    count_near,
    raise_by_column,
    raise_state,
    top_unscored,
    transpose,
)
from ..sources import Rows, Source
from . import dense, float32_bounds, sparse, tiles
from .batches.assignment import assign as assign_batch
from .batches.select import batch_bytes
from .batches.select import select as select_batch
from .batches.traversals import traverse as traverse_batch
from .rounds import compiled_greedy
from .shortlist import best
from .vectors import compare_with_vector

__all__ = [
    "all_within",
    "assign_batch",
    "batch_bytes",
    "best",
    "block_entries",
    "compare_with_vector",
    "compiled_greedy",
    "count_near",
    "entries",
    "float32_gains",
    "fold",
    "gains",
    "has_matrix_free_log_det",
    "point_searches",
    "probe",
    "raise_by_column",
    "raise_state",
    "select_batch",
    "top_unscored",
    "transpose",
    "traverse_batch",
]

has_matrix_free_log_det = False
point_searches = None


def probe(device: torch.device) -> None:
    """Launch a trivial kernel, so that an unusable Triton, card or C compiler fails now."""
    one = torch.ones((1, 1), dtype=torch.float32, device=device)
    dense.gains(Dense(one), formulas.excess, Rows(1), None, None)


def gains(
    source: Source, formula: Formula, rows: Rows, candidates: Tensor | None, mask: Tensor | None
) -> Tensor:
    if isinstance(source, Sparse):
        return sparse.gains(source, formula, rows, candidates, mask)
    if isinstance(source, Dense | Points) and not _is_faster_in_torch(source):
        return dense.gains(source, formula, rows, candidates, mask)
    return reference.gains(source, formula, rows, candidates, mask)


def fold(
    source: Source,
    formula: Formula,
    largest: bool,
    rows: Rows,
    candidates: Tensor | None,
    scale: Tensor | None,
    out: Tensor,
) -> None:
    if isinstance(source, Sparse):
        sparse.fold(source, formula, largest, rows, candidates, scale, out)
    elif isinstance(source, Dense | Points) and not _is_faster_in_torch(source):
        dense.fold(source, formula, largest, rows, candidates, scale, out)
    else:
        reference.fold(source, formula, largest, rows, candidates, scale, out)


def entries(source: Source, rows: Rows, candidates: Tensor | None) -> Tensor:
    # There is no kernel for a dense tile of a sparse matrix, since only reports ask for one.
    if isinstance(source, Dense | Points) and not _is_faster_in_torch(source):
        return dense.entries(source, rows, candidates)
    return reference.entries(source, rows, candidates)


def block_entries(source: Points, rows: Tensor, columns: Tensor) -> Tensor:
    if _is_faster_in_torch(source):
        return reference.block_entries(source, rows, columns)
    return dense.block_entries(source, rows, columns)


def float32_gains(source: Source, rows: Rows) -> Tensor:
    return float32_bounds.float32_gains(source, rows)


def _is_faster_in_torch(source: Source) -> bool:
    """Return whether the entries need float64 matrix products, and Triton has none here."""
    if isinstance(source, Points) and source.dtype == torch.float64 and tiles.by_products(source):
        return not tiles.has_double_products(source.device)
    return False
