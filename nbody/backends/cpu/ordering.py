"""The canonical order of particles: by cell, by Morton key in the cell, by position, by ID."""

import numpy as np

from nbody.arrays import Array
from nbody.box import wrapped
from nbody.cells import CellWindow
from nbody.compilation import inlined, kernel
from nbody.sorting import SORT_WORKSPACE, sort_words
from nbody.threads import Threads

ROW_MASK = 0xFFFFFFFF
"""A sort word is a Morton key in its high half and a row in its low half."""

# Each 10-bit number with its bits moved to three times their places.
_SPREAD = (((np.arange(1024)[:, None] >> np.arange(10)) & 1) << (3 * np.arange(10))).sum(axis=1)


def order_by_cell(
    position: Array, ids: Array, is_target: Array, window: CellWindow, threads: Threads
) -> tuple[Array, Array, Array]:
    """Sort the particles of every cell that holds a target or touches one that does.

    Rows beyond the end of `ids` and `is_target` are ghosts. Returns the sort words in canonical
    order, each cell's offset in them, and each cell's number of targets.
    """
    cells = np.empty(len(position), np.uint32)
    keys = np.empty(len(position), np.uint32)
    threads.over_rows(
        lambda rows: _locate(position[rows], window, cells[rows], keys[rows]), len(position)
    )
    offsets = np.zeros(window.cell_count + 1, np.int64)
    targets = np.zeros(window.cell_count, np.int32)
    _count(cells, is_target, offsets[1:], targets)
    wanted = _with_neighbours(targets, window.per_side)
    cursors = _allot(offsets, wanted)
    words = np.empty(offsets[-1] + 1, np.int64)
    _scatter(cells, keys, cursors, wanted, words)
    threads.over_runs(
        lambda first, stop: _sort_cells(words, offsets[first : stop + 1], position, ids), offsets
    )
    return words[:-1], offsets, targets


@kernel
def _with_neighbours(targets: Array, side: int) -> Array:
    """Which cells hold a target or touch one that does."""
    marked, spread = np.empty(len(targets), np.bool_), np.empty(len(targets), np.bool_)
    for cell in range(len(targets)):
        marked[cell] = targets[cell] > 0
    for stride in (1, side, side * side):
        period = min(stride * side, len(targets))
        for start in range(0, len(targets), max(1, period)):
            source, result = marked[start : start + period], spread[start : start + period]
            for cell in range(period):
                before, after = wrapped(cell - stride, period), wrapped(cell + stride, period)
                result[cell] = source[cell] | source[np.uint64(before)] | source[np.uint64(after)]
        marked, spread = spread, marked
    return marked


@kernel
def _allot(offsets: Array, wanted: Array) -> Array:
    """Turn the counts in `offsets[1:]` into the wanted cells' offsets, and return cursors."""
    for cell in range(len(wanted)):
        offsets[cell + 1] = offsets[cell] + offsets[cell + 1] * wanted[cell]
    cursors = np.empty(len(wanted), np.int64)
    for cell in range(len(wanted)):
        cursors[cell] = offsets[cell] if wanted[cell] else offsets[-1]
    return cursors


@kernel
def _locate(position: Array, window: CellWindow, cells: Array, keys: Array) -> None:
    side = np.uint32(window.per_side)
    for row in range(len(position)):
        # The high half of each product is the cell, the low half the place inside it.
        x = np.int64(position[row, 0] * side)
        y = np.int64(position[row, 1] * side)
        z = np.int64(position[row, 2] * side)
        plane = (x >> 32) - window.first_plane
        plane += window.per_side if plane < 0 else 0
        cells[row] = (plane * window.per_side + (y >> 32)) * window.per_side + (z >> 32)
        keys[row] = (
            _SPREAD[(x >> 22) & 1023] << 2
            | _SPREAD[(y >> 22) & 1023] << 1
            | _SPREAD[(z >> 22) & 1023]
        )


@kernel
def _count(cells: Array, is_target: Array, counts: Array, targets: Array) -> None:
    for row in range(len(is_target)):
        counts[cells[row]] += 1
        targets[cells[row]] += is_target[row]
    for row in range(len(is_target), len(cells)):
        counts[cells[row]] += 1


@kernel
def _scatter(cells: Array, keys: Array, cursors: Array, wanted: Array, words: Array) -> None:
    # Particles of unwanted cells all land on one spare word, which saves a branch.
    for row in range(len(cells)):
        cell = cells[row]
        words[np.uint64(cursors[cell])] = np.int64(keys[row]) << 32 | row
        cursors[cell] += wanted[cell]


@kernel
def _sort_cells(words: Array, offsets: Array, position: Array, ids: Array) -> None:
    longest = 0
    for cell in range(len(offsets) - 1):
        longest = max(longest, offsets[cell + 1] - offsets[cell])
    scratch = np.empty(longest, np.int64)
    workspace = np.empty(SORT_WORKSPACE, np.int64)
    for cell in range(len(offsets) - 1):
        if offsets[cell + 1] - offsets[cell] > 1:
            members = words[offsets[cell] : offsets[cell + 1]]
            sort_words(members, scratch, workspace)
            _settle_ties(members, position, ids)


@inlined
def _settle_ties(words: Array, position: Array, ids: Array) -> None:
    """Reorder equal keys, which the sort left in storage order."""
    for index in range(1, len(words)):
        word = words[index]
        place = index
        while (
            place > 0
            and words[place - 1] >> 32 == word >> 32
            and _precedes(word & ROW_MASK, words[place - 1] & ROW_MASK, position, ids)
        ):
            words[place], words[place - 1] = words[place - 1], word
            place -= 1


@inlined
def _precedes(row: int, other: int, position: Array, ids: Array) -> bool:
    for axis in range(3):
        if position[row, axis] != position[other, axis]:
            return bool(position[row, axis] < position[other, axis])
    # Ghosts carry no ID: as sources, two at one position are interchangeable.
    return max(row, other) < len(ids) and bool(ids[row] < ids[other])
