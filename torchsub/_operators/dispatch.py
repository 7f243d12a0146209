"""The choice between a backend's batched kernel and the general code, which takes one problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._input.memory import MemoryBudget
from .._methods.base import TIE
from .._process.calls import public_call
from ..kernels import openmp
from ..kernels.backend import Backend
from ..kernels.batches import MAX_CHECKED_KERNEL_ROWS, AssignedRows, Problems, tables
from ..kernels.choice import choose
from ..kernels.sources import accumulator_dtype
from . import one_at_a_time


@dataclass(frozen=True)
class SelectTuning:
    """The thresholds by which a batched kernel or the general code is chosen."""

    # The most entries in one problem's matrix for which the kernel runs. Beyond it, `maximize`
    # needs less memory and should be faster, but it may sample. Guessed.
    max_entries: int = 1 << 28
    # The same for the n×k Cholesky factor, which the CPU's log-determinant kernel stores in the
    # place of a matrix. Guessed.
    max_factor_entries: int = 1 << 24
    # A batch with fewer multiplications skips the memory check and the progress display. A higher
    # value saves their overhead on more calls, but leaves larger ones unchecked. Guessed.
    brief_multiplications: int = 10**8
    # The work on an entry besides its inner product, in multiplications. A higher value counts
    # fewer low-dimensional batches as brief. Guessed.
    entry_overhead: int = 8
    # The most coordinates in one problem of `farthest_first` for which the kernel runs. It reads
    # all of them for each pick, and shortlists.py reads them less often, at a cost for each round.
    # On the CPU, the kernel also takes any number of points with few coordinates. Measured on the
    # CPU, and guessed for a GPU, where a shortlist means waiting.
    max_cpu_coordinates: int = 1 << 20
    max_gpu_coordinates: int = 1 << 24
    few_coordinates: int = 8


SELECT = SelectTuning()


def tie_for(x: Tensor) -> float:
    """Return the relative tolerance within which sums are tied, on the device of `x`."""
    return TIE[torch.float64 if x.is_cpu else accumulator_dtype(x.device)]


def has_sparse(x: Tensor, targets: Tensor | None) -> bool:
    return x.is_sparse or (targets is not None and targets.is_sparse)


def select(problems: Problems) -> Tensor:
    """Return the (B, k) picks, from the batched kernel or from the general code.

    The first rule that applies decides. Afterwards, the caller also passes to the general code any
    log-determinant problem that the kernel has marked as `ILL_CONDITIONED`.
    """
    x = problems.x
    if has_sparse(x, problems.targets):
        return in_chunks(one_at_a_time.select, problems, 1)
    if _is_brief(problems):
        return choose(x.device).select(problems)
    with public_call("selecting"):
        kernels = choose(x.device)
        if _is_too_large(problems, kernels):
            return in_chunks(one_at_a_time.select, problems, 1)
        if _stores_only_factor(problems, kernels) and problems.similarity == "precomputed":
            is_valid = _are_valid(problems)
            return kernels.select(problems).masked_fill_(~is_valid[:, None], -1)
        return _within_memory(kernels.select, one_at_a_time.select, problems)


def assign(problems: Problems) -> AssignedRows:
    """Do the same for `assign`."""
    if has_sparse(problems.x, problems.targets):
        return in_chunks(one_at_a_time.assign, problems, 1)
    kernels = choose(problems.x.device)
    if _is_brief(problems):
        return kernels.assign_batch(problems)
    with public_call("assigning the rows"):
        return _within_memory(kernels.assign_batch, one_at_a_time.assign, problems)


def in_chunks(solve: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """Apply `solve` to `size` problems at a time, and concatenate the results."""
    if size >= batch.count:
        return solve(batch)
    results = [solve(batch.part(start, start + size)) for start in range(0, batch.count, size)]
    if isinstance(results[0], Tensor):
        return torch.cat(results)
    return AssignedRows(*map(torch.cat, zip(*results)))


def _within_memory(
    batched: Callable[[Problems], Any], general: Callable[[Problems], Any], problems: Problems
) -> Any:
    """Solve as many problems at once as fit. If not even one does, use the general code."""
    budget = MemoryBudget(problems.x.device)
    bytes_each, concurrent = choose(budget.device).batch_bytes(problems)
    if budget.fits(bytes_each * concurrent):
        return batched(problems)
    chunk_size = budget.available() // bytes_each
    return in_chunks(batched if chunk_size else general, problems, chunk_size or 1)


def _is_brief(problems: Problems) -> bool:
    """Return whether the batch is too small to need a memory check or a progress display."""
    if openmp.is_stale:  # After a fork, even a brief call needs `public_call` to limit the threads.
        return False
    (rows, columns), objective = problems.shape, problems.objective
    entries = (rows + columns) ** 2
    if problems.indices is not None or objective == "mmr":
        entries = (rows + columns) * problems.k
    elif objective == "log_determinant" and problems.x.is_cpu:
        if problems.similarity == "precomputed":
            return False  # Its matrices must go through `_are_valid`.
        entries = columns * problems.k
    multiplications = problems.count * entries * (problems.x.shape[-1] + SELECT.entry_overhead)
    return multiplications < SELECT.brief_multiplications


def _is_too_large(problems: Problems, kernels: Backend) -> bool:
    """Return whether one problem is too large for the batched kernel, whatever memory is free."""
    rows, columns = problems.shape
    if problems.objective == "mmr":  # No backend builds its matrix.
        return False
    if not _stores_only_factor(problems, kernels):
        return rows * columns > SELECT.max_entries
    if problems.similarity == "precomputed":
        return columns > MAX_CHECKED_KERNEL_ROWS  # `_are_valid` would not see the whole matrix.
    return columns * problems.k > SELECT.max_factor_entries


def _stores_only_factor(problems: Problems, kernels: Backend) -> bool:
    """Return whether the batched kernel builds only a Cholesky factor, and no similarity matrix.

    It then cannot check that a precomputed matrix is positive semi-definite.
    """
    return problems.objective == "log_determinant" and kernels.has_matrix_free_log_det


def _are_valid(problems: Problems) -> Tensor:
    """Return a (B,) mask of the problems that are finite, symmetric and positive semi-definite."""
    singles = (problems.part(place, place + 1) for place in range(problems.count))
    # The scores from `tables` are −∞ throughout an invalid problem.
    return torch.cat([(tables(problem).scores > -math.inf).any(1) for problem in singles])
