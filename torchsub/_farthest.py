"""k-centre by farthest-first traversal."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ._entries.space import Metric
from ._methods.problem import posed
from ._objectives.base import oracle_of
from ._objectives.facility import FacilityLocation
from ._oracle.fused import ServingPart
from ._oracle.sampling import upload
from .kernels.sources import Rows


def farthest_first(
    points: Any, k: int, metric: Metric = "euclidean", *, initial: Any = ()
) -> Tensor:
    """Pick k points, each the farthest from those before it. Return their (k,) int64 indices.

    Under a true metric, the largest distance from a point to its nearest pick is then within
    twice the least possible (Gonzalez, 1985). Outliers are picked first. Ties go to the lowest
    index, so without `initial` the first pick is point 0.

    Examples:
        >>> import torchsub as ts
        >>> ts.farthest_first([[0], [1], [4], [9]], 3)
        tensor([0, 3, 2])

    Args:
        points, metric: as for `FacilityLocation.from_points`.
        initial: points that are already picked. They do not count towards k.
    """
    oracle = oracle_of(FacilityLocation.from_points(points, metric=metric))
    with oracle.call("picking") as progress:
        problem, part = posed(oracle, k, None, initial), oracle.parts[0][1]
        assert isinstance(part, ServingPart)
        progress.total, picks = problem.steps, list[int]()
        apart, new = np.full(oracle.shape[1], math.inf), problem.initial.tolist()
        while len(picks) < problem.steps:
            ids = upload(np.array(new, np.int64), oracle.device)
            for place, _, served in part.served(ids) if new else ():
                np.minimum(apart[place], -served.best.cpu().numpy(), out=apart[place])
            apart[new] = -math.inf
            new = _run_of_picks(part, apart, problem.steps - len(picks)) if new else [0]
            picks += new
            progress.advance(len(new))
        return torch.tensor(picks, dtype=torch.int64, device=oracle.device)


def _run_of_picks(part: ServingPart, apart: ndarray, most: int) -> list[int]:
    """Distances only fall. So the farthest points can be picked among themselves, for as long as
    they beat where the best of the others stood. All points then meet those picks in one pass.
    """
    size = min(len(apart), 8 * most, int(np.clip(2 * math.sqrt(len(apart)), 64, 1024)))
    level = np.partition(apart, -size)[-size]
    above, tied = np.flatnonzero(apart > level), np.flatnonzero(apart == level)
    tied = tied[: size - len(above)]
    ids = np.sort(np.append(above, tied))
    some = upload(ids, part.device)
    table = -part.kernels.entries(part.origin.widened(), Rows(size, some), some).cpu().numpy()
    near, picks = apart[ids], list[int]()
    while len(picks) < most:
        place = near.argmax()
        is_behind = near[place] < level or (near[place] == level and ids[place] > tied[-1])
        if is_behind or near[place] == -math.inf:
            break
        picks.append(int(ids[place]))
        np.minimum(near, table[:, place], out=near)
        near[place] = -math.inf
    return picks
