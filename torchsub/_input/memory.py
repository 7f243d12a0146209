"""The limit on working memory, and checks that a large allocation will fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..kernels.sources import TILE_BYTES
from . import checks
from .tuning import MEMORY

# The files with a container's memory limit, usage and statistics, for cgroup v2 and then v1.
_CONTAINER_FILES = [
    ("memory.max", "memory.current", "memory.stat"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"),
]


@dataclass(frozen=True)
class MemoryBudget:
    """The working memory that an objective may use.

    It is the user's `memory_limit` if there is one, and otherwise half of what is free on the
    device at the time of each query.
    """

    device: torch.device
    limit: int | None = None
    is_adjustable: bool = False  # The constructor takes `memory_limit`, so errors may suggest it.

    @staticmethod
    def from_limit(device: torch.device, memory_limit: Any) -> "MemoryBudget":
        """Check the user's `memory_limit` argument, and return its budget."""
        if memory_limit is None:
            return MemoryBudget(device, is_adjustable=True)
        limit = checks.number("memory_limit", memory_limit, 0, ends="()")
        if limit < MEMORY.min_limit:
            checks.warn(
                f"memory_limit={limit:g} is in bytes, and counts as the least, 1 MiB. "
                "For 8 GB, pass 8e9."
            )
        return MemoryBudget(device, max(MEMORY.min_limit, int(limit)), is_adjustable=True)

    @property
    def tile_bytes(self) -> int:
        usual = TILE_BYTES if self.device.type == "cpu" else MEMORY.gpu_tile_factor * TILE_BYTES
        return usual if self.limit is None else min(usual, self.limit // MEMORY.tiles_per_limit)

    @property
    def _is_capturing(self) -> bool:
        """Whether a CUDA graph is being captured.

        The graph has a memory pool of its own, so the free memory says little. And what saves
        memory would wait for the device, which ends the capture with an error.
        """
        return self.device.type == "cuda" and torch.cuda.is_current_stream_capturing()

    def available(self) -> int:
        """Return the number of bytes that may be used now."""
        allowed = free_bytes(self.device) // 2 if self.limit is None else self.limit
        return max(MEMORY.min_limit, allowed)

    def fits(self, size: int) -> bool:
        if self.limit is None and (size <= MEMORY.assumed_free_bytes or self._is_capturing):
            return True
        return size <= self.available()

    def require(self, size: int, what: str, alternative: str) -> None:
        """Raise MemoryError unless `size` bytes fit. `what` needs them; `alternative` is advice."""
        if not self.fits(size):
            limited_by = f"half of the free memory on {self.device} is"
            limited_by = limited_by if self.limit is None else "memory_limit allows"
            remedy = "Raise memory_limit=" if self.is_adjustable else "Free some memory"
            raise MemoryError(
                f"{what} needs {readable_size(size)} ({size} bytes), but {limited_by} "
                f"{readable_size(self.available())}. {remedy}, or {alternative}."
            )


def require_free(size: int, device: torch.device, what: str) -> None:
    """Raise MemoryError unless `size` bytes are free for a copy of the user's data.

    Without this check, the system would grant the memory and kill the process as it was filled.
    """
    if size > MEMORY.assumed_free_bytes and size > (free := free_bytes(device)):
        raise MemoryError(
            f"{what} needs {readable_size(size)} ({size} bytes), but {device} has "
            f"{readable_size(max(0, free))} free. Free some memory, or pass fewer rows or "
            "candidates."
        )


def converted(name: str, data: Tensor, dtype: torch.dtype, contiguous: bool = False) -> Tensor:
    """Return `data` in `dtype`, and row-major if asked. At most one copy is made, if it fits."""
    if data.dtype == dtype and (not contiguous or data.is_contiguous()):
        return data
    require_free(data.numel() * dtype.itemsize, data.device, f"A {dtype} copy of {name}")
    layout = torch.contiguous_format if contiguous else torch.preserve_format
    return data.to(dtype, memory_format=layout, copy=True)


def free_bytes(device: torch.device) -> int:
    """Return the free memory of `device`, within the limits of this process and its container."""
    if device.type == "cuda":
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + idle
    import psutil

    free = psutil.virtual_memory().available
    if hasattr(psutil, "RLIMIT_AS"):  # a batch system's limit on this process, as by `ulimit -v`
        process = psutil.Process()
        for resource, usage in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            if (maximum := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                free = min(free, maximum - getattr(process.memory_info(), usage, 0))
    for names in _CONTAINER_FILES:  # psutil sees the host, not the container's limit
        try:
            limit, used, details = (Path("/sys/fs/cgroup", name).read_text() for name in names)
            # The cache of files counts as used, but the system gives it up on demand.
            sizes = dict(line.split() for line in details.splitlines())
            cached = int(sizes.get("inactive_file", 0)) + int(sizes.get("active_file", 0))
            free = min(free, int(limit) - int(used) + cached)
        except (OSError, ValueError):  # no such controller, or no limit
            continue
    return free


def readable_size(size: int) -> str:
    if size < 1e5:
        return f"{size / 1e3:.1f} kB"
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"
