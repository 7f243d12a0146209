"""The partition matroid: a limit on the number of picks from each class, and perhaps a minimum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._input import arrays, checks, vectors
from ..kernels.blocks import places_in_group
from ..kernels.greedy import PartitionArrays
from .base import Constraint, FeasibilityRule


class Partition(Constraint):
    """At most `limits[label]` picks with each label: a partition matroid (p = 1).

    Examples:
        >>> import torchsub as ts
        >>> one_each = ts.Partition(["a", "a", "b"], 1)
        >>> ts.maximize(ts.Modular([3, 2, 1]), constraint=one_each).indices
        tensor([0, 2])
        >>> both = ts.Partition(["a", "a", "a", "b"], None, minimum=1)
        >>> ts.maximize(ts.Modular([4, 3, 2, 1]), 3, constraint=both).indices
        tensor([0, 1, 3])

    Args:
        labels: (n,), a class for each candidate. A series or a mapping is matched by label.
        limits: one integer for all labels, a mapping from label to limit, or a sequence that
            integer labels index. None is no limit.
        minimum: at least so many picks with each label, counting `initial`. It is given as `limits`
            is, but a mapping may leave labels out. It cannot be combined with another constraint,
            `target` or `min_gain`.
    """

    def __init__(self, labels: Any, limits: Any, *, minimum: Any = None) -> None:
        _, values, candidate_labels = vectors.classes("labels", labels, "candidate")
        names, codes = vectors.encoded(values)
        if limits is None and minimum is None:
            raise TypeError("Partition needs limits, or minimum=, or both.")
        most = _for_each_label("limits", len(codes) if limits is None else limits, names)
        common: dict[str, Any] = {"per_candidate": codes, "labels": candidate_labels, "p": 1}
        if minimum is None:
            super().__init__(PartitionRule(limits=most, **common))
            return
        if hasattr(minimum, "keys"):
            known, minimum = set(names), dict(minimum.items())
            for name in (name for name, count in minimum.items() if count and name not in known):
                raise ValueError(f"minimum has an entry for {name!r}, but no candidate has it.")
            minimum = {name: minimum.get(name, 0) for name in names}
        least = _for_each_label("minimum", minimum, names)
        for place in np.flatnonzero(least > most)[:1] if limits is not None else ():
            raise ValueError(
                f"The minimum for the label {names[place]!r} is {least[place]}, which exceeds its "
                f"limit of {most[place]}."
            )
        has_limits = limits is not None
        super().__init__(
            MinimumRule(limits=most, minimum=least, names=names, has_limits=has_limits, **common)
        )


def _for_each_label(argument: str, counts: Any, names: list[Any]) -> ndarray:
    """Return one count for each of `names`, from an integer, a mapping or a sequence."""
    if hasattr(counts, "keys"):
        for name in names:
            if name not in counts:
                raise ValueError(f"{argument} has no entry for the label {name!r}.")
        counts = [counts[name] for name in names]
    elif (listed := arrays.host_array(argument, counts)).ndim == 0:
        counts = [checks.integer(argument, counts, 0)] * len(names)
    else:
        for name in names:
            if name not in range(len(listed)):
                raise ValueError(
                    f"The label {name!r} does not index the {len(listed)} entries of {argument}. "
                    f"Pass {argument} as a mapping from label to count."
                )
        counts = listed[[int(name) for name in names]]
    return vectors.whole_numbers(argument, counts)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartitionRule(FeasibilityRule):
    """The rule of `Partition`. `per_candidate` holds each candidate's class number."""

    limits: Any  # the most picks from each class
    is_matroid = True

    def __repr__(self) -> str:
        return f"Partition({len(self.limits)} labels)"

    def counts(self, picks: Tensor) -> Tensor:
        """Return how many of `picks` each class has."""
        taken = self.per_candidate.index_select(0, picks)
        return torch.zeros_like(self.limits).index_add_(0, taken, torch.ones_like(taken))

    def capacity(self, picks: Tensor) -> Tensor:
        """Return how many more picks each class allows after `picks`."""
        taken = self.per_candidate.index_select(0, picks)
        return self.limits.index_add(0, taken, torch.ones_like(taken), alpha=-1)

    def mask_infeasible(self, picks: Tensor, mask: Tensor) -> None:
        mask &= (self.capacity(picks) > 0).index_select(0, self.per_candidate)

    def feasible_length(self, picks: Tensor, new: ndarray) -> int:
        """Return how many of `new`, in order, can join the feasible `picks`."""
        classes = self.per_candidate.cpu().numpy()[new]
        is_over = places_in_group(classes) >= self.capacity(picks).cpu().numpy()[classes]
        return int(is_over.argmax()) if is_over.any() else len(new)

    def restricted(self, candidates: Tensor, others: Tensor) -> PartitionRule:
        """Return the limits on these `candidates` alone, after `others` have been picked.

        The result holds NumPy arrays, as a rule does before `to`.
        """
        classes, limits = self.per_candidate[candidates], self.capacity(others).clamp_(min=0)
        return PartitionRule(per_candidate=classes.cpu().numpy(), limits=limits.cpu().numpy(), p=1)

    def compiled(self) -> PartitionArrays | None:
        return PartitionArrays(self.per_candidate[:, None], self.limits)

    def max_size(self, allowed: ndarray) -> int:
        sizes = np.bincount(self.per_candidate[allowed], minlength=len(self.limits))
        return int(np.minimum(sizes, self.limits).sum())

    def solve_relaxation(self, gains: Tensor, picks: Tensor) -> Tensor:
        return top_of_each_class(gains, self.per_candidate, self.capacity(picks))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MinimumRule(PartitionRule):
    """The rule of a `Partition` with minimums.

    A set is feasible if it can be extended to one of `size` picks that meets all minimums. Those
    sets form a matroid, as El Halabi et al. show in "Fairness in Streaming Submodular Maximization:
    Algorithms and Hardness" (2020). The *slack* is `size` less the picks that are made or owed.
    Once it is 0, only classes below their minimum may be picked from.

    Compiled steps cannot enforce this rule, so `_runs/solve.py` runs in two stages that they can.
    """

    minimum: Any
    names: list[Any]  # of the classes
    has_limits: bool
    size: int = 0  # of the final set, with `initial`; `for_size` sets it

    def __repr__(self) -> str:
        return f"Partition({len(self.limits)} labels, with minimums)"

    def for_size(self, size: int, initial: Tensor, allowed: ndarray) -> MinimumRule:
        """Return the rule for a run that ends with `size` picks, and raise if none can meet it."""
        minimum, classes = self.minimum.cpu().numpy(), self.per_candidate.cpu().numpy()
        available = np.bincount(classes[allowed], minlength=len(minimum))
        for place in np.flatnonzero(available < minimum)[:1]:
            raise ValueError(
                f"The minimum for the label {self.names[place]!r} is {minimum[place]}, but only "
                f"{available[place]} candidates with it may be picked."
            )
        if (slack := int((rule := replace(self, size=size)).slack(initial))) < 0:
            count = size - len(initial)
            raise ValueError(f"The minimums need {count - slack} new picks, but k is {count}.")
        return rule

    def slack(self, picks: Tensor) -> Tensor:
        return self.size - self.counts(picks).maximum(self.minimum).sum()

    def with_limits(self, limits: Tensor) -> PartitionRule:
        """Return a rule that has only these limits."""
        return PartitionRule(per_candidate=self.per_candidate, limits=limits, p=1)

    def mask_infeasible(self, picks: Tensor, mask: Tensor) -> None:
        limits = torch.where(self.slack(picks) > 0, self.limits, self.minimum)
        mask &= (self.counts(picks) < limits).index_select(0, self.per_candidate)

    def feasible_length(self, picks: Tensor, new: ndarray) -> int:
        classes = self.per_candidate.cpu().numpy()[new]
        owed = (self.minimum - self.counts(picks)).cpu().numpy()[classes]
        used_slack = (places_in_group(classes) >= owed).cumsum()
        within_slack = int(used_slack.searchsorted(int(self.slack(picks)), "right"))
        return min(within_slack, super().feasible_length(picks, new))

    def compiled(self) -> None:
        return None

    def solve_relaxation(self, gains: Tensor, picks: Tensor) -> Tensor:
        owed = top_of_each_class(gains, self.per_candidate, self.minimum - self.counts(picks))
        others = gains.masked_fill((super().solve_relaxation(gains, picks) - owed) <= 0, -1)
        top = others.topk(min(len(gains), int(self.slack(picks))), sorted=False).indices
        return owed.index_fill_(0, top[others[top] >= 0], 1)


def top_of_each_class(gains: Tensor, classes: Tensor, capacity: Tensor) -> Tensor:
    """Return a vector that is 1 at the `capacity[c]` largest gains of each class c, and else 0."""
    by_gain = gains.argsort(descending=True)
    sorted_classes, by_class = classes[by_gain].sort(stable=True)
    class_starts = torch.searchsorted(sorted_classes, sorted_classes)
    place_in_class = torch.arange(len(gains), device=gains.device) - class_starts
    is_chosen = place_in_class < capacity[sorted_classes]
    return torch.empty_like(gains).index_copy_(0, by_gain[by_class], is_chosen.to(gains.dtype))
