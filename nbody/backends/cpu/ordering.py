"""The canonical order of particles: by cell, by Morton key in the cell, by position, by ID."""

from typing import Any, NamedTuple

import numpy as np

from nbody.backends.cpu.morton import cell_along, key_bits
from nbody.backends.cpu.scratch import Scratch
from nbody.backends.cpu.simd import LANES, load, splat, store, triple_at
from nbody.backends.cpu.simd_lists import count_of, lanes_less
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.compilation import as_int, inlined, kernel, subroutine
from nbody.kernels.sorting import SORT_WORKSPACE, sort_words
from nbody.kernels.threads import Threads

ROW_MASK = 0xFFFFFFFF
"""A sort word is a Morton key in its high half and a row in its low half."""

_SAMPLES = 1024
_BLOCK = 1024
_MOST_RANKED = 128
_LEAST_REAL = 1 << 23  # the bits of the least float32 that is not subnormal


class Sources(NamedTuple):
    """The positions of a rank's own particles, and of ghosts, whose rows count on from theirs."""

    own: Array
    ghosts: Array


@inlined
def position_of(sources: Sources, row: int) -> Any:
    """One row's coordinates."""
    own, ghosts = sources
    found = own[np.uint64(row)] if row < len(own) else ghosts[np.uint64(row - len(own))]
    return triple_at(found, 0)


class Cells(NamedTuple):
    """The sort words of a window's cells, in canonical order."""

    window: CellWindow
    words: Array
    offsets: Array  # of each cell in the words
    targets: Array  # how many each has


