"""Decoding several Parquet files at once, while their blocks are still used in order."""

from __future__ import annotations

import queue
import threading
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import suppress

import torch

from .blocks import Block, Reader
from .tuning import READING

_POLL_SECONDS = 0.05  # how soon a waiting thread notices that it is no longer needed


def blocks_in_order(readers: list[Reader]) -> Generator[Iterator[Block], None, None]:
    """Yield each reader's blocks. Close the generator to stop the threads that decode ahead."""
    threads = min(torch.get_num_threads(), READING.max_threads, len(readers))
    if threads < 2 or not all(reader.can_read_ahead for reader in readers):
        yield from (reader.blocks() for reader in readers)
        return
    waiting, running = deque(readers), deque[_Decoder]()
    try:
        while waiting or running:
            while waiting and len(running) < threads:
                running.append(_Decoder(waiting.popleft(), READING.blocks_ahead // threads))
            yield running[0].blocks()
            running.popleft().stop()
    finally:
        for decoder in running:
            decoder.stop()


class _Decoder(threading.Thread):
    """A thread that decodes one reader's blocks, at most `capacity` ahead of their use."""

    def __init__(self, reader: Reader, capacity: int) -> None:
        super().__init__(daemon=True, name="torchsub decoding")
        self.reader, self.is_stopped = reader, threading.Event()
        self.decoded: queue.Queue[Block | Exception | None] = queue.Queue(max(1, capacity))
        self.start()

    def run(self) -> None:
        try:
            for block in self.reader.blocks():
                if not self._put(block):
                    return
            self._put(None)
        except Exception as error:  # It is raised in its turn, so the first bad row is reported.
            self._put(error)

    def blocks(self) -> Iterator[Block]:
        while (item := self.decoded.get()) is not None:
            if isinstance(item, Exception):
                raise item
            yield item

    def stop(self) -> None:
        self.is_stopped.set()
        self.join()

    def _put(self, item: Block | Exception | None) -> bool:
        """Wait for room for `item`, and return False if the thread is stopped first."""
        while not self.is_stopped.is_set():
            with suppress(queue.Full):
                self.decoded.put(item, timeout=_POLL_SECONDS)
                return True
        return False
