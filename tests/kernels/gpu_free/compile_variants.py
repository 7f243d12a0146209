"""Compile the kernels that the real launchers request, for one GPU, and print their resource use.

Usage: compile_variants.py CAPABILITY [all]. Without "all", it compiles the most demanding variant
of each kernel. With it, every dtype, formula, link, metric and kind of tile occurs at least once.
"""

import json
import re
import sys
from itertools import cycle
from pathlib import Path

import torch

from torchsub._input import matrices
from torchsub.kernels import cuda, formulas, links, metrics
from torchsub.kernels.batches import Problems
from torchsub.kernels.cuda import float32_bounds, shortlist
from torchsub.kernels.matrices import Dense
from torchsub.kernels.points import Points, Sites
from torchsub.kernels.rounding import ErrorBound
from torchsub.kernels.sources import Rows
from torchsub.kernels.traversals import Traversals

sys.path.append(str(Path(__file__).parents[3] / "bench"))
sys.path.append(str(Path(__file__).parents[2]))
from _machine_code import binaries, dump
from example_metrics import EXAMPLES

FORMULAS = [
    f for f in vars(formulas).values() if formulas.is_compilable(f) and f.__code__.co_argcount == 3
]


def launch_variants(size, width, is_thorough):
    """Call the launchers on a problem with `size` rows and `width` candidates."""
    numbers, ids = torch.ones(size, dtype=torch.float64), torch.arange(width)
    rows, mask = Rows(size, torch.arange(size), numbers, numbers, numbers), ids > 0

    def points(dimensions, dtype, metric="euclidean", precise=False, link=None):
        x, y = (torch.ones(count, dimensions, dtype=dtype) for count in (size, width))
        return Points(x, Sites(y), metric, precise=precise, link=link)

    matrix = torch.ones(size, width)
    sparse, vectors = matrices.compressed(matrix), points(33, torch.float32, link=links.gaussian)
    problems = Problems(size, matrix[None].mT, *[None] * 6, 2, 1e-13, "gaussian")
    for objective in ("facility_location", "log_determinant", "mmr"):
        cuda.select_batch(problems._replace(objective=objective))
    cuda.select_batch(problems._replace(similarity="cosine"))
    cuda.assign_batch(problems._replace(indices=ids[None, :2]))
    cuda.gains(vectors, formulas.between, rows, None, None)
    cuda.fold(Dense(matrix), formulas.capped, True, rows, ids, None, numbers)
    cuda.entries(
        points(33, torch.float32, precise=True) if sys.argv[1] != "75" else vectors, rows, ids[:3]
    )
    cuda.gains(sparse, formulas.log_step, rows, None, None)
    cuda.gains(sparse, formulas.root_step, rows._replace(ids=None), ids, mask)
    cuda.compare_with_vector(matrix, None, "dot")
    cuda.best(ids.double(), mask, 1e-13)
    packed = float32_bounds.PackedRows.of(size, ErrorBound(), matrix.device)
    float32_bounds.pack(Dense(matrix), True, rows, packed, -1, (ids, numbers))
    float32_bounds.sums(points(3, torch.float64), True, packed)
    state = shortlist.DeviceGreedyState(
        ids, numbers, numbers, ids, mask, numbers, numbers, ids, ids, numbers, numbers, width, 1, 1
    )
    shortlist.update_shortlist(state, numbers, ids, 8)
    shortlist.try_pick(state, ids, numbers, numbers, ids, numbers)
    if not is_thorough:
        return
    cuda.select_batch(problems._replace(similarity="dot", x=matrix[None].bfloat16()))
    for formula, dtype in zip(FORMULAS, cycle(matrices.KERNEL_DTYPES)):
        cuda.gains(Dense(matrix.to(dtype)), formula, rows, None, None)
    cuda.fold(
        matrices.compressed(matrix.double()), formulas.hazard, False, rows, ids, None, numbers
    )
    for metric in (None, *map(metrics.lookup, ("jaccard", "chebyshev", "hamming")), *EXAMPLES):
        square = torch.ones(1, width, width)
        cuda.traverse_batch(Traversals(size, square, None, ids[None, :2], metric, 2, 1e-13))
    for metric in (*metrics.METRICS, *EXAMPLES):
        if metric.term and not metric.fast_path:  # each of these has kernels of its own
            cuda.entries(points(9, torch.float32, metric), rows, None)
    cuda.float32_gains(Dense(matrix.to(torch.uint8)[:, 1:]), rows)  # with no alignment
    cuda.gains(points(3, torch.float64, link=links.arc), formulas.excess, rows, None, None)
    cuda.entries(points(9, torch.float32, "manhattan", link=links.cosine), rows, None)
    cuda.fold(
        points(33, torch.float64, link=links.within),
        formulas.identity,
        True,
        rows,
        ids[:1],
        None,
        numbers,
    )
    cuda.fold(
        points(33, torch.float32, "dot"), formulas.exceeds, False, rows, ids[:1], None, numbers
    )


def resources(constants, binary):
    """Return a compiled kernel's memory use, and whether it has instructions that we forbid."""
    usage, ptx = dump(binary, "-res-usage"), binary.asm["ptx"]
    return {
        "name": f"{binary.name} {constants}",
        "shared": binary.metadata.shared,
        "stack": int(re.search(r"STACK:(\d+)", usage)[1]),
        "float_atomics": bool(re.search(r"\b(atom|red)\.\S*\.f(16|32|64)", ptx)),
        "plain_tf32": len(re.findall(r"mma\S*tf32", ptx)) % 3 != 0,
    }


if __name__ == "__main__":
    target, is_thorough = int(sys.argv[1]), len(sys.argv) > 2
    first, second = (
        {binary.hash: (constants, binary) for constants, binary in binaries(target, work)}
        for work in (
            lambda: launch_variants(3, 35, is_thorough),
            lambda: launch_variants(16, 48, is_thorough),
        )
    )
    assert set(first) == set(second), "the variants depend on the shape"
    print(json.dumps([resources(*entry) for entry in first.values()]))
