"""The canonical order of particles: by cell, by Morton key in the cell, by position, by ID."""

from typing import Any, NamedTuple

import numpy as np

from nbody.backends.cpu.morton import cell_along, key_in_cell
from nbody.backends.cpu.scratch import Scratch
from nbody.backends.cpu.simd import LANES, load, splat, store, triple_at, where_less
from nbody.backends.cpu.simd_lists import LANE_NUMBERS, count_less
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.compilation import as_float32, as_int, inlined, kernel, subroutine
from nbody.kernels.sorting import SORT_WORKSPACE, sort_words
from nbody.kernels.threads import Threads

ROW_MASK = 0xFFFFFFFF
"""A sort word is a Morton key in its high half and a row in its low half."""

_SAMPLES = 64  # for each thread
_BLOCK = 1024
_MOST_RANKED = 128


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
    tallies = np.zeros(window.cell_count, np.int64)
    # Rows are nearly in order, so each thread counts in cells of its own, and leaves few strays.
    marks = [0, *np.sort(cells[: own : own // (_SAMPLES * threads.count) + 1])[1:].tolist()]
    marks.append(window.cell_count)

    def count_own(rows: slice) -> Array:
        low, high = (
            marks[end * (len(marks) - 1) // max(1, own)] for end in (rows.start, rows.stop)
        )
        strays: Array = _count(cells[rows], is_target[rows], low, high, tallies, places[rows])
        strays += rows.start
        return strays

    for strays in (*threads.over_rows(count_own, own), np.arange(own, count)):
        _count_rows(cells, is_target, strays, tallies, places)
    offsets, targets = _allot(tallies, window.per_side)
    words = scratches[0].empty(offsets[-1], np.int64)
    threads.over_rows(
        lambda rows: _scatter(cells[rows], keys[rows], places[rows], rows.start, offsets, words),
        count,
    )
    threads.over_runs(
        lambda a, b: _sort_cells(words, offsets[a : b + 1], sources, ids), offsets, is_even=True
    )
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
        cell = _cell_of_row(position, row, side, window.first_plane)
        cells[row], keys[row] = cell, key_in_cell(position, row, side)


@kernel
def _count(
    cells: Array, is_target: Array, first_cell: int, stop_cell: int, tallies: Array, places: Array
) -> Array:
    """Give each row a place of its own in its cell. Returns those that it has left out.

    A cell's tally has the count of its rows in the low half, and of its targets in the high half.
    """
    strays = np.empty(len(cells) + 1, np.int64)  # few pages get written
    strays[0] = len(cells) - 1
    stray_count = len(cells) % 2
    half = np.uint64(len(cells) // 2)
    for first in range(half):
        for row in (first, first + half):  # neighbours would wait for each other's tally
            if np.uint64(cells[row] - first_cell) < np.uint64(stop_cell - first_cell):
                places[row] = tally = tallies[cells[row]]
                tallies[cells[row]] = tally + 1 + (as_int(is_target[row]) << 32)
            else:
                strays[np.uint64(stray_count)] = row
                stray_count += 1
    return strays[:stray_count]


@kernel
def _count_rows(cells: Array, is_target: Array, rows: Array, tallies: Array, places: Array) -> None:
    for row in rows:
        places[row] = tally = tallies[cells[row]]
        tallies[cells[row]] = tally + 1 + (as_int(row < len(is_target) and is_target[row]) << 32)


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
def _allot(tallies: Array, side: int) -> tuple[Array, Array]:
    """The cells' offsets, with no room for those that no target needs; and their targets."""
    targets, has_targets = np.empty(len(tallies), np.int32), np.empty(len(tallies), np.bool_)
    for cell in range(len(tallies)):
        targets[cell] = tallies[cell] >> 32
        has_targets[cell] = tallies[cell] >> 32 > 0
    wanted = with_neighbours(has_targets, side)
    offsets = np.empty(len(tallies) + 1, np.int64)
    total = 0
    for cell in range(len(tallies)):
        offsets[cell] = total
        total += (tallies[cell] & ROW_MASK) * wanted[cell]
    offsets[-1] = total
    return offsets, targets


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
    longest = _BLOCK
    for cell in range(len(offsets) - 1):
        longest = max(longest, offsets[cell + 1] - offsets[cell])
    scratch = np.empty(longest, np.int64)
    workspace = np.empty(SORT_WORKSPACE, np.int64)
    keys = np.empty((3, _BLOCK + LANES), np.int32)
    _sort_each(words, offsets, sources, ids, scratch, workspace, keys)


@subroutine
def _sort_each(
    words: Array,
    offsets: Array,
    sources: Sources,
    ids: Array,
    scratch: Array,
    workspace: Array,
    keys: Array,
) -> None:
    """Small cells are sorted a block at a time, since each loop's end is a mispredicted branch."""
    cell = 0
    while cell < len(offsets) - 1:
        stop = cell
        while stop < len(offsets) - 1 and offsets[np.uint64(stop + 1)] <= min(
            offsets[np.uint64(cell)] + _BLOCK, offsets[np.uint64(stop)] + _MOST_RANKED
        ):
            stop += 1
        if stop == cell:
            stop += 1
            sort_words(words[offsets[cell] : offsets[stop]], scratch, workspace)
        else:
            _rank(words, offsets[cell : stop + 1], scratch, keys)
        _settle_ties(words, offsets[cell : stop + 1], sources, ids)
        cell = stop


@inlined
def _rank(words: Array, offsets: Array, scratch: Array, workspace: Array) -> None:
    """Sort by the keys' high bits: each goes after as many of its cell as are less."""
    block = words[offsets[0] : offsets[-1]]
    keys, padded, places = workspace[0], workspace[1], workspace[2]
    for index in range(len(block)):
        scratch[index] = block[index]
        keys[index] = (block[index] >> 32) & -_MOST_RANKED | index & _MOST_RANKED - 1
    for cell in range(len(offsets) - 1):
        first = offsets[cell] - offsets[0]
        count = offsets[cell + 1] - offsets[cell]
        for start in range(0, count, LANES):
            left = splat(as_float32(count - start), LANES)
            own = load(keys, first + start, LANES)
            numbers = load(LANE_NUMBERS, 0, LANES)
            store(padded, start, where_less(numbers, left, own, splat(np.inf, LANES)))
        for start in range(0, count, LANES):
            own = load(padded, start, LANES)
            place = splat(np.int32(first).view(np.float32), LANES)
            for others in range(0, count, 8):
                for other in range(8):
                    key = splat(np.int32(padded[np.uint64(others + other)]).view(np.float32), LANES)
                    place = count_less(place, key, own)
            store(places, first + start, place)
    for index in range(len(block)):
        block[np.uint64(places[index])] = scratch[index]


@inlined
def _settle_ties(words: Array, offsets: Array, sources: Sources, ids: Array) -> None:
    """`_settle` the few cells in which two keys have the same high bits."""
    cell = 0
    settled = -1
    for index in range(offsets[0] + 1, offsets[-1]):
        if (words[np.uint64(index - 1)] ^ words[np.uint64(index)]) >> 32 < _MOST_RANKED:
            while offsets[cell + 1] <= index:
                cell += 1
            if cell != settled:
                _settle(words[offsets[cell] : offsets[cell + 1]], sources, ids)
                settled = cell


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
    # Each row marks where the cell after its own starts. Cell `low - 1` starts before these rows.
    starts = np.zeros(high - low + 1, np.int32)
    places = np.empty(_BLOCK, np.uint32)
    for start in range(first, stop, _BLOCK):
        part = position[start : min(stop, start + _BLOCK)]
        for row in range(len(part)):
            places[row] = _cell_of_row(part, row, side, first_plane) - low + 1
        for row in range(len(part)):
            starts[places[row]] = start + row + 1
    for cell in range(high - low):
        first = max(first, starts[cell])
        offsets[np.uint64(low + cell)] = first
