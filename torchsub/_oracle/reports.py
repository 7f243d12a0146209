"""What facility location reports on a set beside its value: the cost and the picks' weights."""

import math

import torch
from torch import Tensor

from .._input import checks
from .covering import CoveringPart
from .distances import DistancePart
from .facility import FacilityPart
from .oracle import Oracle
from .tuning import PASSES


def cost(oracle: Oracle, picks: Tensor) -> float:
    """Return the cost of `picks`, over all processes. All entries must be distances."""
    if not len(picks):
        return math.inf
    costs = (factor * part.cost(picks) for factor, part in _distance_parts(oracle))
    return float(oracle.sum(sum(costs, oracle.zeros())))


def least_cost(oracle: Oracle, shifted_value: float) -> float:
    """Return a lower bound on every set's cost, given an upper bound on the shifted values.

    It is ∞ if the bound proves that every set leaves some row unserved.
    """
    parts = _distance_parts(oracle)
    if -shifted_value > oracle.max(sum(factor * part.max_finite_cost for factor, part in parts)):
        return math.inf
    if shifted_value > 0 and oracle.any(any(part.has_negative_distance() for _, part in parts)):
        return -shifted_value
    return max(0.0, -shifted_value)


def facility_part(oracle: Oracle) -> FacilityPart | None:
    """Return the part by which rows are assigned to picks, or None if there is none.

    That is the oracle's only part if it is facility location, or the distances of its balls.
    """
    part = oracle.parts[0][1]
    if oracle.has_one_part and isinstance(part, CoveringPart) and part.ball_distances:
        return part.ball_distances()
    return part if oracle.has_one_part and isinstance(part, FacilityPart) else None


def warn_if_assignment_is_long(oracle: Oracle, picks: Tensor) -> None:
    """Warn before this process's rows are compared with so many picks that it takes minutes."""
    part = facility_part(oracle)
    if part is None or part.has_assigned(picks):
        return
    source, pairs, which = part.origin, part.shape[0] * len(picks), f"all {len(picks):,} picks"
    if (grouped := part.grouped) is not None:
        row_counts = grouped.row_members.sizes[grouped.groups.candidates[picks.cpu().numpy()]]
        source, pairs, which = grouped.ungrouped, int(row_counts.sum()), "their groups' picks"
    cores = torch.get_num_threads() if part.device.type == "cpu" else part.traits.speed
    seconds = source.has_geometry * pairs * source.entry_time / cores / 1e9
    if seconds > PASSES.warning_assignment_seconds:
        checks.warn(
            f"This compares {part.shape[0]:,} rows with {which}, which may take "
            f"about {seconds / 60:,.0f} min. result.assign(recall=0.9) is much faster, and gives "
            "places, weights and distances."
        )


def assigned_weights(oracle: Oracle, assignments: Tensor, picks: Tensor) -> Tensor:
    """Return the total weight of the rows that are assigned to each pick, over all processes."""
    totals = oracle.zeros(oracle.shape[1] + 1)  # unserved rows, at −1, go to the extra element
    weights = oracle.parts[0][1].weights
    weights = torch.ones_like(totals[0]) if weights is None else weights
    totals.index_put_((assignments,), weights, accumulate=True)
    return oracle.sum(totals[picks])


def _distance_parts(oracle: Oracle) -> list[tuple[float, DistancePart]]:
    return [(c, part) for c, part in oracle.parts if c and isinstance(part, DistancePart)]
