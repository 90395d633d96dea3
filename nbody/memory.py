"""Where a backend's arrays live."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from nbody.arrays import Array

_FEWEST_TO_RETURN = 2**21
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

    def outbox(self, values: Array) -> Array:
        """Contiguous values, where MPI can read them once `synchronize` has returned."""
        return values

    def inbox(self, values: Array) -> Array:
        """Where MPI is to write what belongs in the contiguous `values`."""
        return values

    def deliver(self, inbox: Array, values: Array) -> None:
        """Move what arrived in the `inbox` of `values` into them."""

    def synchronize(self) -> None:
        """Wait for all queued work."""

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
