"""FoF: friends-of-friends groups in a periodic box.

Particles are binned in cells one linking length wide. The particles of one octant of a cell are
all friends, so only octants need joining, and one close pair joins two of them. Dense cores then
cost no more than their surroundings.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.kernels import threaded
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_int, inlined, kernel
from nbody.kernels.neighbours import separation, wrapped
from nbody.kernels.threads import Threads

_ALL_TRIALS = 1 << 62
TRIALS = 64, _ALL_TRIALS
"""The pairs that are tried between two cliques, in each of two passes. Two large cliques that are
not friends take long to rule out, and by the second pass they have nearly always been joined
through others."""

_JOINED, _APART, _UNKNOWN = range(3)
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T
_STEPS = 2 * (np.indices((3, 3, 3)).reshape(3, -1).T - 1)[:, None, None]
_GAPS = np.maximum(np.abs(_STEPS + _CORNERS - _CORNERS[:, None]) - 1, 0)
_NEAR = np.pad(
    ((_GAPS**2).sum(axis=3) < 4) @ (1 << np.arange(8)), ((0, 0), (0, 1)), constant_values=511
)
"""By a neighbour's direction and an octant, the bits of that neighbour's octants within reach."""


class _Grid(NamedTuple):
    position: Array  # by cell and octant
    cliques: Array  # their offsets in that
    octants: Array  # of each clique; 8 where that says nothing of its place
    cells: Array  # their offsets among the cliques
    keys: Array  # of the cells
    side: int
    square: float  # of the linking length
    parent: Array  # of each clique: a lower one of its set, or itself


def grid_for(linking_length: float) -> tuple[int, bool]:
    """The cells per side, and whether their octants are cliques: not in a box a few links wide."""
    side = max(1, int(1 / linking_length))
    return side, bool(np.sqrt(3) / (2 * side) < linking_length)


def fof_labels(position: Array, linking_length: float, threads: Threads | None = None) -> Array:
    """For each fixed-point position, the first row that chains of friends connect it to, as int32.

    `linking_length` is a fraction of the box's side.
    """
    side, has_cliques = grid_for(linking_length)
    threads = threads or Threads()
    count = len(position)
    keys = np.empty(count, np.int64)
    threads.over_rows(lambda rows: _octant_keys(position[rows], side, keys[rows]), count)
    keys, order = threaded.sorted_with_order(threads, keys)
    cliques = threaded.run_offsets(threads, keys) if has_cliques else np.arange(count + 1)
    keys = threaded.take(threads, keys, cliques[:-1])
    octants, parent = np.empty(len(keys), np.uint8), np.empty(len(keys), np.int64)

    def begin(part: slice) -> None:
        octants[part], parent[part] = (
            keys[part] & 7 if side > 2 else 8,
            np.arange(part.start, part.stop),
        )
        keys[part] >>= 3

    threads.over_rows(begin, len(keys))
    cells = threaded.run_offsets(threads, keys)
    square = (linking_length * FIXED_POINT_RANGE) ** 2
    points = threaded.take(threads, position, order)
    cell_keys = threaded.take(threads, keys, cells[:-1])
    grid = _Grid(points, cliques, octants, cells, cell_keys, side, square, parent)
    _join_all(grid, threads)
    labels = np.empty(count, np.int32)
    threads.over_rows(lambda p: _label(grid, int(p.start), int(p.stop), order, labels), len(keys))
    _name_by_first_rows(labels, len(keys))
    return labels


@kernel
def count_labels(labels: Array) -> Array:
    """How often each row's number occurs among the labels. A negative label is none."""
    sizes = np.zeros(len(labels), np.int32)
    for label in labels:
        if label >= 0:
            sizes[np.uint64(label)] += 1
    return sizes


