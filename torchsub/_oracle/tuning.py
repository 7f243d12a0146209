"""The constants of the oracle.

Times are estimates, in nanoseconds of one core, made from the shape of the data and never from a
clock. "Guessed" means that a value works in the benchmarks, but was not compared with others.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PassTuning:
    """The constants by which the time of a pass is estimated and judged."""

    # How many cores a GPU is taken to equal. A higher figure allows it longer passes. Guessed.
    gpu_speedup: float = 50.0
    # From this time on, a pass is slow: `maximize` defaults to `Adaptive`, and refining and
    # certifying avoid passes. A larger value is exact on more problems, but takes longer. Guessed.
    slow_pass_time: float = 2e9
    # Computing the offset warns if its pass takes longer than this. Less warns more. Guessed.
    warning_pass_time: float = 1.2e11
    # An exact assignment warns if all threads together take longer than this. Guessed.
    warning_assignment_seconds: float = 60
    # The time for one entry of a user's own objective. More favours sampling. Guessed.
    user_entry_time: float = 10.0


@dataclass(frozen=True)
class StorageTuning:
    """The constants by which a `FusedPart` and its terms decide what to keep in memory."""

    # Entries that take longer than this are stored if they will be read several times. A lower
    # value computes less, but uses more memory. Guessed.
    expensive_entry_time: float = 1.25
    # Compiled steps store a matrix of up to so many entries, however cheap they are to compute.
    # More makes their steps faster, but their start slower. Guessed.
    small_matrix_entries: int = 1 << 22
    # Above this time for a pass, coverage by balls tries to list its pairs in a sparse matrix. A
    # lower value speeds up more problems, but wastes more attempts. Guessed.
    min_listing_pass_time: float = 1e7
    # An objective with groups that is not solved group by group lists its pairs if it has at most
    # so many. More avoids reading the entries between groups more often, but takes long for a run
    # that would have sampled. Guessed.
    max_grouped_pairs: int = 1 << 26
    # The most rows of a streamed source whose state is kept, so that memory does not grow with the
    # data. Beyond it, every call rebuilds the state in chunks, which is slower. Guessed.
    max_streamed_rows: int = 1 << 20
    # The memory that a method is assumed to need for each row that it keeps. It sets
    # `Traits.max_rows`. More is safer under a memory limit, but gives smaller pools. Guessed.
    method_row_bytes: int = 256
    # A column-major copy is taken to cost this many passes, and is made once reading single columns
    # has wasted as much. A lower value makes it sooner, and more often in vain. Guessed.
    transpose_passes: int = 6
    # Reading one column of a row-major matrix is taken to waste as much as reading this many. More
    # makes the copy sooner. Derived: a cache line of 64 bytes holds 16 float32 entries.
    wasted_columns: int = 16
    # One call wastes at most this many passes. More makes the copy sooner. Guessed.
    max_wasted_passes: int = 3
    # A matrix of up to this size is cheap to read in any order, so it is never copied by columns.
    # More saves copies, but causes more cache misses. Guessed.
    cache_bytes: int = 4 << 20
    # From this many picks on, the value and the gains of facility location on points come from one
    # nearest-pick search. With fewer, adding the picks to the rows' state is cheaper. Guessed.
    min_assignment_picks: int = 48
    # That search takes at least the first number of rows at once, under any memory limit, and its
    # result is cached for at most the second. Both trade memory for time. Guessed.
    min_assignment_rows: int = 1024
    max_cached_assignment_rows: int = 1 << 24


@dataclass(frozen=True)
class PoolTuning:
    """The constants of the priority sampling in `pool.py`."""

    # The longest scan of all rows. It is fixed, so that a run's time need not grow with N. More
    # finds rare rows in larger data, but takes longer. Guessed.
    max_scan_time: float = 5e8
    # A scan's bookkeeping takes the first time for each row, and reading the row takes as long as
    # the second number of entries. Higher estimates allow fewer scans. Guessed.
    row_time: float = 20
    row_read_entries: int = 8
    # With at most so many rows for each candidate, a scan is always allowed, since a run reads
    # every candidate anyway. More allows more long scans. Guessed.
    free_rows_per_candidate: int = 4
    # The rows that are scanned at once, depending on the memory limit. More need fewer calls, but
    # more memory. Guessed.
    min_chunk_rows: int = 1024
    max_chunk_rows: int = 1 << 17
    # The fraction of the pool's size that each of two priorities may fill. It exceeds a half since
    # they mostly choose the same rows. More gives less variance, but a larger pool. Guessed.
    fraction_per_priority: float = 0.75


@dataclass(frozen=True)
class PointSetTuning:
    """The constants of `PointSet`."""

    # The memory that a method needs for each row beside its coordinates, and the factor by which
    # the available memory must exceed the pool's. More is safer, but shrinks the pool. Guessed.
    row_bytes: int = 256
    memory_factor: int = 3
    # Unless memory forbids it, all rows are held if at least this fraction is wanted. A lower value
    # avoids more sampling noise, but is slower. Guessed.
    min_rate_for_all_rows: float = 0.5
    # The rest set `candidates_for`. More candidates give better picks, at linear cost. In d ≤ 4
    # dimensions there are at least the first number, and 2^d times the second per pick. Guessed.
    low_dim_min_candidates: int = 2048
    low_dim_candidates_per_pick: int = 15
    # In more dimensions there are at least this many for each pick. Guessed.
    candidates_per_pick: int = 500
    # There is also a minimum of d² times the first number, up to the second. It applies in full
    # once the picks times the third number reach k, and in proportion before that. Guessed.
    candidates_per_squared_dim: int = 64
    max_base_candidates: int = 1 << 17
    base_ramp: int = 4
    # The d that is assumed for points without dense coordinates. More adds candidates. Guessed.
    assumed_dimensions: int = 1000


@dataclass(frozen=True)
class CutTuning:
    """The constants of `CutPart`."""

    # The columns and rows of a tile of a symmetric matrix. Larger tiles need fewer kernel calls,
    # but fit the cache less well. Guessed.
    tile_columns: int = 480
    tile_rows: int = 3840
    # Symmetry is used if an entry takes longer than this, which stands for reading it twice. A
    # lower value computes fewer entries, but reads more. Guessed.
    min_symmetric_entry_time: float = 2
    # Upper bounds are used with more candidates than the first number, and more than the second for
    # each dimension. With fewer, they take about as long as the sums that they save. Guessed.
    upper_bound_min_candidates: int = 2000
    upper_bound_candidates_per_dim: int = 16
    # Up to so many exact column sums are computed one at a time. For more, it is faster to convert
    # all the vectors to float64 first. Guessed.
    max_single_columns: int = 16


@dataclass(frozen=True)
class LogDetTuning:
    """The tolerances of `LogDetPart`. See `log_det.py` for the conditional variance qₑ."""

    # If a qₑ falls below 0 by more than this fraction of K_ee, the kernel is checked for being
    # positive semi-definite. Less finds smaller faults, but checks more often. Guessed.
    max_negative: float = 2.0**-14
    # Once the largest qₑ has fallen by this factor, cancellation has taken many of its digits, and
    # all are recomputed. More keeps more digits, but recomputes more often. Guessed.
    ill_conditioned: float = 2.0**-20
    # Products of vectors are updated in feature space if d is below n or below this. More suits
    # few candidates with long vectors less well, since it needs d × d matrices. Guessed.
    feature_space_dimensions: int = 1024
    # The coordinates that are recomputed at once. More need fewer calls, but more memory. Guessed.
    chunk_coordinates: int = 1 << 18


@dataclass(frozen=True)
class SubproblemTuning:
    """How an objective with groups is divided."""

    # A group with at most so many pairs is combined with others into a sparse objective. A listed
    # pair takes about 50 ns, and an objective of its own over 1 ms. Measured on 256 coordinates.
    max_small_group_pairs: int = 160**2
    # The pairs of one such objective. More need fewer runs, but leave the cache. Guessed.
    max_listed_pairs: int = 1 << 21
    # The memory for each of them, with temporaries. Guessed.
    listed_pair_bytes: int = 128


SUBPROBLEMS = SubproblemTuning()
PASSES = PassTuning()
STORAGE = StorageTuning()
POOL = PoolTuning()
POINT_SET = PointSetTuning()
CUT = CutTuning()
LOG_DET = LogDetTuning()
