"""What all Triton kernels share: how they are declared, how they index, and how they start.

An absent vector is a flag, and no argument is specialised on its value. Only a pointer whose name
ends in `_base` is on its alignment, which 128-bit loads need. So variants do not depend on shapes.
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

# Enough programs to fill any card. It is fixed, so that the order of a sum is the same on all.
PROGRAMS = 2048
# Without a stated register limit, the assembler spills a few bytes to fit more blocks on a core.
OPTIONS = {"maxnreg": 255}
IDS, WEIGHT, A, B, COLUMNS, EXTRA = (tl.constexpr(1 << bit) for bit in range(6))


def kernel(function: Any) -> Any:
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    names = [name for name in names if not name.endswith("_base")]
    return triton.jit(function, do_not_specialize=names)


@cache
def device_function(formula: formulas.Formula) -> Any:
    # Triton reads annotations as code, and accepts only its own names there.
    return triton.jit(formulas.rebound(formula, op=ops, tl=tl, Any=tl.tensor))


def launch(
    function: Any, programs: int, device: torch.device, *arguments: Any, **constants: Any
) -> None:
    """Start a kernel on the data's own device, on a grid of one axis: the others stop at 65,535."""
    status.compiling += 1  # a launch returns at once, unless it has to compile
    try:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            start(function, programs, *arguments, **constants)
    except torch.cuda.OutOfMemoryError:
        raise
    except Exception as error:  # Triton's compiler, the C compiler and the driver have their own
        cause = " ".join(str(error).split()[-40:])
        raise LaunchError(f"{type(error).__name__}: {cause}") from error
    finally:
        status.compiling -= 1


def start(function: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    function[(programs,)](*arguments, **constants, **OPTIONS)


def vectors(
    device: torch.device,
    rows: Rows,
    candidates: Tensor | None,
    extra: Tensor | None,
    extra_dtype: torch.dtype,
) -> tuple[Any, ...]:
    """Return the six vectors that may be absent, and the flags that say which are there."""
    given = *rows[1:], candidates, extra
    dtypes = torch.int64, torch.float64, torch.float64, torch.float64, torch.int64, extra_dtype
    present = sum(1 << bit for bit, vector in enumerate(given) if vector is not None)
    return *(
        torch.empty(1, dtype=dtype, device=device) if vector is None else vector.contiguous()
        for vector, dtype in zip(given, dtypes)
    ), present


def capability(device: torch.device) -> tuple[int, int]:
    return torch.cuda.get_device_capability(device) if device.type == "cuda" else (8, 0)


@triton.jit
def span(start: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """Every index starts here, as int64: a 46,341² matrix already overflows int32 offsets."""
    return start.to(tl.int64) * SIZE + tl.arange(0, SIZE).to(tl.int64)


@triton.jit
def ids_at(
    ids_ptr: tl.tensor, places: tl.tensor, inside: tl.tensor, present: tl.tensor
) -> tl.tensor:
    return tl.where(present != 0, tl.load(ids_ptr + places, inside & (present != 0), 0), places)


@triton.jit
def numbers_at(
    values_ptr: tl.tensor,
    places: tl.tensor,
    inside: tl.tensor,
    present: tl.tensor,
    default: tl.constexpr,
) -> tl.tensor:
    return tl.load(values_ptr + places, inside & (present != 0), default)


@triton.jit
def combined(
    total: tl.tensor, tile: tl.tensor, inside: tl.tensor, LARGEST: tl.constexpr
) -> tl.tensor:
    """Fold each row of `tile` into `total`."""
    if LARGEST:
        total = tl.maximum(total, tl.max(tl.where(inside, tile, float("-inf")), 1))
    else:
        total += tl.sum(tl.where(inside, tile, 0.0), 1)
    return total
