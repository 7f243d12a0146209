"""A plan: the kernel and the workspaces for one kind of call, which the next call may reuse.

Making them takes longer than solving a small problem. They depend on the shapes and the dtypes of a
batch, but not on its values, and they keep no reference to the user's tensors.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...batches import Problems
from .. import threads
from .state import COSINE, DOT, GAUSSIAN, PRECOMPUTED, NumberLayout, Workspace
from .tuning import CPU_SELECT
from .workspaces import Variant

_KINDS = {"cosine": COSINE, "dot": DOT, "gaussian": GAUSSIAN, "precomputed": PRECOMPUTED}
_FLOATS = torch.float32, torch.float64, torch.float16, torch.bfloat16


class Plan(NamedTuple):
    """What a call needs besides its tensors."""

    kernel: Any
    dtype: torch.dtype  # in which the kernel reads the vectors
    workspaces: list[Workspace]  # one for each worker
    item_time: float  # the estimated nanoseconds for one item of the kernel's range
    bytes_each: int  # of a workspace

    def run(self, items: int, *arguments: Any) -> None:
        """Call `kernel(workspace, *arguments, start, stop)` on ranges that cover the items."""
        if items == 1:
            self.kernel(self.workspaces[0], *arguments, 0, 1)
            return
        threads.parallel_for(
            lambda worker, *span: self.kernel(self.workspaces[worker], *arguments, *span),
            items,
            self.item_time,
            len(self.workspaces),
        )


class Needs(NamedTuple):
    """What a plan depends on. Its sizes may exceed those of the problems."""

    variant: Variant
    objective: str
    batch_size: int
    rows: int
    columns: int
    dimensions: int  # 0 for a precomputed matrix
    k: int
    has_targets: bool
    masks_rows: bool
    threads: int


class PlanCache(threading.local):
    """Each calling thread's last plan, if it is small."""

    plan: Plan | None = None
    needs: Needs | None = None  # what the plan was made for
    settings: Any = None  # what its workspaces were last configured for

    def __init__(self, make_plan: Callable[[Needs], Plan]) -> None:
        self.make_plan = make_plan

    def take(self, problems: Problems) -> Plan:
        """Return a plan. It leaves the cache, so that an interrupted call discards it."""
        tensors = [t if t is None else (t.shape, t.dtype) for t in problems[1:8]]
        settings = problems.count, tensors, problems[8:], torch.get_num_threads()
        plan, self.plan = self.plan, None
        if plan is not None and settings == self.settings:
            return plan
        needs = _needs(problems)
        plan = self.make_plan(needs) if plan is None or needs != self.needs else plan
        self.needs, self.settings = needs, settings
        for workspace in plan.workspaces:
            _configure(workspace, problems, needs)
        return plan

    def keep(self, plan: Plan) -> None:
        """Put the plan back after a call that ended normally."""
        if len(plan.workspaces) * plan.bytes_each <= CPU_SELECT.max_cached_bytes:
            self.plan = plan


def vectors(problems: Problems, dtype: torch.dtype) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Return `x`, `targets` and `mask`, in the form that the kernels read."""
    x, targets, mask = _contiguous(problems.x, dtype), problems.targets, problems.mask
    targets = None if targets is None else _contiguous(targets, dtype)
    return x, targets, None if mask is None else mask.contiguous()


def numbers(values: Tensor | None) -> Tensor | None:
    """Return scores, weights or scales in the form that `NumberLayout` describes."""
    if values is None:
        return None
    return _contiguous(values, torch.float32 if values.dtype == torch.float32 else torch.float64)


def _contiguous(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return (tensor if tensor.dtype == dtype else tensor.to(dtype)).contiguous()


def _needs(problems: Problems) -> Needs:
    x, targets, sizes = problems.x, problems.targets, [*problems.shape, problems.k]
    if problems.count == 1 and problems.indices is None:
        # Queries come one at a time, with different numbers of results. They can share a plan.
        sizes = [_rounded_up(size) for size in sizes]
    dtype = _readable(x.dtype)
    dtype = dtype if targets is None else torch.promote_types(dtype, _readable(targets.dtype))
    return Needs(
        Variant(_KINDS[problems.similarity], dtype),
        problems.objective,
        problems.count,
        rows=sizes[0],
        columns=sizes[1],
        dimensions=0 if problems.similarity == "precomputed" else x.shape[2],
        k=sizes[2],
        has_targets=targets is not None,
        masks_rows=problems.masks_rows,
        threads=torch.get_num_threads(),
    )


def _rounded_up(size: int) -> int:
    """Return the next power of two for a small size, and a large one as it is."""
    return size if size > CPU_SELECT.max_rounded_size else 1 << (size - 1).bit_length()


def _readable(dtype: torch.dtype) -> torch.dtype:
    """Return a dtype that the kernels read, and that holds the values of this one."""
    return dtype if dtype in _FLOATS else torch.float32 if dtype.itemsize <= 2 else torch.float64


def _stride(tensor: Tensor | None) -> int:
    """Return the elements from one problem to the next, which is 0 if all share the tensor."""
    return 0 if tensor is None or (shape := tensor.shape)[0] == 1 else tensor.numel() // shape[0]


def _configure(workspace: Workspace, problems: Problems, needs: Needs) -> None:
    """Copy the batch's settings and strides to a workspace."""
    workspace.total_rows, workspace.total_columns = problems.shape
    workspace.dimensions, workspace.masks_rows = needs.dimensions, needs.masks_rows
    workspace.k, workspace.tie = problems.k, problems.tie
    workspace.ridge, workspace.diversity = problems.ridge, problems.diversity
    workspace.bandwidth = problems.bandwidth or 0.0
    workspace.least_similarity = problems.least_similarity
    itemsize = needs.variant.stored.itemsize
    workspace.x_stride = _stride(problems.x) * itemsize
    workspace.targets_stride = _stride(problems.targets) * itemsize
    workspace.mask_stride = _stride(problems.mask)
    workspace.indices_stride = _stride(problems.indices)
    for name in ("scores", "weights", "scales"):
        if (values := getattr(problems, name)) is not None:
            layout = NumberLayout(stride=_stride(values), is_float32=values.dtype == torch.float32)
            setattr(workspace, f"{name}_layout", layout)
