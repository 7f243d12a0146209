"""Show what a long call is doing. A thread draws it, so that one long step is not silent either."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any

from ..kernels import status

_PATIENCE = 1.0  # seconds before a display appears unasked
_REDRAW = 0.2
_UNCOUNTED = "{desc} [{elapsed}{postfix}]"
_COUNTED = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
_current = threading.local()


class Progress:
    """One stage of work. A stage entered within another shares its display, or its silence.

    Args:
        wanted: by default it shows after a second, at a terminal or in a notebook.
    """

    def __init__(self, doing: str, wanted: bool | None = None, total: int | None = None) -> None:
        self.doing, self.wanted, self.total, self.done = doing, wanted, total, 0
        self.display: _Display | None = None

    def __enter__(self) -> Progress:
        self.stages: list[Progress] = _current.__dict__.setdefault("stages", [])
        self.stages.append(self)
        if len(self.stages) == 1 and (_is_watched() if self.wanted is None else self.wanted):
            self.display = _Display(self.stages, stays=bool(self.wanted))
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if self.display is not None:
                self.display.close()
        finally:
            self.stages.pop()

    def advance(self, count: int = 1) -> None:
        self.done += count


def _is_watched() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return False


class _Display(threading.Thread):
    def __init__(self, stages: list[Progress], stays: bool) -> None:
        super().__init__(daemon=True, name="torchsub progress")
        self.stages, self.stays, self.began = stages, stays, time.time()
        self.bar: Any = None
        self.ended = threading.Event()
        if stays or _PATIENCE <= 0:
            self._draw()
        self.start()

    def run(self) -> None:
        while not self.ended.wait(_PATIENCE if self.bar is None else _REDRAW):
            self._draw()

    def close(self) -> None:
        self.ended.set()
        self.join()
        if self.bar is not None:
            self._draw()
            self.bar.close()

    def _draw(self) -> None:
        stage, share = self.stages[-1], status.share
        if self.bar is None:
            from tqdm.auto import tqdm

            self.bar = tqdm(desc="torchsub", leave=self.stays, bar_format=_UNCOUNTED)
            self.bar.start_t = self.began
        bar = self.bar
        bar.total, bar.n = stage.total, stage.done
        bar.bar_format = _COUNTED if stage.total else _UNCOUNTED
        count = f" {stage.done}" if stage.done and not stage.total else ""
        bar.set_description_str(f"torchsub: {stage.doing}{count}", refresh=False)
        note = "" if share is None else f"{share:.0%} of a pass"
        bar.set_postfix_str("compiling a kernel, once" if status.compiling else note)
