"""Walk the trees of 27 cells for each small group of targets, and sum what they hold.

Groups and their source lists depend on the particles alone, never on slabs or threads.
"""

from typing import Any, NamedTuple

import numpy as np

from nbody.arrays import Array
from nbody.backends.cpu.pairs import PairLaw, add_sums
from nbody.backends.cpu.simd import LANES, load, splat, store
from nbody.backends.cpu.tree import (
    COUNT,
    FIRST,
    HIGH,
    LEAF_SIZE,
    LOW,
    OVERSHOOT,
    SKIP,
    SPREAD,
    Tree,
)
from nbody.box import wrapped
from nbody.compilation import inlined, kernel, subroutine
from nbody.threads import Threads

_GROUP_TARGETS = 48
_GROUP_SPAN = 160  # a group with few targets among many particles would open too many nodes
_LIST_LENGTH = 1024  # both lists fit the level-1 cache
_LIST_CAPACITY = _LIST_LENGTH + 48
_FEWEST_SUMMARISED = 6  # four pseudo-particles save nothing on a smaller node

Point = tuple[Any, Any, Any]  # float32


class _Buffers(NamedTuple):
    rows: Array
    targets: Array
    sums: Array
    near: Array
    far: Array


def sum_over_neighbours(
    tree: Tree, is_target: Array, law: PairLaw, threads: Threads, out: Array
) -> Array:
    """Write each target's sum to its row of `out`. Returns the pairs summed in each plane."""

    def work(first: int, stop: int) -> Array:
        pairs = np.zeros(tree.window.plane_count, np.int64)
        _sum_cells(tree, is_target, law, first, stop, _new_buffers(), out, pairs)
        return pairs

    pairs: Array = np.sum(threads.over_runs(work, tree.cell_offsets), axis=0)
    return pairs


