"""One file from all ranks, which appears under its name only when it is whole.

Rank 0 lays the file out with the serial h5py, and every rank then writes its own rows at their
byte offsets. The file is the same whatever the number of ranks.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import h5py
import numpy as np

from nbody.arrays import Array, offsets_of
from nbody.parallel.communicator import Communicator
from nbody.parallel.seal import seal
from nbody.parallel.sparse_buffer import SparseBuffer

PARTIAL_SUFFIX = ".partial"
_ROWS_PER_WRITE = 2**18
_TEXT = h5py.string_dtype()
_TEXT_TYPE = h5py.h5t.py_create(_TEXT, logical=True)
_SCALAR = h5py.h5s.create(h5py.h5s.SCALAR)

Attributes = Mapping[str, Mapping[str, Any]]
"""HDF5 attributes, by the path of their group."""


class RowSource(Protocol):
    """An array, or something that makes slices of one on demand."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice, /) -> Array: ...


@dataclass(frozen=True)
class Computed:
    """Rows that are made a slice at a time as they are written, to save memory."""

    length: int
    make: Callable[[slice], Array]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, rows: slice) -> Array:
        return self.make(rows)


@dataclass(frozen=True)
class Dataset:
    """One rank's rows of a dataset, which follow those of the ranks before it.

    With `sections`, the lengths of consecutive parts of `rows`, the dataset instead holds every
    rank's first part, then every rank's second, and so on.
    """

    rows: RowSource
    attributes: Mapping[str, str] = field(default_factory=dict)
    sections: Array | None = None


def described(units: str, description: str) -> dict[str, str]:
    """The attributes that every dataset carries."""
    return {"Units": units, "Description": description}


@contextmanager
def whole_file(communicator: Communicator, path: Path) -> Iterator[Path]:
    """A temporary path, renamed to `path` once every rank has left the block. Collective."""
    partial = path.with_name(path.name + PARTIAL_SUFFIX)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield partial
    except BaseException as error:
        if communicator.size == 1:
            partial.unlink(missing_ok=True)
        else:  # a rank that found it gone would report that, and hide the cause
            with suppress(OSError):
                os.truncate(partial, 0)
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
        raise
    communicator.barrier()
    if communicator.rank == 0:
        partial.replace(path)
        _sync_directory(path.parent)
    communicator.barrier()


def _sync_directory(path: Path) -> None:
    """Make a new name outlast a power cut, before an older checkpoint is removed."""
    descriptor = os.open(path, os.O_RDONLY)
    with suppress(OSError):  # some network file systems cannot
        os.fsync(descriptor)
    os.close(descriptor)


@contextmanager
def opened_for_rows(path: Path) -> Iterator[BinaryIO]:
    """An existing file, to be written in place and synced to the disk at the end."""
    with path.open("r+b") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def write_hdf5(
    communicator: Communicator,
    path: Path,
    datasets: Mapping[str, Dataset],
    attributes: Attributes,
    sealed: bool = False,
) -> None:
    """Write an HDF5 file, with a checksum if `sealed`. Collective; rank 0's attributes are used."""
    lengths = [
        np.array([len(dataset.rows)]) if dataset.sections is None else dataset.sections
        for dataset in datasets.values()
    ]
    cuts = offsets_of(np.array([len(length) for length in lengths], np.int64))[1:-1]
    mine = np.concatenate([np.empty(0, np.int64), *lengths])
    totals = np.split(communicator.sum(mine), cuts)
    below = np.split(communicator.sum_below(mine), cuts)
    with whole_file(communicator, path) as partial:
        addresses = []
        if communicator.rank == 0:
            addresses = _lay_out(partial, datasets, [int(t.sum()) for t in totals], attributes)
        addresses = communicator.from_first(addresses)
        with opened_for_rows(partial) as file:
            for index, dataset in enumerate(datasets.values()):
                places = offsets_of(totals[index])[:-1] + below[index]
                _write_sections(file, addresses[index], dataset.rows, lengths[index], places)
        if sealed:
            seal(communicator, partial)


def _lay_out(
    path: Path, datasets: Mapping[str, Dataset], row_counts: list[int], attributes: Attributes
) -> list[int]:
    addresses, skeleton = [], SparseBuffer()
    with h5py.File(skeleton, "w") as file:
        for group, values in attributes.items():
            file.require_group(group).attrs.update(values)
        creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        creation.set_obj_track_times(False)
        for group in sorted({name.rpartition("/")[0] for name in datasets} - {""}):
            file.require_group(group)
        # Through h5py's low level, which is several times faster for a catalogue's many columns.
        for (name, dataset), count in zip(datasets.items(), row_counts, strict=True):
            empty = dataset.rows[0:0]
            space = h5py.h5s.create_simple((count, *empty.shape[1:]))
            kind = h5py.h5t.py_create(empty.dtype, logical=True)
            made = h5py.h5d.create(file.id, name.encode(), kind, space, dcpl=creation)
            for key, text in dataset.attributes.items():
                attribute = h5py.h5a.create(made, key.encode(), _TEXT_TYPE, _SCALAR)
                attribute.write(np.array(text, _TEXT))
            addresses.append(made.get_offset() or 0)
    skeleton.save(path)
    return addresses


def _write_sections(
    file: BinaryIO, address: int, source: RowSource, lengths: Array, places: Array
) -> None:
    starts = offsets_of(lengths)
    for section in np.flatnonzero(lengths):
        start, stop = int(starts[section]), int(starts[section + 1])
        for first in range(start, stop, _ROWS_PER_WRITE):
            rows = np.ascontiguousarray(source[first : min(stop, first + _ROWS_PER_WRITE)])
            file.seek(address + (int(places[section]) + first - start) * (rows.nbytes // len(rows)))
            file.write(rows.reshape(-1).view(np.uint8).data)
