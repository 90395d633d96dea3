"""Run kernels, which release the interpreter lock, on several threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import TypeVar

import numpy as np

from nbody.arrays import Array, even_edges

Task = TypeVar("Task")
Result = TypeVar("Result")

_FEWEST_TASKS_PER_THREAD, _MOST_TASKS_PER_THREAD = 8, 64  # more leave less of a wait at the end
_FEWEST_ROWS_PER_THREAD = 20_000  # below this, waking a thread costs more than it saves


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
        self._pool = ThreadPoolExecutor(count - 1) if count > 1 else None

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """The results of `work` on each task, in the order of the tasks."""
        numbered = list(enumerate(tasks))
        if self._pool is None or len(numbered) < 2:
            return [work(task) for _, task in numbered]
        queue = iter(numbered)
        results: dict[int, Result] = {}

        def drain() -> None:
            for number, task in queue:
                results[number] = work(task)

        helpers = [self._pool.submit(drain) for _ in range(min(self.count, len(numbered)) - 1)]
        try:
            drain()
        finally:
            wait(helpers)  # none may still be writing when an error is raised
        for helper in helpers:
            helper.result()
        return [results[number] for number in range(len(numbered))]

    def over_rows(self, work: Callable[[slice], Result], count: int) -> list[Result]:
        """Call `work` on slices that cover `count` rows of equal cost."""
        parts = max(1, min(self.count, count // _FEWEST_ROWS_PER_THREAD))
        return self.map(work, (slice(*ends) for ends in pairwise(even_edges(count, parts))))

    def over_runs(self, work: Callable[[int, int], Result], offsets: Array) -> list[Result]:
        """Call `work(first, stop)` on ranges of runs whose cost goes with their length."""
        runs = len(offsets) - 1
        if self._pool is None or runs < 2:
            return [work(0, runs)]
        each = int(offsets[-1] - offsets[0]) // (self.count * _FEWEST_ROWS_PER_THREAD)
        each = min(max(each, _FEWEST_TASKS_PER_THREAD), _MOST_TASKS_PER_THREAD)
        marks = np.linspace(offsets[0], offsets[-1], self.count * each + 1)[1:-1]
        edges = np.unique([0, *np.searchsorted(offsets, marks.astype(offsets.dtype)), runs])
        return self.map(lambda ends: work(*ends), pairwise(edges.tolist()))
