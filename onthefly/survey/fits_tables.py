"""A FITS table from all ranks' rows, which is the same whatever their number."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from astropy.io import fits

from nbody.errors import InputError
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import RowSource
from nbody.parallel.lock import holding
from nbody.parallel.partial_files import make_room, partial_of
from nbody.parallel.shared_file import BLOCK, SharedFile, as_bytes
from onthefly.products.lightcone.maps import FITS_BLOCK, Cards

_CODES = {"f8": "D", "f4": "E", "i8": "K", "i2": "I"}


def claim(target: Path, names: Sequence[str], overwrite: bool, held: ExitStack) -> None:
    """Lock a directory while `held`, and make sure that these files may be written in it."""
    held.enter_context(holding(target))
    for path in (target / name for name in names):
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists; pass --overwrite, or choose another directory")
        make_room(path)
        partial_of(path).unlink()


def write_table(
    communicator: Communicator,
    path: Path,
    columns: Mapping[str, RowSource],
    units: Mapping[str, str],
    cards: Cards,
) -> None:
    """The ranks' rows follow one another. Collective."""
    kinds = {name: rows[0:0].dtype.str[1:] for name, rows in columns.items()}
    row = np.dtype([(name, f">{kind}") for name, kind in kinds.items()])
    count = len(next(iter(columns.values())))
    before = int(communicator.sum_below(count))
    total = int(communicator.sum(count))
    described = [fits.Column(name, _CODES[kind], units.get(name)) for name, kind in kinds.items()]
    table = fits.BinTableHDU.from_columns(described, name="LSS").header
    table.update({"NAXIS2": total, **cards})
    headers = str(fits.PrimaryHDU().header.tostring() + table.tostring()).encode("ascii")
    end = len(headers) + total * row.itemsize
    at_once = 2 * BLOCK // row.itemsize
    with SharedFile(communicator, path) as file:
        ends = [(0, as_bytes(headers)), (end, np.zeros(-end % FITS_BLOCK, np.uint8))]
        file.write(ends * (communicator.rank == 0))
        for first in range(0, int(communicator.max(count)), at_once):
            rows = np.empty(min(at_once, max(0, count - first)), row)
            for name in columns if len(rows) else ():
                rows[name] = columns[name][first : first + len(rows)]
            file.write([(len(headers) + (before + first) * row.itemsize, as_bytes(rows))], False)
