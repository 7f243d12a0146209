"""The names of rows and candidates, and how a vector is matched to them."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import is_mapping, unwrapped


@dataclass(frozen=True, eq=False)
class Labels:
    """One name for each position.

    Attributes:
        names: a range, a NumPy vector or a pandas index.
        are_keys: they come from a mapping, whose order means nothing.
    """

    names: Any
    are_keys: bool = False

    @staticmethod
    def of(names: Any, are_keys: bool = False) -> Labels:
        return Labels(np.fromiter(map(unwrapped, names), object), are_keys)

    def __len__(self) -> int:
        return len(self.names)

    def take(self, positions: Any = slice(None)) -> list[Any]:
        names = np.arange(len(self)) if isinstance(self.names, range) else self.names
        return names[positions].tolist()

    def places(self) -> dict[Any, int]:
        return {name: place for place, name in enumerate(self.take())}

    def fingerprint(self) -> str | None:
        """Enough to tell other names, or another order. None if these are just the positions."""
        names = self.take()
        is_plain = names == list(range(len(names)))
        return None if is_plain else f"checksum {zlib.crc32(repr(names).encode()):x}"

    def order_for(self, name: str, wanted: Labels | None, size: int) -> np.ndarray | None:
        """Where each of the `size` names `wanted` stands among these. None: go by position."""
        if wanted is None:
            if not self.are_keys:
                return None
            wanted = Labels(range(size))
        if wanted is self:
            return None
        if hasattr(self.names, "equals") and self.names.equals(wanted.names):
            return None
        places, names = self.places(), wanted.take()
        if self.are_keys:
            for absent in (label for label in names if label not in places):
                raise ValueError(f"{name} has no entry for {absent!r}.")
        elif len(places) < len(self) or len(set(names)) < size or not places.keys() >= set(names):
            return None
        order = np.fromiter(map(places.__getitem__, names), np.int64, size)
        return None if len(self) == size and (order == np.arange(size)).all() else order


def row_labels(data: Any) -> Labels | None:
    """A mapping's keys, or the index of a frame or a series."""
    if is_mapping(data):
        return Labels.of(data, are_keys=True)
    index = getattr(data, "index", None)
    return Labels(index) if hasattr(index, "equals") else None


def column_labels(data: Any) -> Labels | None:
    names = getattr(data, "column_names", None) or getattr(data, "columns", None)
    if names is None:
        return None
    return Labels(names) if hasattr(names, "equals") else Labels.of(names)
