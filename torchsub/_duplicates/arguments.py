"""The arguments of `deduplicate`: its rows as one matrix, and the order in which to visit them.

The rows of `against` follow those of `x`, so row j of `against` has the index N + j.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._entries.points import with_axes_of
from .._entries.space import coordinates
from .._entries.sparse_points import as_scipy
from .._input import advice, matrices, vectors
from .._input.groups import parse_groups
from .._input.matrices import Matrix

_CHUNK_NUMBERS = 1 << 22  # this bounds the temporaries of a pass over a dense matrix
_TINY = 1e-150  # the square of a smaller coordinate may underflow


def parsed_matrices(x: Any, against: Any) -> list[Matrix]:
    """Return `x`, and `against` if it is given, with its columns in the same order."""
    rows = matrices.parse("x", x)
    if against is None or (isinstance(against, list | tuple) and not against):
        return [rows]
    others = matrices.parse("against", against)
    if others.shape[1] != rows.shape[1]:
        raise ValueError(
            f"The rows of x have {rows.shape[1]} coordinates, but those of against have "
            f"{others.shape[1]}."
        )
    return [rows, others._replace(data=with_axes_of(rows, others, others.data))]


def visiting_order(parts: list[Matrix], priority: Any) -> ndarray:
    """Return the rows of `against`, and then those of `x` by falling priority."""
    size, order = parts[0].shape[0], np.arange(parts[0].shape[0])
    if priority is not None:
        # Large integers and times would lose digits in float64, so they are sorted as they are.
        given = vectors.classes("priority", priority, "row")
        is_ordered = given.values.dtype.kind in "biufmM"
        given = given if is_ordered else vectors.amounts("priority", priority, "row", signed=True)
        values = given.aligned(parts[0].rows, size, "row")
        # Reversing before and after a stable sort gives falling values, with ties by index.
        order = size - 1 - values[::-1].argsort(kind="stable")[::-1]
    return np.concatenate([size + np.arange(sum(part.shape[0] for part in parts[1:])), order])


def group_numbers(parts: list[Matrix], groups: Any) -> ndarray | None:
    """Return the group of each row of the joined matrix, or None without groups."""
    parsed = parse_groups(groups, parts[0], parts[-1])
    if parsed is None:
        return None
    if len(parts) == 1 and parsed.rows is not parsed.candidates:
        raise ValueError("groups is a pair, which needs against=. Pass one label for each row.")
    return np.concatenate(parsed[: len(parts)])


def joined_vectors(parts: list[Matrix]) -> tuple[Matrix, ndarray]:
    """Check the coordinates. Return the joined matrix, and the mask of its nonzero rows."""
    if any(part.is_sparse for part in parts):
        whole = _joined_sparse(parts)
        return matrices.parse("x", whole), np.asarray((whole * whole).sum(1)).ravel() > 0
    is_nonzero = [np.empty(0, bool)]
    for chunk in (chunk for part in parts for chunk in _checked_chunks(part)):
        mask = chunk[:, 0].cpu().double().abs() > _TINY  # nearly always, this settles it
        if not mask.all():
            mask[~mask] = chunk.cpu()[~mask].double().square().sum(1) > 0
        is_nonzero.append(mask.numpy())
    if len(parts) == 1:
        return parts[0], np.concatenate(is_nonzero)
    shards = [shard for part in parts for shard in getattr(part.data, "parts", [part.data])]
    return matrices.parse("x", shards), np.concatenate(is_nonzero)


def joined_sets(parts: list[Matrix]) -> tuple[Any, ndarray]:
    """Return a CSR array with 1 for each nonzero entry, and the mask of its nonempty rows."""
    for part in parts:
        if part.is_bytes:
            advice.warn_of_packed_bits(part.name, part.data, "jaccard")
        for chunk in () if part.is_sparse else _checked_chunks(part):
            if chunk.is_floating_point() and not torch.equal(chunk, chunk.abs().round()):
                raise ValueError(
                    f"similarity='jaccard' compares which entries are not 0, but {part.name} is "
                    "dense and has negative or fractional entries. For embeddings, use "
                    f"similarity='cosine'. Otherwise pass {part.name} != 0."
                )
    sets = (_joined_sparse(parts) != 0).astype(np.int32)
    return sets, np.diff(sets.indptr) > 0


def _joined_sparse(parts: list[Matrix]) -> Any:
    from scipy.sparse import csr_array, vstack

    blocks = [csr_array((0, parts[0].shape[1]))]
    for part in parts:
        data: Any = part.data
        if part.is_sparse:
            coordinates(part.name).check(data)
            blocks.append(as_scipy(data))
        else:
            blocks += (csr_array(chunk.cpu().double().numpy()) for chunk in _checked_chunks(part))
    return csr_array(vstack(blocks, format="csr"))


def _checked_chunks(matrix: Matrix) -> Iterator[Tensor]:
    """Yield the rows of a dense matrix in order, and raise at the first invalid coordinate."""
    data: Any = matrix.data
    step = max(1, _CHUNK_NUMBERS // matrix.shape[1])
    for start in range(0, len(data), step):
        chunk = matrices.as_tensor(matrix.name, data[start : start + step])
        ids = torch.arange(start, start + len(chunk), device=chunk.device)
        coordinates(matrix.name).check(chunk, ids)
        yield chunk
