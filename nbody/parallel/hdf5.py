"""One HDF5 file from all ranks, which is the same whatever their number.

Rank 0 lays it out in memory. Every rank's rows then go to their byte offsets.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate, chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from nbody.kernels.arrays import Array, offsets_of
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5_layout import Attributes, DatasetShape, lay_out
from nbody.parallel.shared_file import BLOCK, Piece, SharedFile, as_bytes

_BYTES_PER_ROUND = 2 * BLOCK


class RowSource(Protocol):
    """An array, or something that makes slices of one on demand."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice, /) -> Array: ...


@dataclass(frozen=True)
class Computed:
    """Rows that are made a slice at a time as they are written, to save memory.

    A slice must not change afterwards.
    """

    length: int
    make: Callable[[slice], Array]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, rows: slice) -> Array:
        return self.make(rows)


@dataclass(frozen=True)
class InParts:
    """Rows whose every slice comes as a list of arrays, which the writing thread joins.

    The list has at least one, and they must not change afterwards.
    """

    length: int
    parts: Callable[[slice], list[Array]]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, rows: slice) -> Array:
        return np.concatenate(self.parts(rows))


@dataclass(frozen=True)
class Dataset:
    """One rank's rows of a dataset, which follow those of the ranks before it.

    With `sections`, the lengths of consecutive parts of `rows`, the dataset instead holds every
    rank's first part, then every rank's second, and so on.
    """

    rows: RowSource
    attributes: Mapping[str, Any] = field(default_factory=dict)
    sections: Array | None = None


def described(units: str, description: str) -> dict[str, str]:
    """The attributes that every dataset carries."""
    return {"Units": units, "Description": description}


@contextmanager
def laid_out(
    communicator: Communicator,
    path: Path,
    columns: Mapping[str, DatasetShape],
    attributes: Attributes,
    checksummed: bool = False,
) -> Iterator[tuple[SharedFile, dict[str, int]]]:
    """A file that lacks only its rows, and the byte at which each dataset starts. Collective."""
    addresses: dict[str, int] = {}
    length = 0
    rest = list[Piece]()
    if communicator.rank == 0:
        addresses, length, rest = lay_out(columns, attributes)
    addresses, length = communicator.bcast((addresses, length))
    with SharedFile(communicator, path, length if checksummed else None) as file:
        file.write(rest)
        yield file, addresses


def write_hdf5(
    communicator: Communicator,
    path: Path,
    datasets: Mapping[str, Dataset],
    attributes: Attributes,
    checksummed: bool = False,
) -> None:
    """Write an HDF5 file, perhaps with a checksum. Collective; rank 0's attributes are used."""
    # In plain integers: a catalogue has a hundred columns, and numpy is slow to start on each.
    lengths = [
        [len(dataset.rows)] if dataset.sections is None else dataset.sections.tolist()
        for dataset in datasets.values()
    ]
    cuts = list(pairwise(accumulate(map(len, lengths), initial=0)))
    mine = np.fromiter(chain.from_iterable(lengths), np.int64)
    totals, below = communicator.sum(mine).tolist(), communicator.sum_below(mine).tolist()
    columns = {
        name: DatasetShape(dataset.rows[0:0], sum(totals[first:stop]), dataset.attributes)
        for (name, dataset), (first, stop) in zip(datasets.items(), cuts, strict=True)
    }
    with laid_out(communicator, path, columns, attributes, checksummed) as (file, addresses):
        shared = []
        for (name, dataset), own, (first, stop) in zip(
            datasets.items(), lengths, cuts, strict=True
        ):
            width = columns[name].width
            starts = zip(accumulate(totals[first:stop], initial=0), below[first:stop], strict=False)
            places = [addresses[name] + width * (section + row) for section, row in starts]
            for span in _spans(dataset.rows, width, places, own):
                if span.size == BLOCK:
                    may_change = not isinstance(span.rows, Computed | InParts)
                    file.write_block(span.place, [data for _, data in span.pieces()], may_change)
                else:
                    shared.append(span)
        _write_in_rounds(communicator, file, sorted(shared, key=lambda span: span.place))


class _Span(NamedTuple):
    """`size` bytes, from byte `first` of some rows, that belong at `place` within one block."""

    place: int
    size: int
    rows: RowSource
    width: int
    first: int

    def pieces(self) -> Iterator[Piece]:
        row, skipped = divmod(self.first, self.width)
        rows = slice(row, -(-(self.first + self.size) // self.width))
        start = -skipped
        for part in self.rows.parts(rows) if isinstance(self.rows, InParts) else [self.rows[rows]]:
            yield self.place + max(0, start), as_bytes(part)[max(0, -start) : self.size - start]
            start += part.nbytes


def _spans(rows: RowSource, width: int, places: list[int], lengths: list[int]) -> Iterator[_Span]:
    first = 0
    for place, length in zip(places, lengths, strict=True):
        size = width * length
        while size:
            part = min(size, BLOCK - place % BLOCK)
            yield _Span(place, part, rows, width, first)
            place = place + part
            size = size - part
            first = first + part


def _write_in_rounds(communicator: Communicator, file: SharedFile, spans: list[_Span]) -> None:
    """All ranks move through the file together, so that few blocks wait half filled."""
    places = np.array([span.place for span in spans] + [2**62])
    sizes = offsets_of(np.array([span.size for span in spans], np.int64))
    done = 0
    horizon = 0
    while horizon < 2**62:
        affordable = np.searchsorted(sizes, sizes[done] + _BYTES_PER_ROUND, "right") - 1
        horizon = -int(communicator.max(-places[affordable]))
        stop = int(np.searchsorted(places, horizon))
        file.write(piece for span in spans[done:stop] for piece in span.pieces())
        done = stop