def _new_buffers() -> _Buffers:
    memory = np.zeros(8 * _LIST_CAPACITY + 16, np.float32)
    aligned = memory[-memory.ctypes.data % 64 // 4 :][: 8 * _LIST_CAPACITY]
    near, far = aligned.reshape(2, 4, _LIST_CAPACITY)
    group = (3, _GROUP_TARGETS + 1)
    rows = np.empty(_GROUP_SPAN + 1, np.int64)
    return _Buffers(rows, np.zeros(group, np.float32), np.zeros(group, np.float32), near, far)


@kernel
def _sum_cells(
    tree: Tree,
    is_target: Array,
    law: PairLaw,
    first_cell: int,
    stop_cell: int,
    buffers: _Buffers,
    out: Array,
    pairs: Array,
) -> None:
    for cell in range(first_cell, stop_cell):
        if tree.cell_targets[cell]:
            plane = cell // tree.window.per_side**2
            pairs[plane] += _sum_cell(tree, is_target, law, cell, buffers, out)


@inlined
def _sum_cell(
    tree: Tree, is_target: Array, law: PairLaw, cell: int, buffers: _Buffers, out: Array
) -> int:
    """Descend one cell's tree to nodes with few enough targets, and sum for each of those."""
    pairs = 0
    node = tree.node_offsets[cell]
    while node < tree.node_offsets[cell + 1]:
        first, span = tree.links[node, FIRST], tree.links[node, COUNT]
        count = _GROUP_TARGETS + 1
        if span <= _GROUP_SPAN:
            count = 0
            for index in range(first, first + span):
                buffers.rows[count] = index
                count += is_target[tree.rows[index]]
        if count > _GROUP_TARGETS:
            node += 1
            continue
        if count:
            pairs += count * _sum_group(tree, law, cell, count, buffers)
            for member in range(count):
                row = tree.rows[buffers.rows[member]]
                for axis in range(out.shape[1]):
                    out[row, axis] = buffers.sums[axis, member] * law.unit
        node = tree.links[node, SKIP]
    return pairs


@inlined
def _load_axis(tree: Tree, axis: int, count: int, buffers: _Buffers) -> tuple[float, float]:
    """Copy one coordinate of a group's targets, clear their sums, and return their range."""
    low = high = tree.points[axis, buffers.rows[0]]
    for member in range(count):
        value = tree.points[axis, np.uint64(buffers.rows[member])]
        buffers.targets[axis, member], buffers.sums[axis, member] = value, 0
        low, high = min(low, value), max(high, value)
    return low, high


@inlined
def _gap_squared(box: Array, low: Point, high: Point) -> Any:
    """The squared distance between a node's box and another."""
    zero = np.float32(0)
    x = max(box[LOW] - high[0], low[0] - box[HIGH], zero)
    y = max(box[LOW + 1] - high[1], low[1] - box[HIGH + 1], zero)
    z = max(box[LOW + 2] - high[2], low[2] - box[HIGH + 2], zero)
    return x * x + y * y + z * z


@subroutine
def _sum_group(tree: Tree, law: PairLaw, cell: int, count: int, buffers: _Buffers) -> int:
    """Fill `buffers.sums` for the targets in `buffers.rows`. Returns the number of sources."""
    low_x, high_x = _load_axis(tree, 0, count, buffers)
    low_y, high_y = _load_axis(tree, 1, count, buffers)
    low_z, high_z = _load_axis(tree, 2, count, buffers)
    side = tree.window.per_side
    plane, row, column = cell // side**2, cell // side % side, cell % side
    reach, softened = np.float32(law.reach**2), np.float32(law.spline_radius**2)
    opening = np.float32(1 / law.opening_angle)
    near = far = sources = 0
    for i in range(-1, 2):
        for j in range(-1, 2):
            line = (wrapped(plane + i, side) * side + wrapped(row + j, side)) * side
            for k in range(-1, 2):
                neighbour = line + wrapped(column + k, side)
                shift = np.float32(i), np.float32(j), np.float32(k)
                low = low_x - shift[0], low_y - shift[1], low_z - shift[2]
                high = high_x - shift[0], high_y - shift[1], high_z - shift[2]
                node = np.uint64(tree.node_offsets[np.uint64(neighbour)])
                end = np.uint64(tree.node_offsets[np.uint64(neighbour + 1)])
                while node < end:
                    box, size = tree.bounds[node], tree.links[node, COUNT]
                    gap = _gap_squared(box, low, high)
                    safe = box[SPREAD] * opening + box[OVERSHOOT]
                    summarised = (gap > safe * safe) & (size >= _FEWEST_SUMMARISED)
                    if (gap < reach) & (size > LEAF_SIZE) & (not summarised):
                        node += np.uint64(1)
                        continue
                    if gap < min(softened, reach):
                        near = _append(tree, node, summarised, shift, buffers.near, near)
                    elif gap < reach:
                        far = _append(tree, node, summarised, shift, buffers.far, far)
                    if max(near, far) >= _LIST_LENGTH:
                        sources += _flush(law, count, buffers, near, far)
                        near = far = 0
                    node = np.uint64(tree.links[node, SKIP])
    return sources + _flush(law, count, buffers, near, far)


@inlined
def _append(tree: Tree, node: Any, summarised: bool, shift: Point, out: Array, length: int) -> int:
    """Add a node's pseudo-particles, or a leaf's particles, to a list. Returns its length."""
    size: int = tree.links[node, COUNT]
    if summarised:
        for axis in range(3):
            points = load(tree.pseudo_points, 12 * np.int64(node) + 4 * axis, 4)
            store(out, axis * _LIST_CAPACITY + length, points + splat(shift[axis], 4))
        store(out, 3 * _LIST_CAPACITY + length, splat(np.float32(0.25) * np.float32(size), 4))
        return length + 4
    # A whole leaf's width is copied; the next entry overwrites the excess.
    for axis in range(3):
        points = load(tree.points, axis * tree.points.shape[1] + tree.links[node, FIRST], LEAF_SIZE)
        store(out, axis * _LIST_CAPACITY + length, points + splat(shift[axis], LEAF_SIZE))
    store(out, 3 * _LIST_CAPACITY + length, splat(1.0, LEAF_SIZE))
    return length + size


@inlined
def _pad(sources: Array, length: int) -> None:
    for axis in range(3):
        store(sources, axis * _LIST_CAPACITY + length, splat(8.0, LANES))
    store(sources, 3 * _LIST_CAPACITY + length, splat(0.0, LANES))


@subroutine
def _flush(law: PairLaw, count: int, buffers: _Buffers, near: int, far: int) -> int:
    _pad(buffers.near, near)
    _pad(buffers.far, far)
    for is_near in (False, True):
        sources, length = (buffers.near, near) if is_near else (buffers.far, far)
        if length:
            add_sums(buffers.targets, count, sources, length, law, is_near, buffers.sums)
    return near + far
