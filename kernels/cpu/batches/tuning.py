"""The constants of batches on the CPU. Times are estimates, in nanoseconds of one core."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CpuSelectTuning:
    """The fields from `product_coordinate_time` on are compiled into kernels, so they are fixed."""

    # Workspaces up to this total size are kept for the calling thread's next call. More saves
    # allocations on larger problems, but holds memory between calls. Guessed.
    max_cached_bytes: int = 16 << 20
    # For a single problem, sizes up to this are rounded up to a power of two. More lets more calls
    # reuse the workspace, but wastes more memory. Guessed.
    max_rounded_size: int = 512
    # The times of a facility-location entry, apart from its inner product, and of one coordinate
    # in a lazy evaluation or in a traversal. Higher ones make smaller batches use threads. Guessed.
    entry_time: float = 3
    lazy_coordinate_time: float = 0.2
    traversal_coordinate_time: float = 0.1
    # The same for one coordinate of an inner product in a matrix, and for a row and an entry in an
    # update of the gains. Guessed.
    product_coordinate_time: float = 0.02
    update_row_time: float = 5
    update_entry_time: float = 0.25
    # The same for one coordinate of every candidate in a step of lazy evaluation, which skips most
    # of them. Measured on MMR.
    lazy_step_coordinate_time: float = 0.03
    # Such a step deals the candidates out to the threads in blocks of this size. Smaller ones
    # balance the load better, but make threads write to the same cache lines. Guessed.
    lazy_block: int = 128
    # Incrementally updated gains are taken to be within this many tie tolerances of the truth,
    # relative to the largest first gain. More is safer, but rescores more near-ties. Guessed.
    max_drift: int = 512
    # `assign` takes so many rows at a time. More packs the picks less often, but needs more memory
    # and divides one problem among fewer threads. Guessed.
    assigned_rows: int = 384

    def time_of_entry(self, dimensions: int) -> float:
        return self.entry_time + self.product_coordinate_time * dimensions


CPU_SELECT = CpuSelectTuning()
