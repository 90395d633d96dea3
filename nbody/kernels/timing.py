"""Wall-clock time by phase."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from nbody.kernels.memory import HOST, Memory

_MOST_UNREAD = 512
_AT_ONCE = 256


class Timings:
    """Seconds spent in named phases. A phase inside another is counted only as itself.

    The clock is that of `memory`, so a device's work counts in the phase that queued it.
    """

    def __init__(self, memory: Memory = HOST) -> None:
        self._memory = memory
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._open: list[str] = []
        self._marks: list[tuple[Any, str | None]] = []  # each with the phase that follows it
        self.host_seconds: defaultdict[str, float] = defaultdict(float)
        """By phase, on the host's own clock, less its waits for a device."""
        self._host_mark = 0.0

    @property
    def seconds(self) -> dict[str, float]:
        """By phase. Reading this waits for a device."""
        if len(self._marks) > 1:
            self._memory.synchronize()
        self._read(len(self._marks))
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
        now = time.perf_counter() - self._memory.seconds_waited
        if self._marks and (ending := self._marks[-1][1]) is not None:
            self.host_seconds[ending] += now - self._host_mark
        self._host_mark = now
        if len(self._marks) > _MOST_UNREAD and self._memory.has_passed(self._marks[_AT_ONCE][0]):
            self._read(_AT_ONCE)
        self._marks.append((self._memory.now(), self._open[-1] if self._open else None))

    def _read(self, count: int) -> None:
        """Add up the phases between so many of the first marks, which have passed."""
        for (first, name), (second, _) in pairwise(self._marks[:count]):
            if name is not None:
                self._seconds[name] += self._memory.seconds_between(first, second)
        del self._marks[: count - 1]
