"""A sparse file in memory, for laying out HDF5 files.

HDF5 can crash after a failed write, so it is never given a disk that may be full.
"""

import io
import os
from pathlib import Path
from typing import Any


class SparseBuffer(io.RawIOBase):
    """A binary file that keeps only what is written to it; the rest reads as zeros."""

    def __init__(self) -> None:
        self._pieces: list[tuple[int, bytes]] = []
        self._place = self._length = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._place = offset + (0, self._place, self._length)[whence]
        return self._place

    def truncate(self, size: int | None = None, /) -> int:
        self._length = self._place if size is None else size
        return self._length

    def write(self, data: Any, /) -> int:
        piece = bytes(data)
        self._pieces.append((self._place, piece))
        self._place += len(piece)
        self._length = max(self._length, self._place)
        return len(piece)

    def readinto(self, buffer: Any, /) -> int:
        found = bytearray(len(buffer))
        for start, piece in self._pieces:
            low, high = max(start, self._place), min(start + len(piece), self._place + len(found))
            if low < high:
                found[low - self._place : high - self._place] = piece[low - start : high - start]
        memoryview(buffer).cast("B")[:] = found
        self._place += len(found)
        return len(found)

    def save(self, path: Path) -> None:
        """Make a real file of it."""
        with path.open("wb") as file:
            for start, piece in self._pieces:
                file.seek(start)
                file.write(piece)
            file.truncate(self._length)
