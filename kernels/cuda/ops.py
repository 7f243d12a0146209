"""The operations that formulas may use, for Triton."""

import triton
import triton.language as tl


@triton.jit
def maximum(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return tl.maximum(x, y)


@triton.jit
def minimum(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return tl.minimum(x, y)


@triton.jit
def where(condition: tl.tensor, x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return tl.where(condition, x, y)


@triton.jit
def exp(x: tl.tensor) -> tl.tensor:
    return tl.exp(x)


@triton.jit
def sqrt(x: tl.tensor) -> tl.tensor:
    return tl.sqrt(x)


@triton.jit
def log1p(x: tl.tensor) -> tl.tensor:
    # The second term puts back what the sum rounded away.
    near = 1 + x
    return tl.log(near) + (x - (near - 1)) / tl.where(near > 0, near, 1.0)
