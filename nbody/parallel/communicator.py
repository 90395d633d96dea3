"""The few collective operations that the project needs, with or without MPI."""

import functools
import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from nbody.arrays import Array, offsets_of
from nbody.errors import InputError
from nbody.memory import HOST, Memory

Value = TypeVar("Value")
Blocks = Sequence[tuple[int, Array]]

# An mpirun inside a Slurm step overrules the step.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_PATIENCE, _NAP = 5e-3, 1e-3  # seconds


class AgreedInputError(InputError):
    """An input error that every rank is raising, so that they can all leave in good order."""


class Communicator:
    """A group of ranks. Every method is collective: all ranks must call it, in the same order.

    `mpi` is an mpi4py communicator, or None for one process that does without MPI.
    """

    largest_message = 2**30
    """Bytes. Longer messages are split, since MPI before version 4 counts in 32 bits."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.bytes_sent = 0
        """To other ranks so far, in rows and mesh planes; sums and small objects aside."""
        self._shares_cores = False
        mine = (os.uname().nodename, _allowed_cores())
        everyone = self.gather_all(mine)
        on_node = [cores for node, cores in everyone if node == mine[0]]
        shared = len(set().union(*on_node))
        self._shares_cores = len(on_node) > shared
        self.cores = max(1, min(len(mine[1]), shared // len(on_node)))
        """This rank's share of the cores of its node."""
        self.ranks_on_node = len(on_node)
        self.local_rank = sum(node == mine[0] for node, _ in everyone[: self.rank])
        """This rank's number among those of its node."""

    def sum(self, values: ArrayLike) -> Any:
        """The sum over ranks of integers, which unlike floats add up the same in any order."""
        return self._reduce(values, "SUM")

    def max(self, values: ArrayLike) -> Any:
        """The greatest of each integer over ranks."""
        return self._reduce(values, "MAX")

    def sum_below(self, values: ArrayLike) -> Any:
        """The sum of integers over the ranks before this one."""
        mine = _as_integers(values)
        result = np.zeros_like(mine)
        if self.size > 1:
            self._wait([self.mpi.Iexscan(mine, result)])
        return result * (self.rank > 0)

    def barrier(self) -> None:
        """Return once every rank has arrived."""
        self.sum(0)

    def gather_all(self, value: Value) -> list[Value]:
        """Every rank's small Python object, in rank order."""
        if self.size == 1:
            return [value]
        packed = np.frombuffer(pickle.dumps(value), np.uint8)
        own_size, sizes = np.array([len(packed)]), np.empty(self.size, np.int64)
        self._wait([self.mpi.Iallgather(own_size, sizes)])
        everything = np.empty(sizes.sum(), np.uint8)
        self._wait([self.mpi.Iallgatherv(packed, [everything, sizes])])
        return [pickle.loads(part.tobytes()) for part in np.split(everything, sizes.cumsum()[:-1])]

    def from_first(self, value: Value) -> Value:
        """Rank 0's small Python object."""
        return self.gather_all([value] if self.rank == 0 else [])[0][0]

    def on_first(self, work: Callable[[], Value]) -> Value:
        """The small result of `work`, which only rank 0 does. Its `InputError` is raised on all."""
        results = []
        with self.agreeing_on_input():
            if self.rank == 0:
                results.append(work())
        return self.from_first(results)[0]

    def swap_counts(self, sent: Array) -> Array:
        """Given a number for each rank, the number that each rank has for this one."""
        received = np.array(sent, np.int64)
        if self.size > 1:
            mine = received.copy()
            self._wait([self.mpi.Ialltoall(mine, received)])
        return received

    def exchange(self, rows: Array, sent: Array, received: Array, memory: Memory = HOST) -> Array:
        """Send `sent[r]` consecutive rows to each rank r; return what arrives, in rank order.

        Both `rows` and the result are in `memory`.
        """
        return self.start_exchange(rows, sent, received, memory)()

    def start_exchange(
        self, rows: Array, sent: Array, received: Array, memory: Memory = HOST
    ) -> Callable[[], Array]:
        """Begin an `exchange`. The result waits for it, and must be called before the next."""
        if self.size == 1:
            return lambda: rows
        rows = memory.arrays.ascontiguousarray(rows)
        result: Array = memory.arrays.empty((int(received.sum()), *rows.shape[1:]), rows.dtype)
        out, back = offsets_of(sent).tolist(), offsets_of(received).tolist()
        mine, peers = self.rank, [peer for peer in range(self.size) if peer != self.rank]
        result[back[mine] : back[mine + 1]] = rows[out[mine] : out[mine + 1]]
        wait = self.start_transfers(
            [(p, rows[out[p] : out[p + 1]]) for p in peers if out[p] < out[p + 1]],
            [(p, result[back[p] : back[p + 1]]) for p in peers if back[p] < back[p + 1]],
            memory,
        )

        def finish() -> Array:
            wait()
            return result

        return finish

    def start_transfers(
        self, leaving: Blocks, arriving: Blocks, memory: Memory = HOST
    ) -> Callable[[], None]:
        """Begin to send and to fill contiguous arrays, each listed with the other rank.

        Between two ranks they pair off in order. The result waits for them all.
        """
        outboxes = [(peer, memory.outbox(block)) for peer, block in leaving if block.size]
        inboxes = [(peer, memory.inbox(block), block) for peer, block in arriving if block.size]
        memory.synchronize()
        requests = []
        for peer, inbox, _ in inboxes:
            requests += [self.mpi.Irecv(piece, peer) for piece in self._pieces(inbox)]
        for peer, outbox in outboxes:
            requests += [self.mpi.Isend(piece, peer) for piece in self._pieces(outbox)]
            self.bytes_sent += outbox.nbytes

        def finish() -> None:
            self._wait(requests)
            outboxes.clear()  # named here so that they outlive their messages
            for _, inbox, block in inboxes:
                memory.deliver(inbox, block)

        return finish

    @contextmanager
    def agreeing_on_input(self) -> Iterator[None]:
        """Raise on all ranks the first `InputError` of any. The block must not communicate."""
        message = None
        try:
            yield
        except InputError as error:
            message = str(error)
        for message_of_rank in self.gather_all(message):
            if message_of_rank is not None:
                raise AgreedInputError(message_of_rank)

    def _pieces(self, rows: Array) -> list[Array]:
        data, limit = rows.reshape(-1).view(np.uint8), self.largest_message
        return [data[start : start + limit] for start in range(0, len(data), limit)]

    def _reduce(self, values: ArrayLike, operation: str) -> Any:
        mine = _as_integers(values)
        result = mine.copy()
        if self.size > 1:
            from mpi4py import MPI

            self._wait([self.mpi.Iallreduce(mine, result, getattr(MPI, operation))])
        return result[()]

    def _wait(self, requests: list[Any]) -> None:
        started = time.perf_counter()
        for request in requests:
            # MPI's own wait spins. On a shared core that starves the very rank it waits for.
            while not request.Test():
                if self._shares_cores and time.perf_counter() - started > _PATIENCE:
                    time.sleep(_NAP)
                else:
                    os.sched_yield()


