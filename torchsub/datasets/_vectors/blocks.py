"""The interface of the readers, and the checks of the rows that they yield."""

import mmap
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._input import matrices
from .tuning import READING

# The bits of +∞ in each format. Those of every NaN are larger, apart from the sign.
_INFINITY = {
    torch.float16: 0x7C00,
    torch.bfloat16: 0x7F80,
    torch.float32: 0x7F80 << 16,
    torch.float64: 0x7FF0 << 48,
}


class Block(NamedTuple):
    """Some consecutive rows, at least one.

    Attributes:
        is_view: `rows` lies in a memory map or in the user's table, so keeping it costs nothing.
        ids: their ids as an Arrow array, if ids were asked for.
    """

    rows: Tensor
    is_view: bool
    ids: Any = None


class Reader(ABC):
    """One file or table. The constructor reads only its header, and leaves no file open.

    Attributes:
        name: what error messages call it.
        size: its number of rows, if that is known before they are read. 0 is always known.
        dtype: the name of the type of its numbers, unless it has no rows.
        column: the column of its vectors, if it has columns.
        id_type: the Arrow type in which its ids are held, if ids were asked for.
        is_decoded: its rows are known to need a copy.
        can_read_ahead: decoding is slow, and another thread may do it.
        mapping: the memory map in which its views lie, if there is one.
    """

    name: str
    size: int | None = None
    dtype: str | None = None
    column: str | None = None
    id_type: Any = None
    is_decoded = can_read_ahead = False
    mapping: mmap.mmap | None = None

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Yield all rows in order, with one width. It is called once, unless `size` is 0."""

    def plain_files(self) -> list[Path]:
        """Return the files that should be read instead of this table or dataset, if any."""
        return []


def as_rows(name: str, array: np.ndarray) -> Tensor:
    """Return a matrix as a tensor that can be a shard. It is a view if its layout allows that.

    NumPy has no bfloat16, and saves that of `ml_dtypes` as two raw bytes. So those stand for it.
    """
    if array.dtype == "V2":
        return as_rows(name, array.view(np.float16)).view(torch.bfloat16)
    return matrices.joined(name, [array])[:]


def require_finite(name: str, rows: Tensor, first_row: int) -> None:
    """Raise at the first NaN or infinity. `rows` starts at `first_row` of the file `name`.

    The bits are compared as integers, since `isfinite` is many times slower in half precision. The
    signed maximum finds the positive values, and the unsigned maximum the negative ones.
    """
    if (infinity := _INFINITY.get(rows.dtype)) is None:
        return
    size = rows.dtype.itemsize
    signed = rows.view({2: torch.int16, 4: torch.int32, 8: torch.int64}[size]).numpy()
    unsigned, sign = signed.view(f"u{size}"), 1 << (8 * size - 1)
    step = max(1, READING.check_bytes // (size * rows.shape[1]))
    for start in range(0, len(rows), step):
        span = slice(start, start + step)
        if int(signed[span].max()) >= infinity or int(unsigned[span].max()) >= sign + infinity:
            row, column = (~rows[span].isfinite()).nonzero()[0].tolist()
            raise ValueError(
                f"Row {first_row + start + row} of {name} has {float(rows[start + row, column])} "
                f"at coordinate {column}. Every coordinate must be finite."
            )
