"""A batch of small problems, the input of `select` and `assign`, and its similarities.

The similarities are computed in plain torch, with no wait for the device. Raising an error would
need a wait, so a problem that holds NaN, infinity or a negative weight is only marked as invalid.
`batch_reference.py` and `cuda/batches/` solve the problems from these tables.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .sources import accumulator_dtype

# A backend returns this as a problem's first pick if its Cholesky factor lost too much precision.
ILL_CONDITIONED = -2
# The most rows of a kernel matrix that are checked for being positive semi-definite. More catch
# more invalid matrices, but the check takes n³/3 operations. Guessed.
MAX_CHECKED_KERNEL_ROWS = 2048
# Without a ridge, a conditional variance below this fraction of the kernel's diagonal is rounding
# error, and the determinant is 0. More refuses more nearly singular sets, and less accepts more
# noise. Guessed.
SINGULAR = 2.0**-36


class Problems(NamedTuple):
    """A batch of B = `count` problems. A tensor that is common to all has 1 in place of B."""

    count: int  # type: ignore[assignment]
    x: Tensor  # (B, n, d), or (B, N, n) if precomputed
    targets: Tensor | None  # (B, N, d): the rows; None if they are the candidates
    scores: Tensor | None  # (B, n)
    mask: Tensor | None  # (B, n)
    weights: Tensor | None  # (B, N)
    scales: Tensor | None  # (B, n): the factors of the gains
    indices: Tensor | None  # (B, k): the picks that `assign` was given, with −1 for none
    k: int
    tie: float  # the relative tolerance within which gains or similarities are tied
    similarity: str
    bandwidth: float | None = None  # of the Gaussian; None: see `embedded`
    objective: str = "facility_location"
    ridge: float = 1.0
    diversity: float = 0.5

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of candidates in one problem."""
        _, size, last = self.x.shape
        if self.similarity == "precomputed":
            return size, last
        return size if self.targets is None else self.targets.shape[1], size

    @property
    def masks_rows(self) -> bool:
        """Whether the rows are the candidates, so that `mask` removes rows too."""
        return self.targets is None and self.shape[0] == self.shape[1]

    @property
    def least_similarity(self) -> float:
        """A pick serves only the rows above this similarity. A tiny cosine is rounding error."""
        return 2.0**-48 if self.similarity == "cosine" else 0.0

    @property
    def working_elements(self) -> int:
        """How many numbers one problem's similarities and the copies of its vectors take."""
        rows, columns = self.shape
        if self.similarity == "precomputed":
            return rows * (columns if self.indices is None else self.k)
        if self.objective == "mmr":
            return columns * self.x.shape[2]
        width = columns if self.indices is None else self.k
        return rows * width + (rows + columns + width) * self.x.shape[2]

    def part(self, start: int, stop: int) -> Problems:
        """Return the problems from `start` to `stop`."""
        return batch_part(self, start, stop)


class AssignedRows(NamedTuple):
    """The result of `assign`. An invalid problem has NaN among its similarities."""

    places: Tensor  # (B, N)
    weights: Tensor  # (B, k)
    similarities: Tensor  # (B, N)


class Tables(NamedTuple):
    """What greedy needs of each problem."""

    # (B, N, n). For facility location, negative similarities are 0, and each row has been
    # multiplied by its weight.
    matrix: Tensor
    scores: Tensor  # (B, n), −∞ if the candidate is masked or its problem is invalid
    scales: Tensor  # (B, n)


def batch_part(batch: Any, start: int, stop: int) -> Any:
    """Return a range of a named tuple that has a `count`, and tensors with that length or 1."""
    fields = (t[start:stop] if isinstance(t, Tensor) and t.shape[0] > 1 else t for t in batch)
    return batch._make(fields)._replace(count=min(stop, batch.count) - start)


def masks(problems: Problems) -> tuple[Tensor, Tensor]:
    """Return the (B, N) mask of the rows, and the (B, n) mask of the candidates."""
    (size, width), mask = problems.shape, problems.mask
    mask = problems.x.new_ones((1, width), dtype=torch.bool) if mask is None else mask
    return mask if problems.masks_rows else mask.new_ones((1, size)), mask


def masked_numbers(values: Tensor | None, default: float, mask: Tensor) -> Tensor:
    """Return `values`, or `default` if there are none, in float64 and with 0 outside the mask."""
    dtype = accumulator_dtype(mask.device)
    return mask.to(dtype) * default if values is None else torch.where(mask, values.to(dtype), 0)


def per_problem(values: Tensor, count: int) -> Tensor:
    """Return a contiguous copy with a row for each of `count` problems, for a kernel to change."""
    return values.expand(count, -1).clone(memory_format=torch.contiguous_format)


