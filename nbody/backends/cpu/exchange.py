"""Choose, pack and move the rows that travel between ranks. See `Backend` for each."""

from collections.abc import Iterator, Sequence

import numpy as np

from nbody.backends.cpu.simd import triple_at
from nbody.backends.interface import record_words
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, read_only
from nbody.kernels.cells import plane_start
from nbody.kernels.compilation import as_int, kernel
from nbody.kernels.threads import Threads

_BLOCK = 256


def rim_rows(
    position: Array, per_side: int, planes: range, threads: Threads
) -> tuple[Array, Array]:
    """Within a plane, the rows ascend."""
    low, high = plane_start(planes.start + 1, per_side), plane_start(planes.stop - 1, per_side)

    def scan(part: slice) -> Array:
        given = read_only(position[part])
        return _outside(given, int(part.start), per_side, low, high)

    return _by_plane(threaded.joined(threads.over_rows(scan, len(position))), per_side)


def pack_rows(columns: Sequence[Array], rows: Array, threads: Threads) -> Array:
    """The padding is zeros."""
    records = np.zeros((len(rows), sum(map(record_words, columns))), np.uint32)
    fields = list(_fields(columns, records))
    chosen = read_only(rows.astype(np.int32, copy=False))

    def work(part: slice) -> None:
        for values, table, start in fields:
            _pack(read_only(values), chosen[part], table[part], start)

    threads.over_rows(work, len(rows))
    return records


def unpack_rows(columns: Sequence[Array], records: Array) -> None:
    """There may be fewer records than rows."""
    for values, table, start in _fields(columns, records):
        values[: len(records)] = table[:, start : start + values.shape[1]]


def remove_rows(columns: Sequence[Array], rows: Array) -> None:
    """The last rows that stay fill the holes."""
    moves = _moves(read_only(rows.astype(np.int32, copy=False)), len(columns[0]))
    for values in columns:
        _copy_rows(_as_table(values), moves)


def _as_table(values: Array) -> Array:
    """A view of a column's rows as words, or as bytes if its items are shorter."""
    table = values if values.ndim == 2 else values[:, None]
    return table.view(np.uint32 if values.itemsize >= 4 else np.uint8)


def _fields(columns: Sequence[Array], records: Array) -> Iterator[tuple[Array, Array, int]]:
    """Each column and the records, both as tables of words or of bytes; and where it starts."""
    start = 0
    for values in columns:
        table = _as_table(values)
        yield table, records.view(table.dtype), 4 * start // table.itemsize
        start += record_words(values)


@kernel
def _pack(values: Array, rows: Array, records: Array, start: int) -> None:
    if values.shape[1] == 3:  # a loop of unknown length would cost more than the copy
        for index in range(len(rows)):
            for word, value in enumerate(triple_at(values, rows[index])):
                records[index, np.uint64(start + word)] = value
        return
    for word in range(values.shape[1]):
        for index in range(len(rows)):
            records[index, np.uint64(start + word)] = values[np.uint64(rows[index]), word]


@kernel
def _moves(rows: Array, count: int) -> Array:
    """Each hole that these leave among the first of `count` rows, and the row that fills it."""
    kept = count - len(rows)
    leaves = np.zeros(len(rows), np.bool_)
    for row in rows:
        if row >= kept:
            leaves[row - kept] = True
    moves = np.empty((len(rows), 2), np.uint32)
    made = 0
    filler = 0
    for row in rows:
        if row < kept:
            while leaves[filler]:
                filler += 1
            moves[made, 0], moves[made, 1] = row, kept + filler
            made, filler = made + 1, filler + 1
    return moves[:made]


@kernel
def _copy_rows(table: Array, moves: Array) -> None:
    for index in range(len(moves)):
        for word in range(table.shape[1]):
            table[moves[index, 0], word] = table[moves[index, 1], word]


@kernel
def _outside(position: Array, first_row: int, per_side: int, low: int, high: int) -> Array:
    """plane · 2³² + row, for the rows whose x is not from `low` up to `high`."""
    # few pages get written
    keys = np.empty(len(position) + 1, np.int64)
    count = 0
    for start in range(0, len(position), _BLOCK):
        part = position[start : start + _BLOCK]
        least, most = np.uint32(2**32 - 1), np.uint32(0)
        for row in range(len(part)):
            x = triple_at(part, row)[0]
            least, most = min(least, x), max(most, x)
        if low <= least and most < high:  # nearly all blocks, since rows are nearly in order
            continue
        for row in range(len(part)):
            x = part[row, 0]
            keys[np.uint64(count)] = as_int(x) * per_side >> 32 << 32 | first_row + start + row
            count += not low <= x < high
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
