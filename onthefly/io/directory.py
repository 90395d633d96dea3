"""Guard the output directory: one live run at a time, and nothing replaced unasked.

Only rank 0 uses this.
"""

import contextlib
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Literal

from nbody.errors import InputError
from nbody.io import read_text
from nbody.parallel.lock import LOCK, FolderLock
from nbody.parallel.partial_files import PARTIAL_SUFFIX, whole_file
from onthefly.io.format import PARAMETERS_HEADING

_PARAMETERS = "params.toml"

Intent = Literal["new", "overwrite", "resume"]


class RunDirectory:
    """An output directory, from the first look at it until the run ends.

    `patterns` match the paths in it that are a run's own. Each starts with its folder, if any.
    """

    def __init__(
        self, path: Path, intent: Intent, inputs: Collection[Path], patterns: Collection[str]
    ) -> None:
        self._ours = re.compile(f"({'|'.join(patterns)})({re.escape(PARTIAL_SUFFIX)})?")
        self._folders = {pattern.partition("/")[0] for pattern in patterns if "/" in pattern}
        self._path = path
        self.intent = intent
        self._inputs = {file.resolve() for file in inputs}
        self._lock: FolderLock | None = None

    def check(self) -> None:
        """Refuse a directory that cannot be used. Nothing in it is changed."""
        existing = nearest_existing(self._path)
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"output.directory: {existing} is not a directory that can be written")
        if (self._path / LOCK).exists():
            self.lock()
        parameters = self._path / _PARAMETERS
        if os.path.lexists(parameters) and not is_resolved_file(parameters):
            raise InputError(
                f"output.directory: a run writes its own {parameters}, and would replace yours; "
                "choose another directory"
            )
        products = self.products()
        for file in () if parameters.exists() else products:
            if not bears_our_name(file):
                raise InputError(
                    f"output.directory: a run writes its own {file}, and would replace yours; "
                    "choose another directory"
                )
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
        return sum(file.stat().st_size for file in self.products())

    def release(self) -> None:
        """Let other runs in. The system does the same for a process that is killed."""
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def lock(self) -> None:
        """Keep other runs out, or refuse if one is inside."""
        self._lock = self._lock or FolderLock(self._path)

    def _doomed(self) -> list[Path]:
        """Checkpoints first, so that a kill part-way leaves none whose earlier files are gone."""
        keeps_whole = self.intent == "resume"
        files = [
            file for file in self.products() if file.suffix == PARTIAL_SUFFIX or not keeps_whole
        ]
        return sorted(files, key=lambda file: file.parent.name != "checkpoints")

    def products(self) -> list[Path]:
        """The files that are there, of those that a run writes."""
        files = [*self._path.glob("*")]
        for folder in sorted(self._folders):
            files += (self._path / folder).rglob("*")
        return [
            file
            for file in files
            if self._ours.fullmatch(file.relative_to(self._path).as_posix()) and file.is_file()
        ]


def is_resolved_file(path: Path) -> bool:
    """Whether this is a parameter file that a run wrote."""
    try:
        return read_text(path).startswith(PARAMETERS_HEADING)
    except InputError:
        return False


def bears_our_name(path: Path) -> bool:
    """Each kind of file that a run writes says so near one of its ends."""
    with path.open("rb") as file:
        start = file.read(2**16)
        file.seek(max(0, path.stat().st_size - 200))
        ends = start + file.read()
    return path.suffix == PARTIAL_SUFFIX or b"onthefly" in ends or b'"phase_seconds"' in ends


def nearest_existing(directory: Path) -> Path:
    """The directory itself, or else the deepest of its parents that is already there."""
    return next(path for path in (directory, *directory.parents) if os.path.exists(path))


def write_text(path: Path, text: str) -> None:
    """Replace a small file, so that it is never seen half written."""
    with whole_file(path) as partial, partial.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
