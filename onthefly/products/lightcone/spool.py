"""Hold a growing table, on disk once it is large, so that memory does not grow with a cone."""

import bisect
import errno
import functools
import tempfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from nbody.kernels.arrays import Array, Columns
from nbody.parallel.hdf5 import InParts


class Spool:
    """Rows in memory up to `most_bytes`, and the rest in nameless files that vanish on closing."""

    def __init__(self, directory: Path, most_bytes: int = 2**20) -> None:
        self._directory = directory
        self._room = most_bytes
        self._held: list[Columns] = []
        self._ends = [0]  # of those parts
        self._files: dict[str, IO[bytes]] = {}
        self._count = 0

    def append(self, rows: Columns) -> None:
        """Add rows, which must not change afterwards. The first, even if none, settle the types."""
        first = self._held[0] if self._held else rows
        rows = {name: np.ascontiguousarray(v, first[name].dtype) for name, v in rows.items()}
        self._count += len(next(iter(rows.values())))
        self._room -= sum(values.nbytes for values in rows.values())
        if self._room >= 0 or not self._held:
            self._held.append(rows)
            self._ends.append(self._count)
            return
        for name, values in rows.items():
            if name not in self._files:
                self._files[name] = tempfile.TemporaryFile(dir=self._directory)  # noqa: SIM115
            self._files[name].write(values.reshape(-1).view(np.uint8).data)

    def columns(self) -> dict[str, InParts]:
        """Each read back a slice at a time. No more rows may be added."""
        names = self._held[0] if self._held else {}
        return {name: InParts(self._count, functools.partial(self._read, name)) for name in names}

    def close(self) -> None:
        """Give up the rows."""
        self._held.clear()
        for file in self._files.values():
            file.close()

    def _read(self, name: str, rows: slice) -> list[Array]:
        ends = self._ends
        parts = [self._held[0][name][:0]]
        for index in range(bisect.bisect_right(ends, rows.start) - 1, len(self._held)):
            if ends[index] >= rows.stop:
                break
            own = slice(max(0, rows.start - ends[index]), rows.stop - ends[index])
            parts.append(self._held[index][name][own])
        if (first := max(rows.start, ends[-1])) < rows.stop:
            parts.append(np.empty((rows.stop - first, *parts[0].shape[1:]), parts[0].dtype))
            file: Any = self._files[name]
            file.seek((first - ends[-1]) * parts[-1].strides[0])
            if file.readinto(parts[-1].reshape(-1).view(np.uint8).data) != parts[-1].nbytes:
                raise OSError(errno.EIO, "a temporary file was cut short", str(self._directory))
        return parts[1:] or parts
