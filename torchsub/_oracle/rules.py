"""Gain rules: how a row's state and an entry give a marginal gain."""

from collections.abc import Callable

from torch import Tensor

from ..kernels import formulas
from ..kernels.sources import select

Coefficients = tuple[Tensor | None, Tensor | None]


class Rule:
    """A row's state is the sum of `load(x)` over the picks' entries x, or their maximum.

    An entry's gain is `gain(x, a, b)`, with a and b from `coefficients`.
    """

    load: formulas.Formula = staticmethod(formulas.excess)  # with a = 0: negatives count as 0
    gain: formulas.Formula = staticmethod(formulas.excess)
    largest = False

    def coefficients(self, state: Tensor, ids: Tensor | None) -> Coefficients:
        return None, None

    def value(self, state: Tensor, ids: Tensor | None) -> Tensor:
        return state


class Score(Rule):
    """Entries add up as they are, negative ones too."""

    load = gain = staticmethod(formulas.identity)


class Best(Rule):
    load = staticmethod(formulas.identity)
    largest = True

    def coefficients(self, state: Tensor, ids: Tensor | None) -> Coefficients:
        return state, None


class Chance(Rule):
    """The state is −ln P(uncovered), which keeps tiny remainders that 1 − P would round away."""

    load = staticmethod(formulas.hazard)
    gain = staticmethod(formulas.scaled)

    def coefficients(self, state: Tensor, ids: Tensor | None) -> Coefficients:
        return (-state).exp(), None

    def value(self, state: Tensor, ids: Tensor | None) -> Tensor:
        return -(-state).expm1()


class Capped(Rule):
    gain = staticmethod(formulas.between)

    def __init__(self, cap: Tensor) -> None:
        self.cap = cap

    def coefficients(self, state: Tensor, ids: Tensor | None) -> Coefficients:
        return None, (select(self.cap, ids) - state).clamp_(min=0)

    def value(self, state: Tensor, ids: Tensor | None) -> Tensor:
        return state.minimum(select(self.cap, ids))


class Root(Rule):
    gain = staticmethod(formulas.root_step)

    def coefficients(self, state: Tensor, ids: Tensor | None) -> Coefficients:
        return state, state.sqrt()

    def value(self, state: Tensor, ids: Tensor | None) -> Tensor:
        return state.sqrt()


class Log(Rule):
    gain = staticmethod(formulas.log_step)

    def coefficients(self, state: Tensor, ids: Tensor | None) -> Coefficients:
        return (1 + state).reciprocal_(), None

    def value(self, state: Tensor, ids: Tensor | None) -> Tensor:
        return state.log1p()


class Concave(Rule):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function, self.gain = function, self._step

    def _step(self, x: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return self.function(a + x) - b

    def coefficients(self, state: Tensor, ids: Tensor | None) -> Coefficients:
        return state, self.function(state)

    def value(self, state: Tensor, ids: Tensor | None) -> Tensor:
        return self.function(state) - self.function(state.new_zeros(1))
