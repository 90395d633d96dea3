"""Keep a folder for one writer, and notice when its path no longer leads to that folder."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nbody.errors import InputError, UnwritableError

LOCK = ".lock"

_HELD: list["FolderLock"] = []


class FolderLock:
    """A lock on a file in a folder that exists. The system frees that of a killed process."""

    def __init__(self, folder: Path, name: str = LOCK) -> None:
        self.folder = folder.absolute()
        self.path = folder.absolute() / name
        while True:
            try:
                self._file = self.path.open("a")
            except OSError as error:
                raise UnwritableError(f"{folder} cannot be written: {error.strerror}") from None
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # Any other error means a file system without locks, which must not stop a run.
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    self._file.close()
                    raise InputError(
                        f"{folder} is in use by a run or a command that is still alive"
                    ) from None
            self._identity = os.fstat(self._file.fileno())
            if self.is_in_place():
                break
            self._file.close()  # its last holder removed it as we waited
        _HELD.append(self)

    def is_in_place(self) -> bool:
        """Whether the path still leads to the file that is locked."""
        try:
            return os.path.samestat(self._identity, self.path.stat())
        except (FileNotFoundError, NotADirectoryError):
            return False

    def release(self) -> None:
        """Let others in."""
        _HELD.remove(self)
        with suppress(OSError):  # a forked worker would keep it locked
            fcntl.flock(self._file, fcntl.LOCK_UN)
        self._file.close()


@contextmanager
def holding(folder: Path, name: str = LOCK) -> Iterator[None]:
    """Make a folder and lock it for a block. Only what was written in the block stays behind."""
    is_new = not os.path.lexists(folder)
    had_lock = os.path.lexists(folder / name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if error.errno == errno.EEXIST else str(error.strerror).lower()
        raise UnwritableError(f"{folder} cannot be written: {cause}") from None
    lock = FolderLock(folder, name)
    try:
        yield
    finally:
        is_ours = lock.is_in_place()
        if is_ours and not had_lock:
            lock.path.unlink()
        lock.release()
        if is_ours and is_new:
            with suppress(OSError):  # unless it holds something
                folder.rmdir()


def refuse_if_moved(path: Path) -> None:
    """Call this before changing a file: in a locked folder that was moved, it is another's."""
    for lock in tuple(_HELD):
        if path.absolute().is_relative_to(lock.folder) and not lock.is_in_place():
            cause = f"The folder, or its {lock.path.name}, was moved or removed while in use"
            raise OSError(errno.ESTALE, cause, str(lock.folder))
