"""The few collective operations that the project needs, with or without MPI."""

import copy
import functools
import multiprocessing
import os
import pickle
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from nbody.kernels.memory import HOST, Memory, Staged
from nbody.parallel.background import Background
from nbody.parallel.rounds import Piece, Round, peers_in_turn, plan_rounds
from nbody.parallel.write_queue import WriteQueue

Value = TypeVar("Value")
Blocks = Sequence[tuple[int, Array]]

# An mpirun inside a Slurm step overrules the step.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_PLACES_ON_A_NODE = (
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("SLURM_LOCALID", "SLURM_STEP_TASKS_PER_NODE"),
)
_FIRST_PROCESS = os.getpid()
_STARTING = threading.Lock()
_PATIENCE, _NAP = 5e-3, 1e-3  # seconds


class AgreedInputError(InputError):
    """An input error that every rank is raising, so that they can all leave in good order."""


class _Begun(NamedTuple):
    """A round on its way to MPI, and what is to be done with its blocks once they have arrived."""

    pieces: Round
    staged: Staged
    unpack: Callable[[], None] = lambda: None


class Communicator:
    """A group of ranks. Every method is collective: all ranks must call it, in the same order.

    `mpi` is an mpi4py communicator, or None for one process that does without MPI.
    """

    largest_message = 2**30
    """Bytes. Longer messages are split, since MPI before version 4 counts in 32 bits."""

    def __init__(self, mpi: Any = None) -> None:
        self._mpi = mpi
        self.background: Background | None = None
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.bytes_sent = 0
        """To other ranks so far, in rows and mesh planes; sums and small objects aside."""
        self.seconds_waited = 0.0
        """For messages and for other ranks, so far."""
        self._write_queue = WriteQueue(self)
        self.calls = 0
        """Of MPI's collectives, so far."""
        self.while_waiting: Callable[[], None] | None = None
        self.watch: Callable[[list[Any]], None] | None = None
        """Called again and again with the requests that are waited for. It may raise."""
        self.aside = functools.cache(lambda: mpi.Dup())
        """Returns a second mpi4py communicator of the same ranks."""
        self._shares_cores = False
        mine = (os.uname().nodename, allowed_cores())
        everyone = self.gather_all(mine)
        on_node = [cores for node, cores in everyone if node == mine[0]]
        shared = len(set().union(*on_node))
        self._shares_cores = len(on_node) > shared
        self.cores = max(1, min(len(mine[1]), shared // len(on_node)))
        """This rank's share of the cores of its node."""
        self.ranks_on_node = len(on_node)
        self.local_rank = sum(node == mine[0] for node, _ in everyone[: self.rank])
        """This rank's number among those of its node."""

    @property
    def mpi(self) -> Any:
        """The mpi4py communicator, or None."""
        return self.background.mpi if self.background and self.background.is_current else self._mpi

    @property
    def write_queue(self) -> WriteQueue:
        """The files that these ranks are writing together."""
        behind = self.background
        return behind.write_queue if behind and behind.is_current else self._write_queue

    def split(self, colour: int) -> "Communicator":
        """The ranks that give the same number. Each keeps its share of cores, and its GPU."""
        part = Communicator(self.mpi.Split(colour, self.rank) if self.size > 1 else None)
        for name in ("cores", "ranks_on_node", "local_rank", "_shares_cores"):
            setattr(part, name, getattr(self, name))
        return part

    def writing_behind(self, most_bytes: int) -> "Communicator":
        """The same ranks, with a write queue of their own that holds so much. Not collective."""
        twin = copy.copy(self)
        twin._write_queue = WriteQueue(twin, most_bytes)
        return twin

    def add_background(self) -> None:
        """Give each rank a `background`, unless MPI allows only one thread to call it."""
        if self.size > 1:
            from mpi4py import MPI

            if self.max(MPI.Query_thread() < MPI.THREAD_MULTIPLE):
                return
        self.background = Background(self.mpi.Dup() if self.size > 1 else None, WriteQueue(self))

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
            self._collective([self.mpi.Iexscan(mine, result)])
        return result * (self.rank > 0)

    def barrier(self) -> None:
        """Return once every rank has arrived."""
        self.sum(0)

    def gather_all(self, value: Value) -> list[Value]:
        """Every rank's small Python object, in rank order."""
        if self.size == 1:
            return [value]
        packed = np.frombuffer(pickle.dumps(value), np.uint8)
        own_size = np.array([len(packed)])
        sizes = np.empty(self.size, np.int64)
        self._collective([self.mpi.Iallgather(own_size, sizes)])
        everything = np.empty(sizes.sum(), np.uint8)
        self._collective([self.mpi.Iallgatherv(packed, [everything, sizes])])
        ends = [0, *accumulate(sizes.tolist())]
        return [pickle.loads(everything[first:stop].data) for first, stop in pairwise(ends)]

    def gather_rows(self, rows: Array) -> Array:
        """Every rank's rows, however many, in rank order."""
        counts = np.array(self.gather_all(len(rows)))
        result = np.empty((int(counts.sum()), *rows.shape[1:]), rows.dtype)
        mine = [(rank, np.ascontiguousarray(rows)) for rank in range(self.size) if len(rows)]
        self.transfer(mine, blocks_by_rank(result, counts))
        return result

    def bcast(self, value: Value) -> Value:
        """Rank 0's small Python object."""
        return self.gather_all([value] if self.rank == 0 else [])[0][0]

    def on_root(self, work: Callable[[], Value]) -> Value:
        """The small result of `work`, which only rank 0 does. Its `InputError` is raised on all."""
        results = []
        with self.agreeing_on_input():
            if self.rank == 0:
                results.append(work())
        return self.bcast(results)[0]

    def alltoall(self, sent: Array) -> Array:
        """Given a number, or a row of them, for each rank: what each rank has for this one."""
        received = np.array(sent, np.int64)
        if self.size > 1:
            mine = received.copy()
            self._collective([self.mpi.Ialltoall(mine, received)])
        return received

    def alltoallv(self, rows: Array, sent: Array, received: Array, memory: Memory = HOST) -> Array:
        """Send `sent[r]` consecutive rows to each rank r; return what arrives, in rank order."""
        if self.size == 1:
            return rows
        rows = memory.arrays.ascontiguousarray(rows)
        result: Array = memory.arrays.empty((int(received.sum()), *rows.shape[1:]), rows.dtype)
        self.transfer(blocks_by_rank(rows, sent), blocks_by_rank(result, received), memory)
        return result

    def transfer(self, leaving: Blocks, arriving: Blocks, memory: Memory = HOST) -> None:
        """Send and fill contiguous arrays in `memory`, each listed with the other rank.

        Between two ranks they pair off in order. So do those that a rank lists with itself.
        """
        self.start_transfer(leaving, arriving, memory)()

    def start_transfer(
        self, leaving: Blocks, arriving: Blocks, memory: Memory = HOST
    ) -> Callable[[], None]:
        """Begin a `transfer`. The result finishes it, and must be called before the next.

        On a GPU neither waits for the work that is queued between the two.
        """
        own = ([block for peer, block in side if peer == self.rank] for side in (leaving, arriving))
        for source, target in zip(*own, strict=True):
            target[...] = source
        sides = [
            [(peer, _bytes_of(block)) for peer, block in side if peer != self.rank and block.size]
            for side in (leaving, arriving)
        ]
        if memory is HOST:  # a sub-step's messages are so short that rounds would double their time
            return lambda: self.wait(self._post(*sides))
        out, back = ([(peer, len(block)) for peer, block in side] for side in sides)
        if not (out or back):
            return lambda: None
        if memory.stages_messages:
            rounds = plan_rounds(self.rank, self.size, out, back, 1, memory.round_limits)
        else:
            rounds = [Round(_whole(out), _whole(back))]
        ready = memory.now()

        def begin(pieces: Round) -> _Begun:
            outgoing, incoming = (
                [side[piece.message][1][piece.items] for piece in listed]
                for side, listed in zip(sides, pieces, strict=True)
            )
            return _Begun(pieces, memory.stage(outgoing, incoming, ready))

        return self._pipeline(map(begin, rounds))

    def swap_rows(self, table: Array, rows: Array, counts: Array, memory: Memory = HOST) -> None:
        """Swap in place some rows of a table for those that the other ranks list.

        `rows` has `counts[r]` for each other rank r, in the order of `peers_in_turn`. Only `counts`
        is not in `memory`.
        """
        if not len(rows):
            return
        messages = [(peer, int(counts[peer])) for peer in peers_in_turn(self.rank, self.size)]
        size = table.shape[1] * table.dtype.itemsize
        rounds = plan_rounds(self.rank, self.size, messages, messages, size, memory.round_limits)

        def begun() -> Iterator[_Begun]:
            first = 0
            for pieces in rounds:
                ends = [0, *accumulate(piece.length for piece in pieces.leaving)]
                places = rows[first : first + ends[-1]]
                first = first + ends[-1]
                yield begin(pieces, places, ends)

        def begin(pieces: Round, places: Array, ends: list[int]) -> _Begun:
            out = memory.pack_lines(table, places)
            back = memory.arrays.empty(out.shape, out.dtype)
            outgoing, incoming = ([x[a:b] for a, b in pairwise(ends)] for x in (out, back))
            staged = memory.stage(outgoing, incoming, memory.now())
            return _Begun(pieces, staged, lambda: memory.unpack_lines(table, places, back))

        self._pipeline(begun())()

    def _pipeline(self, rounds: Iterator[_Begun]) -> Callable[[], None]:
        """Begin the first round. The result sends each while it stages the next."""
        waiting = [next(rounds)]

        def finish() -> None:
            landing: list[_Begun] = []
            while waiting:
                current = waiting.pop()
                boxes = zip(current.pieces, current.staged.boxes(), strict=True)
                requests = self._post(
                    *([(p.peer, box) for p, box in zip(*side, strict=True)] for side in boxes)
                )
                waiting.extend(islice(rounds, 1))
                # Only now, or a GPU would pack the next round behind the last one's upload.
                land(landing)
                self.wait(requests)
                current.staged.deliver()
                landing.append(current)
            land(landing)

        def land(landing: list[_Begun]) -> None:
            for begun in landing:
                begun.staged.settle()
                begun.unpack()
            landing.clear()

        return finish

    def _post(self, leaving: Blocks, arriving: Blocks) -> list[Any]:
        requests = []
        for peer, inbox in arriving:
            requests += [self.mpi.Irecv(part, peer) for part in self._parts(inbox)]
        for peer, outbox in leaving:
            requests += [self.mpi.Isend(part, peer) for part in self._parts(outbox)]
            self.bytes_sent += outbox.nbytes
        return requests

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

    def _parts(self, box: Array) -> list[Array]:
        data = _bytes_of(box)
        limit = self.largest_message
        return [data[start : start + limit] for start in range(0, len(data), limit)]

    def _reduce(self, values: ArrayLike, operation: str) -> Any:
        mine = _as_integers(values)
        result = mine.copy()
        if self.size > 1:
            from mpi4py import MPI

            self._collective([self.mpi.Iallreduce(mine, result, getattr(MPI, operation))])
        return result[()]

    def _collective(self, requests: list[Any]) -> None:
        self.calls += 1
        self.wait(requests)

    def wait(self, requests: list[Any]) -> None:
        """Return once these of mpi4py's requests are done. Not collective."""
        started = time.perf_counter()
        for request in requests:
            # MPI's own wait spins. On a shared core that starves the very rank it waits for.
            while not request.Test():
                if self.while_waiting is not None:
                    self.while_waiting()
                if self.watch is not None:
                    self.watch(requests)
                if self._shares_cores and time.perf_counter() - started > _PATIENCE:
                    time.sleep(_NAP)
                else:
                    os.sched_yield()
        if not (self.background and self.background.is_current):
            self.seconds_waited += time.perf_counter() - started


def blocks_by_rank(rows: Array, counts: Array) -> Blocks:
    """Consecutive rows, `counts[r]` of them for each rank r that has any."""
    ends = [0, *accumulate(counts.tolist())]
    return [(rank, rows[a:b]) for rank, (a, b) in enumerate(pairwise(ends)) if a < b]


def _bytes_of(block: Array) -> Array:
    return block.reshape(-1).view(np.uint8)


def _whole(messages: list[tuple[int, int]]) -> list[Piece]:
    return [Piece(peer, index, slice(0, length)) for index, (peer, length) in enumerate(messages)]


def _as_integers(values: ArrayLike) -> Array:
    return np.asarray(values).astype(np.int64, order="C", casting="safe")


def allowed_cores() -> set[int]:
    """Those that this process may run on. It does not start MPI."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@contextmanager
def ranks_of(mpi: Any) -> Iterator[Communicator]:
    """Those of a user's mpi4py communicator, apart from its own messages; with None, `world`.

    Its ranks may share their nodes with others, of which only the launcher knows.
    """
    if mpi is None:
        yield world()
        return
    if not hasattr(mpi, "Dup"):
        raise InputError(f"communicator must be one of mpi4py's, not {type(mpi).__name__}")
    ranks = Communicator(mpi.Dup())
    for rank, size in _PLACES_ON_A_NODE:
        if rank in os.environ and (count := re.match(r"\d+", os.environ.get(size, ""))):
            ranks.local_rank = int(os.environ[rank])
            ranks.ranks_on_node = max(ranks.ranks_on_node, int(count[0]))
            ranks.cores = max(1, min(ranks.cores, (os.cpu_count() or 1) // ranks.ranks_on_node))
            break
    yield ranks
    if ranks.aside.cache_info().currsize:  # MPI has only a few thousand
        ranks.aside().Free()
    ranks.mpi.Free()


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
        MPI.Init_thread(MPI.THREAD_MULTIPLE)  # or less, if that is all that it has
    if launched > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(f"{launched} ranks were launched but each believes it is alone: {advice}")
    return Communicator(MPI.COMM_WORLD.Dup())