def sort_into_cells(
    sources: Sources,
    ids: Array,
    is_target: Array,
    window: CellWindow,
    threads: Threads,
    scratches: tuple[Scratch, Scratch],
) -> Cells:
    """The particles of every cell that holds a target or touches one that does.

    `is_target` is of the rank's own particles. The words are in the first scratch block.
    """
    own = len(is_target)
    count = len(is_target) + len(sources.ghosts)
    cells, keys, places = scratches[1].empty((3, count), np.uint32)
    threads.over_rows(lambda rows: _locate(sources.own[rows], window, cells[rows], keys[rows]), own)
    _locate(sources.ghosts, window, cells[own:], keys[own:])
    counts, targets = np.zeros(window.cell_count, np.int32), np.zeros(window.cell_count, np.int32)
    # Rows are nearly in order, so each thread counts in cells of its own, and leaves few strays.
    marks = np.append(np.sort(cells[: own : own // _SAMPLES + 1]), window.cell_count)
    marks[0] = 0

    def count_own(rows: slice) -> Array:
        first, stop = (
            marks[end * (len(marks) - 1) // max(1, own)] for end in (rows.start, rows.stop)
        )
        return _count(
            cells,
            is_target,
            int(rows.start),
            int(rows.stop),
            int(first),
            int(stop),
            counts,
            targets,
            places,
        )

    for strays in threads.over_rows(count_own, own):
        _count_rows(cells, is_target, strays, counts, targets, places)
    _count_rows(cells, is_target, np.arange(own, count, dtype=np.uint32), counts, targets, places)
    offsets = _allot(counts, with_neighbours(targets > 0, window.per_side))
    words = scratches[0].empty(offsets[-1], np.int64)
    threads.over_rows(
        lambda rows: _scatter(cells[rows], keys[rows], places[rows], rows.start, offsets, words),
        count,
    )
    threads.over_runs(lambda a, b: _sort_cells(words, offsets[a : b + 1], sources, ids), offsets)
    return Cells(window, words, offsets, targets)


@kernel
def list_plane(position: Array, first_row: int, side: int, words: Array, counts: Array) -> None:
    """Write the words of a plane that is in canonical order, and add up its cells' counts."""
    cells, keys = np.empty(_BLOCK, np.uint32), np.empty(_BLOCK, np.uint32)
    for first in range(0, len(position), _BLOCK):
        part = position[first : first + _BLOCK]
        plane = as_int(cell_along(part[0, 0], side))
        _locate_rows(part, CellWindow(side, plane, 1), cells, keys)
        listed = words[first:]
        for row in range(len(part)):
            listed[row] = as_int(keys[row]) << 32 | first_row + first + row
        for row in range(len(part)):
            counts[cells[row]] += 1


@kernel
def rows_below(words: Array, bound: int) -> Array:
    """The rows that these words name, if they are less."""
    rows = np.empty(len(words) + 1, np.uint32)
    count = 0
    for word in words:
        rows[np.uint64(count)] = word & ROW_MASK
        count += word & ROW_MASK < bound
    return rows[:count]


@kernel
def _locate(position: Array, window: CellWindow, cells: Array, keys: Array) -> None:
    _locate_rows(position, window, cells, keys)


@inlined
def _locate_rows(position: Array, window: CellWindow, cells: Array, keys: Array) -> None:
    side = window.per_side
    for row in range(len(position)):
        x, y, z = triple_at(position, row)
        cells[row] = _cell_of_row(position, row, side, window.first_plane)
        keys[row] = key_bits(x, side) << 2 | key_bits(y, side) << 1 | key_bits(z, side)


@kernel
def _count(
    cells: Array,
    is_target: Array,
    first: int,
    stop: int,
    first_cell: int,
    stop_cell: int,
    counts: Array,
    targets: Array,
    places: Array,
) -> Array:
    """Give each row a place of its own in its cell. Returns those that are in other cells."""
    # few pages get written
    strays = np.empty(stop - first, np.uint32)
    stray_count = 0
    for row in range(np.uint64(first), np.uint64(stop)):
        cell = cells[row]
        if first_cell <= cell < stop_cell:
            places[row] = place = counts[cell]
            counts[cell] = place + 1
            targets[cell] += is_target[row]
        else:
            strays[stray_count] = row
            stray_count += 1
    return strays[:stray_count]


@kernel
def _count_rows(
    cells: Array, is_target: Array, rows: Array, counts: Array, targets: Array, places: Array
) -> None:
    for row in rows:
        cell = cells[row]
        places[row] = place = counts[cell]
        counts[cell] = place + 1
        targets[cell] += row < len(is_target) and is_target[row]


@kernel
def with_neighbours(flags: Array, side: int) -> Array:
    """Whether each cell of a window is flagged, or touches one that is."""
    wanted, spread = np.empty(len(flags), np.bool_), np.empty(len(flags), np.bool_)
    _spread_flags(flags, wanted, 1, side)
    _spread_flags(wanted, spread, side, side * side)
    _spread_flags(spread, wanted, side * side, len(flags))
    return wanted


@inlined
def _spread_flags(flags: Array, out: Array, stride: int, period: int) -> None:
    """Along one axis, as if it never wrapped, which is one long loop; and then at its ends."""
    below = flags
    middle = flags[stride:]
    above = flags[2 * stride :]
    inner = out[stride:]
    for cell in range(len(above)):
        inner[cell] = below[cell] | middle[cell] | above[cell]
    inward = min(stride, period - stride)
    for start in range(0, len(flags), max(1, period)):
        for first in range(start, start + stride):
            last = first + period - stride
            ends = flags[np.uint64(first)] | flags[np.uint64(last)]
            out[np.uint64(first)] = ends | flags[np.uint64(first + inward)]
            out[np.uint64(last)] = ends | flags[np.uint64(last - inward)]


@kernel
def _allot(counts: Array, wanted: Array) -> Array:
    """The cells' offsets, with no room for those that are not wanted."""
    offsets = np.empty(len(counts) + 1, np.int64)
    total = 0
    for cell in range(len(counts)):
        offsets[cell] = total
        total += counts[cell] * wanted[cell]
    offsets[-1] = total
    return offsets


@kernel
def _scatter(
    cells: Array, keys: Array, places: Array, first_row: int, offsets: Array, words: Array
) -> None:
    for row in range(len(cells)):
        cell = np.uint64(cells[row])
        index = offsets[cell] + places[row]
        if index < offsets[cell + np.uint64(1)]:
            words[np.uint64(index)] = np.int64(keys[row]) << 32 | first_row + row


@kernel
def _sort_cells(words: Array, offsets: Array, sources: Sources, ids: Array) -> None:
    """Put the words of some cells in canonical order."""
    longest = 0
    for cell in range(len(offsets) - 1):
        longest = max(longest, offsets[cell + 1] - offsets[cell])
    scratch = np.empty(longest, np.int64)
    workspace = np.empty(SORT_WORKSPACE, np.int64)
    keys = np.empty(_MOST_RANKED + LANES, np.int32)
    _sort_each(words, offsets, sources, ids, scratch, workspace, keys, keys.view(np.float32))


@subroutine
def _sort_each(
    words: Array,
    offsets: Array,
    sources: Sources,
    ids: Array,
    scratch: Array,
    workspace: Array,
    keys: Array,
    as_reals: Array,
) -> None:
    for cell in range(len(offsets) - 1):
        members = words[offsets[cell] : offsets[cell + 1]]
        if len(members) > _MOST_RANKED:
            sort_words(members, scratch, workspace)
        elif len(members) > 1:
            _rank(members, scratch, keys, as_reals)
        _settle(members, sources, ids)


@inlined
def _rank(words: Array, scratch: Array, keys: Array, as_reals: Array) -> None:
    """Sort by the keys' high bits: each goes after as many as are less, which takes no branch.

    Positive reals are in the order of their bits, so the vectors of reals serve.
    """
    for index in range(len(words)):
        scratch[index] = words[index]
        keys[index] = _LEAST_REAL + ((words[index] >> 32) & -_MOST_RANKED | index)
    store(as_reals, len(words), splat(np.inf, LANES))
    for index in range(len(words)):
        key = splat(as_reals[index], LANES)
        place = 0
        for first in range(0, len(words), LANES):
            place += count_of(lanes_less(load(as_reals, first, LANES), key))
        words[np.uint64(place)] = scratch[index]


@inlined
def _settle(words: Array, sources: Sources, ids: Array) -> None:
    """Finish the order of words that are nearly in it, and of equal keys."""
    for index in range(1, len(words)):
        word = words[index]
        place = index
        while place > 0 and words[place - 1] >> 32 >= word >> 32:
            is_tie = words[place - 1] >> 32 == word >> 32
            if is_tie and not _precedes(word & ROW_MASK, words[place - 1] & ROW_MASK, sources, ids):
                break
            words[place] = words[place - 1]
            words[place - 1] = word
            place -= 1


@inlined
def _precedes(row: int, other: int, sources: Sources, ids: Array) -> bool:
    mine, theirs = position_of(sources, row), position_of(sources, other)
    if mine != theirs:
        return bool(mine < theirs)
    # Ghosts carry no ID: as sources, two at one position are interchangeable.
    return max(row, other) < len(ids) and bool(ids[row] < ids[other])


@inlined
def _cell_of_row(position: Array, row: int, side: int, first_plane: int) -> int:
    x, y, z = triple_at(position, row)
    plane = np.uint32(cell_along(x, side) - np.uint32(first_plane))
    plane = min(plane, np.uint32(plane + np.uint32(side)))  # round the box, if it was negative
    return as_int((plane * side + cell_along(y, side)) * side + cell_along(z, side))


@kernel
def mark_cells(
    position: Array, first: int, stop: int, side: int, first_plane: int, offsets: Array
) -> None:
    """Set the offsets of the cells that start at these rows, or after the very last."""
    low = _cell_of_row(position, first - 1, side, first_plane) + 1 if first else 0
    high = (
        len(offsets)
        if stop == len(position)
        else _cell_of_row(position, stop - 1, side, first_plane) + 1
    )
    # Counting has no branch to mispredict. Cell `low - 1` starts before these rows.
    counts = np.zeros(high - low + 1, np.int32)
    places = np.empty(_BLOCK, np.uint32)
    for start in range(first, stop, _BLOCK):
        part = position[start : min(stop, start + _BLOCK)]
        for row in range(len(part)):
            places[row] = _cell_of_row(part, row, side, first_plane) - low + 1
        for row in range(len(part)):
            counts[places[row]] += 1
    for cell in range(high - low):
        first += counts[cell]
        offsets[np.uint64(low + cell)] = first
