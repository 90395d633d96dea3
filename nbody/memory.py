"""Where a backend's arrays live."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from nbody.arrays import Array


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
