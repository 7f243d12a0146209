"""The entry point of `select` on a GPU, which chooses the loop for the objective."""

from torch import Tensor

from ... import batches
from ...batches import Problems
from ...traversals import mmr
from . import facility_location, fixed_point, log_det
from .traversals import traverse


def select(problems: Problems) -> Tensor:
    """Do `Backend.select`."""
    if problems.objective == "mmr":
        return mmr(problems, traverse)
    if problems.objective == "log_determinant":
        return log_det.greedy(problems)
    return facility_location.greedy(problems)


def batch_bytes(problems: Problems) -> tuple[int, int]:
    """Do `Backend.batch_bytes`."""
    if problems.indices is None and fixed_point.uses_tensor_cores(problems):
        return fixed_point.bytes_for(problems), problems.count
    return batches.batch_bytes(problems)