def _as_integers(values: ArrayLike) -> Array:
    return np.asarray(values).astype(np.int64, order="C", casting="safe")


def _allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@functools.cache
def world() -> Communicator:
    """All the processes that were launched together; just this one where there is no MPI."""
    launched = next((int(os.environ[name]) for name in _LAUNCHER_SIZES if name in os.environ), 1)
    try:
        import mpi4py

        # MPI is started by hand, since MPICH aborts with no explanation under a foreign launcher.
        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if launched > 1:
            raise InputError(
                f"{launched} ranks were launched but no MPI library loads ({error}). "
                "Load the cluster's MPI, or install the 'mpich' extra."
            ) from None
        return Communicator()
    library = MPI.get_vendor()[0]
    advice = (
        f"the launcher does not belong to the MPI library that mpi4py loaded ({library}). Use "
        "that library's own mpirun, or tell srun which interface it has (--mpi=...)."
    )
    if not MPI.Is_initialized():
        lacks_pmix = library == "MPICH" and "pmix" not in MPI.Get_library_version().lower()
        if lacks_pmix and "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ:
            raise InputError(f"{launched} ranks were launched but cannot find each other: {advice}")
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    if launched > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(f"{launched} ranks were launched but each believes it is alone: {advice}")
    return Communicator(MPI.COMM_WORLD.Dup())
