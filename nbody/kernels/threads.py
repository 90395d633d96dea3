"""Run kernels, which release the interpreter lock, on several threads; and their atomic updates."""

import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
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


class Threads:
    """A team of threads. Tasks must write to separate places, so that their order is free."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self.seconds = 0.0
        """Spent so far in work that it shares, or would if it had more threads."""
        self._depth = 0
        self._pools: dict[int, ThreadPoolExecutor] = {}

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
        numbered = list(enumerate(tasks))
        queue = iter(numbered)
        results: dict[int, Result] = {}

        def drain() -> None:
            for number, task in queue:
                results[number] = work(task)

        # By process, since a forked child inherits a pool but none of its threads.
        pool = self._pools.get(os.getpid()) or self._pools.setdefault(
            os.getpid(), ThreadPoolExecutor(self.count - 1)
        )
        helpers = [pool.submit(drain) for _ in range(min(self.count, len(numbered)) - 1)]
        try:
            drain()
        finally:
            # One that has not begun may be queued behind the very task that called this.
            helpers = [helper for helper in helpers if not helper.cancel()]
            wait(helpers)  # none may still be writing when an error is raised
        for helper in helpers:
            helper.result()
        return [results[number] for number in range(len(numbered))]

    def over_rows(self, work: Callable[[slice], Result], count: int) -> list[Result]:
        """Call `work` on slices that cover `count` rows of equal cost."""
        parts = max(1, min(self.count, count // _FEWEST_ROWS_PER_THREAD))
        slices = [
            slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)
        ]
        return self.map(work, slices)

    def over_runs(self, work: Callable[[int, int], Result], offsets: Array) -> list[Result]:
        """Call `work(first, stop)` on ranges of runs whose cost goes with their length."""
        runs = len(offsets) - 1
        if self.count < 2 or runs < 2:
            return self.map(lambda ends: work(*ends), [(0, runs)])
        each = int(offsets[-1] - offsets[0]) // (self.count * _FEWEST_ROWS_PER_THREAD)
        each = min(max(each, _FEWEST_TASKS_PER_THREAD), _MOST_TASKS_PER_THREAD)
        marks = np.linspace(offsets[0], offsets[-1], self.count * each + 1)[1:-1]
        edges = np.unique([0, *np.searchsorted(offsets, marks.astype(offsets.dtype)), runs])
        return self.map(lambda ends: work(*ends), pairwise(edges.tolist()))

    def over_batches(self, work: Callable[[int, int], Result], offsets: Array) -> list[Result]:
        """`over_runs` for work in numpy: in ranges that fit the cache, on any number of threads."""
        rows = int(offsets[-1] - offsets[0])
        runs = len(offsets) - 1
        count = (
            -(-rows // (_ROWS_PER_BATCH * self.count)) * self.count
            if rows > _FEWEST_ROWS_PER_THREAD
            else 1
        )
        marks = np.linspace(offsets[0], offsets[-1], count + 1)[1:-1].astype(offsets.dtype)
        edges = np.unique([0, *np.searchsorted(offsets, marks), runs]).tolist()
        return self.map(lambda ends: work(*ends), list(pairwise(edges)) or [(0, 0)])


def _claim(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        pointer = builder.gep(data, [arguments[1]])
        swapped = builder.cmpxchg(pointer, arguments[2].type(-1), arguments[2], "monotonic")
        return builder.extract_value(swapped, 0)

    return array.dtype(array, types.int64, array.dtype), generate


claim = cast(Callable[[Any, Any, Any], int], intrinsic(_claim))
"""Atomically put a value at an index of an array, if that holds -1. Returns what was there."""