def embedded(problems: Problems, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows and the candidates in float64, with the similarity's scaling applied.

    The similarity is then x·y, or exp(−‖x − y‖²) for a Gaussian. The default bandwidth is the root
    mean square distance between two candidates, or 1 if that is 0.
    """
    dtype = accumulator_dtype(mask.device)
    sides = [torch.where(mask[..., None], problems.x.to(dtype), 0)]
    sides += [] if problems.targets is None else [problems.targets.to(dtype)]
    if problems.similarity == "cosine":
        tiny = torch.finfo(dtype).tiny
        sides = [torch.nn.functional.normalize(side, dim=-1, eps=tiny) for side in sides]
    if problems.similarity == "gaussian":
        count = mask.sum(1).clamp(min=1)[:, None, None]
        centre = sides[0].sum(1, keepdim=True) / count
        sides = [side - centre for side in sides]
        bandwidth: Any = problems.bandwidth
        if bandwidth is None:
            square = 2 * (sides[0].square() * mask[..., None]).sum((1, 2), keepdim=True) / count
            bandwidth = square.masked_fill(square == 0, 1).sqrt()
        sides = [side / bandwidth for side in sides]
    return sides[-1], sides[0]


def _similarities(problems: Problems, mask: Tensor, columns: Tensor | None = None) -> Tensor:
    """Return the (B, N, m) similarities of the rows to the (B, m) `columns`, by default all."""
    if problems.similarity == "precomputed":
        x = problems.x if columns is None else problems.x.take_along_dim(columns[:, None], 2)
        return x.to(accumulator_dtype(x.device))
    x, y = embedded(problems, mask)
    y = y if columns is None else y.take_along_dim(columns[..., None], 1)
    if problems.similarity != "gaussian":
        return x @ y.mT
    squares = x.square().sum(2)[..., None] + y.square().sum(2)[:, None] - 2 * x @ y.mT
    if problems.targets is None:  # a vector's distance to itself is exactly 0
        every = torch.arange(x.shape[1], device=x.device)
        squares.mul_(every[:, None] != (every if columns is None else columns[:, None]))
    return squares.clamp_(min=0).neg_().exp_()


def is_kernel(matrix: Tensor, precision: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return whether each matrix is symmetric, and whether it is positive semi-definite.

    Both tests allow for rounding in `precision`, or in float32 if that is coarser.
    """
    epsilon = torch.finfo(precision).eps if precision.is_floating_point else 0.0
    epsilon = max(epsilon, 2.0**-23)
    # Scale to a unit diagonal, so that the tolerances are relative.
    norms = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    norms = norms.maximum(1e-4 * norms.amax(-1, keepdim=True)).clamp(min=1e-150)
    scaled = matrix / norms[..., None] / norms[..., None, :]
    is_symmetric = (scaled - scaled.mT).abs_().amax((-2, -1)) <= 2.0**-16 + 2 * epsilon
    # Cholesky succeeds after this shift unless an eigenvalue is more negative than the shift.
    size = matrix.shape[-1]
    scaled.diagonal(dim1=-2, dim2=-1).add_(2.0**-21 * size**0.75 + epsilon * size**0.5)
    return is_symmetric, torch.linalg.cholesky_ex(scaled).info == 0


def tables(problems: Problems) -> Tables:
    """Return the tables for facility location or a log-determinant."""
    row_mask, mask = masks(problems)
    matrix = torch.where(row_mask[..., None] & mask[:, None], _similarities(problems, mask), 0)
    scores = masked_numbers(problems.scores, 0.0, mask)
    scales = masked_numbers(problems.scales, 1.0, mask)
    is_valid = (scales >= 0).all(1)
    if problems.weights is not None:
        weights = masked_numbers(problems.weights, 1.0, row_mask)
        matrix, is_valid = matrix * weights[..., None], is_valid & (weights >= 0).all(1)
    is_valid = is_valid & (matrix.sum(1) * scales + scores).sum(1).isfinite()
    matrix.nan_to_num_(0, 0, 0)
    if problems.objective == "facility_location":
        matrix.clamp_(min=0)
    elif problems.similarity == "precomputed":
        is_symmetric, is_positive = is_kernel(
            matrix[:, :MAX_CHECKED_KERNEL_ROWS, :MAX_CHECKED_KERNEL_ROWS], problems.x.dtype
        )
        is_valid = is_valid & is_symmetric & is_positive
    scores = torch.where(mask & is_valid[:, None], scores, -math.inf)
    scales = torch.where(is_valid[:, None], scales, 0)
    count = problems.count
    return Tables(
        matrix.expand(count, -1, -1), per_problem(scores, count), per_problem(scales, count)
    )


def first_variances(problems: Problems, matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return a kernel's (B, n) diagonal, and what a pick's ridge plus variance must exceed."""
    variances = matrix.diagonal(dim1=1, dim2=2).clamp(min=0).contiguous()
    return variances, variances * (0.0 if problems.ridge else SINGULAR)


def pick_tables(problems: Problems) -> tuple[Tensor, Tensor, Tensor]:
    """Return what `assign` needs: the (B, N, k) similarities to the picks, and two more tensors.

    Those are the (B, k) indices and the (B, N) weights. A similarity is 0 if its row or its pick is
    masked or absent, or if it is too low to serve. An invalid problem has only NaN for weights.
    """
    assert problems.indices is not None
    (row_mask, mask), given, count = masks(problems), problems.indices, problems.count
    indices = per_problem(given.clamp(0, mask.shape[1] - 1), count)
    is_pick = (given >= 0) & mask.take_along_dim(indices, 1)
    matrix = _similarities(problems, mask, indices)
    matrix = torch.where(row_mask[..., None] & is_pick[:, None], matrix, 0)
    weights = masked_numbers(problems.weights, 1.0, row_mask)
    is_valid = (matrix.sum((1, 2)) + weights.sum(1)).isfinite() & (weights >= 0).all(1)
    is_valid &= ((given >= -1) & (given < mask.shape[1])).all(1)
    matrix = torch.where((matrix > problems.least_similarity) & is_valid[:, None, None], matrix, 0)
    return matrix, indices, torch.where(is_valid[:, None], weights, math.nan)


def batch_bytes(problems: Problems) -> tuple[int, int]:
    """Return the bytes for one problem, as four float64 copies, and how many are solved at once."""
    return 32 * problems.working_elements, problems.count
