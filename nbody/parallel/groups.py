"""Groups of ranks that each work at tasks of their own, and outlive a task that fails."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from nbody.errors import InputError, StoppedEarly
from nbody.parallel.communicator import AgreedInputError, Communicator
from nbody.parallel.failures import explained, needs_no_traceback

_ALARM = 1  # a tag
_ABANDONED: list[Any] = []  # MPI may yet write to the buffers of these requests


class _PeerError(Exception):
    """Another rank of the group has failed, so what this one waits for may never come."""


class Group:
    """One of the groups of `size` consecutive ranks. Making one is collective among them all.

    `ranks` is for the group's own messages, between its tasks.
    """

    def __init__(self, everyone: Communicator, size: int) -> None:
        self.ranks = everyone.split(everyone.rank // size)
        self._tasks = self._new_communicator()

    def attempt(self, task: Callable[[Communicator], None]) -> str | None:
        """None; or if it fails on any rank, a line with the cause, and then any traceback.

        `StoppedEarly` on any rank is raised on all.
        """
        ranks, cause, alarms, stop = self.ranks, None, [], None
        signal = np.zeros(1, np.int8)
        is_agreed = True
        try:
            task(self._tasks)
        except StoppedEarly as error:
            stop = error
        except _PeerError:
            is_agreed = False
        except Exception as error:
            is_plain = isinstance(error, InputError) or needs_no_traceback(error)
            first = explained(error) if is_plain else f"{type(error).__name__}: {error}"
            cause = f"{' '.join(first.split())}\n{'' if is_plain else traceback.format_exc()}"
            if not (is_agreed := isinstance(error, AgreedInputError)):
                peers = [peer for peer in range(ranks.size) if peer != ranks.rank]
                alarms = [ranks.mpi.Isend(signal, peer, _ALARM) for peer in peers]
        outcomes = ranks.gather_all((cause, bool(alarms), is_agreed, stop))
        callers = [r for r, outcome in enumerate(outcomes) if outcome[1] and r != ranks.rank]
        ranks.wait(alarms + [ranks.mpi.Irecv(signal.copy(), rank, _ALARM) for rank in callers])
        if not all(outcome[2] for outcome in outcomes):  # its messages are in disarray
            self._tasks = self._new_communicator()
        for stopped in filter(None, (outcome[3] for outcome in outcomes)):
            raise stopped
        return next(filter(None, (outcome[0] for outcome in outcomes)), None)

    def _new_communicator(self) -> Communicator:
        def listen(requests: list[Any]) -> None:
            if self.ranks.mpi.Iprobe(tag=_ALARM):
                _ABANDONED.append(requests)
                raise _PeerError

        tasks = self.ranks.split(0)
        if tasks.size > 1:
            tasks.aside()  # now, since making it cannot be given up
            tasks.watch = listen
        return tasks
