"""Counts of a GPU's work, for `bench/gpu_counts.py` and for the tests that hold them.

Each function needs a simulated GPU to be active, and says which kind.
"""

import numpy as np
import torch
from mock_device import counts, memory

import torchsub as ts

FL = ts.FacilityLocation


def tied_problems(side):
    """Return builders of objectives that have side² points, and many tied gains."""
    rng, size = np.random.default_rng(0), side * side
    grid = np.indices((side, side), float).reshape(2, -1).T
    weights, vectors = rng.integers(1, 4, size) / 10, rng.normal(size=(size, 20)).astype("f4")
    copies = vectors[rng.integers(0, size // 30, size)]
    return {
        "a weighted grid": lambda **o: FL.from_points(grid / 10, weights=weights, **o),
        "balls on a weighted grid": lambda **o: ts.Coverage.from_points(
            grid, radius=2, weights=np.full(size, 0.1), **o
        ),
        "duplicate points": lambda **o: FL.from_points(copies, **o),
        "duplicates by cosine": lambda **o: FL.from_embeddings(copies, **o),
        "a narrow Gaussian": lambda **o: FL.from_embeddings(
            vectors, similarity="gaussian", bandwidth=1, **o
        ),
    }


def per_pick(build, k):
    """Return the launches and the waits for each pick of exact greedy, and its picks."""
    objective = build()
    counts.clear()
    picks = ts.maximize(objective, k, method=ts.Greedy()).indices
    return counts["launches"] / k, counts["waits"] / k, picks.tolist()


def working_bytes(call):
    """Return the most bytes that `call` has allocated on the device at one time."""
    memory["peak"] = before = memory["in use"]
    call()
    return memory["peak"] - before


def float64_share(call):
    """Return the fraction of the kernels' multiplications that are in float64. It needs `ptx`."""
    from ptx.device import multiplications

    multiplications.clear()
    call()
    return multiplications[64] / multiplications.total()


def tokens(count, size, dimensions):
    """Return random vectors in half precision. Their gains are nearly equal, which is hardest."""
    return torch.randn(count, size, dimensions, generator=torch.Generator().manual_seed(0)).half()
