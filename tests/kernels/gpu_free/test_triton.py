"""The Triton kernels, compiled for real GPUs, down to the cards' own machine code."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.triton
pytest.importorskip("triton", reason="Triton is not installed")
HERE = Path(__file__).parent
SHARED_MEMORY = {75: 64 << 10, 89: 99 << 10}


def run(*arguments, **environment):
    """Run Python in a new process with these environment variables, and return what it printed."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    done = subprocess.run(
        [sys.executable, *arguments], env=inherited | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    return done.stdout


# For each entry, the most instructions and the most in float64. Then the widest load, in bits.
INSTRUCTION_LIMITS = {
    "stored float32": (10, 0.2, 128),
    "stored float16": (10, 0.2, 128),
    "2 coordinates": (12, 0.2, 32),
    "784 float32 coordinates": (700, 12, 128),
    "784 float64 coordinates": (700, 12, 128),
    "the same, exactly": (1500, 900, 64),
}


@pytest.mark.parametrize("target", SHARED_MEMORY)
def test_every_kernel_compiles(target):
    variants = json.loads(run(HERE / "compile_variants.py", str(target), *["all"] * (target == 89)))
    names = {variant["name"].split()[0] for variant in variants}
    sources = (HERE.parents[2] / "kernels" / "cuda").rglob("*.py")
    assert len(names) == sum(source.read_text().count("\n@kernel\n") for source in sources)
    for variant in variants:
        assert variant["shared"] <= SHARED_MEMORY[target], variant
        assert target < 80 or variant["stack"] <= 256, variant
        assert not variant["float_atomics"] and not variant["plain_tf32"], variant


def test_instruction_counts():
    rows = json.loads(run(HERE.parents[2] / "bench" / "gpu_ceilings.py", "80", "89", "--json"))
    assert len(rows) == 2 * len(INSTRUCTION_LIMITS)
    for row in rows:
        max_instructions, max_doubles, widest = INSTRUCTION_LIMITS[row["kernel"]]
        assert 3 < row["instructions"] <= max_instructions, row
        assert 0 < row["in float64"] <= max_doubles, row
        assert row["widest load"] >= widest, row
