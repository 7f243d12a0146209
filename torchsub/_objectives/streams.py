"""Data that stays in a memory map, or on the host beside a GPU, and is checked as it is read."""

import mmap
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from .. import _matrices
from .._memory import Budget
from ..kernels.sources import Dense, Source, Tiled, wide


@contextmanager
def _no_read_ahead(data: np.ndarray | Tensor, rows: np.ndarray) -> Iterator[None]:
    """The system reads far around each page that is touched: for scattered rows, the whole file."""
    mapping, gap = _matrices.mapping_of(data), 0
    if mapping is not None and len(rows) > 1 and hasattr(mmap, "MADV_RANDOM"):
        gap = abs(int(rows[-1] - rows[0]) * np.asarray(data).strides[0]) // len(rows)
    if mapping is None or gap < 16 * mmap.PAGESIZE:
        yield
        return
    mapping.madvise(mmap.MADV_RANDOM)
    try:
        yield
    finally:
        mapping.madvise(mmap.MADV_NORMAL)


class Stream(Tiled):
    def __init__(self, data: np.ndarray | Tensor, domain: _matrices.Domain, budget: Budget) -> None:
        self.data, self.domain = data, domain
        self.device, self.tile_bytes = budget.device, budget.tile_bytes

    def read(
        self, ids: Tensor, columns: Tensor | None = None, dtype: torch.dtype | None = None
    ) -> Tensor:
        """Return a checked copy of these rows, on the host."""
        ids, columns = ids.cpu(), None if columns is None else columns.cpu()
        rows = ids.numpy()
        with _no_read_ahead(self.data, rows):
            part = self.data[rows] if columns is None else self.data[rows[:, None], columns.numpy()]
        part = _matrices.cast(_matrices.as_tensor(self.domain.name, part), dtype, self.device)
        self.domain.check(part, ids, columns)
        return part


class StreamedMatrix(Stream):
    entry_cost = 1.0

    def __init__(
        self,
        data: np.ndarray | Tensor,
        domain: _matrices.Domain,
        budget: Budget,
        storage: torch.dtype | None,
        sign: float,
        convert: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(data, domain, budget)
        self.shape, self.dtype = (data.shape[0], data.shape[1]), wide(self.device)
        self.storage, self.sign, self.convert = storage, sign, convert

    def tile(self, ids: Tensor, candidates: Tensor | None) -> tuple[Source, None]:
        part = self.convert(self.read(ids, candidates, self.storage))
        return Dense(part.to(self.device), self.sign), None
