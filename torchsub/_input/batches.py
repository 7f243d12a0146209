"""Conversion of the arguments of `select`, `assign` and `farthest_first` to tensors.

The tensors' leading axes index the problems. Where the arguments are tensors already, no value is
read, so `torch.compile` can trace the conversion.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.matrices import Sparse
from ..kernels.shards import Shards
from ..kernels.sources import accumulator_dtype, to_device
from . import matrices, tables
from .arrays import host_array, is_collection, plain_tensor, require_present, unwrapped
from .candidates import Candidates
from .labels import LabelList, Labels, column_labels, row_labels


class Inputs(NamedTuple):
    """The data of a call, in the order of `Problems`. `converted` makes each a tensor or None."""

    x: Any
    targets: Any = None
    scores: Any = None
    mask: Any = None
    weights: Any = None
    scales: Any = None
    indices: Any = None


class Names(NamedTuple):
    """What a function calls two of its inputs, for error messages."""

    x: str = "x"
    indices: str = "indices"


USUAL_NAMES = Names()
AXES = Inputs(2, 2, 1, 1, 1, 1, 1)  # how many axes each input has in one problem


class _Labelled(NamedTuple):
    """A tensor, with the labels of its rows and columns if the user's container had any."""

    data: Tensor
    rows: Labels | None = None
    columns: Labels | None = None


def converted(given: Inputs, is_matrix: bool, names: Names = USUAL_NAMES) -> Inputs:
    """Return the inputs as tensors on the device of `x`, aligned with the labels of `x`.

    `is_matrix` says that `x` holds similarities or distances, so its columns are the candidates.
    """
    x, targets, scores, mask, weights, scales, indices = given
    if isinstance(x, list | tuple) and x and all(map(_is_labelled_matrix, x)):
        return _stacked_problems(given, is_matrix, names)
    x, rows, columns = _read(names.x, x, None)
    labels = columns if is_matrix else rows
    if targets is not None:
        targets, rows, features = _read("targets", targets, x.device)
        targets = _reordered("targets", targets, features, columns, x.shape[-1] if x.ndim else 0)
    if x.shape in ((0,), (0, 0)):  # An empty list or frame has no width of its own.
        x = x.new_empty((0, 0 if targets is None or not targets.ndim else targets.shape[-1]))
    if x.ndim < 2 or (targets is not None and targets.ndim < 2):
        indices = None if indices is None else x.new_empty(0, dtype=torch.int64)
        return Inputs(x, targets, indices=indices)  # `leading_shape` reports this.
    size, height = x.shape[-1 if is_matrix else -2], (x if targets is None else targets).shape[-2]
    is_one = x.ndim == 2
    weights = vector("weights", weights, x.device, rows, height, is_one)
    row_order = None
    if is_matrix and rows is not None and height == size:
        row_order = rows.as_index().order_for(names.x, columns, size)
    if row_order is not None:  # The mask applies to the rows of a square matrix too.
        x = x.index_select(-2, torch.from_numpy(row_order).to(x.device))
        if weights is not None and weights.shape[-1:] == (height,):
            weights = weights.index_select(-1, torch.from_numpy(row_order).to(x.device))
    return Inputs(
        x,
        targets,
        vector("scores", scores, x.device, labels, size, is_one),
        vector("mask", mask, x.device, labels, size, is_one),
        weights,
        vector("scales", scales, x.device, labels, size, is_one),
        None if indices is None else _picks(names.indices, indices, x.device, labels, size),
    )


def are_final(x: Any, *others: Any) -> bool:
    """Return whether `converted` would leave `x` and the other inputs as they are.

    The test is much faster than the conversion, which matters for a small problem.
    """
    if not _is_plain(x) or x.ndim < 2:
        return False
    for data in others:
        if data is not None and not (_is_plain(data) and data.device == x.device):
            return False
        if data is not None and data.ndim == 2 == x.ndim:  # This may be a column, or targets.
            return False
    return True


def _is_plain(data: Any) -> bool:
    is_dense = type(data) is Tensor and data.layout is torch.strided and not data.is_nested
    return is_dense and not (data.requires_grad or data.is_quantized or data.is_complex())


def _read(name: str, data: Any, device: torch.device | None) -> _Labelled:
    """Convert one argument. A sparse matrix becomes a COO tensor, and all else a dense tensor."""
    rows = columns = None
    if isinstance(data, Shards):
        data, rows = matrices.as_tensor(name, data), row_labels(data)
    elif not isinstance(data, Tensor):
        if matrices.is_sparse(data) or matrices.is_sparse_frame(data):
            _, compressed, rows, columns, _ = matrices.parse(name, data)
            assert isinstance(compressed, Sparse)
            data = matrices.as_coo(compressed)
        else:
            array, rows, columns = tables.read(name, data)
            if name == "mask" and array.dtype == object:  # pandas gives this after a reindex.
                require_present(name, array, "candidate")
                array = np.array(array.tolist())
            if name == "mask" and (array.dtype.kind in "biu" or not array.size):
                data = torch.from_numpy(np.asarray(array != 0))
            else:
                data = matrices.as_tensor(name, array)
    elif data.is_nested or data.is_quantized or data.requires_grad:
        data = plain_tensor(name, data)
    if data.is_complex():
        raise TypeError(f"{name} must hold real numbers, but got dtype {data.dtype}.")
    if data.layout != torch.strided:
        data = data.to_sparse_coo() if data.ndim == 2 else data.to_dense()
    if device is not None and data.device != device:
        data = _moved(data, device)
    return _Labelled(data, rows, columns)


