"""Where a backend's arrays live."""

import ctypes
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from nbody.kernels.arrays import Array

MOST_PINNED_BYTES = 2**29
"""Of each of the four host buffers for a GPU's messages. Longer ones use ordinary memory."""

POOL_BYTES_PER_PARTICLE = 215
"""A GPU's pool that has grown beyond this gives back its free blocks before the next step."""

_FEWEST_TO_RETURN = 3_000_000
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # only glibc has it


class Memory:
    """The host's memory, where nothing has to be copied. A device's overrides every method."""

    arrays: Any = np
    """The library whose arrays live here."""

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

    def outboxes(self, blocks: Sequence[Array]) -> Sequence[Array]:
        """Contiguous blocks, where MPI can read them once `synchronize` has returned."""
        return blocks

    def inboxes(self, blocks: Sequence[Array]) -> tuple[Sequence[Array], Callable[[], None]]:
        """Where MPI is to write what belongs in contiguous blocks, and what then moves it there."""
        return blocks, lambda: None

    def synchronize(self) -> None:
        """Wait for all queued work."""

    def now(self) -> Any:
        """The moment at which the work that is queued so far will be done."""
        return time.perf_counter()

    def seconds_between(self, first: Any, second: Any) -> float:
        """Of two such moments. It waits for the second."""
        return float(second - first)

    @contextmanager
    def explaining_exhaustion(self) -> Iterator[None]:
        """Turn running out of this memory into an error that says how much was needed."""
        yield


HOST = Memory()


def return_freed_memory(particles: int) -> None:
    """Hand back what the C library keeps of freed arrays: some 50 bytes for each particle.

    With few particles that is little, and getting it again would cost more.
    """
    if particles >= _FEWEST_TO_RETURN and _malloc_trim is not None:
        _malloc_trim(0)
