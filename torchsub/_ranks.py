"""The processes that hold an objective's rows. Unless it is sharded there is one."""

from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class Ranks:
    rank = 0
    size = 1

    def together(self) -> AbstractContextManager[Any]:
        """Enclose a public call. An error inside it on one rank is raised on all."""
        return torch.no_grad()

    def sum(self, values: Tensor) -> Tensor:
        return values

    def gather(self, value: T) -> list[T]:
        return [value]

    def count(self, value: int) -> int:
        return value

    def agree(self, **settings: Any) -> None:
        """Raise on every rank if these differ between ranks."""


ALONE = Ranks()
