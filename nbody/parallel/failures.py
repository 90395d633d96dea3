"""End every rank when one fails, so that none waits for ever."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from nbody.errors import DeviceError, InputError, StoppedEarly
from nbody.parallel.communicator import AgreedInputError, Communicator


def needs_no_traceback(error: BaseException) -> bool:
    """Whether this is the system's or a GPU's refusal, which the message explains."""
    if isinstance(error, OSError):
        return error.errno is not None
    return isinstance(error, DeviceError | MemoryError | KeyboardInterrupt)


def explained(error: BaseException) -> str:
    """One line on an error that `needs_no_traceback`."""
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    return "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)


@contextmanager
def ending_all_ranks_on_error(communicator: Communicator) -> Iterator[None]:
    """Report an exception and abort the job, unless every rank is known to be raising it."""
    try:
        yield
    except BaseException as error:
        if communicator.size == 1 or isinstance(error, AgreedInputError | StoppedEarly):
            raise
        bad_input = isinstance(error, InputError)
        is_plain = bad_input or needs_no_traceback(error)
        report = f"{explained(error)}\n" if is_plain else traceback.format_exc()
        sys.stdout.flush()
        sys.stderr.write(f"error on rank {communicator.rank}: {report}")
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher drops output that it has not yet passed on
        from mpi4py import MPI

        # On any other communicator, MPICH's launcher may report its own SIGKILL as the status.
        MPI.COMM_WORLD.Abort(2 if bad_input else 1)
        raise
