"""A second thread on each rank, for collective work that goes on beside the main thread's."""

import threading
from collections.abc import Callable
from typing import Any

from nbody.parallel.write_queue import WriteQueue

_GRACE = 60.0  # seconds that a failing run gives it, since it may wait for a rank that has failed


class Background:
    """In its thread, a `Communicator` uses this `mpi` and this `write_queue` for its own.

    So the two threads' messages never meet, and work needs no change to be done in either.
    """

    def __init__(self, mpi: Any, write_queue: WriteQueue) -> None:
        self.mpi = mpi
        self.write_queue = write_queue
        self._thread: threading.Thread | None = None
        self._error: BaseException | None = None

    @property
    def is_current(self) -> bool:
        """Whether its thread is the one that asks."""
        return threading.current_thread() is self._thread

    def start(self, work: Callable[[], None]) -> None:
        """Begin this, after any earlier work. All ranks must give the same."""

        def run() -> None:
            try:
                work()
            except BaseException as error:
                self._error = error

        self.wait()
        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()

    def wait(self) -> None:
        """Return once the work is done, and raise its error."""
        if self._thread is not None:
            self._thread.join()
        self._thread = None
        error, self._error = self._error, None
        if error is not None:
            raise error

    def close(self) -> None:
        """Let any work end, without raising its error."""
        if self._thread is not None:
            self._thread.join(None if self.mpi is None else _GRACE)
        elif self.mpi is not None:
            self.mpi.Free()
