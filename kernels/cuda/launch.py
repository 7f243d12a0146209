"""What all Triton kernels have in common: their declaration, their indexing and their launch.

Triton normally compiles a new variant when an argument is None, is 1, or is a multiple of 16. Here
a missing vector is signalled by a flag at run time, and no argument is specialised on its value. So
the variants do not depend on the data's shape. The exception is a pointer whose name ends in
`_base`, which is specialised on its alignment because 128-bit loads need that.
"""

import inspect
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import formulas, status
from ..sources import Rows
from ..status import LaunchError
from . import ops

# The number of programs that a reduction aims for, which is enough to fill any card. It does not
# depend on the card, so that a sum is added in the same order on all of them.
PROGRAMS = 2048
# Without an explicit register limit, the assembler spills a few bytes to fit more blocks on a core.
OPTIONS = {"maxnreg": 255}
# The bits of `present`, in the order of `optional_vectors`.
IDS, WEIGHT, A, B, COLUMNS, EXTRA = (tl.constexpr(1 << bit) for bit in range(6))


def kernel(function: Any) -> Any:
    """Decorate a kernel as `triton.jit` does, without specialising its run-time arguments."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    names = [name for name in names if not name.endswith("_base")]
    return triton.jit(function, do_not_specialize=names)


@cache
def device_function(formula: formulas.Formula) -> Any:
    """Return `formula` as a function that Triton kernels can call."""
    # Triton evaluates annotations, and accepts only its own types there.
    return triton.jit(formulas.with_globals(formula, op=ops, tl=tl, Any=tl.tensor))


def launch(
    function: Any, programs: int, device: torch.device, *arguments: Any, **constants: Any
) -> None:
    """Start a kernel on `device`, and raise `LaunchError` if it cannot be compiled or started.

    The grid has one axis, because CUDA limits the other two to 65,535 programs.
    """
    status.compiling += 1  # a launch returns at once, unless it has to compile
    try:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            start(function, programs, *arguments, **constants)
    except torch.cuda.OutOfMemoryError:
        raise
    except Exception as error:  # Triton, the C compiler and the driver raise unrelated types
        cause = " ".join(str(error).split()[-40:])
        raise LaunchError(f"{type(error).__name__}: {cause}") from error
    finally:
        status.compiling -= 1


def start(function: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Make the launch itself. Tests replace this function to inspect or to fail launches."""
    function[(programs,)](*arguments, **constants, **OPTIONS)


def optional_vectors(
    device: torch.device,
    rows: Rows,
    candidates: Tensor | None,
    extra: Tensor | None,
    extra_dtype: torch.dtype,
) -> tuple[Any, ...]:
    """Return ids, weight, a, b, `candidates` and `extra`, and then the bit mask `present`.

    A missing vector is replaced by a placeholder of the same dtype, and its bit is 0.
    """
    given = *rows[1:], candidates, extra
    dtypes = torch.int64, torch.float64, torch.float64, torch.float64, torch.int64, extra_dtype
    present = sum(1 << bit for bit, vector in enumerate(given) if vector is not None)
    tensors = [
        torch.empty(1, dtype=dtype, device=device) if vector is None else vector.contiguous()
        for vector, dtype in zip(given, dtypes)
    ]
    return *tensors, present


def capability(device: torch.device) -> tuple[int, int]:
    """Return the compute capability. For compiling without a GPU, it is taken to be 8.0."""
    return torch.cuda.get_device_capability(device) if device.type == "cuda" else (8, 0)


@triton.jit
def span(start: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """Return the indices of block `start`, in int64: a 46,341² matrix overflows int32 offsets."""
    return start.to(tl.int64) * SIZE + tl.arange(0, SIZE).to(tl.int64)


@triton.jit
def ids_at(
    ids_ptr: tl.tensor, positions: tl.tensor, inside: tl.tensor, present: tl.tensor
) -> tl.tensor:
    """Return the ids at `positions`, or the positions themselves if there are no ids."""
    return tl.where(
        present != 0, tl.load(ids_ptr + positions, inside & (present != 0), 0), positions
    )


@triton.jit
def numbers_at(
    values_ptr: tl.tensor,
    positions: tl.tensor,
    inside: tl.tensor,
    present: tl.tensor,
    default: tl.constexpr,
) -> tl.tensor:
    """Return the values at `positions`, or `default` if the vector is missing."""
    return tl.load(values_ptr + positions, inside & (present != 0), default)


@triton.jit
def reduce_tile(
    total: tl.tensor, tile: tl.tensor, inside: tl.tensor, LARGEST: tl.constexpr
) -> tl.tensor:
    """Return `total` combined with each row of `tile`, by maximum if LARGEST and else by sum."""
    if LARGEST:
        total = tl.maximum(total, tl.max(tl.where(inside, tile, float("-inf")), 1))
    else:
        total += tl.sum(tl.where(inside, tile, 0.0), 1)
    return total
