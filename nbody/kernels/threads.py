"""Run kernels, which release the interpreter lock, on several threads; and their atomic updates."""

import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar, cast

import numpy as np
from numba import types
from numba.extending import intrinsic

from nbody.kernels.arrays import Array

Task = TypeVar("Task")
Result = TypeVar("Result")

_FEWEST_TASKS_PER_THREAD, _MOST_TASKS_PER_THREAD = 8, 64  # more leave less of a wait at the end
_FEWEST_ROWS_PER_THREAD = 20_000  # below this, waking a thread costs more than it saves
_ROWS_PER_BATCH = 2**17


def default_thread_count(cores: int) -> int:
    """What NUMBA_NUM_THREADS or OMP_NUM_THREADS asks for, or else one thread per core."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "")
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return cores


class _Helper:
    """A thread that waits for work. A pool's futures would cost a sub-step ten times 50 µs."""

    def __init__(self) -> None:
        self._orders: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._errors: SimpleQueue[BaseException | None] = SimpleQueue()
        self.begin, self.wait = self._orders.put, self._errors.get
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while work := self._orders.get():
            failure = None
            try:
                work()
            except BaseException as error:
                failure = error
            del work  # and with it the arrays, before the caller goes on
            self._errors.put(failure)


def _dismiss(helpers: list[_Helper]) -> None:
    for helper in helpers:
        helper.begin(None)


class Threads:
    """A team of threads. Tasks must write to separate places, so that their order is free."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self.seconds = 0.0
        """Spent so far in work that it shares, or would if it had more threads."""
        self._depth = 0
        self._idle: dict[int, list[_Helper]] = {}

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Threads, (self.count,)

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """The results of `work` on each task, in the order of the tasks."""
        if self._depth:  # inside a task, or beside another caller
            return self._map(work, tasks)
        self._depth = 1
        started = time.perf_counter()
        try:
            return self._map(work, tasks)
        finally:
            self._depth = 0
            self.seconds += time.perf_counter() - started

    def _map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        if self.count < 2 or len(tasks := list(tasks)) < 2:
            return [work(task) for task in tasks]
        queue = iter(enumerate(tasks))
        results: list[Any] = [None for _ in tasks]

        def drain() -> None:
            for number, task in queue:
                results[number] = work(task)

        # By process, since a forked child inherits the helpers but none of their threads.
        if (idle := self._idle.get(os.getpid())) is None:
            idle = self._idle[os.getpid()] = [_Helper() for _ in range(self.count - 1)]
            weakref.finalize(self, _dismiss, list(idle))
        helpers = []
        with suppress(IndexError):  # the others are at work for another caller
            for _ in range(len(results) - 1):
                helpers.append(idle.pop())
                helpers[-1].begin(drain)
        try:
            drain()
        finally:  # none may still be writing when an error is raised
            errors = [helper.wait() for helper in helpers]
            idle += helpers
        for error in filter(None, errors):
            raise error
        return results

    def over_rows(self, work: Callable[[slice], Result], count: int) -> list[Result]:
        """Call `work` on slices that cover `count` rows of equal cost."""
        parts = max(1, min(self.count, count // _FEWEST_ROWS_PER_THREAD))
        slices = [
            slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)
        ]
        return self.map(work, slices)

    def over_runs(
        self, work: Callable[[int, int], Result], offsets: Array, is_even: bool = False
    ) -> list[Result]:
        """Call `work(first, stop)` on ranges of runs whose cost goes with their length.

        If it does so closely, the work `is_even`, and fewer ranges will do.
        """
        runs = len(offsets) - 1
        if self.count < 2 or runs < 2:
            return self.map(lambda ends: work(*ends), [(0, runs)])
        each = int(offsets[-1] - offsets[0]) // (self.count * _FEWEST_ROWS_PER_THREAD)
        each = min(max(each, 1 if is_even else _FEWEST_TASKS_PER_THREAD), _MOST_TASKS_PER_THREAD)
        edges = _even_runs(offsets, self.count * each)
        return self.map(lambda ends: work(*ends), pairwise(edges))

    def over_batches(self, work: Callable[[int, int], Result], offsets: Array) -> list[Result]:
        """`over_runs` for work in numpy: in ranges that fit the cache, on any number of threads."""
        rows = int(offsets[-1] - offsets[0])
        count = (
            -(-rows // (_ROWS_PER_BATCH * self.count)) * self.count
            if rows > _FEWEST_ROWS_PER_THREAD
            else 1
        )
        edges = _even_runs(offsets, count)
        return self.map(lambda ends: work(*ends), list(pairwise(edges)) or [(0, 0)])


def _even_runs(offsets: Array, parts: int) -> list[int]:
    """The distinct edges of up to so many ranges of runs, with like numbers of rows."""
    first, rows = int(offsets[0]), int(offsets[-1] - offsets[0])
    marks = np.array([first + rows * part // parts for part in range(1, parts)], offsets.dtype)
    return sorted({0, *offsets.searchsorted(marks).tolist(), len(offsets) - 1})


def _claim(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        pointer = builder.gep(data, [arguments[1]])
        swapped = builder.cmpxchg(pointer, arguments[2].type(-1), arguments[2], "monotonic")
        return builder.extract_value(swapped, 0)

    return array.dtype(array, types.int64, array.dtype), generate


claim = cast(Callable[[Any, Any, Any], int], intrinsic(_claim))
"""Atomically put a value at an index of an array, if that holds -1. Returns what was there."""
