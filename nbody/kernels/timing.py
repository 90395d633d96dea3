"""Wall-clock time by phase."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from nbody.kernels.memory import HOST, Memory

_MOST_UNREAD = 512


class Timings:
    """Seconds spent in named phases. A phase inside another is counted only as itself.

    The clock is that of `memory`, so a device's work counts in the phase that queued it.
    """

    def __init__(self, memory: Memory = HOST) -> None:
        self._memory = memory
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._open: list[str] = []
        self._marks: list[tuple[Any, str | None]] = []  # each with the phase that follows it

    @property
    def seconds(self) -> dict[str, float]:
        """By phase. Reading this waits for a device."""
        for (first, name), (second, _) in pairwise(self._marks):
            if name is not None:
                self._seconds[name] += self._memory.seconds_between(first, second)
        del self._marks[:-1]
        return self._seconds

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charge the time of the enclosed block to `name`."""
        self._open.append(name)
        self._mark()
        try:
            yield
        finally:
            self._open.pop()
            self._mark()

    def _mark(self) -> None:
        if len(self._marks) > _MOST_UNREAD:
            _ = self.seconds
        self._marks.append((self._memory.now(), self._open[-1] if self._open else None))
