"""A file that all ranks write, in large aligned blocks that have one writer each.

An NFS client writes back whole pages, so two that wrote into one page would undo each other's
bytes, and Lustre's clients would pass its lock back and forth. So a rank writes the blocks that
it fills alone, and sends its parts of the others to their writers.
"""

import functools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import TracebackType
from typing import BinaryIO

import numpy as np

from nbody.kernels.arrays import Array, offsets_of
from nbody.parallel import checksum
from nbody.parallel.communicator import Communicator
from nbody.parallel.lock import refuse_if_moved
from nbody.parallel.partial_files import make_room, naming, partial_of
from nbody.parallel.write_queue import discard

BLOCK = checksum.BLOCK
"""Bytes: a multiple of any page, and a usual stripe."""

Piece = tuple[int, Array]
"""A place in the file, and the bytes (uint8) that start there."""


class SharedFile:
    """A context manager, and collective. Every byte of the file must be written exactly once.

    With `checksum_at`, the file has that length, and then a checksum of the bytes as they
    were in memory; it is on the disk when the block ends. Any other may still be in the
    communicator's backlog then.
    """

    def __init__(
        self, communicator: Communicator, path: Path, checksum_at: int | None = None
    ) -> None:
        self._communicator = communicator
        self._path = path
        self._checksum_at = checksum_at
        self._backlog = communicator.write_queue
        self._last = (checksum_at or 0) // BLOCK  # it is rank 0's, and takes the checksum
        self._waiting: dict[int, _Block] = {}
        self._digests: dict[int, bytes] = {}
        self._file: BinaryIO | None = None

    def __enter__(self) -> "SharedFile":
        self._communicator.on_root(lambda: make_room(self._path))
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if kind is None:
                self._finish()
                return
        except BaseException:
            discard(self._communicator, self._path)
            raise
        discard(self._communicator, self._path)

    def write(self, pieces: Iterable[Piece], may_change: bool = True) -> None:
        """Write this rank's pieces, which are copied if they `may_change`. Collective."""
        fragments = []
        for place, data in (part for piece in pieces for part in _cut(*piece)):
            if len(data) == BLOCK:
                self.write_block(place, [data], may_change)
            elif self._communicator.size == 1:
                self._gather(place, data)
            else:
                fragments.append((place, data))
        if self._communicator.size > 1:
            for place, data in self._exchange(fragments):
                self._gather(place, data)

    def write_block(self, place: int, parts: list[Array], may_change: bool = True) -> None:
        """Write one whole block, which takes no other rank."""
        own = [np.concatenate(parts)] if self._backlog.most_bytes and may_change else parts
        self._backlog.add(
            lambda: self._put(place, own[0] if len(own) == 1 else np.concatenate(own)), BLOCK
        )

    def _gather(self, place: int, data: Array) -> None:
        number = place // BLOCK
        if number not in self._waiting:
            self._waiting[number] = _Block(number * BLOCK)
        self._waiting[number].take(place, data)
        if self._waiting[number].filled == BLOCK:
            self._send_off(number)

    def _exchange(self, fragments: list[Piece]) -> list[Piece]:
        communicator = self._communicator
        writers = np.array(
            [(p // BLOCK - self._last) % communicator.size for p, _ in fragments], int
        )
        fragments = [fragments[index] for index in np.argsort(writers, kind="stable")]
        spans = np.array([(place, len(data)) for place, data in fragments], np.int64).reshape(-1, 2)
        counts = np.bincount(writers, minlength=communicator.size)
        sizes = np.diff(offsets_of(spans[:, 1])[offsets_of(counts)])
        arriving = communicator.alltoall(counts)
        spans = communicator.alltoallv(spans, counts, arriving)
        ends = offsets_of(spans[:, 1])
        data = np.concatenate([np.empty(0, np.uint8), *(data for _, data in fragments)])
        data = communicator.alltoallv(data, sizes, np.diff(ends[offsets_of(arriving)]))
        return list(zip(spans[:, 0].tolist(), np.split(data, ends[1:-1]), strict=False))

    def _send_off(self, number: int) -> None:
        place, data = self._waiting.pop(number).whole()
        self._backlog.add(functools.partial(self._put, place, data), len(data))

    def _finish(self) -> None:
        has_checksum = self._checksum_at is not None
        is_first = self._communicator.rank == 0
        for block in sorted(self._waiting.keys() - ({self._last} if has_checksum else set())):
            self._send_off(block)
        if has_checksum:
            self._backlog.drain()
            everyone = self._communicator.gather_all(self._digests)
            if is_first:
                digests = {block: digest for part in everyone for block, digest in part.items()}
                self._backlog.add(functools.partial(self._put_last, digests))
        self._backlog.add(self._close)
        self._backlog.name_later(self._path)
        if has_checksum:
            self._backlog.drain()

    def _put(self, place: int, data: Array) -> None:
        if self._checksum_at is not None:
            self._digests[place // BLOCK] = checksum.digest_of(data)
        self._write_at(place, data)

    def _put_last(self, digests: dict[int, bytes]) -> None:
        place, data = (self._waiting.get(self._last) or _Block(self._last * BLOCK)).whole()
        ordered = [digests[block] for block in range(self._last)]
        ending = checksum.checksum_of([*ordered, *[checksum.digest_of(data)] * (len(data) > 0)])
        self._write_at(place, np.concatenate([data, np.frombuffer(ending, np.uint8)]))

    def _write_at(self, place: int, data: Array) -> None:
        with naming(self._path):
            if self._file is None:
                refuse_if_moved(self._path)
                self._file = partial_of(self._path).open("r+b", buffering=0)
            self._file.seek(place)
            while len(data):
                data = data[self._file.write(data.data) :]

    def _close(self) -> None:
        if self._file is not None:
            with naming(self._path), self._file:
                os.fsync(self._file.fileno())


def as_bytes(values: Array | bytes) -> Array:
    """For a `Piece`."""
    if isinstance(values, bytes):
        return np.frombuffer(values, np.uint8)
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def _cut(place: int, data: Array) -> Iterator[Piece]:
    """The parts of a piece that lie in one block each."""
    while len(data):
        room = BLOCK - place % BLOCK
        yield place, data[:room]
        place = place + room
        data = data[room:]


class _Block:
    """A block that arrives in fragments.

    A file's headers and padding come first and touch all of its blocks. So a block gets its full
    room only once it holds more than scraps.
    """

    def __init__(self, place: int) -> None:
        self.filled = 0
        self._place = place
        self._bytes = np.empty(0, np.uint8)
        self._scraps: list[Piece] = []
        self._spans: list[tuple[int, int]] = []

    def take(self, place: int, data: Array) -> None:
        start = place - self._place
        self._spans.append((start, start + len(data)))
        self.filled += len(data)
        if self.filled < BLOCK // 16:
            self._scraps.append((start, data.copy()))
        else:
            self._make_room(BLOCK)
            self._bytes[start : start + len(data)] = data

    def whole(self) -> Piece:
        end = 0
        for start, stop in sorted(self._spans):
            if start != end:
                raise RuntimeError(
                    f"the block at byte {self._place} of a shared file has a gap or an overlap"
                )
            end = stop
        self._make_room(end)
        return self._place, self._bytes[:end]

    def _make_room(self, size: int) -> None:
        if not len(self._bytes):
            self._bytes = np.empty(size, np.uint8)
            for start, data in self._scraps:
                self._bytes[start : start + len(data)] = data
            self._scraps.clear()
