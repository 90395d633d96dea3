"""Walk the trees of 27 cells for each small group of targets, and sum what they hold.

The walk goes level by level and tests a vector of nodes at once, since a branch for each node
would be mispredicted half the time. Groups and their source lists depend on the particles alone,
never on slabs or threads.
"""

from typing import Any, NamedTuple

import numpy as np

from nbody.backends.cpu.neighbour_lists import find_lines, list_within_reach
from nbody.backends.cpu.node_sources import (
    LIST_CAPACITY,
    LIST_LENGTH,
    SHIFTS,
    TAG,
    append_leaves,
    append_points,
    append_summaries,
    sift_leaves,
)
from nbody.backends.cpu.ordering import ROW_MASK
from nbody.backends.cpu.pairs import PairLaw, Triple, add_sums, refined_law
from nbody.backends.cpu.simd import (
    LANES,
    ROUGH_ROOTS,
    Vector,
    lane,
    larger,
    load,
    splat,
    store,
)
from nbody.backends.cpu.simd_lists import (
    TAG_BITS,
    keep_reals,
    lanes_less,
    rows_as_columns,
    tag_fields,
)
from nbody.backends.cpu.tree import (
    COUNT,
    FIRST,
    HIGH,
    LEAF_SIZE,
    LOW,
    OVERSHOOT,
    SKIP,
    SPARSE_CELL,
    SPREAD,
    Tree,
)
from nbody.backends.interface import POINT_REACH, SMOOTHING
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_float32, as_int, inlined, kernel, subroutine
from nbody.kernels.neighbours import wrapped
from nbody.kernels.threads import Threads

_GROUP_TARGETS = 64
_GROUP_SPAN = 160  # a group with few targets among many particles would open too many nodes
_FEWEST_SIFTING = 3  # targets, for whom it pays to rule out sources one by one
# The rows of `_Buffers.entries`. Near nodes may hold sources within the spline radius of a target.
_NEAR_LEAVES, _NEAR_SUMMARIES, _FAR_SUMMARIES, _POINTS, _FAR_LEAVES, _OPENED, _LEVEL = range(7)
_Ends = tuple[int, int, int, int, int]


class _Buffers(NamedTuple):
    rows: Array
    targets: Array
    sums: Array
    sources: Array
    lines: Array
    roots: Array
    dense_roots: Array
    entries: Array


def sum_over_neighbours(
    tree: Tree, is_target: Array, law: PairLaw, threads: Threads, out: Array
) -> Array:
    """Write each target's sum to its row of `out`. Returns the pairs summed in each plane."""
    if len(tree.links) >> 32 - TAG_BITS:
        raise MemoryError("A few planes of cells hold too many particles for the CPU's trees")
    most = min(len(tree.links), 27 * tree.most_nodes)

    def work(first: int, stop: int) -> Array:
        return _sum_with_buffers(tree, is_target, law, first, stop, most + LANES, out)

    pairs: Array = np.sum(threads.over_runs(work, tree.cell_offsets), axis=0)
    return pairs


