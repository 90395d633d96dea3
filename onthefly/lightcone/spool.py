"""Hold a growing table on disk, so that memory does not grow with the depth of a cone."""

import functools
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nbody.arrays import Array, Columns
from nbody.parallel.files import Computed


class Spool:
    """Rows in nameless files, which vanish when closed or when the process dies."""

    def __init__(self, directory: Path, types: Mapping[str, str]) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self._types = {name: np.dtype(kind) for name, kind in types.items()}
        self._files = {name: tempfile.TemporaryFile(dir=directory) for name in types}  # noqa: SIM115
        self._count = 0

    def append(self, rows: Columns) -> None:
        """Add rows at the end. No column may be read before the last are added."""
        for name, values in rows.items():
            self._files[name].write(values.astype(self._types[name].base).tobytes())
        self._count += len(values)

    def column(self, name: str) -> Computed:
        """One column, read back a slice at a time."""
        return Computed(self._count, functools.partial(self._read, name))

    def close(self) -> None:
        """Give up the rows."""
        for file in self._files.values():
            file.close()

    def _read(self, name: str, rows: slice) -> Array:
        kind, file = self._types[name], self._files[name]
        file.seek(rows.start * kind.itemsize)
        return np.frombuffer(file.read((rows.stop - rows.start) * kind.itemsize), kind)
