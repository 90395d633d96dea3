"""Files that appear under their names only when they are whole."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nbody.errors import UnwritableError
from nbody.parallel.lock import refuse_if_moved

PARTIAL_SUFFIX = ".partial"


def partial_of(path: Path) -> Path:
    """The name that a file has until it is whole."""
    return path.with_name(path.name + PARTIAL_SUFFIX)


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A temporary path for one process to write, which is renamed when the block ends."""
    make_room(path)
    try:
        with naming(path):
            yield partial_of(path)
    except BaseException:
        with suppress(OSError):
            remove(partial_of(path))
        raise
    give_name(path)


def make_room(path: Path) -> None:
    """Create a file's folder and its empty partial file, or say why it cannot be written."""
    refuse_if_moved(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        partial_of(path).unlink(missing_ok=True)
        partial_of(path).touch()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(error.errno, error.strerror, str(path)) from error
        cause = "a folder on its way is a file" if error.errno == errno.EEXIST else error.strerror
        raise UnwritableError(f"{path} cannot be written: {str(cause).lower()}") from None


def give_name(path: Path) -> None:
    """Rename the partial file, so that it outlasts a power cut before an older one is removed."""
    refuse_if_moved(path)
    partial_of(path).replace(path)
    descriptor = os.open(path.parent, os.O_RDONLY)
    with suppress(OSError):  # some network file systems cannot
        os.fsync(descriptor)
    os.close(descriptor)


def remove(path: Path) -> None:
    """Remove a file of ours, if it is there."""
    refuse_if_moved(path)
    path.unlink(missing_ok=True)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Have the system's errors say which file could not be written."""
    try:
        yield
    except OSError as error:
        if not error.errno:
            raise
        refuse_if_moved(path)
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
