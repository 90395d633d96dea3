"""Catch users' code that takes a different course on some ranks, which would hang the job."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from nbody.errors import StoppedEarly
from nbody.parallel.communicator import Communicator


@contextmanager
def in_lockstep(communicator: Communicator, name: str) -> Iterator[None]:
    """All ranks must make as many collective calls in the block. `name` is of the code in it.

    A rank that leaves tells the next in a ring how many it made. If they differ, some rank that
    is stuck has such a neighbour. `StoppedEarly` on any rank is raised on all.
    """
    if communicator.size == 1:
        yield
        return
    aside, rank, size = communicator.aside(), communicator.rank, communicator.size
    first, theirs, stop = communicator.calls, np.zeros(1, np.int64), None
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
    stops, all_stops = np.array([int(stop is not None)]), np.zeros(1, np.int64)
    communicator.wait([aside.Iallreduce(stops, all_stops)])
    if all_stops[0]:
        raise stop or StoppedEarly
