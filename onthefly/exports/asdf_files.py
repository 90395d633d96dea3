"""ASDF files whose columns arrive in pieces, and wait on the disk until the file is written."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Columns

ROWS_PER_PIECE = 2**17


def pieces_of(first: int, stop: int) -> Iterator[slice]:
    """Slices that cover these rows; at least one."""
    for start in range(first, max(stop, first + 1), ROWS_PER_PIECE):
        yield slice(start, min(stop, start + ROWS_PER_PIECE))


def write_asdf(path: Path, header: dict[str, Any], pieces: Iterable[Columns]) -> None:
    """Write the mappings `header` and `data`, uncompressed."""
    try:
        import asdf
    except ImportError:
        raise InputError('the abacus format needs the "abacus" extra: pip install asdf') from None
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        spools: dict[str, Any] = {}
        data: Columns = {}
        for piece in pieces:
            for name, values in piece.items():
                if name not in spools:
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                    data[name] = values[:0].copy()
                spools[name].write(np.ascontiguousarray(values).reshape(-1).view(np.uint8))
        for name, spool in spools.items():
            if spool.tell():
                spool.flush()
                mapped = np.asarray(np.memmap(spool, data[name].dtype, "r"))
                data[name] = mapped.reshape(-1, *data[name].shape[1:])
        # Given a path, asdf takes it for a URL, and ends it at a # or a ?.
        file = stack.enter_context(path.open("w+b"))
        asdf.AsdfFile({"header": header, "data": data}).write_to(file)
