"""The CPU backend: fused, vectorised and threaded kernels, compiled by Numba.

In plain torch, a pass writes every intermediate tile to memory. These kernels compute an entry,
apply its formula and reduce it while it is in a register or the cache. Each is a serial C function,
specialised for one formula, metric and dtype, and cached on disk. Worker threads run it on disjoint
ranges. Distances in many dimensions use a register-blocked matrix product on packed panels.

This module satisfies `protocol.Kernels`. Start with `reductions.py`.

    reductions.py, tasks.py   `gains`, `fold` and `entries`; one reduction, split among threads
    dense.py, sparse.py       their kernels for stored matrices; transpose.py transposes sparse ones
    few_dimensions.py         their kernels for points with few coordinates
    many_dimensions.py        the same for many, on tiles.py and the inner loops of products.py
    pairs.py, vectors.py      single distances in float64; passes over plain vectors
    terms.py                  a metric's term for one coordinate, in compiled code

    greedy/                   the compiled greedy loop: full, lazy and incremental search
    batches/                  `select`, `assign` and `farthest_first` on small problems
    blocks/                   fused nearest-neighbour search, range search and assignment
    graphs/                   swap search, set-cover search and subgradient steps on a sparse graph

    compiler.py, threads.py   compiling and caching kernels; running them on torch's threads
    structs.py, intrinsics.py records that Python and kernels share; operations that Numba lacks
"""

from ..protocol import PointSearches
from .batches.assign import assign as assign_batch
from .batches.farthest import traverse as traverse_batch
from .batches.memory import batch_bytes
from .batches.select import select as select_batch
from .blocks.assign import assign, pair_entries
from .blocks.nearest import nearest
from .blocks.range_search import range_search
from .greedy.runner import runner as compiled_greedy
from .pairs import compare_with_vector
from .reductions import entries, fold, gains
from .transpose import transpose
from .vectors import all_within, best, count_near, raise_by_column, raise_state, top_unscored

point_searches = PointSearches(nearest, range_search, assign, pair_entries)
has_matrix_free_log_det = True
probe = None
float32_gains = None
block_entries = None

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