@kernel
def group_by_label(labels: Array, sizes: Array, fewest: int) -> tuple[Array, Array]:
    """The rows of the labels that `fewest` or more share, and the offsets. `sizes` is spoilt."""
    offsets = np.zeros(len(labels) // fewest + 1, np.int64)
    count = 0
    for label in range(len(sizes)):
        size = sizes[label]
        sizes[label] = -1
        if size >= fewest:
            sizes[label] = offsets[count]
            offsets[count + 1] = offsets[count] + size
            count += 1
    rows = np.empty(offsets[count], np.int32)
    for row, label in enumerate(labels):
        if label >= 0 and sizes[label] >= 0:
            rows[sizes[label]] = row
            sizes[label] += 1
    return rows, offsets[: count + 1].copy()


@kernel
def _name_by_first_rows(labels: Array, cliques: int) -> None:
    firsts = np.zeros(cliques, np.int32)  # one more than the row, once it is known
    for row in range(len(labels)):
        root = np.uint64(labels[row])
        firsts[root] = firsts[root] if firsts[root] else row + 1
        labels[row] = firsts[root] - 1


def _join_all(grid: _Grid, threads: Threads) -> None:
    """Each task joins a range of cells. The links out of it wait until ranges are paired."""
    marks = np.linspace(0, len(grid.octants), 8 * threads.count + 1 if threads.count > 1 else 2)
    edges = np.unique([0, *np.searchsorted(grid.cells, marks[1:-1]), len(grid.keys)]).tolist()
    left = threads.map(lambda span: _join(grid, np.arange(*span), *span), pairwise(edges))
    while len(left) > 1:
        edges = [*edges[:-1:2], edges[-1]]
        pairs = [np.concatenate(left[first : first + 2]) for first in range(0, len(left), 2)]
        left = threads.map(
            lambda task: _join(grid, *task), zip(pairs, edges, edges[1:], strict=False)
        )


@kernel
def _octant_keys(position: Array, side: int, keys: Array) -> None:
    for row in range(len(position)):
        cell = octant = 0
        for axis in range(3):
            half = (position[row, axis] * side) >> 31
            cell = cell * side + (half >> 1)
            octant = 2 * octant + (half & 1)
        keys[row] = 8 * cell + octant


@kernel
def _join(grid: _Grid, chosen: Array, first: int, stop: int) -> Array:
    """Join these cells to their neighbours in a range. Returns those that have others outside."""
    unsettled = np.ones(len(chosen), np.bool_)
    reaches_out = np.zeros(len(chosen), np.bool_)
    is_one = np.zeros(stop - first, np.bool_)
    hints = np.zeros(5, np.int64)
    others, directions = np.empty((2, 14), np.int64)
    for cell in chosen:
        _join_cells(grid, cell, cell, 13, False, _ALL_TRIALS)
        root = _root(grid.parent, grid.cells[cell])
        is_one[cell - first] = True
        for clique in range(grid.cells[cell] + 1, grid.cells[cell + 1]):
            is_one[cell - first] &= _root(grid.parent, clique) == root
    for trials in TRIALS:
        for index, cell in enumerate(chosen):
            if not unsettled[index]:
                continue
            unsettled[index] = False
            for place in range(_list_neighbours(grid, cell, hints, others, directions)):
                other = others[place]
                if not first <= other < stop:
                    reaches_out[index] = True
                else:
                    both = is_one[np.uint64(cell - first)] & is_one[np.uint64(other - first)]
                    unsettled[index] |= not _join_cells(
                        grid, cell, other, directions[place], both, trials
                    )
    left = np.empty(len(chosen) + 1, np.int64)
    count = 0
    for index, cell in enumerate(chosen):
        left[count] = cell
        count += reaches_out[index]
    return left[:count]


@inlined
def _list_neighbours(grid: _Grid, cell: int, hints: Array, others: Array, directions: Array) -> int:
    """List the neighbours that have particles, one of each opposite pair. Returns their number.

    No branch asks whether one has, since that cannot be foreseen.
    """
    side, keys = grid.side, grid.keys
    last = len(keys) - 1
    line, z = divmod(np.uint64(keys[np.uint64(cell)]), np.uint64(side))
    x, y = divmod(line, np.uint64(side))
    is_inside = 0 < z < side - 1
    count = 0
    for column in range(5):
        step = 4 + column
        start = wrapped(as_int(x) + step // 3 - 1, side) * side
        start = (start + wrapped(as_int(y) + step % 3 - 1, side)) * side
        other = -1
        for rise in range(0 if column else 2, 3):
            wanted = start + wrapped(as_int(z) + rise - 1, side)
            if other < 0 or not is_inside:
                other = hints[column] = _search(keys, wanted, hints[column])
            following = min(other + 1, last)
            other = following if keys[np.uint64(following)] <= wanted else other
            others[np.uint64(count)], directions[np.uint64(count)] = other, 3 * step + rise
            count += keys[np.uint64(other)] == wanted
    return count


@inlined
def _join_cells(
    grid: _Grid, cell: int, other: int, direction: int, are_whole: bool, trials: int
) -> bool:
    """False if the trials ran out. If each cell is one set, one link is enough."""
    cells = grid.cells
    parent = grid.parent
    is_settled = True
    first = cells[np.uint64(other)]
    stop = cells[np.uint64(other + 1)]
    if are_whole and _root(parent, cells[np.uint64(cell)]) == _root(parent, first):
        return True
    for a in range(cells[np.uint64(cell)], cells[np.uint64(cell + 1)]):
        near = _NEAR[direction, grid.octants[np.uint64(a)]]
        for b in range(a + 1 if other == cell else first, stop):
            if near >> grid.octants[np.uint64(b)] & 1:
                outcome = _settle(grid, a, b, are_whole, trials)
                if outcome == _JOINED and are_whole:
                    return True
                is_settled &= outcome != _UNKNOWN
    return is_settled


@kernel
def _label(grid: _Grid, first: int, stop: int, order: Array, labels: Array) -> None:
    for clique in range(first, stop):
        root = clique
        while grid.parent[np.uint64(root)] != root:
            root = grid.parent[np.uint64(root)]
        for row in range(grid.cliques[clique], grid.cliques[clique + 1]):
            labels[np.uint64(order[np.uint64(row)])] = root


@inlined
def _search(keys: Array, wanted: int, hint: int) -> int:
    """Where `wanted` is in the ascending keys, if it is there. It is usually just past `hint`."""
    low = 0
    high = len(keys) - 1
    if keys[np.uint64(hint)] <= wanted:
        low = hint
        if hint + 8 <= high and wanted < keys[np.uint64(hint + 8)]:
            for step in range(1, 8):  # with no branch to mispredict
                low += keys[np.uint64(hint + step)] <= wanted
            return low
    while low < high:
        middle = (low + high + 1) >> 1
        low, high = (middle, high) if keys[np.uint64(middle)] <= wanted else (low, middle - 1)
    return low


@inlined
def _root(parent: Array, node: int) -> int:
    while parent[np.uint64(node)] != node:
        above = parent[np.uint64(parent[np.uint64(node)])]
        parent[np.uint64(node)] = above
        node = above
    return node


@inlined
def _settle(grid: _Grid, a: int, b: int, are_apart: bool, trials: int) -> int:
    """Join two cliques if they hold a pair of friends."""
    position = grid.position
    parent = grid.parent
    first = np.uint64(grid.cliques[np.uint64(b)])
    stop = np.uint64(grid.cliques[np.uint64(b + 1)])
    if not are_apart and _root(parent, a) == _root(parent, b):
        return _JOINED
    for i in range(
        np.uint64(grid.cliques[np.uint64(a)]), np.uint64(grid.cliques[np.uint64(a + 1)])
    ):
        for j in range(first, stop):
            distance = 0.0
            for axis in range(3):
                distance += float(separation(position[i, axis], position[j, axis])) ** 2
            if distance < grid.square:
                root_a, root_b = _root(parent, a), _root(parent, b)
                parent[max(root_a, root_b)] = min(root_a, root_b)
                return _JOINED
        trials -= as_int(stop - first)
        if trials < 0:
            return _UNKNOWN
    return _APART
