"""The interface of a similarity by which rows are deduplicated."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy import ndarray

from ..kernels.blocks import Blocks


class Measure(ABC):
    """A similarity between the rows of one matrix, and a threshold. Rows go by their indices.

    Attributes:
        pair_time: the nanoseconds that `search` takes for one pair, on one core.
        max_listed_pairs: blocks with up to so many pairs are not given to `search`. It is faster to
            list all their pairs for `similarities`.
    """

    threshold: float
    pair_time: float
    max_listed_pairs: int

    @abstractmethod
    def similarities(self, rows: ndarray, others: ndarray) -> ndarray:
        """Return the float64 similarity of each pair. It alone decides whether a pair is close."""

    @abstractmethod
    def search(self, blocks: Blocks, max_pairs: int) -> tuple[ndarray, ndarray] | None:
        """Return at least the close pairs of `blocks`, or None if there are more than `max_pairs`.

        The pairs are positions in `blocks.ids` and in `blocks.columns`.
        """

    @abstractmethod
    def cells(
        self, ids: ndarray, recall: float, least: int, max_time: float, rng: np.random.Generator
    ) -> ndarray | None:
        """Return a matrix of integers, with at least `least` cells for each of the rows `ids`.

        About the share `recall` of the close pairs should have a cell in common. Return None if
        finding and searching such cells would take longer than `max_time` nanoseconds.
        """
