"""Conversion of a user's matrix to a dense tensor or a CSR matrix, with its labels."""

import functools
import math
import mmap
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.choice import choose
from ..kernels.matrices import Sparse
from ..kernels.shards import Shards
from ..kernels.sources import accumulator_dtype
from . import tables
from .arrays import host_array, is_extension_number, plain_tensor, require_present
from .labels import Labels, column_labels, row_labels
from .memory import converted, require_free
from .tuning import MEMORY

# The kernels read these dtypes directly. Data of any other is converted.
KERNEL_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.uint8)


class LabelledShards(Shards):
    """Shards whose rows may have labels, as those that are read from files do."""

    row_labels: Labels | None = None


class Matrix(NamedTuple):
    """A parsed matrix, with the name of the argument that it came from.

    `data` shares the user's memory where it can. It is a NumPy array only for a memory map, which
    has not been read yet. `Shards` have not been read either.
    """

    name: str
    data: Tensor | Sparse | np.ndarray | Shards
    rows: Labels | None = None
    columns: Labels | None = None
    is_bytes: bool = False  # It came as dense 8-bit integers, which may be packed bits.

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[0], self.data.shape[1]

    @property
    def is_sparse(self) -> bool:
        return getattr(self.data, "is_sparse", False)


def parse(name: str, data: Any) -> Matrix:
    """Return the argument `name` as a `Matrix`. Its shape and dtype are checked, but no values."""
    if isinstance(data, Matrix):
        return data._replace(name=name)
    if is_list_of_matrices(data):
        data = joined(name, data)
    rows = row_labels(data)
    if isinstance(data, Shards | Sparse):  # These are in their final form already.
        _check_shape(name, data.shape)
        return Matrix(name, data, rows, None, data.dtype in (torch.int8, torch.uint8))
    columns = column_labels(data)
    if isinstance(data, Tensor):
        data = plain_tensor(name, data)
    elif is_sparse_frame(data) and name != "distances":  # Absent distances are infinite, not 0.
        data = data.sparse.to_coo()
    if is_sparse(data):
        _check_shape(name, tuple(data.shape))
        read = _from_torch_sparse if isinstance(data, Tensor) else _from_scipy
        return Matrix(name, read(name, data), rows, columns)
    if not isinstance(data, Tensor):
        data, rows, columns = tables.read(name, data)
    _check_shape(name, tuple(data.shape))
    is_bytes = str(data.dtype).removeprefix("torch.") in ("int8", "uint8")
    if isinstance(data, np.ndarray) and mapping_of(data) is not None:
        as_tensor(name, data[:0])  # checks the dtype
        return Matrix(name, data, rows, columns, is_bytes)
    if _is_large_int8(data):  # A tensor would be converted, at four times the size.
        return Matrix(name, joined(name, [data]), rows, columns, is_bytes)
    return Matrix(name, as_tensor(name, data), rows, columns, is_bytes)


def is_list_of_matrices(data: Any) -> bool:
    """Return whether `data` is a list or a tuple of dense 2-d arrays, tensors or memory maps."""
    return (
        isinstance(data, list | tuple)
        and len(data) > 0
        and all(isinstance(part, np.ndarray | Tensor) and part.ndim == 2 for part in data)
        and not any(map(is_sparse, data))
    )


def joined(name: str, matrices: Sequence[np.ndarray | Tensor]) -> Shards | Tensor:
    """Return the rows of `matrices`, one after another, without copying them.

    A matrix is copied only if its rows are not contiguous, or if its dtype is not the one that all
    can share. Tensors on a GPU are concatenated there.
    """
    numbered = [(i, part) for i, part in enumerate(matrices) if len(part)] or [(0, matrices[0])]
    first, width = numbered[0][0], numbered[0][1].shape[1]
    parts = []
    for i, part in numbered:
        if part.shape[1] != width:
            raise ValueError(
                f"{name}[{i}] has {part.shape[1]} columns, but {name}[{first}] has {width}. A list "
                "of matrices stands for their rows, one after another."
            )
        label = f"{name}[{i}]"
        part = _from_numpy(label, part) if isinstance(part, np.ndarray) else part
        parts.append(
            plain_tensor(label, part) if part.dtype == torch.int8 else as_tensor(label, part)
        )
    dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
    dtype = dtype if dtype in (*KERNEL_DTYPES, torch.int8) else torch.float32
    parts = [converted(name, part, dtype, part.stride(1) != 1) for part in parts]
    if device := next((part.device for part in parts if not part.is_cpu), None):
        require_free(sum(part.nbytes for part in parts), device, f"Concatenating {name}")
        return torch.cat([part.to(device) for part in parts])
    mappings = (mapping_of(part) for _, part in numbered)
    return Shards(parts, [mapping for mapping in mappings if mapping is not None])


