"""Output files: checking their paths before the work starts, and writing them atomically."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


def require_writable(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Raise unless each output can be written, and is neither an input nor another output."""
    existing, seen = [path for path in inputs if path.exists()], set()
    for path in filter(None, outputs):
        if path.is_dir():
            raise ValueError(f"The output {path} is a folder. Name a file.")
        if path.exists() and any(path.samefile(other) for other in existing):
            raise ValueError(f"{path} is an input, so it cannot be an output too.")
        if (target := path.resolve()) in seen:
            raise ValueError(f"{path} is named as two different outputs.")
        seen.add(target)
        if not target.parent.is_dir():
            raise ValueError(f"Cannot write {path}: there is no folder {path.parent}.")
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
        except OSError as error:
            raise ValueError(f"Cannot write {path}: {error.strerror}.") from error


@contextmanager
def written_whole(path: Path) -> Iterator[IO[bytes]]:
    """Yield a hidden file, which takes the place of `path` only once it is complete and on disk."""
    target = path.resolve()
    partial = target.with_name(f".{target.name}.partial")  # a later run reuses one left by a kill
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        partial.unlink(missing_ok=True)
