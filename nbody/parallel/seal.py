"""A checksum at the end of a file, which all ranks compute together.

It covers every byte before it, so a file can be trusted before any library parses it.
"""

import hashlib
import os
from pathlib import Path

from nbody.arrays import even_edges
from nbody.parallel.communicator import Communicator

_BLOCK = 2**26  # bytes; fixed, so that the checksum is the same on any number of ranks
_MARK = b"SHA-256 of blocks:"
_SEAL_LENGTH = len(_MARK) + 32


def seal(communicator: Communicator, path: Path) -> None:
    """Append the checksum to a file that every rank has finished writing. Collective."""
    communicator.barrier()
    checksum = _checksum(communicator, path, communicator.on_first(lambda: path.stat().st_size))
    if communicator.rank == 0:
        with path.open("ab") as file:
            file.write(checksum)
            file.flush()
            os.fsync(file.fileno())


def is_sound(communicator: Communicator, path: Path) -> bool:
    """Whether a file is exactly as it was sealed. Collective."""

    def read_seal() -> tuple[int, bytes]:
        with path.open("rb") as file:
            length = file.seek(max(0, path.stat().st_size - _SEAL_LENGTH))
            return length, file.read()

    length, stored = communicator.on_first(read_seal)
    return stored == _checksum(communicator, path, length)


def _checksum(communicator: Communicator, path: Path, length: int) -> bytes:
    first, stop = even_edges(-(-length // _BLOCK), communicator.size)[communicator.rank :][:2]
    digests = b""
    with path.open("rb") as file:
        for start in range(first * _BLOCK, stop * _BLOCK, _BLOCK):
            digest, remaining = hashlib.sha256(), min(_BLOCK, length - file.seek(start))
            while piece := file.read(min(remaining, 2**20)):
                digest.update(piece)
                remaining -= len(piece)
            digests += digest.digest()
    return _MARK + hashlib.sha256(b"".join(communicator.gather_all(digests))).digest()
