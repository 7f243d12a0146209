"""Compile what the real launchers ask for, for one GPU, and print each variant's resources.

Usage: compile_variants.py CAPABILITY. It needs a process of its own, for its stand-in driver.
"""

import json
import re
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchsub._input import matrices
from torchsub._oracle import rules
from torchsub.kernels import cuda, formulas, links
from torchsub.kernels.batches import Problems
from torchsub.kernels.sources import Dense, Points, Rows, Sites

TARGET = GPUTarget("cuda", int(sys.argv[1]), 32)
RULES = [rules.Rule, *(rule for rule in rules.Rule.__subclasses__() if rule is not rules.Concave)]
compiled = {}


class Driver:
    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return TARGET


def record(function, programs, device, *arguments, **constants):
    binary = function.warmup(*arguments, grid=(programs,), **constants, **cuda.launch.OPTIONS)
    shown = {name: getattr(value, "__name__", value) for name, value in constants.items()}
    compiled[binary.hash] = f"{function.__name__} {arguments[2].dtype} {shown}", binary


def sources(size, width):
    """Yield each kind of source, with the gain rules that can meet it."""
    for dtype in matrices.KEPT:
        matrix = torch.ones(size + 1, width, dtype=dtype)
        for view in (matrix[:size], matrix[1:], matrix[1:].T.contiguous().T):  # odd alignments too
            yield Dense(view), RULES
        if dtype in (torch.float32, torch.float64):
            yield matrices.compressed(matrix[:size]), RULES
            for dimensions, metric in product((1, 16, 33), ("euclidean", "manhattan")):
                x, y = torch.ones(size, dimensions, dtype=dtype), matrix.new_ones(width, dimensions)
                yield Points(x, Sites(y), metric), [rules.Best]

    x = torch.ones(size, 3, dtype=torch.float64)
    yield (
        Points(x, Sites(x.new_ones(width, 3)), "sqeuclidean", link=links.arc, knob=2),
        [rules.Best],
    )


def ask_for_everything(size, width):
    numbers, factors = torch.ones(size, dtype=torch.float64), torch.ones(width, dtype=torch.float64)
    bare, full = Rows(size), Rows(size, torch.arange(size), numbers, numbers, numbers)
    for count in (1, size + 1):
        x = torch.ones(1, width, 2)
        cuda.select_batch(Problems(count, x, None, None, None, "dot", None, size, 2.0**-43))
    for source, met in sources(size, width):
        # Beside the rules' own: updates, first gains of distances, and the certificate's counts.
        sums = {rule.gain for rule in met} | {formulas.between, formulas.identity}
        folds = {(rule.load, rule.largest) for rule in met} | {(rule.gain, True) for rule in met}
        for rows, candidates in product((bare, full), (None, torch.arange(width))):
            mask, scale = (None, None) if candidates is None else (factors > 0, factors)
            for formula in sums:
                cuda.gains(source, formula, rows, candidates, mask)
            for formula, largest in folds | {(formulas.exceeds, False)}:
                cuda.fold(source, formula, largest, rows, candidates, scale, numbers)
            cuda.entries(source, rows, candidates)


def resources(name, binary):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary.asm["cubin"])
        tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
        usage = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    ptx = binary.asm["ptx"]
    return {
        "name": name,
        "shared": binary.metadata.shared,
        "registers": int(re.search(r"REG:(\d+)", usage)[1]),
        "stack": int(re.search(r"STACK:(\d+)", usage)[1]),
        "float_atomics": bool(re.search(r"\b(atom|red)\.\S*\.f(16|32|64)", ptx)),
        "plain_tf32": "mma" in ptx and "tf32x3" not in name,
    }


if __name__ == "__main__":
    triton.runtime.driver.set_active(Driver())
    cuda.dense.launch = cuda.sparse.launch = cuda.batches.launch = record
    cuda.tiles.capability = lambda device: divmod(TARGET.arch, 10)
    ask_for_everything(3, 5)
    count = len(compiled)
    for shape in ((1, 1), (16, 32)):  # Triton would specialise on 1 and on multiples of 16
        ask_for_everything(*shape)
    assert len(compiled) == count, "the variants depend on the shape"
    print(json.dumps([resources(*entry) for entry in compiled.values()]))
