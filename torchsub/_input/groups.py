"""Parsing of `groups=`: one label for each row, or a pair of such vectors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from . import checks, vectors
from .arrays import is_collection
from .matrices import Matrix


class Groups(NamedTuple):
    """The group number of each row and of each candidate. The numbers are below `count`.

    The candidates' groups come first, in the order of their labels. So all ranks agree on those
    numbers, whichever rows they hold.
    """

    rows: ndarray
    candidates: ndarray
    count: int  # type: ignore[assignment]


def parse_groups(groups: Any, rows: Matrix, candidates: Matrix) -> Groups | None:
    """Check the argument `groups`. `candidates` is `rows` itself if the user gave no others."""
    if groups is None:
        return None
    is_pair = (
        isinstance(groups, tuple | list) and len(groups) == 2 and all(map(is_collection, groups))
    )
    if not is_pair:
        if candidates is not rows:
            raise ValueError(
                f"With {candidates.name}=, groups must be a pair: (one label for each row of "
                f"{rows.name}, one for each row of {candidates.name})."
            )
        names, codes = _encoded("groups", groups, rows)
        return Groups(codes, codes, len(names))
    row_names, row_codes = _encoded("groups[0]", groups[0], rows)
    names, codes = _encoded("groups[1]", groups[1], candidates)
    numbers = {name: number for number, name in enumerate(names)}
    renumbered = np.array([numbers.setdefault(name, len(numbers)) for name in row_names], np.int64)
    if row_names and names and renumbered.min() >= len(names):
        checks.warn(
            f"groups[0] and groups[1] have no label in common. They have labels such as "
            f"{row_names[0]!r} and {names[0]!r}."
        )
    return Groups(renumbered[row_codes], codes, len(numbers))


def _encoded(name: str, labels: Any, matrix: Matrix) -> tuple[list[Any], ndarray]:
    """Return the distinct labels, and the place among them of each row of `matrix`."""
    if not is_collection(labels):
        raise TypeError(
            f"{name} must hold one label for each row of {matrix.name}, but got {labels!r}."
        )
    values = vectors.classes(name, labels, "row").aligned(matrix.rows, matrix.shape[0], "row")
    return vectors.encoded(values)
