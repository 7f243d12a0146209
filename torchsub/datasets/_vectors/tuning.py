"""The constants of `open_vectors`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadingTuning:
    """Sizes in bytes, unless a name says otherwise."""

    # How much is decoded at once. More needs fewer calls, but Parquet's decoder takes several
    # times this much memory. Guessed.
    block_bytes: int = 8 << 20
    # So many Parquet files are decoded at once, and together hold at most so many blocks that wait
    # for their turn. More is faster if the files are small, but takes more memory. Guessed.
    max_threads: int = 4
    blocks_ahead: int = 24
    # The rows of a block where their width is not known beforehand. It trades the same. Guessed.
    block_rows: int = 4096
    # Record batches that are smaller on average are merged, which copies them. A lower value copies
    # less, but every later read of scattered rows pays a call for each batch. Guessed.
    min_batch_bytes: int = 64 << 10
    # Decoded rows stay in memory up to this size. More spares the disk, but cannot be paged out.
    # Guessed.
    max_memory_bytes: int = 64 << 20
    # How much is searched for NaNs at once. It is read twice, so it should fit in the cache, but
    # less needs more calls. Guessed.
    check_bytes: int = 1 << 20


READING = ReadingTuning()
