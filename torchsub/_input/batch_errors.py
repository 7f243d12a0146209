"""Errors for bad values in a batch. Only the CPU raises them, since a GPU would have to be awaited.

The batched kernels only mark a problem that failed. Its cause is found afterwards.
"""

import numpy as np
import torch
from torch import Tensor

from ..kernels.batches import MAX_CHECKED_KERNEL_ROWS, Problems
from . import advice


def raise_for_failures(problems: Problems, shape: tuple[int, ...], failed: list[int]) -> None:
    """Raise a ValueError that says why the first of the `failed` problems got no result.

    A problem that rightly has no pick, such as one with only padding, is skipped. `failed`
    holds positions in the flattened batch, and `shape` is the batch's original shape.
    """
    for place in failed:
        problem = problems.part(place, place + 1)
        is_candidate = torch.ones(problem.shape[1], dtype=torch.bool, device="cpu")
        is_candidate = is_candidate if problem.mask is None else problem.mask[0]
        if is_candidate.any() or problem.indices is not None:
            batch_index = [int(i) for i in np.unravel_index(place, shape)]
            if cause := _cause(problem, is_candidate, batch_index):
                raise ValueError(cause)


def check_indices(name: str, indices: Tensor, size: int) -> None:
    """Raise unless each index is that of one of `size` candidates, or is −1."""
    values = indices.numpy()
    if values.size and not -1 <= values.min() <= values.max() < size:
        where = np.argwhere((values < -1) | (values >= size))[0].tolist()
        raise ValueError(
            f"{name}{where} is {values[tuple(where)]}, but the candidates are 0 to {size - 1}, and "
            "−1 means none."
        )


def _cause(problem: Problems, is_candidate: Tensor, batch_index: list[int]) -> str | None:
    """Return the error message for one problem, if any is due. Masked values are ignored."""
    is_matrix = problem.similarity == "precomputed"
    is_used = is_candidate[:, None]
    if is_matrix:
        is_used = is_candidate & (is_used if problem.masks_rows else True)
    for name, data, is_checked in (
        ("x", problem.x, is_used),
        ("targets", problem.targets, True),
        ("scores", problem.scores, is_candidate),
        ("weights", problem.weights, is_candidate if problem.masks_rows else True),
        ("scales", problem.scales, is_candidate),
    ):
        if data is None:
            continue
        is_factor = name in ("weights", "scales")
        is_bad = ~data[0].isfinite() | ((data[0] < 0) & is_factor)
        if len(bad := (is_bad & is_checked).nonzero()):
            value, index = data[0][tuple(bad[0])], batch_index + bad[0].tolist()
            rule = "It must be finite and not negative." if is_factor else "Replace it, or mask it."
            return f"{name}{index} is {value}. {rule}"
    name, used = f"x{batch_index}" if batch_index else "x", problem.x[0].double().where(is_used, 0)
    if problem.objective == "log_determinant" and not problem.ridge and not used.any():
        return None  # Every set has the determinant 0.
    factors = "".join(
        f" or the {f}" for f in ("weights", "scales") if getattr(problem, f) is not None
    )
    if not is_matrix:
        return f"The products of {name} overflow float64: rescale the vectors{factors}."
    is_negated = used.max() <= 0 and problem.indices is None
    is_sum = problem.objective == "facility_location"
    if used.abs().sum().isinf() or (is_sum and not is_negated):
        return f"The sums of {name} overflow float64: rescale its entries{factors}."
    if problem.objective == "log_determinant":
        ids = is_candidate[:MAX_CHECKED_KERNEL_ROWS].nonzero()[:, 0]
        hint = advice.kernel_precision_hint(problem.x[0, ids][:, ids].double(), problem.x.dtype)
        return f"{name} is not symmetric and positive semi-definite, as a kernel is.{hint}"
    return (
        f"{name} has negative entries and no positive one, so every set has the value 0. "
        "If these are negated distances, add the largest distance to them."
    )
