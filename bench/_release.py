"""Runs code with the last release, which is taken from git's history, for a comparison."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RELEASE = "b911d2a"
CHECKOUT = Path(__file__).resolve().parents[1]


@contextmanager
def release() -> Iterator[Path]:
    """Yield a temporary folder that holds the release's package."""
    with tempfile.TemporaryDirectory() as copy:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CHECKOUT)
        subprocess.run(["tar", "x", "-C", copy], input=archive, check=True)
        Path(copy, "kernels").rename(Path(copy, "torchsub", "kernels"))
        yield Path(copy)


def python(folder: Path, code: str, *arguments: str) -> "subprocess.Popen[str]":
    """Start `code` in a process that imports torchsub from `folder`, with pipes to and from it."""
    return subprocess.Popen(
        [sys.executable, "-c", code, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
