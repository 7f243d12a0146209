"""What surrounds every public call."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..kernels import openmp
from .progress import Progress


@contextmanager
def public_call(doing: str, progress: bool | None = None) -> Iterator[Progress]:
    """No autograd, only threads that exist, and a display if it takes long."""
    threads = torch.get_num_threads() if openmp.is_stale else 1
    if threads > 1:
        torch.set_num_threads(1)
    try:
        with Progress(doing, progress) as stage, torch.no_grad():
            yield stage
    finally:
        if threads > 1:
            torch.set_num_threads(threads)
