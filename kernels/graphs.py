"""Entry points to the kernels for sparse graphs and sets: swaps, bounds, covers and duplicates.

They all run on the host, whatever the backend, and are described in `cpu/graphs/`. These
functions only postpone the import of Numba until one of them is needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy import ndarray

from .greedy import KnapsackArrays, PartitionArrays
from .matrices import Columns, Sparse

if TYPE_CHECKING:
    from .cpu.graphs.covers import RowWeightingSearch
    from .cpu.graphs.subgradient import SubgradientKernels
    from .cpu.graphs.swaps import EagerSwaps


def columns_of(lengths: ndarray, columns: ndarray, values: ndarray, width: int) -> Columns:
    """Return the compressed columns of a matrix that is given row by row, with `lengths` each."""
    from .cpu.transpose import transpose

    arrays = np.append(0, lengths.cumsum()), columns, values
    starts, indices, entries = map(torch.from_numpy, arrays)
    starts, rows, entries = transpose(Sparse(starts, indices, entries, width))
    return Columns(starts[:-1], starts[1:], rows, entries, len(lengths))


def symmetrize(pairs: Columns, **arguments: Any) -> Columns | None:
    """Return the graph with its missing reverse pairs. See `cpu/graphs/symmetrize.py`."""
    from .cpu.graphs.symmetrize import symmetrize

    return symmetrize(pairs, **arguments)


def merge_neighbors(items: ndarray, values: ndarray, *new: ndarray) -> None:
    """Merge new neighbours into each row's best ones. See `cpu/graphs/neighbors.py`."""
    from .cpu.graphs.neighbors import merge_neighbors

    merge_neighbors(items, values, *new)


def merge_highest_values(highest: ndarray, pairs: Columns) -> None:
    """Merge the values of `pairs` into each row's highest ones. See `cpu/graphs/neighbors.py`."""
    from .cpu.graphs.neighbors import merge_highest_values

    merge_highest_values(highest, pairs)


def improve_by_swaps(
    pairs: Columns,
    row_weights: ndarray,
    modular_scores: ndarray,
    picks: ndarray,
    fixed: int,
    constraints: Sequence[PartitionArrays | KnapsackArrays],
    sweeps: int,
) -> tuple[ndarray, float]:
    """Return the picks after at most `sweeps` sweeps of `EagerSwaps`, and the rise in value."""
    from .cpu.graphs.swaps import EagerSwaps

    return EagerSwaps(pairs, row_weights, modular_scores, picks, fixed, constraints).improve(sweeps)


def eager_swaps(
    pairs: Columns,
    row_weights: ndarray,
    picks: ndarray,
    constraints: Sequence[PartitionArrays | KnapsackArrays],
) -> EagerSwaps:
    """Return a swap search from `picks`, with no modular scores and no fixed picks."""
    from .cpu.graphs.swaps import EagerSwaps

    return EagerSwaps(pairs, row_weights, None, picks, fixed=0, constraints=constraints)


def subgradient_kernels(
    pairs: Columns, row_weights: ndarray, multipliers: ndarray, momentum: float = 0.0
) -> SubgradientKernels:
    """Return the kernels that evaluate `multipliers` and update them in place."""
    from .cpu.graphs.subgradient import SubgradientKernels

    return SubgradientKernels(pairs, row_weights, multipliers, momentum)


def cover_search(**arguments: Any) -> RowWeightingSearch:
    """Return a local search for a cheaper set cover. See `RowWeightingSearch` for the arguments."""
    from .cpu.graphs.covers import RowWeightingSearch

    return RowWeightingSearch(**arguments)


def first_kept_matches(later: ndarray, earlier: ndarray, size: int) -> ndarray:
    """Return the pair that drops each row, or −1. See `cpu/graphs/duplicates.py`."""
    from .cpu.graphs.duplicates import first_kept_matches

    return first_kept_matches(later, earlier, size)


def band_hashes(starts: ndarray, columns: ndarray, seeds: ndarray) -> ndarray:
    """Return each set's hash under one MinHash band. See `cpu/graphs/duplicates.py`."""
    from .cpu.graphs.duplicates import band_hashes

    return band_hashes(starts, columns, seeds)


def intersection_sizes(starts: ndarray, columns: ndarray, a: ndarray, b: ndarray) -> ndarray:
    """Return the size of the intersection of each pair of sets. See `cpu/graphs/duplicates.py`."""
    from .cpu.graphs.duplicates import intersection_sizes

    return intersection_sizes(starts, columns, a, b)
