"""The `quotas` of the scikit-learn interface, as a number of picks for each class."""

from typing import Any

import numpy as np

from . import checks


def class_counts(quotas: Any, k: int | None, names: list[Any], sizes: np.ndarray) -> np.ndarray:
    """Return the picks of each class under fixed quotas. k may be None if they are a mapping."""
    if not hasattr(quotas, "keys"):
        checks.one_of("quotas", quotas, ("balanced", "proportional", "by_gain"), ", or a mapping")
        return _apportioned(k or 0, sizes, quotas == "balanced")
    available = dict(zip(names, sizes.tolist()))
    for label, count in quotas.items():
        if checks.integer(f"quotas[{label!r}]", count, 0) > available.get(label, 0):
            raise ValueError(
                f"quotas[{label!r}]={count}, but y has {available.get(label, 0)} samples of that "
                "class."
            )
    counts = np.array([quotas.get(label, 0) for label in available])
    if k not in (None, counts.sum()):
        raise ValueError(f"k={k}, but quotas add up to {counts.sum()}. Pass k=None.")
    return counts


def _apportioned(k: int, sizes: np.ndarray, is_balanced: bool) -> np.ndarray:
    """Divide k among classes, equally or in proportion to `sizes`. None gets more than its size."""
    if not is_balanced:  # the largest remainder method
        counts, remainders = np.divmod(k * sizes, sizes.sum())
        counts[np.argsort(-remainders, kind="stable")[: k - counts.sum()]] += 1
        return counts
    # Small classes come first, so that what they cannot take is divided among the larger ones.
    counts = np.zeros_like(sizes)
    for done, place in enumerate(np.argsort(sizes, kind="stable")):
        counts[place] = min(sizes[place], (k - counts.sum()) // (len(sizes) - done))
    return counts
