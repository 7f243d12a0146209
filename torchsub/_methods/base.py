"""What passes between the greedy loop and a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._batch import Batch, Sample, everything
from .._objectives.base import Objective
from .._problem import Problem
from .._sampling import Sampler
from ..kernels.sources import select, wide

T = TypeVar("T")
# Gains closer than this, relatively, differ only by the order of their sums: they are tied.
_TIE = {torch.float64: 2.0**-43, torch.float32: 2.0**-21}


class Options(NamedTuple):
    """Aⱼ, the candidates that a step may pick."""

    mask: Tensor  # (n,)
    size: int | Tensor  # a tensor where reading it would wait for the GPU
    price: Tensor | None  # (n,): compare gains per unit of this

    def rank(self, gains: Tensor, candidates: Tensor | None = None) -> Tensor:
        return gains if self.price is None else gains / select(self.price, candidates)


class Choice(NamedTuple):
    pick: Tensor  # (1,)
    gain: Tensor  # (1,), as the method saw it
    sample: Sample  # the rows it saw it on


Step = Callable[[Tensor, Options], Choice]  # from the picks so far, `initial` included


class Run:
    """The random streams and the counters of one call."""

    def __init__(self, problem: Problem, seed: int, absolute: bool) -> None:
        self.problem, self.objective, self.seed, self.absolute = (
            problem,
            problem.objective,
            seed,
            absolute,
        )
        self.tie = _TIE[wide(self.objective.device)]
        self.calls: int | Tensor = 0  # on this rank
        self.preprocessing_calls = 0  # on all ranks
        self.sampler: Sampler | None = None

    @cached_property
    def row_rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 1, self.objective._ranks.rank])

    @cached_property
    def candidate_rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 2])

    def preprocess(self, name: str, compute: Callable[[Objective], T]) -> T:
        """Return what `compute` caches on the objective as `name`; if it is new, count N·n."""
        if name not in self.objective._cache:
            self.preprocessing_calls += self.objective.shape[0] * self.objective.shape[1]
        return compute(self.objective)

    def draw(self) -> Sample:
        """A new sample of the size that the method set, or all rows if it set none."""
        return self.sampler.draw(self.row_rng) if self.sampler else everything(self.objective)

    def batch(self, sample: Sample, reuse: bool = False) -> Batch:
        return Batch(self.objective, sample, self.absolute, reuse)

    def score(
        self, batch: Batch, candidates: Tensor | None, mask: Tensor | None, count: int | Tensor
    ) -> Tensor:
        """Evaluate gains, of which `count` are not masked, and count the oracle calls."""
        self.calls = self.calls + batch.size * count
        return batch.gains(candidates, mask)

    def reaches(self, value: Any) -> Any:
        """Whether `value` meets the target, to within the rounding of its sum."""
        target = self.problem.target
        return target is not None and value >= target * (1 - 8 * self.tie)

    def best(self, scores: Tensor, mask: Tensor) -> Tensor:
        return self.objective._kernels.best(scores, mask, self.tie)


class Method(ABC):
    """What `Greedy`, `Adaptive`, `MiniBatch` and `Sparsifier` are. It is not for subclassing.

    A method is frozen configuration, so one can serve any number of runs.

    >>> import torchsub as ts
    >>> isinstance(ts.Greedy(), ts.Method)
    True
    """

    def _resolve(self, run: Run) -> Method:
        """The method that will really run."""
        return self

    @abstractmethod
    def _start(self, run: Run, thorough: bool) -> Step:
        """`thorough` asks that the first step consider every candidate."""
