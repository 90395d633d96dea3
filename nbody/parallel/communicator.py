"""The few collective operations that the project needs, with or without MPI."""

import copy
import functools
import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array, offsets_of
from nbody.kernels.memory import HOST, Memory
from nbody.parallel.backlog import Backlog

Value = TypeVar("Value")
Blocks = Sequence[tuple[int, Array]]

# An mpirun inside a Slurm step overrules the step.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_FIRST_PROCESS, _STARTING = os.getpid(), threading.Lock()
MOST_ROUNDS = 16
_PATIENCE, _NAP = 5e-3, 1e-3  # seconds


class AgreedInputError(InputError):
    """An input error that every rank is raising, so that they can all leave in good order."""


class Communicator:
    """A group of ranks. Every method is collective: all ranks must call it, in the same order.

    `mpi` is an mpi4py communicator, or None for one process that does without MPI.
    """

    largest_message = 2**30
    """Bytes. Longer messages are split, since MPI before version 4 counts in 32 bits."""

    bytes_per_round = 2**23
    """Of a `transfer`, at least. It has at most `MOST_ROUNDS`."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.bytes_sent = 0
        """To other ranks so far, in rows and mesh planes; sums and small objects aside."""
        self.seconds_waited = 0.0
        """For messages and for other ranks, so far."""
        self.backlog = Backlog(self)
        """The files that these ranks are writing together."""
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

    def writing_behind(self, most_bytes: int) -> "Communicator":
        """The same ranks, with a backlog of their own that holds so much. Not collective."""
        twin = copy.copy(self)
        twin.backlog = Backlog(twin, most_bytes)
        return twin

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
        wait = self.start_exchanges([rows], sent, received, memory)
        return lambda: wait()[0]

    def start_exchanges(
        self, columns: list[Array], sent: Array, received: Array, memory: Memory = HOST
    ) -> Callable[[], list[Array]]:
        """`start_exchange` for several columns of the same rows, which travel at once."""
        if self.size == 1:
            return lambda: columns
        out, back = ([0, *accumulate(counts.tolist())] for counts in (sent, received))
        mine, peers = self.rank, [peer for peer in range(self.size) if peer != self.rank]
        results, leaving, arriving = [], [], []
        for rows in map(memory.arrays.ascontiguousarray, columns):
            results.append(result := memory.arrays.empty((back[-1], *rows.shape[1:]), rows.dtype))
            result[back[mine] : back[mine + 1]] = rows[out[mine] : out[mine + 1]]
            leaving += [(p, rows[out[p] : out[p + 1]]) for p in peers if out[p] < out[p + 1]]
            arriving += [(p, result[back[p] : back[p + 1]]) for p in peers if back[p] < back[p + 1]]
        wait = self.start_transfers(leaving, arriving, memory)

        def finish() -> list[Array]:
            wait()
            return results

        return finish

    def start_transfers(
        self, leaving: Blocks, arriving: Blocks, memory: Memory = HOST
    ) -> Callable[[], None]:
        """Begin to send and to fill contiguous arrays, each listed with the other rank.

        Between two ranks they pair off in order. The result waits for them all.
        """
        leaving, arriving = (
            [pair for pair in side if pair[1].size] for side in (leaving, arriving)
        )
        outboxes = [*memory.outboxes([block for _, block in leaving])]
        inboxes, deliver = memory.inboxes([block for _, block in arriving])
        memory.synchronize()
        requests = []
        for (peer, _), inbox in zip(arriving, inboxes, strict=True):
            requests += [self.mpi.Irecv(piece, peer) for piece in self._pieces(inbox)]
        for (peer, _), outbox in zip(leaving, outboxes, strict=True):
            requests += [self.mpi.Isend(piece, peer) for piece in self._pieces(outbox)]
            self.bytes_sent += outbox.nbytes

        def finish() -> None:
            self._wait(requests)
            outboxes.clear()  # named here so that they outlive their messages
            deliver()

        return finish

    def transfer(self, leaving: Blocks, arriving: Blocks, memory: Memory = HOST) -> None:
        """`start_transfers` for the mesh, in rounds, of which one is staged while one travels."""

        def start(number: int, rounds: int) -> Callable[[], None]:
            out, back = (
                [(peer, _part(block, number, rounds)) for peer, block in side]
                for side in (leaving, arriving)
            )
            return self.start_transfers(out, back, memory)

        self._in_rounds(start, max(sum(b.nbytes for _, b in side) for side in (leaving, arriving)))

    def swap_rows(self, table: Array, rows: Array, edges: Array, memory: Memory = HOST) -> None:
        """Swap in place, and in such rounds, some rows of a table for those that others list.

        Those for rank r are `rows[edges[r] : edges[r + 1]]`. Only `edges` is not in `memory`.
        """
        lists = {peer: rows[slice(*ends)] for peer, ends in enumerate(pairwise(edges.tolist()))}
        del lists[self.rank]

        def start(number: int, rounds: int) -> Callable[[], None]:
            parts = [_part(listed, number, rounds) for listed in lists.values()]
            ends = list(pairwise(offsets_of(np.array([len(part) for part in parts])).tolist()))
            places = memory.arrays.empty(ends[-1][1], np.int64)
            for part, own in zip(parts, ends, strict=True):
                places[slice(*own)] = part
            out = table.take(places, axis=0)
            back = memory.arrays.empty(out.shape, out.dtype)
            leaving, arriving = (
                [(peer, side[slice(*own)]) for peer, own in zip(lists, ends, strict=True)]
                for side in (out, back)
            )
            wait = self.start_transfers(leaving, arriving, memory)

            def finish() -> None:
                wait()
                table[places] = back

            return finish

        count = sum(map(len, lists.values()))
        self._in_rounds(start, count * table.shape[1] * table.dtype.itemsize)

    def _in_rounds(self, start: Callable[[int, int], Callable[[], None]], size: int) -> None:
        if self.size == 1:
            return
        rounds, waiting = min(MOST_ROUNDS, -(-int(self.max(size)) // self.bytes_per_round)), []
        for number in range(rounds + 1):
            if number < rounds:
                waiting.append(start(number, rounds))
            if number:
                waiting.pop(0)()

    @contextmanager
    def agreeing_on_input(self) -> Iterator[None]:
        """Raise on all ranks the first `InputError` of any. The block must not communicate."""
        message = None
        try:
            yield
        except InputError as error:
            if self.size == 1:
                raise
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
        self.seconds_waited += time.perf_counter() - started


def _part(block: Array, number: int, parts: int) -> Array:
    flat = block.reshape(-1)
    return flat[len(flat) * number // parts : len(flat) * (number + 1) // parts]


def _as_integers(values: ArrayLike) -> Array:
    return np.asarray(values).astype(np.int64, order="C", casting="safe")


def _allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def world() -> Communicator:
    """All the processes that were launched together; just this one where there is no MPI.

    A worker of a pool is alone, whatever launched its parent.
    """
    if os.getpid() != _FIRST_PROCESS or multiprocessing.parent_process() is not None:
        return Communicator()
    with _STARTING:
        return _launched_world()


@functools.cache
def _launched_world() -> Communicator:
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
