"""The constants of `deduplicate`. Times are estimates, in nanoseconds of one core."""

from dataclasses import dataclass


@dataclass(frozen=True)
class VisitTuning:
    """The sizes of batches and blocks. They affect only the time and the memory."""

    # The rows of the first batch, and the most that one batch may be larger than the last. Larger
    # batches filter the later rows less often, but may meet many copies at once. Guessed.
    first_batch: int = 1024
    max_growth: int = 16
    # A batch is sized to have about this many close pairs, or so many for each of its rows if that
    # is more. More makes fewer batches, but lists more pairs of rows that are dropped.
    # Measured on a thousand runs of a thousand near copies each.
    wanted_pairs: int = 1 << 13
    wanted_pairs_per_row: int = 48
    # A search gives up beyond this many pairs, or so many for each element of the cells' lists if
    # that is more, and is repeated with a smaller batch. More takes more memory. Guessed.
    max_pairs: int = 1 << 22
    max_pairs_per_member: int = 2
    # The most rows and columns of a block. Wider blocks encode a row less often, but compare more
    # pairs in both orders. Guessed.
    block_rows: int = 4096
    block_columns: int = 512
    # The pairs of one call to a search, where a row counts as so many pairs more. More need fewer
    # calls, but take more memory. Guessed.
    pairs_at_once: int = 1 << 26
    pairs_per_row: int = 256


@dataclass(frozen=True)
class RecallTuning:
    """How the cells are chosen, and how the recall is measured."""

    # All pairs are compared if that takes less than this time, or if cells would save less than
    # this factor. Higher values are exact more often, but slower. Guessed.
    max_exact_time: float = 5e8
    min_speedup: float = 1.5
    # There are this many centroids times the square root of the number of rows. More make smaller
    # cells, but finding a row's cells takes longer. Measured on text embeddings.
    centroids_per_root: float = 3.0
    # The pairs that are planted at the threshold. More can tell higher recalls apart. Guessed.
    planted_pairs: int = 4096
    # The share of those that is missed may be this many times what the user allows. Real pairs are
    # mostly closer, and so easier. More saves cells, but repeats more searches. Guessed.
    planted_miss_factor: float = 2.0
    # The most cells that a row is put into under cosine. The work grows with its square. Guessed.
    max_cells: int = 48
    # A repeated search has this many times the cells for each row. Guessed.
    retry_growth: float = 1.5
    # The recall is measured on as many rows as take this time for each row of the data, within the
    # two limits. More measure it better. Guessed.
    sample_time_per_row: float = 1e4
    min_sample_rows: int = 512
    max_sample_rows: int = 8192
    # The random pairs from which the cost of each length of MinHash bands is estimated. More notice
    # rarer collisions. Guessed.
    random_pairs: int = 1 << 16


VISIT = VisitTuning()
RECALL = RecallTuning()