def _is_large_int8(data: np.ndarray | Tensor) -> bool:
    is_on_host = not isinstance(data, Tensor) or data.is_cpu
    is_int8 = str(data.dtype).removeprefix("torch.") == "int8"
    return is_on_host and is_int8 and 4 * data.nbytes > MEMORY.max_widened_bytes


def is_sparse(data: Any) -> bool:
    """Return whether this is a sparse matrix of SciPy or of torch."""
    if isinstance(data, Tensor):
        return data.layout != torch.strided and not data.is_nested
    return hasattr(data, "tocsr")


def is_sparse_frame(data: Any) -> bool:
    """Return whether this is a sparse pandas frame whose absent entries are 0."""
    is_frame = getattr(data, "ndim", None) == 2 and hasattr(data, "sparse") and data.shape[1] > 0
    return is_frame and all(kind.fill_value == 0 for kind in data.dtypes)


def as_tensor(name: str, data: Tensor | np.ndarray | Shards) -> Tensor:
    """Return `data` in a dtype that the kernels read, and that holds its values."""
    if isinstance(data, Shards):
        if len(data.parts) > 1:
            require_free(data.nbytes, data.device, f"Concatenating {name}")
        data = data[:]
    if isinstance(data, np.ndarray):
        data = _from_numpy(name, data)
    if data.is_complex():
        raise TypeError(f"{name} must hold real numbers, but got dtype {data.dtype}.")
    data = plain_tensor(name, data)
    if data.dtype == torch.bool:
        return data.view(torch.uint8)
    if data.dtype in KERNEL_DTYPES:
        return data
    return converted(
        name, data, torch.float32 if data.element_size() <= 2 else accumulator_dtype(data.device)
    )


def as_row(name: str, vector: Any) -> Any:
    """Return a vector as a matrix with one row. A series' index becomes the column names."""
    if hasattr(vector, "iloc"):
        return vector.to_frame().T
    return (vector if isinstance(vector, Tensor) else host_array(name, vector))[None]


def compressed(matrix: Tensor) -> Sparse:
    """Return a dense matrix in CSR form."""
    return _from_torch_sparse("matrix", matrix.to_sparse())


def as_coo(matrix: Sparse) -> Tensor:
    """Return a CSR matrix as a sparse COO tensor."""
    places = torch.stack([matrix.row_indices(), matrix.columns.long()])
    return torch.sparse_coo_tensor(
        places, matrix.values, matrix.shape, device=matrix.device, check_invariants=False
    )


def take_rows(matrix: Tensor | Sparse | np.ndarray | Shards, order: np.ndarray) -> Any:
    """Return a copy of these rows of `matrix`, in this order."""
    if isinstance(matrix, Sparse):
        return matrix.take_rows(matrix.starts.new_tensor(order))
    return matrix[order]


def in_column_order(matrix: Matrix) -> tuple[Matrix, np.ndarray | None]:
    """Reorder the rows of a square frame to match its column labels. Also return the order."""
    if matrix.rows is None or matrix.columns is None or matrix.shape[0] != matrix.shape[1]:
        return matrix, None
    order = matrix.rows.as_index().order_for(matrix.name, matrix.columns, matrix.shape[0])
    if order is None:
        return matrix, None
    return matrix._replace(data=take_rows(matrix.data, order), rows=matrix.columns), order


def with_rows(matrix: Matrix, ids: np.ndarray) -> Matrix:
    """Return the rows `ids`, which are distinct and sorted, without labels.

    Consecutive dense rows are not copied.
    """
    data: Any = matrix.data
    if not matrix.is_sparse and len(ids) and ids[-1] - ids[0] == len(ids) - 1:
        start, stop = int(ids[0]), int(ids[-1]) + 1
        data = data.row_range(start, stop) if hasattr(data, "row_range") else data[start:stop]
    else:
        size = len(ids) * getattr(data, "nbytes", 0) // max(1, matrix.shape[0])
        device = torch.device(getattr(data, "device", "cpu"))
        require_free(size, device, f"A copy of {len(ids)} rows of {matrix.name}")
        data = take_rows(data, ids)
    return matrix._replace(data=parse(matrix.name, data).data, rows=None)


