"""A progress bar that costs short runs nothing."""

import sys
import time
from typing import Any

_PATIENCE = 1.0  # seconds before a bar appears unasked


class Progress:
    def __init__(self, wanted: bool | None, total: int | None) -> None:
        self.total, self.done = total, 0
        self.bar: Any = None
        self.due = None if wanted is not None else time.monotonic() + _PATIENCE
        if wanted:
            self._show(leave=True)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def advance(self) -> None:
        self.done += 1
        if self.bar is not None:
            self.bar.update()
        elif self.due is not None and time.monotonic() > self.due:
            self.due = None
            if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
                self._show(leave=False)

    def _show(self, leave: bool) -> None:
        from tqdm.auto import tqdm

        self.bar = tqdm(
            total=self.total, initial=self.done, desc="torchsub", unit="pick", leave=leave
        )
