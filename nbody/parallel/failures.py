"""End every rank when one fails or takes another course, so that none waits for ever."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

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


@contextmanager
def in_lockstep(communicator: Communicator, name: str) -> Iterator[None]:
    """All ranks must make as many collective calls in the block. `name` is of the code in it.

    A rank that leaves tells the next in a ring how many it made. If they differ, some rank that
    is stuck has such a neighbour. `StoppedEarly` on any rank is raised on all.
    """
    if communicator.size == 1:
        yield
        return
    aside = communicator.aside()
    rank = communicator.rank
    size = communicator.size
    first = communicator.calls
    theirs = np.zeros(1, np.int64)
    stop = None
    heard = aside.Irecv(theirs, (rank - 1) % size)

    def refuse_more_calls() -> None:
        if heard.Test() and communicator.calls - first > theirs[0]:
            raise RuntimeError(
                f"{name} made a collective call on rank {rank} that rank {(rank - 1) % size} did "
                "not make; all ranks must make each one, in the same order"
            )

    communicator.while_waiting = refuse_more_calls
    try:
        yield
    except StoppedEarly as error:
        stop = error
    except BaseException:
        heard.Cancel()  # or it would take the next block's message, if all ranks go on
        heard.Wait()
        raise
    finally:
        communicator.while_waiting = None
    mine = np.array([communicator.calls - first])
    communicator.wait([aside.Isend(mine, (rank + 1) % size), heard])
    refuse_more_calls()
    stops = np.array([int(stop is not None)])
    all_stops = np.zeros(1, np.int64)
    communicator.wait([aside.Iallreduce(stops, all_stops)])
    if all_stops[0]:
        raise stop or StoppedEarly
