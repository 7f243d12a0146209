"""An estimate of the working memory that `select` and `assign` need on the CPU."""

import torch

from ... import batches
from ...batches import Problems
from .tuning import CPU_SELECT


def batch_bytes(problems: Problems) -> tuple[int, int]:
    """Return the bytes for one problem, and how many are solved at once: one for each worker."""
    threads, itemsize = torch.get_num_threads(), max(4, problems.x.element_size())
    workers, (rows, columns), k = min(problems.count, threads), problems.shape, problems.k
    if problems.objective != "facility_location":  # a few vectors, and maybe a Cholesky factor
        return 8 * columns * (10 + k * (problems.objective == "log_determinant")), workers
    if problems.indices is None:
        return itemsize * problems.working_elements, workers
    if problems.similarity == "precomputed":
        return batches.batch_bytes(problems)
    block = min(rows, CPU_SELECT.assigned_rows)
    workspace = itemsize * (block * k + (block + 2 * k) * problems.x.shape[2])
    return 32 * rows + workspace * -(-threads // workers), workers
