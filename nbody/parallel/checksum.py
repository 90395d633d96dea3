"""A checksum at the end of a file, which all ranks compute together.

It covers every byte before it, so a file can be trusted before any library parses it.
"""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from nbody.kernels.arrays import Array, even_edges
from nbody.parallel.communicator import Communicator

BLOCK = 2**22
"""Bytes. It is fixed, so that the checksum is the same on any number of ranks."""

_MARK = b"SHA-256 of 4 MiB :"
_BLOCKS = {_MARK: BLOCK, b"SHA-256 of blocks:": 2**26}  # the second is that of formats 1 and 2
_CHECKSUM_LENGTH = len(_MARK) + 32


def digest_of(block: Array) -> bytes:
    """That of one block's bytes."""
    return hashlib.sha256(block.data).digest()


def checksum_of(digests: Iterable[bytes], mark: bytes = _MARK) -> bytes:
    """What follows a file whose blocks have these digests."""
    return mark + hashlib.sha256(b"".join(digests)).digest()


def is_sound(communicator: Communicator, path: Path) -> bool:
    """Whether a file is exactly as it was written. Collective."""

    def read_checksum() -> tuple[int, bytes]:
        with path.open("rb") as file:
            length = file.seek(max(0, path.stat().st_size - _CHECKSUM_LENGTH))
            return length, file.read()

    length, stored = communicator.on_root(read_checksum)
    if (block := _BLOCKS.get(mark := stored[: len(_MARK)])) is None:
        return False
    first, stop = even_edges(-(-length // block), communicator.size)[communicator.rank :][:2]
    digests = b""
    with path.open("rb") as file:
        for start in range(first * block, stop * block, block):
            digest = hashlib.sha256()
            remaining = min(block, length - file.seek(start))
            while piece := file.read(min(remaining, BLOCK)):
                digest.update(piece)
                remaining -= len(piece)
            digests += digest.digest()
    return stored == checksum_of(communicator.gather_all(digests), mark)