def _moved(data: Tensor, device: torch.device) -> Tensor:
    """Copy a tensor to `device`, without waiting if it is on the host.

    A device reads pinned memory only when it reaches the copy, and by then the caller may have
    reused that buffer. So it is given a private copy.
    """
    dtype = accumulator_dtype(device) if data.dtype == torch.float64 else data.dtype
    if not data.is_cpu or data.is_sparse or torch.compiler.is_compiling():
        return data.to(dtype).to(device)
    return to_device(data.to(dtype, copy=True), device)


def vector(
    name: str, values: Any, device: torch.device, labels: Labels | None, size: int, is_one: bool
) -> Tensor | None:
    """Read an input whose last axis runs over `size` candidates or rows, which have `labels`.

    If there `is_one` problem, the input may also be a column.
    """
    if values is None:
        return None
    data, rows, columns = _read(name, values, device)
    data = data.to_dense() if data.is_sparse else data
    is_column = is_one and data.ndim == 2 and data.shape[1] == 1 and size != 1
    data = data[:, 0] if is_column else data
    return _reordered(name, data, rows if data.ndim == 1 else columns, labels, size)


def _picks(
    name: str, values: Any, device: torch.device, labels: Labels | None, size: int
) -> Tensor:
    """Read references to candidates: positions with −1 for none, or labels."""
    if isinstance(values, Tensor):
        return _read(name, values, device).data
    are_ints = isinstance(values, list | tuple) and all(type(value) is int for value in values)
    if are_ints and labels is None:  # `torch.compile` can trace this case
        return _moved(torch.tensor(values, dtype=torch.int64, device="cpu"), device)
    if not is_collection(values):
        raise TypeError(f"{name} is {values!r}, not a collection. For one candidate, pass a list.")
    values = values if hasattr(values, "__array__") or isinstance(values, list) else list(values)
    if labels is None:
        ids = host_array(name, values)
        if ids.size and ids.dtype.kind not in "iu":
            raise TypeError(f"{name} must hold integers, but got dtype {ids.dtype}.")
    elif isinstance(values, LabelList):
        ids = Candidates(size, labels).by_label(name, values)
    else:
        listed = list(map(unwrapped, values))
        is_pick = np.array([not (type(value) is int and value == -1) for value in listed], bool)
        picks, ids = [v for v, is_kept in zip(listed, is_pick) if is_kept], np.full(len(listed), -1)
        ids[is_pick] = Candidates(size, labels).positions(name, picks)
    return _moved(torch.from_numpy(ids.astype(np.int64)), device)


def _reordered(
    name: str, data: Tensor, own: Labels | None, wanted: Labels | None, size: int, axis: int = -1
) -> Tensor:
    """Permute `axis`, whose labels are `own`, into the order of the `size` labels `wanted`."""
    order = None if own is None else own.order_for(name, wanted, size)
    if order is None:
        return data
    return data.index_select(axis, torch.from_numpy(order).to(data.device))


def _is_labelled_matrix(data: Any) -> bool:
    return column_labels(data) is not None and getattr(data, "ndim", 2) == 2


def _stacked_problems(given: Inputs, is_matrix: bool, names: Names) -> Inputs:
    """Read a list of frames, each a problem with its own labels, and stack the results."""
    count = len(given.x)

    def part_for(value: Any, place: int, axes: int) -> Any:
        """Return the value for problem `place`. One problem's value has `axes` axes."""
        if isinstance(value, list | tuple) and value:
            is_batch = row_labels(value[0]) is not None and axes == 1
            is_batch = is_batch or np.ndim(value[0]) == axes
        else:
            is_batch = getattr(value, "ndim", 0) > axes
        if is_batch and len(value) not in (1, count):
            raise ValueError(
                f"{names.x} has {count} problems, but another argument has {len(value)}."
            )
        return getattr(value, "iloc", value)[place % len(value)] if is_batch else value

    problems = []
    for j, frame in enumerate(given.x):
        others = (part_for(value, j, axes) for value, axes in zip(given[1:], AXES[1:]))
        problems.append(converted(Inputs(frame, *others), is_matrix, names))
    stacks = []
    for field, parts in zip(Inputs._fields, zip(*problems)):
        if parts[0] is not None and len({part.shape for part in parts}) > 1:
            advice = "with −1" if field == "indices" else "and pass mask="
            name = getattr(names, field, field)
            raise ValueError(f"{name} is ragged. Pad the problems to one size {advice}.")
        stacks.append(None if parts[0] is None else torch.stack([p.to_dense() for p in parts]))
    return Inputs(*stacks)
