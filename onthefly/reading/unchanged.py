"""A file that is read again and again, and must still be the one that was opened."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.io.format import opened


class UnchangedFile:
    """It holds nothing open, so it can be pickled, and there can be thousands."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.version = version_of(self.path)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """The file, in h5py."""
        self._check(version_of(self.path))
        with opened(self.path) as file:
            yield file
        self._check(version_of(self.path))

    def mapped(self, offset: int, shape: tuple[int, int]) -> Array:
        """Some of its bytes, as rows that are read when they are touched."""
        try:
            with self.path.open("rb") as file:
                self._check(version_of(file.fileno()))
                return np.asarray(np.memmap(file, np.uint8, "r", offset, shape))
        except InputError:
            raise
        except (OSError, ValueError, OverflowError) as error:
            raise InputError(f"{self.path} can no longer be read ({error})") from None

    def _check(self, version: tuple[int, ...] | None) -> None:
        if version != self.version:
            raise InputError(
                f"{self.path} has been replaced or removed since this table was opened; open it "
                "again, or keep dict(table) before a file changes"
            )


def version_of(file: Path | int) -> tuple[int, ...] | None:
    """What changes when a file is replaced or written; None if there is none."""
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size
