"""Choose, pack and move the rows that travel between ranks. See `Backend` for each."""

from collections.abc import Iterator, Sequence

import numpy as np

from nbody.backends.interface import record_words
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, offsets_of, read_only
from nbody.kernels.compilation import kernel
from nbody.kernels.threads import Threads


def rim_rows(
    position: Array, per_side: int, planes: range, threads: Threads
) -> tuple[Array, Array]:
    """Within a plane, the rows ascend."""

    def scan(part: slice) -> Array:
        given = read_only(position[part])
        return _outside(given, int(part.start), per_side, planes.start, planes.stop)

    return _by_plane(threaded.joined(threads.over_rows(scan, len(position))), per_side)


def pack_rows(columns: Sequence[Array], rows: Array, threads: Threads) -> Array:
    """The padding is zeros."""
    records = np.zeros((len(rows), sum(map(record_words, columns))), np.uint32)
    for values, field in zip(columns, _fields(columns, records), strict=True):
        field[...] = threaded.take(threads, values, rows)
    return records


def unpack_rows(columns: Sequence[Array], records: Array) -> None:
    """There may be fewer records than rows."""
    for values, field in zip(columns, _fields(columns, records), strict=True):
        values[: len(records)] = field


def remove_rows(columns: Sequence[Array], rows: Array) -> None:
    """The last rows that stay fill the holes."""
    kept = len(columns[0]) - len(rows)
    stays = np.ones(len(rows), bool)
    stays[rows[rows >= kept] - kept] = False
    holes = rows[rows < kept]
    fillers = kept + np.flatnonzero(stays)
    for values in columns:
        values[holes] = values.take(fillers, axis=0)


def _fields(columns: Sequence[Array], records: Array) -> Iterator[Array]:
    """Each column's part of the records, as a view with its type and shape."""
    starts = offsets_of(np.array([record_words(values) for values in columns]))
    for values, start in zip(columns, starts.tolist(), strict=False):
        words = records[:, start : start + record_words(values)].view(values.dtype)
        yield words[:, : values.shape[1]] if values.ndim == 2 else words[:, 0]


@kernel
def _outside(position: Array, first_row: int, per_side: int, first: int, stop: int) -> Array:
    """plane · 2³² + row, for the rows that are not strictly between the slab's outer planes."""
    # few pages get written
    keys = np.empty(len(position) + 1, np.int64)
    count = 0
    for row in range(len(position)):
        plane = np.int64(position[row, 0]) * per_side >> 32
        if plane <= first or plane >= stop - 1:
            keys[np.uint64(count)] = plane << 32 | first_row + row
            count += 1
    return keys[:count].copy()


@kernel
def _by_plane(keys: Array, per_side: int) -> tuple[Array, Array]:
    counts = np.zeros(per_side, np.int64)
    rows = np.empty(len(keys), np.int32)
    for key in keys:
        counts[key >> 32] += 1
    cursors = np.cumsum(counts) - counts
    for key in keys:
        rows[cursors[key >> 32]] = key & 0xFFFFFFFF
        cursors[key >> 32] += 1
    return rows, counts