def take_columns(matrix: Tensor | Sparse | np.ndarray | Shards, order: np.ndarray) -> Any:
    """Return a copy of `matrix` with these columns, in this order."""
    if not isinstance(matrix, Sparse):
        return matrix[:, order]
    ids = torch.from_numpy(order).to(matrix.device)
    return _from_torch_sparse("matrix", as_coo(matrix).index_select(1, ids))


def from_columns(columns: Sparse) -> Sparse:
    """Return the CSR form of a matrix, given the CSR form of its transpose.

    Greedy reads a sparse matrix both by rows and by columns, so the result caches the input as its
    transpose.
    """
    rows = choose(columns.device).transposed(columns)
    rows.cached_transpose, columns.cached_transpose = columns, None
    return rows


def cast(matrix: Tensor, dtype: torch.dtype | None, device: torch.device) -> Tensor:
    """Return `matrix` in `dtype`, if given. float64 becomes float32 if `device` lacks it."""
    dtype = dtype or matrix.dtype
    return converted(
        "the data", matrix, accumulator_dtype(device) if dtype == torch.float64 else dtype
    )


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if shape == (0,):
        raise ValueError(f"{name} is empty. It must be a matrix with at least one column.")
    if len(shape) != 2:
        hint = "; reshape(-1, 1) makes a column" if len(shape) == 1 else ""
        hint = "; reshape(len(x), -1) flattens each item" if len(shape) > 2 else hint
        if name == "distances" and len(shape) == 1 and math.sqrt(8 * shape[0] + 1).is_integer():
            hint = "; if it is from SciPy's pdist, squareform makes one"
        raise ValueError(f"{name} must be a matrix, but has shape {shape}{hint}.")
    if not shape[1]:
        raise ValueError(f"{name} has shape {shape}. It needs at least one column.")


def mapping_of(array: Any) -> mmap.mmap | None:
    """Return the memory map that backs `array`, or None if it is not memory-mapped."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def _from_numpy(name: str, array: np.ndarray) -> Tensor:
    """Return `array` as a tensor. It is copied only if torch cannot use its dtype or layout."""
    if is_extension_number(array.dtype):
        if array.dtype.name == "bfloat16":
            return _from_numpy(name, array.view(np.int16)).view(torch.bfloat16)
        array = array.astype(np.float32)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"{name} must hold real numbers, but got dtype {array.dtype}.")
    if (
        array.dtype == object
        or array.itemsize > 8
        or (array.dtype.kind == "u" and array.itemsize > 1)
    ):
        size = array.size * (4 if array.itemsize == 2 else 8)
        require_free(size, torch.device("cpu"), f"A floating-point copy of {name}")
        try:
            array = array.astype(np.float32 if array.itemsize == 2 else np.float64)
        except (TypeError, ValueError) as error:
            require_present(name, array, "entry")
            raise TypeError(f"{name} must hold real numbers: {error}.") from error
    has_unsupported_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if has_unsupported_strides or not array.dtype.isnative or not array.flags.aligned:
        require_free(array.nbytes, torch.device("cpu"), f"A contiguous copy of {name}")
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():  # torch warns of read-only memory; we never write to it
        warnings.simplefilter("ignore", UserWarning)
        return torch.from_numpy(array)


def _from_scipy(name: str, matrix: Any) -> Sparse:
    if matrix.format == "csc" and 0 not in matrix.shape:
        return from_columns(_from_scipy(name, matrix.T))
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
    row_numbers = torch.arange(matrix.shape[0] + 1, device=matrix.device)
    starts = torch.searchsorted(rows.contiguous(), row_numbers)
    return _compressed(name, starts, columns, as_tensor(name, matrix.values()), matrix)


def _compressed(name: str, starts: Tensor, columns: Tensor, values: Tensor, like: Any) -> Sparse:
    """Assemble a CSR matrix with 32-bit column indices and the shape of `like`."""
    if max(like.shape) >= 2**31:
        raise ValueError(f"{name} has shape {like.shape}. Sparse sides must be below 2³¹.")
    values = values.contiguous()
    return Sparse(starts, columns.int().contiguous(), values, like.shape[1]).with_values(values)
