"""Where a backend's arrays live."""

import ctypes
import functools
import mmap
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from nbody.kernels.arrays import Array

TREE_BYTES = 62
"""What a GPU's trees take, for each particle and ghost. The mesh with its force takes less."""

_FEWEST_TO_RETURN = 3_000_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_C_LIBRARY = ctypes.CDLL(None)
_malloc_trim = getattr(_C_LIBRARY, "malloc_trim", None)  # only glibc has it


class RoundLimits(NamedTuple):
    """Long messages travel in about so many rounds, if each then holds bytes between these."""

    rounds: int
    least_bytes: int
    most_bytes: int


DEVICE_ROUNDS = RoundLimits(8, 2**25, 2**29)
"""A GPU has four pinned buffers of a round each. It waits once in a round, so it has few."""


class Staged:
    """One round of messages, between contiguous blocks in some memory and MPI."""

    def __init__(self, leaving: Sequence[Array], arriving: Sequence[Array]) -> None:
        self._leaving = leaving
        self._arriving = arriving

    def boxes(self) -> tuple[Sequence[Array], Sequence[Array]]:
        """Where MPI reads what leaves, and writes what arrives. It waits until MPI may."""
        return self._leaving, self._arriving

    def deliver(self) -> None:
        """Begin to move what MPI has written into the blocks."""

    def settle(self) -> None:
        """Let the work that is queued from now on see the delivered blocks."""


class Memory:
    """The host's memory, where nothing has to be copied. A device's overrides every method."""

    arrays: Any = np
    """The library whose arrays live here."""
    round_limits = RoundLimits(64, 2**20, 2**30)
    stages_messages = False
    """Whether they pass through buffers on their way to MPI."""
    seconds_waited = 0.0
    """By the host, for queued work, so far."""

    def upload(self, values: Array) -> Array:
        """A numpy array's values, here. The result may be the array itself."""
        return values

    def download(self, values: Array) -> Array:
        """The values of an array that is here, in numpy. The result may be the array itself."""
        return values

    def take(self, values: Array, rows: Array) -> Array:
        """Some rows, given by a numpy array of indices, of an array that is here."""
        taken: Array = values.take(self.upload(rows), axis=0)
        return taken

    def pack_lines(self, table: Array, places: Array) -> Array:
        """A copy of some rows of a table with long rows. Both arrays are here."""
        lines: Array = table.take(places, axis=0)
        return lines

    def unpack_lines(self, table: Array, places: Array, lines: Array) -> None:
        """Put such rows in their places."""
        table[places] = lines

    def stage(self, leaving: Sequence[Array], arriving: Sequence[Array], ready: Any) -> Staged:
        """Begin a round, whose blocks no work uses after the moment `ready`.

        At most two rounds may be between this and their `deliver`.
        """
        return Staged(leaving, arriving)

    def empty_pool(self) -> None:
        """Give back what is kept for later arrays, since the next ones will have other sizes."""

    def reserve(self, size: int) -> None:
        """Prepare for arrays that come and go, and have up to so many bytes at a time."""

    def synchronize(self) -> None:
        """Wait for all queued work."""

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Count the enclosed block in `seconds_waited`, if work is queued here."""
        yield

    def now(self) -> Any:
        """The moment at which the work that is queued so far will be done."""
        return time.perf_counter()

    def has_passed(self, moment: Any) -> bool:
        """Whether such a moment has come. It does not wait."""
        return True

    def seconds_between(self, first: Any, second: Any) -> float:
        """Of two such moments, which have both passed."""
        return float(second - first)

    @contextmanager
    def explaining_exhaustion(self) -> Iterator[None]:
        """Turn running out of this memory into an error that says how much was needed."""
        yield


HOST = Memory()


def return_freed_memory(particles: int) -> None:
    """Hand back what the C library keeps of freed arrays: some 50 bytes for each particle.

    With few particles that is little, and getting it again would cost more, so it is told to keep
    them. With many it is told not to put arrays of up to 32 MB in its heap, where they leave holes.
    """
    if _malloc_trim is None:
        return
    if particles < _FEWEST_TO_RETURN:
        _set_heap_limits(2**25, 2**28)
    else:
        _set_heap_limits(2**22, 2**24)
        _malloc_trim(0)


@functools.lru_cache(1)
def _set_heap_limits(largest_array: int, most_idle: int) -> None:
    """Both are in bytes."""
    _C_LIBRARY.mallopt(_M_MMAP_THRESHOLD, largest_array)
    _C_LIBRARY.mallopt(_M_TRIM_THRESHOLD, most_idle)


def discard(values: Array) -> None:
    """Give the system the pages of the rows of a host array that will not be read again."""
    first = -(-values.ctypes.data // mmap.PAGESIZE) * mmap.PAGESIZE
    stop = (values.ctypes.data + len(values) * values.strides[0]) // mmap.PAGESIZE * mmap.PAGESIZE
    if first < stop:
        length = ctypes.c_size_t(stop - first)
        _C_LIBRARY.madvise(ctypes.c_void_p(first), length, mmap.MADV_DONTNEED)
