"""The ground set, as the user knows it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from . import vectors
from .labels import Labels


class Candidates(NamedTuple):
    size: int
    labels: Labels | None = None
    are_columns: bool = True  # they came as a matrix's columns

    def positions(self, name: str, values: Any) -> np.ndarray:
        return vectors.candidate_ids(name, values, self.size, self.labels)

    def distinct(self, name: str, values: Any) -> np.ndarray:
        ids = self.positions(name, values)
        if len(ids) > 1:
            distinct, counts = np.unique(ids, return_counts=True)
            if len(distinct) < len(ids):
                raise ValueError(f"{name} holds {distinct[counts.argmax()]} more than once.")
        return ids

    def named(self, positions: list[int]) -> list[Any]:
        return positions if self.labels is None else self.labels.take(positions)

    def order_for(self, wanted: Candidates) -> np.ndarray | None:
        """Where each of `wanted` stands among these, if both have labels and the order differs."""
        if self.labels is None:
            return None
        return self.labels.order_for("scores", wanted.labels, wanted.size)
