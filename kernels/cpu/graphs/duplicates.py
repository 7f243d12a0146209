"""The sequential loops of `deduplicate`: which rows to keep, and MinHash and Jaccard on sets.

Sets are the rows of a CSR matrix with sorted columns.
"""

import numpy as np
from numpy import ndarray

from .. import threads
from ..compiler import kernel
from ..intrinsics import scratch, use_no_vectors, use_wide_vectors
from ..structs import Ints, Longs

MAX_BAND_LENGTH = 16  # a band's MinHash values are computed together, in a few SIMD vectors


def first_kept_matches(later: ndarray, earlier: ndarray, size: int) -> ndarray:
    """Visit `size` rows in order, and drop each that is paired with an earlier row that was kept.

    The pairs must be sorted by `later`, then by `earlier`. Return for each row the position of the
    pair that dropped it, or −1 if it is kept.
    """
    reasons = np.full(size, -1)
    _visit(later, earlier, len(later), reasons)
    return reasons


@kernel
def _visit(later: Longs, earlier: Longs, count: int, reasons: Longs) -> None:
    use_no_vectors()
    for pair in range(count):
        if reasons[later[pair]] < 0 and reasons[earlier[pair]] < 0:
            reasons[later[pair]] = pair


def band_hashes(starts: ndarray, columns: ndarray, seeds: ndarray) -> ndarray:
    """Return one int64 for each set, which combines its MinHash values under the int32 `seeds`."""
    assert len(seeds) <= MAX_BAND_LENGTH
    out, padded = np.empty(len(starts) - 1, np.int64), np.resize(seeds, MAX_BAND_LENGTH)
    arguments = starts, columns, padded, out
    set_time = 20 + 4 * len(columns) / max(1, len(out))  # in nanoseconds
    threads.parallel_for(lambda _, *span: _band_hashes(*arguments, *span), len(out), set_time)
    return out


@kernel
def _band_hashes(
    starts: Longs, columns: Ints, seeds: Ints, out: Longs, start: int, stop: int
) -> None:
    use_wide_vectors()
    least, word = scratch(np.uint32, MAX_BAND_LENGTH), np.uint32
    for row in range(start, stop):
        for h in range(MAX_BAND_LENGTH):
            least[h] = 0xFFFFFFFF
        for place in range(starts[row], starts[row + 1]):
            # Multiplying by an odd number and folding the high bits down both permute the words.
            element = word(word(columns[place]) * word(0x9E3779B1))
            for h in range(MAX_BAND_LENGTH):
                x = word(element ^ word(seeds[h]))
                x = word(word(x ^ word(x >> word(16))) * word(0x85EBCA6B))
                x = word(word(x ^ word(x >> word(13))) * word(0xC2B2AE35))
                least[h] = min(least[h], word(x ^ word(x >> word(16))))
        combined = np.int64(0)
        for h in range(MAX_BAND_LENGTH):
            combined = (combined + np.int64(least[h])) * 0x2545F4914F6CDD1D
        out[row] = combined


def intersection_sizes(starts: ndarray, columns: ndarray, a: ndarray, b: ndarray) -> ndarray:
    """Return how many elements each set `a[i]` has in common with the set `b[i]`."""
    out = np.empty(len(a), np.int64)
    arguments = starts, columns, a.astype(np.int64), b.astype(np.int64), out
    pair_time = 20 + 6 * len(columns) / max(1, len(starts))  # in nanoseconds
    threads.parallel_for(lambda _, *span: _intersect(*arguments, *span), len(out), pair_time)
    return out


@kernel
def _intersect(
    starts: Longs, columns: Ints, a: Longs, b: Longs, out: Longs, start: int, stop: int
) -> None:
    use_no_vectors()
    for pair in range(start, stop):
        i, j, count = starts[a[pair]], starts[b[pair]], 0
        while i < starts[a[pair] + 1] and j < starts[b[pair] + 1]:
            x, y = columns[i], columns[j]
            i, j, count = i + (x <= y), j + (y <= x), count + (x == y)
        out[pair] = count
