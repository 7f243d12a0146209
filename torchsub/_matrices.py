"""Turn a user's matrix, in any usual form, into a tensor or compressed rows, and check it."""

import mmap
import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _checks
from .kernels.backend import choose
from .kernels.sources import Sparse, wide

_LARGEST = sys.float_info.max
_KEPT = (torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.uint8)


class BadEntry(ValueError):
    """A value in the data cannot be used. It may be one rank's alone."""


@dataclass(frozen=True)
class Domain:
    """The values that the argument `name` may hold."""

    name: str
    low: float = -_LARGEST
    high: float = _LARGEST
    advice: str = ""

    def check(
        self, matrix: Tensor | Sparse, ids: Tensor | None = None, columns: Tensor | None = None
    ) -> None:
        """Raise at the first bad entry. `ids` and `columns` place a tile in the user's matrix."""
        values = matrix.values if isinstance(matrix, Sparse) else matrix
        kernels = choose(values.device)
        if kernels.all_within(values, self.low, self.high):
            return
        while values.numel() > 1 and values.ndim == 2 and len(values) > 1:  # halve to the row
            ids = torch.arange(len(values)) if ids is None else ids
            half = len(values) // 2
            clean = kernels.all_within(values[:half], self.low, self.high)
            values, ids = (values[half:], ids[half:]) if clean else (values[:half], ids[:half])
        line = values.cpu().double().numpy().ravel()
        column = int(((line >= self.low) & (line <= self.high)).argmin())
        value = line[column]
        if isinstance(matrix, Sparse):
            row, column = int(matrix.owners()[column]), int(matrix.columns[column])
        else:
            row = 0 if ids is None else int(ids[0])
        column = column if columns is None else int(columns[column])
        advice = self.advice
        if not np.isfinite(value):
            advice = "Every entry must be finite: replace it, or drop its row."
            if np.isinf(value) and values.dtype == torch.float16:
                advice += " float16 overflows above 65504; a wider dtype= does not."
        raise BadEntry(f"{self.name}[{row}, {column}] is {value:g}. {advice}")


def parse(name: str, data: Any) -> Tensor | Sparse | np.ndarray:
    """Return a matrix as a tensor or as compressed rows, without copying where that can be.

    A memory map is returned as the NumPy array it is, unread.
    """
    if hasattr(data, "to_numpy"):
        data = _from_frame(data)
    if hasattr(data, "tocsr") or (isinstance(data, Tensor) and data.layout != torch.strided):
        _check_shape(name, tuple(data.shape))
        return (
            _from_torch_sparse(name, data) if isinstance(data, Tensor) else _from_scipy(name, data)
        )
    if not isinstance(data, Tensor):
        if isinstance(data, np.ma.MaskedArray):
            data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
        if isinstance(data, list | tuple) and data and isinstance(data[0], Tensor):
            data = [_checks.host_array(name, row) for row in data]
        data = _checks.host_array(name, data)
    _check_shape(name, tuple(data.shape))
    if isinstance(data, np.ndarray) and mapping_of(data) is not None:
        as_tensor(name, data[:0])  # checks the dtype
        return data
    return as_tensor(name, data)


def as_tensor(name: str, data: Tensor | np.ndarray) -> Tensor:
    """Return `data` in a dtype that the kernels read, and that holds its values."""
    if isinstance(data, np.ndarray):
        data = _from_numpy(name, data)
    if data.is_complex():
        raise TypeError(f"{name} must hold real numbers, but got dtype {data.dtype}.")
    data = data.detach()
    if data.dtype == torch.bool:
        return data.view(torch.uint8)
    if data.dtype in _KEPT:
        return data
    return data.to(torch.float32 if data.element_size() <= 2 else wide(data.device))


def cast(matrix: Tensor, dtype: torch.dtype | None, device: torch.device) -> Tensor:
    """Return `matrix` in `dtype`, if given, and in any case in one that `device` has."""
    dtype = dtype or matrix.dtype
    return matrix.to(wide(device) if dtype == torch.float64 else dtype)


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        hint = "; reshape(-1, 1) makes a column" if len(shape) == 1 else ""
        hint = "; reshape(len(x), -1) flattens each item" if len(shape) > 2 else hint
        raise ValueError(f"{name} must be a matrix, but has shape {shape}{hint}.")
    if not shape[1]:
        raise ValueError(f"{name} has shape {shape}. It needs at least one column.")


def mapping_of(array: Any) -> mmap.mmap | None:
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def _from_frame(frame: Any) -> Any:
    if frame.ndim == 2 and hasattr(frame, "sparse"):
        return frame.sparse.to_coo()
    array = frame.to_numpy()
    if array.dtype == object and hasattr(frame, "isna"):  # pandas' own NA is not a float
        array = np.where(frame.isna(), np.nan, array)
    return array


def _from_numpy(name: str, array: np.ndarray) -> Tensor:
    if array.dtype.kind not in "biufO":
        raise TypeError(f"{name} must hold real numbers, but got dtype {array.dtype}.")
    if (
        array.dtype == object
        or array.itemsize > 8
        or (array.dtype.kind == "u" and array.itemsize > 1)
    ):
        try:
            array = array.astype(np.float32 if array.itemsize == 2 else np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers: {error}.") from error
    odd_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if odd_strides or not array.dtype.isnative or not array.flags.aligned:
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():  # torch warns of read-only memory; we never write to it
        warnings.simplefilter("ignore", UserWarning)
        return torch.from_numpy(array)


def _from_scipy(name: str, matrix: Any) -> Sparse:
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    starts, columns = matrix.indptr.astype(np.int64), matrix.indices[: matrix.nnz]
    values = as_tensor(name, matrix.data[: matrix.nnz])
    return _compressed(name, torch.from_numpy(starts), _from_numpy(name, columns), values, matrix)


def _from_torch_sparse(name: str, matrix: Tensor) -> Sparse:
    matrix = matrix.detach().to_sparse_coo().coalesce()
    if matrix.dense_dim():
        raise ValueError(f"{name} is sparse along one axis only. Pass {name}.to_dense().")
    rows, columns = matrix.indices()
    every = torch.arange(matrix.shape[0] + 1, device=matrix.device)
    starts = torch.searchsorted(rows.contiguous(), every)
    return _compressed(name, starts, columns, as_tensor(name, matrix.values()), matrix)


def _compressed(name: str, starts: Tensor, columns: Tensor, values: Tensor, like: Any) -> Sparse:
    if max(like.shape) >= 2**31:
        raise ValueError(f"{name} has shape {like.shape}. Sparse sides must be below 2³¹.")
    values = values.contiguous()
    return Sparse(starts, columns.int().contiguous(), values, like.shape[1]).holding(values)
