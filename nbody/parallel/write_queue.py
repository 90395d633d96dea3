"""Write files behind the caller's back, on one thread and in bounded memory."""

import functools
import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from nbody.parallel.lock import refuse_if_moved
from nbody.parallel.partial_files import give_name, partial_of, remove


class _Ranks(Protocol):
    """What is needed of the `Communicator` that owns the queue."""

    rank: int
    size: int

    def max(self, values: int) -> Any: ...
    def barrier(self) -> None: ...


class WriteQueue:
    """Writes that are done in order, and files that wait for all ranks before they are named.

    At most `most_bytes` wait, and one write more. The thread makes no MPI call. A write's error
    is raised by a later call. With `most_bytes` 0, all is done at once and there is no thread.
    """

    def __init__(self, communicator: _Ranks, most_bytes: int = 0) -> None:
        self.most_bytes = most_bytes
        self.seconds = 0.0
        """Of processor time that writing has taken so far."""
        self._communicator = communicator
        self._thread = ThreadPoolExecutor(1) if most_bytes else None
        self._waiting: deque[tuple[Future[None], int]] = deque()
        self._held = self._begun = self._done = 0
        self._unnamed: deque[tuple[Path, int]] = deque()  # each with the writes that it waits for
        self._failed = False

    def add(self, write: Callable[[], None], size: int = 0) -> None:
        """Have something done that holds `size` bytes until then."""
        if self._thread is None:
            self._carry_out(write)
            return
        while self._waiting and (self._held + size > self.most_bytes or self._waiting[0][0].done()):
            self._finish_one()
        self._waiting.append((self._thread.submit(self._carry_out, write), size))
        self._held, self._begun = self._held + size, self._begun + 1

    def name_later(self, path: Path) -> None:
        """Have a file renamed once all ranks have done what they have added. Collective."""
        self._unnamed.append((path, self._begun))
        if self._thread is None:
            self.drain()

    def name_finished(self) -> None:
        """Rename the files that all ranks have finished, without waiting for any. Collective."""
        while self._waiting and self._waiting[0][0].done():
            self._finish_one()
        if self._unnamed:
            left = sum(writes > self._done for _, writes in self._unnamed)
            for _ in range(len(self._unnamed) - int(self._communicator.max(left))):
                path = self._unnamed.popleft()[0]
                if self._communicator.rank == 0:
                    self.add(functools.partial(give_name, path))

    def drain(self) -> None:
        """Return once every file is on the disk under its name. Collective."""
        for _ in range(2):
            while self._waiting:
                self._finish_one()
            self.name_finished()
        self._communicator.barrier()

    def close(self) -> None:
        """End the thread. After an error, keep what one process can finish alone."""
        if self._communicator.size == 1 and not self._failed:
            with suppress(Exception):
                self.drain()
        self._failed = True
        if self._thread is not None:
            self._thread.shutdown(cancel_futures=True)
        self._thread = None
        for path, _ in self._unnamed:
            discard(self._communicator, path)

    def _finish_one(self) -> None:
        future, size = self._waiting[0]
        future.result()
        self._waiting.popleft()
        self._held = self._held - size
        self._done = self._done + 1

    def _carry_out(self, write: Callable[[], None]) -> None:
        if self._failed and self._thread is not None:
            return
        started = time.thread_time()
        try:
            write()
        except BaseException:
            self._failed = True
            raise
        self.seconds += time.thread_time() - started


def discard(communicator: _Ranks, path: Path) -> None:
    """Give up a partial file. A rank that found it gone would report that, and hide the cause."""
    with suppress(OSError):
        if communicator.size == 1:
            remove(partial_of(path))
        elif communicator.rank == 0:
            refuse_if_moved(path)
            os.truncate(partial_of(path), 0)
