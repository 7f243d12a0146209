"""The files that a path, a folder or a glob stands for, in order, and their formats."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatch
from itertools import filterfalse
from pathlib import Path
from typing import Any

from .._files import PathLike

# A file's suffix decides whether a folder includes it. Its first bytes decide how it is read.
_SUFFIXES = {
    ".npy": "NumPy",
    **dict.fromkeys((".parquet", ".parq", ".pq"), "Parquet"),
    **dict.fromkeys((".arrow", ".arrows", ".feather", ".ipc"), "Arrow"),
}
_MAGIC_NUMBERS = {
    b"\x93NUMPY": "NumPy",
    b"PAR1": "Parquet",
    b"ARROW1": "Arrow",
    b"\xff\xff\xff\xff": "Arrow",  # the stream format
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "is a zip archive, as .npz and .pt files are. Save the vectors with np.save",
    b"\x1f\x8b": "is compressed by gzip. Decompress it",
    b"version https://git-lfs": "is a Git LFS pointer. Fetch its data with `git lfs pull`",
    b"FEA1": "is in version 1 of Feather, which cannot hold vectors",
}
_HIDDEN = (".", "_")
FileTest = Callable[[Path], bool]


def files_of(sources: Sequence[PathLike], is_skipped: FileTest = lambda _: False) -> list[Path]:
    """Return all files of some paths, folders and globs, in natural sort order."""
    found = (file for source in sources for file in _expanded(source, is_skipped))
    files = sorted(found, key=_natural_key)
    seen: dict[str, Path] = {}
    for file in files:
        if (real := os.path.realpath(file)) in seen:
            raise ValueError(f"source holds one file twice, as {seen[real]} and as {file}.")
        seen[real] = file
    return files


def format_of(path: Path) -> str:
    """Return "NumPy", "Parquet" or "Arrow", from the first bytes of a file."""
    with path.open("rb") as file:
        start = file.read(32)
    for magic, name in _MAGIC_NUMBERS.items():
        if start.startswith(magic):
            return name
    for magic, problem in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise ValueError(f"{path} {problem}.")
    if path.suffix.lower() in (".csv", ".tsv", ".json", ".jsonl"):
        raise ValueError(
            f"{path} is not a .npy, Parquet or Arrow file. Save its table as Parquet, with each "
            "vector as a list of numbers in one column."
        )
    detail = f"It starts with {start[:16]!r}." if start else "It has 0 bytes."
    raise ValueError(f"{path} is not a .npy, Parquet or Arrow file. {detail}")


def _expanded(source: PathLike, is_skipped: FileTest) -> set[Path]:
    if re.match(r"\w\w+://", text := os.fspath(source)):
        raise ValueError(f"{text} is a URL. Download the files, or pass a pyarrow dataset of them.")
    path = Path(text).expanduser()
    if not text or not (path.exists() or re.search(r"[*?[]", text)):
        raise FileNotFoundError(f"There is no file or folder {text!r}.")
    if path.is_file():
        return set() if is_skipped(path) else {path}
    files = set(filterfalse(is_skipped, _in_folder(path) if path.is_dir() else _matches(path)))
    known = {file for file in files if file.suffix.lower() in _SUFFIXES}
    files = known or (set() if path.is_dir() else files)
    if not files:
        raise FileNotFoundError(
            f"No .npy, Parquet or Arrow file {'is in' if path.is_dir() else 'matches'} {path}. "
            "Names that start with '.' or '_' are skipped."
        )
    examples = {_SUFFIXES[file.suffix.lower()]: file for file in sorted(known, reverse=True)}
    if len(examples) > 1:  # They are more likely two copies, or vectors and metadata, than shards.
        first, second, *_ = examples.values()
        raise ValueError(
            f"{path} has files of several formats, such as {first} and {second}. Choose one with "
            f"a glob that ends in *{first.suffix}, or pass a list of files."
        )
    return files


def _in_folder(folder: Path) -> Iterator[Path]:
    """Yield the files in a folder and its subfolders, except hidden ones."""
    if (folder / "dataset_dict.json").exists():
        raise ValueError(f"{folder} holds the splits of a dataset. Pass the folder of one split.")
    # Hugging Face writes the results of `map` and `shuffle` beside the data that it has saved.
    has_caches = (folder / "dataset_info.json").exists()
    for path in folder.iterdir():
        if path.name.startswith(_HIDDEN) or (has_caches and path.name.startswith("cache-")):
            continue
        yield from _in_folder(path) if path.is_dir() else [path]


def _matches(pattern: Path) -> Iterator[Path]:
    """Yield the files of a glob. A hidden name must be matched by a part that starts like one."""
    explicit = [part for part in pattern.parts if part.startswith(_HIDDEN)]
    for path in map(Path, glob.iglob(str(pattern), recursive=True)):
        hidden = (part for part in path.parts if part.startswith(_HIDDEN))
        if all(any(fnmatch(part, each) for each in explicit) for part in hidden):
            yield from _in_folder(path) if path.is_dir() else [path]


def _natural_key(path: Path) -> tuple[Any, ...]:
    """Return a sort key that compares runs of digits as numbers, so that 2 comes before 10."""
    parts = Path(os.path.abspath(path)).parts
    runs = (enumerate(re.split(r"([0-9]+)", part)) for part in parts)
    return [[int(run) if place % 2 else run for place, run in part] for part in runs], parts
