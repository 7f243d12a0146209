"""The processes that hold an objective's rows. Unless it is sharded there is one."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class Ranks:
    rank = 0
    size = 1

    def together(self) -> AbstractContextManager[Any]:
        """Enclose a public call. An error inside it on one rank is raised on all."""
        return nullcontext()

    def sum(self, values: Tensor) -> Tensor:
        return values

    def gather(self, value: T) -> list[T]:
        return [value]

    def count(self, value: Any) -> Any:
        return value

    def agree(self, **settings: Any) -> None:
        """Raise on every rank if these differ between ranks."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return "ALONE" if self is ALONE else super().__reduce_ex__(protocol)


ALONE = Ranks()


def can_be_raised_now() -> bool:
    """In a job of several ranks, a bad entry waits for its first use, when all can hear of it."""
    job = torch.distributed
    return not (job.is_available() and job.is_initialized() and job.get_world_size() > 1)
