"""What surrounds every public call."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ._progress import Progress
from ._ranks import ALONE, Ranks
from .kernels import openmp


@contextmanager
def public_call(
    doing: str, ranks: Ranks = ALONE, progress: bool | None = None
) -> Iterator[Progress]:
    """No autograd, errors that reach all ranks, threads that exist, and a display if it is long."""
    threads = torch.get_num_threads() if openmp.is_stale else 1
    if threads > 1:
        torch.set_num_threads(1)
    try:
        with Progress(doing, progress if ranks.rank == 0 else False) as stage, ranks.together():
            yield stage
    finally:
        if threads > 1:
            torch.set_num_threads(threads)
