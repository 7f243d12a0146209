"""The Triton kernels, run in the interpreter and compiled for real GPUs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.triton
pytest.importorskip("triton", reason="Triton is not installed")
HERE = Path(__file__).parent
SHARED_MEMORY = {75: 64 << 10, 80: 163 << 10, 86: 99 << 10, 90: 227 << 10}


def run(*arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    done = subprocess.run(
        [sys.executable, *arguments], env=inherited | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    return done.stdout


INTERPRETED = {
    "kernels": "triton and not gpu_free",
    "runs/test_properties.py": "triton",
    "objectives/test_objectives.py": "triton",
    "constraints": "triton",
    "test_select.py": "triton",
    "entries/test_metrics.py": "triton",
    "entries/test_unreachable.py": "triton and (lexicographic or small)",
    "methods/test_precision.py": "triton and (lost or ties)",
    "optimum/test_improve.py": "triton and (no_bound or refinements)",  # the others take minutes
}


@pytest.mark.parametrize("file", INTERPRETED)
def test_in_the_interpreter(file):
    # The interpreter must be chosen before Triton is imported, so it gets its own process.
    options = "-q", "-x", "-k", INTERPRETED[file], "-p", "no:cacheprovider"
    summary = run(
        "-m", "pytest", HERE.parents[1] / file, *options, TRITON_INTERPRET="1"
    ).splitlines()[-1]
    assert "passed" in summary and "skipped" not in summary


@pytest.mark.parametrize("target", SHARED_MEMORY)
def test_every_variant_compiles(target):
    variants = json.loads(run(HERE / "compile_variants.py", str(target)))
    names = {variant["name"].split()[0] for variant in variants}
    sources = (HERE.parents[2] / "kernels" / "cuda").glob("*.py")
    assert len(names) == sum(source.read_text().count("\n@kernel\n") for source in sources)
    for variant in variants:
        assert variant["shared"] <= SHARED_MEMORY[target], variant
        assert target < 80 or not variant["stack"], variant
        assert not variant["float_atomics"] and not variant["plain_tf32"], variant
