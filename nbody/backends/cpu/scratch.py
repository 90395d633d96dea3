"""One block of memory that a step's trees use in turn.

The C library maps each large array afresh, and the system then clears its pages: a tenth of a
large run's time.
"""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from nbody.kernels.arrays import Array

_ALIGNMENT = 64  # bytes: a cache line


class Scratch:
    """Lends arrays from the start of its block again once all that it lent have been dropped."""

    def __init__(self) -> None:
        self._block = np.empty(0, np.uint8)
        self._loan: Callable[[], Array | None] = lambda: None
        self._used = 0

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Keep a block of `size` bytes for a while. Only the pages that get used take up memory."""
        self._swap(size)
        try:
            yield
        finally:
            self._swap(0)

    def renew(self) -> None:
        """Give back the pages that have been used."""
        self._swap(len(self._block))

    def empty(self, shape: tuple[int, ...] | int, dtype: DTypeLike) -> Array:
        """As `numpy.empty`, which it falls back on if there is no room. For one thread only."""
        loan = self._loan()
        if loan is None:
            # Every view of this array keeps it alive, as numpy sees no further than a memoryview.
            loan = np.frombuffer(self._block.data, np.uint8)
            self._loan = weakref.ref(loan)
            self._used = -loan.ctypes.data % _ALIGNMENT
        size = (
            int(math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
        )
        if self._used + size >= len(loan):
            return np.empty(shape, dtype)
        start = self._used
        self._used += size + -size % _ALIGNMENT
        return loan[start : start + size].view(dtype).reshape(shape)

    def _swap(self, size: int) -> None:
        self._block = np.empty(size, np.uint8)
        self._loan = lambda: None
