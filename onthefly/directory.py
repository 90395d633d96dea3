"""Guard the output directory: one live run at a time, and nothing replaced unasked.

Only rank 0 uses this.
"""

import contextlib
import errno
import fcntl
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import IO, Literal

from nbody.errors import InputError
from nbody.parallel.communicator import Communicator
from nbody.parallel.files import PARTIAL_SUFFIX, whole_file
from onthefly.output import PARAMETERS_HEADING, PRODUCT_PATTERNS

_PARAMETERS = "params.toml"
_LOCK = ".lock"
_OURS = re.compile(f"({'|'.join(PRODUCT_PATTERNS)})({re.escape(PARTIAL_SUFFIX)})?")
_FOLDERS = (
    "halos",
    "clumps",
    "statistics",
    "galaxies",
    "snapshots",
    "trees",
    "lightcone",
    "checkpoints",
)


Intent = Literal["new", "overwrite", "resume"]


class RunDirectory:
    """An output directory, from the first look at it until the run ends."""

    def __init__(self, path: Path, intent: Intent, inputs: Collection[Path]) -> None:
        self._path = path
        self.intent = intent
        self._inputs = {file.resolve() for file in inputs}
        self._lock: IO[str] | None = None

    def check(self) -> None:
        """Refuse a directory that cannot be used. Nothing in it is changed."""
        existing = nearest_existing(self._path)
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"output.directory: {existing} is not a directory that can be written")
        if (self._path / _LOCK).exists():
            self.lock()
        parameters = self._path / _PARAMETERS
        if parameters.exists() and not parameters.read_bytes().startswith(
            PARAMETERS_HEADING.encode()
        ):
            raise InputError(
                f"output.directory: a run writes its own {parameters}, and would replace yours; "
                "choose another directory"
            )
        products = self._products()
        if (products or parameters.exists()) and self.intent == "new":
            raise InputError(
                f"{self._path} already holds a run; choose another output.directory, "
                "or pass --resume to continue it or --overwrite to replace it"
            )
        if products and not parameters.exists() and self.intent == "resume":
            raise InputError(f"{self._path} holds a run's files but not its {_PARAMETERS}")
        for file in self._doomed():
            if file.resolve() in self._inputs:
                raise InputError(
                    f"--overwrite would remove the input {file}; choose another output.directory"
                )

    def claim(self, parameters_text: str) -> None:
        """Lock the directory, remove what is to go, and write the parameters."""
        try:
            self._path.mkdir(parents=True, exist_ok=True)
            self.lock()
            self.check()
            for file in self._doomed():
                file.unlink()
                with contextlib.suppress(OSError):  # stops at the first folder that is not empty
                    os.removedirs(file.parent)
            write_text(self._path / _PARAMETERS, parameters_text)
        except OSError as error:
            raise InputError(f"output.directory: cannot use {self._path}: {error}") from None

    def bytes_held(self) -> int:
        """The size of an earlier run's files, which this run will replace or not write again."""
        return sum(file.stat().st_size for file in self._products())

    def release(self) -> None:
        """Let other runs in. The system does the same for a process that is killed."""
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def lock(self) -> None:
        """Keep other runs out, or refuse if one is inside."""
        if self._lock is not None:
            return
        self._lock = (self._path / _LOCK).open("a")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Any other error means a file system without locks, which must not stop a run.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(f"{self._path} is in use by a run that is still alive") from None

    def _doomed(self) -> list[Path]:
        """Checkpoints first, so that a kill part-way leaves none whose earlier files are gone."""
        keeps_whole = self.intent == "resume"
        files = [
            file for file in self._products() if file.suffix == PARTIAL_SUFFIX or not keeps_whole
        ]
        return sorted(files, key=lambda file: file.parent.name != "checkpoints")

    def _products(self) -> list[Path]:
        files = [*self._path.glob("*")]
        for folder in _FOLDERS:
            files += (self._path / folder).rglob("*")
        return [file for file in files if _OURS.fullmatch(file.relative_to(self._path).as_posix())]


def nearest_existing(directory: Path) -> Path:
    """The directory itself, or else the deepest of its parents that is already there."""
    return next(path for path in (directory, *directory.parents) if os.path.exists(path))


def write_text(path: Path, text: str) -> None:
    """Replace a small file, so that it is never seen half written."""
    with whole_file(Communicator(), path) as partial, partial.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