@kernel
def _sum_with_buffers(
    tree: Tree, is_target: Array, law: PairLaw, first: int, stop: int, most: int, out: Array
) -> Array:
    memory = np.empty(4 * LIST_CAPACITY + 16, np.float32)
    aligned = memory[(64 - np.int64(memory.ctypes.data) % 64) // 4 :][: 4 * LIST_CAPACITY]
    targets = np.empty((3, _GROUP_TARGETS + 1), np.float32)
    targets[:] = 0
    buffers = _Buffers(
        np.empty(_GROUP_SPAN + 1, np.int64),
        targets,
        np.empty((_GROUP_TARGETS + 1, 4), np.float32),
        aligned.reshape(4, LIST_CAPACITY),
        np.empty(9, np.int64),
        np.empty(28, np.uint32),
        np.empty(28, np.uint32),
        np.empty((_LEVEL + 1, most), np.uint32),  # only pages that get written take up memory
    )
    pairs = np.zeros(tree.window.plane_count, np.int64)
    _sum_cells(tree, is_target, law, first, stop, buffers, out, pairs)
    return pairs


@subroutine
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
    side = tree.window.per_side
    for line in range(first_cell // side, -(-stop_cell // side)):
        plane, row = divmod(line, side)
        find_lines(tree, plane, row, buffers.lines)
        for cell in range(max(first_cell, line * side), min(stop_cell, (line + 1) * side)):
            if not tree.cell_targets[np.uint64(cell)]:
                continue
            column = cell - line * side
            if tree.walks[np.uint64(cell)]:
                roots = _find_roots(tree, column, buffers)
                pairs[plane] += _sum_cell(tree, is_target, law, cell, roots, buffers, out)
            else:
                pairs[plane] += _sum_sparse_cell(tree, is_target, law, cell, column, buffers, out)


@inlined
def _sum_sparse_cell(
    tree: Tree,
    is_target: Array,
    law: PairLaw,
    cell: int,
    column: int,
    buffers: _Buffers,
    out: Array,
) -> int:
    first = tree.cell_offsets[cell]
    stop = tree.cell_offsets[cell + 1]
    count = _list_targets(tree, is_target, first, stop, buffers)
    box = _load_targets(tree, count, buffers)
    near, length, held = list_within_reach(
        tree, buffers.lines, column, box, law.spline_radius, buffers.sources
    )
    exact = refined_law(law)  # on a lattice the roots' errors would not cancel as the forces do
    add_sums(
        buffers.targets, count, buffers.sources, (near, near, near, length), exact, buffers.sums
    )
    _store_sums(tree, law, count, buffers, out)
    return count * held


@inlined
def _find_roots(tree: Tree, column: int, out: _Buffers) -> tuple[int, int]:
    """List the cells around one that are not empty, and not sparse. Returns how many of each."""
    side = tree.window.per_side
    offsets = tree.cell_offsets
    count = 0
    dense = 0
    columns = wrapped(column - 1, side), column, wrapped(column + 1, side)
    for i in range(3):
        for j in range(3):
            for k in range(3):
                cell = np.uint64(out.lines[3 * i + j] + columns[k])
                entry = tree.node_offsets[cell] << TAG_BITS | i << 4 | j << 2 | k
                out.roots[np.uint64(count)] = out.dense_roots[np.uint64(dense)] = entry
                size = offsets[cell + np.uint64(1)] - offsets[cell]
                count, dense = count + (size > 0), dense + (size > SPARSE_CELL)
    return count, dense


@inlined
def _sum_cell(
    tree: Tree,
    is_target: Array,
    law: PairLaw,
    cell: int,
    roots: tuple[int, int],
    buffers: _Buffers,
    out: Array,
) -> int:
    """Descend one cell's tree to nodes with few enough targets, and sum for each of those."""
    pairs = 0
    node = tree.node_offsets[cell]
    if ROUGH_ROOTS and tree.links[node, COUNT] <= SPARSE_CELL:  # 12 bits are too few for these
        law = refined_law(law)
    while node < tree.node_offsets[cell + 1]:
        first, span = tree.links[node, FIRST], tree.links[node, COUNT]
        count = _GROUP_TARGETS + 1
        if span <= _GROUP_SPAN:
            count = _list_targets(tree, is_target, first, first + span, buffers)
        if count > _GROUP_TARGETS:
            node += 1
            continue
        if count:
            low, high = _load_targets(tree, count, buffers)
            force = _typical_force(tree, law, low, high, buffers.dense_roots[: roots[1]])
            safe_reach = np.float32(1) / np.sqrt(np.sqrt(np.float32(law.node_tolerance) * force))
            ends = _walk(tree, law, safe_reach, low, high, roots[0], buffers)
            pairs += count * _sum_sources(tree, law, count, (low, high), ends, buffers)
            _store_sums(tree, law, count, buffers, out)
        node = tree.links[node, SKIP]
    return pairs


@inlined
def _list_targets(tree: Tree, is_target: Array, first: int, stop: int, buffers: _Buffers) -> int:
    count = 0
    for index in range(np.uint64(first), np.uint64(stop)):
        buffers.rows[np.uint64(count)] = index
        count += is_target[np.uint64(tree.words[index] & ROW_MASK)]
    return count


@inlined
def _store_sums(tree: Tree, law: PairLaw, count: int, buffers: _Buffers, out: Array) -> None:
    for member in range(count):
        row = np.uint64(tree.words[np.uint64(buffers.rows[member])] & ROW_MASK)
        for axis in range(3):
            out[row, axis] = buffers.sums[member, axis] * law.unit


@inlined
def _load_targets(tree: Tree, count: int, buffers: _Buffers) -> tuple[Triple, Triple]:
    """Copy a group's targets, clear their sums, and return the corners of their box."""
    low_x = low_y = low_z = np.float32(1)
    high_x = high_y = high_z = np.float32(0)
    for member in range(count):
        index = np.uint64(buffers.rows[member])
        x, y, z = tree.points[0, index], tree.points[1, index], tree.points[2, index]
        buffers.targets[0, member] = x
        buffers.targets[1, member] = y
        buffers.targets[2, member] = z
        store(buffers.sums, 4 * member, splat(0.0, 4))
        low_x, low_y, low_z = min(low_x, x), min(low_y, y), min(low_z, z)
        high_x, high_y, high_z = max(high_x, x), max(high_y, y), max(high_z, z)
    store(buffers.sums, 4 * count, splat(0.0, 4))
    return (
        (splat(low_x, LANES), splat(low_y, LANES), splat(low_z, LANES)),
        (splat(high_x, LANES), splat(high_y, LANES), splat(high_z, LANES)),
    )


@inlined
def _typical_force(tree: Tree, law: PairLaw, low: Triple, high: Triple, roots: Array) -> float:
    """The greatest pull that one of these cells has on all of a box. Errors are set against it."""
    force = np.float32(0)
    for index in range(len(roots)):
        node = np.uint64(roots[index] >> TAG_BITS)
        tag = np.uint64(roots[index] & TAG)
        count = tree.centres[node, 3]
        spread = tree.bounds[node, SPREAD]
        square = (spread * spread) * (spread * spread) / count + np.float32(law.spline_radius**2)
        for axis in range(3):
            centre = tree.centres[node, axis] + SHIFTS[tag, axis]
            farthest = max(centre - lane(low[axis], 0), lane(high[axis], 0) - centre)
            square += farthest * farthest
        force = max(force, count / square)
    return as_float32(force)


@inlined
def _gap_squared(box: Any, fields: Triple, low: Triple, high: Triple, axis: int) -> Vector:
    """Along one axis, between the nodes' boxes and the targets'."""
    shift = fields[axis] - splat(1.0, LANES)
    below = box[LOW + axis] - (high[axis] - shift)
    above = (low[axis] - shift) - box[HIGH + axis]
    gap = larger(larger(below, above), splat(0.0, LANES))
    return gap * gap


@inlined
def _walk(
    tree: Tree,
    law: PairLaw,
    safe_reach: float,
    low: Triple,
    high: Triple,
    count: int,
    buffers: _Buffers,
) -> _Ends:
    """Fill the five lists of entries, from `count` roots. Returns their ends, as flat indices.

    Pseudo-particles will do beyond `safe_reach` times a node's spread.
    """
    entries = buffers.entries
    width = buffers.entries.shape[1]
    zero = splat(0.0, LANES)
    reach = splat(1.0, LANES)
    softened = splat(law.spline_radius**2, LANES)
    smoothing = softened * splat(SMOOTHING, LANES)
    radius = splat(law.spline_radius, LANES)
    diagonal = splat(3.0**0.5, LANES)
    opening = splat(safe_reach, LANES)
    level = entries[_LEVEL]
    near_leaves, near_summaries = _NEAR_LEAVES * width, _NEAR_SUMMARIES * width
    far_leaves, far_summaries = _FAR_LEAVES * width, _FAR_SUMMARIES * width
    points = _POINTS * width
    farther = splat(POINT_REACH, LANES)
    for index in range(count):
        level[index] = buffers.roots[index]
    while count:
        store(level, count, zero)
        opened = _OPENED * width
        for first in range(0, count, LANES):
            index = _LEVEL * width + first
            box = rows_as_columns(entries, index, tree.bounds)
            fields = tag_fields(entries, index)
            tested = load(entries, index, LANES)
            gap = _gap_squared(box, fields, low, high, 0) + _gap_squared(box, fields, low, high, 1)
            gap = gap + _gap_squared(box, fields, low, high, 2)
            spread = larger(box[SPREAD], zero - box[SPREAD]) * opening
            safe = spread + box[OVERSHOOT]
            safest = spread * farther
            wanted = lanes_less(gap, reach) & ((1 << min(LANES, count - first)) - 1)
            near = lanes_less(gap, softened)
            is_leaf = lanes_less(box[SPREAD], zero)
            distant = wanted & ~near & lanes_less(safest * safest, gap)
            points = keep_reals(entries, points, tested, distant)
            wanted = wanted & ~distant
            summaries = wanted & lanes_less(safe * safe, gap + smoothing)
            leaves = wanted & ~summaries & is_leaf
            opened = keep_reals(entries, opened, tested, wanted & ~summaries & ~is_leaf)
            near_leaves = keep_reals(entries, near_leaves, tested, leaves & near)
            far_leaves = keep_reals(entries, far_leaves, tested, leaves & ~near)
            # Pseudo-particles may lie outside their node's box, by the overshoot along each axis.
            clearance = radius + box[OVERSHOOT] * diagonal
            near = lanes_less(gap, clearance * clearance)
            near_summaries = keep_reals(entries, near_summaries, tested, summaries & near)
            far_summaries = keep_reals(entries, far_summaries, tested, summaries & ~near)
        count = 2 * (opened - _OPENED * width)
        for parent in range(count // 2):
            left = as_int(entries[_OPENED, parent]) + (1 << TAG_BITS)
            right = as_int(tree.links[np.uint64(left >> TAG_BITS), SKIP]) << TAG_BITS
            level[2 * parent] = left
            level[2 * parent + 1] = right | left & TAG
    return near_leaves, near_summaries, far_summaries, points, far_leaves


@inlined
def _sum_sources(
    tree: Tree,
    law: PairLaw,
    count: int,
    box: tuple[Triple, Triple],
    ends: _Ends,
    buffers: _Buffers,
) -> int:
    """Add what the listed nodes give to `buffers.sums`. Returns how many sources they hold."""
    sources = buffers.sources
    length = 0
    plain = 0
    near = 0
    heavy = 0
    held = 0
    for kind in range(_OPENED):
        entries = buffers.entries[kind]
        listed = ends[kind] - kind * len(entries)
        index = 0
        while index < listed:
            size = LEAF_SIZE if kind in (_NEAR_LEAVES, _FAR_LEAVES) else 4
            some = entries[index : min(listed, index + (LIST_LENGTH - length) // size + 1)]
            start = length
            dropped = 0
            if kind == _FAR_LEAVES and count >= _FEWEST_SIFTING:
                length, dropped = sift_leaves(tree, some, box, sources, length)
            elif size == LEAF_SIZE:
                length = append_leaves(tree, some, sources, length)
            elif kind == _POINTS:
                length = append_points(tree, some, sources, length)
            else:
                length = append_summaries(tree, some, sources, length)
            # Leaves need masses only where they share a vector with other sources.
            if size == LEAF_SIZE:
                place = length & -LANES if kind == _NEAR_LEAVES else start
                store(sources, 3 * LIST_CAPACITY + place, splat(1.0, LANES))
            plain = length if kind == _NEAR_LEAVES else plain
            near = length if kind < _FAR_SUMMARIES else near
            heavy = length if kind < _FAR_LEAVES else heavy
            index = index + len(some)
            held = held + length - start + dropped
            if length > LIST_LENGTH - 4 * LEAF_SIZE:
                parts = plain & -LANES, near, heavy, length
                add_sums(buffers.targets, count, sources, parts, law, buffers.sums)
                length = plain = near = heavy = 0
    if length:
        parts = plain & -LANES, near, heavy, length
        add_sums(buffers.targets, count, sources, parts, law, buffers.sums)
    return held
