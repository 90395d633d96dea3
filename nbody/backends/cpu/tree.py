"""A binary tree inside each cell, split along the Morton curve.

Coordinates are float32, in cell sides from the cell's corner. Each node stands in for its
particles with four equal pseudo-particles that have their mass, centre and second moments. That
is a quadrupole expansion which the plain pair loop can sum, whatever the force law.
"""

from typing import NamedTuple

import numpy as np

from nbody.arrays import Array, offsets_of
from nbody.backends.cpu.ordering import ROW_MASK, Sources, order_by_cell, position_of
from nbody.backends.cpu.scratch import Scratch
from nbody.backends.cpu.simd import lane, larger, load, splat
from nbody.cells import CellWindow
from nbody.compilation import inlined, kernel
from nbody.sorting import bit_length
from nbody.threads import Threads

LEAF_SIZE = 16
FIRST, COUNT, SKIP = 0, 1, 2
"""Columns of `Tree.links`: a node's particles, and the next node that is not its descendant."""
LOW, HIGH, SPREAD, OVERSHOOT = 0, 4, 3, 7
"""Columns of `Tree.bounds`: the corners of a node's box, its particles' rms radius times
(count / LEAF_SIZE)^¼, and how far its pseudo-particles lie outside the box. The radius is
negated for a leaf, and the distance is infinite where the pseudo-particles are not to be used."""

# Cells with no more particles are summed directly. In the nearly uniform early box, forces all
# but cancel, and the error of a quadrupole would not.
SPARSE_CELL = 64
_FEWEST_SUMMARISED = 6  # four pseudo-particles save nothing on a smaller node
_DEEPEST = 128  # 30 key bits, then halving among equal keys


class Tree(NamedTuple):
    """The sorted particles and the nodes, in depth-first order, of a window's cells."""

    window: CellWindow
    cell_offsets: Array
    cell_targets: Array
    node_offsets: Array
    rows: Array
    points: Array  # x, y and z as three rows, padded so that a whole leaf can be loaded
    links: Array
    bounds: Array
    pseudo_points: Array  # per node: four x, four y, four z


def build_tree(
    sources: Sources,
    ids: Array,
    is_target: Array,
    window: CellWindow,
    threads: Threads,
    scratch: Scratch,
) -> Tree:
    """The tree of the cells within reach of a target."""
    words, offsets, targets = order_by_cell(sources, ids, is_target, window, threads, scratch)
    node_counts = np.empty(window.cell_count, np.int64)
    sizes = scratch.empty(2 * len(words), np.int32)  # of a cell's nodes, from twice its offset
    threads.over_runs(
        lambda first, stop: _subdivide(words, offsets, first, stop, sizes, node_counts), offsets
    )
    node_offsets = offsets_of(node_counts)
    tree = Tree(
        window,
        offsets,
        targets,
        node_offsets,
        rows=scratch.empty(len(words), np.uint32),
        points=scratch.empty((3, len(words) + LEAF_SIZE), np.float32),
        links=scratch.empty((node_offsets[-1], 3), np.int32),
        bounds=scratch.empty((node_offsets[-1], 8), np.float32),
        pseudo_points=scratch.empty((node_offsets[-1], 12), np.float32),
    )
    tree.points[:, len(words) :] = 0
    threads.over_runs(lambda first, stop: _fill(tree, words, sizes, sources, first, stop), offsets)
    return tree


@kernel
def _subdivide(
    words: Array, offsets: Array, first_cell: int, stop_cell: int, sizes: Array, counts: Array
) -> None:
    """Count the nodes of some cells, and list how many particles each has."""
    stack = np.empty(_DEEPEST, np.int64)
    for cell in range(np.uint64(first_cell), np.uint64(stop_cell)):
        first, stop = offsets[cell], offsets[cell + np.uint64(1)]
        node, depth = 2 * first, 0
        while first < stop:
            sizes[np.uint64(node)] = stop - first
            node += 1
            if stop - first > LEAF_SIZE:
                stack[depth] = stop
                depth += 1
                stop = _split_point(words, first, stop)
            elif depth:
                depth -= 1
                first, stop = stop, stack[depth]
            else:
                break
        counts[cell] = node - 2 * offsets[cell]


@inlined
def _split_point(words: Array, first: int, stop: int) -> int:
    """Where the highest key bit that differs in the range changes."""
    differing = (words[first] ^ words[stop - 1]) >> 32
    if differing == 0:
        return (first + stop) // 2
    bit = 1 << (31 + bit_length(differing))
    length = stop - first
    while length > 1:
        half = length >> 1
        first += 0 if words[np.uint64(first + half)] & bit else half
        length -= half
    return first + 1


@kernel
def _fill(
    tree: Tree, words: Array, sizes: Array, sources: Sources, first_cell: int, stop_cell: int
) -> None:
    links, offsets, node_offsets = tree.links, tree.cell_offsets, tree.node_offsets
    _copy_points(tree, words, sources, offsets[first_cell], offsets[stop_cell])
    for cell in range(first_cell, stop_cell):
        root, end, first = node_offsets[cell], node_offsets[cell + 1], offsets[cell]
        listed = 2 * first - root
        for node in range(root, end):
            size = sizes[np.uint64(listed + node)]
            links[np.uint64(node), FIRST], links[np.uint64(node), COUNT] = first, size
            first += size if size <= LEAF_SIZE else 0
        _describe_nodes(tree, root, end)


@inlined
def _copy_points(tree: Tree, words: Array, sources: Sources, first: int, stop: int) -> None:
    side = np.uint32(tree.window.per_side)
    for index in range(np.uint64(first), np.uint64(stop)):
        tree.rows[index] = row = words[index] & ROW_MASK
        for axis, coordinate in enumerate(position_of(sources, row)):
            inside = np.uint32(coordinate * side)
            tree.points[axis, index] = np.float32(inside) * np.float32(2.0**-32)


@inlined
def _describe_nodes(tree: Tree, root: int, end: int) -> None:
    """Set the links, boxes and pseudo-particles of one cell's nodes, children first."""
    links, bounds = tree.links, tree.bounds
    for node in range(end - 1, root - 1, -1):
        if links[node, COUNT] > LEAF_SIZE:
            left, right = node + 1, links[node + 1, SKIP]
            links[node, SKIP] = links[right, SKIP]
            for axis in range(3):
                bounds[node, LOW + axis] = min(bounds[left, LOW + axis], bounds[right, LOW + axis])
                bounds[node, HIGH + axis] = max(
                    bounds[left, HIGH + axis], bounds[right, HIGH + axis]
                )
        else:
            links[node, SKIP] = node + 1
            _bound_leaf(tree, node)
        if links[root, COUNT] <= SPARSE_CELL:
            bounds[node, SPREAD], bounds[node, OVERSHOOT] = 1, np.inf
        elif links[node, COUNT] > LEAF_SIZE:
            _merge_children(tree, node, node + 1, links[node + 1, SKIP])
        else:
            _summarise_leaf(tree, node)
        bounds[node, SPREAD] *= np.float32(1 if links[node, COUNT] > LEAF_SIZE else -1)
        if links[node, COUNT] < _FEWEST_SUMMARISED:
            bounds[node, OVERSHOOT] = np.inf


@inlined
def _bound_leaf(tree: Tree, node: int) -> None:
    first, points = np.uint64(tree.links[node, FIRST]), tree.points
    low_x = high_x = points[0, first]
    low_y = high_y = points[1, first]
    low_z = high_z = points[2, first]
    for index in range(first, first + np.uint64(tree.links[node, COUNT])):
        low_x, high_x = min(low_x, points[0, index]), max(high_x, points[0, index])
        low_y, high_y = min(low_y, points[1, index]), max(high_y, points[1, index])
        low_z, high_z = min(low_z, points[2, index]), max(high_z, points[2, index])
    box = tree.bounds[node]
    box[LOW], box[LOW + 1], box[LOW + 2] = low_x, low_y, low_z
    box[HIGH], box[HIGH + 1], box[HIGH + 2] = high_x, high_y, high_z


Moments = tuple[float, float, float, float, float, float, float, float, float]


@inlined
def _add_point(sums: Moments, weight: float, x: float, y: float, z: float) -> Moments:
    wx, wy, wz = weight * x, weight * y, weight * z
    return (
        sums[0] + wx, sums[1] + wy, sums[2] + wz,
        sums[3] + wx * x, sums[4] + wx * y, sums[5] + wx * z,
        sums[6] + wy * y, sums[7] + wy * z, sums[8] + wz * z,
    )  # fmt: skip


@inlined
def _summarise_leaf(tree: Tree, node: int) -> None:
    first, count = np.uint64(tree.links[node, FIRST]), np.uint64(tree.links[node, COUNT])
    sums = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    weight, points = 1.0 / count, tree.points
    for index in range(first, first + count):
        sums = _add_point(sums, weight, points[0, index], points[1, index], points[2, index])
    _place_pseudo_points(tree, node, sums)


@inlined
def _merge_children(tree: Tree, node: int, left: int, right: int) -> None:
    sums = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for child in (left, np.int64(right)):
        weight = 0.25 * tree.links[child, COUNT] / tree.links[node, COUNT]
        points = tree.pseudo_points[child]
        for index in range(4):
            sums = _add_point(sums, weight, points[index], points[4 + index], points[8 + index])
    _place_pseudo_points(tree, node, sums)


@inlined
def _place_pseudo_points(tree: Tree, node: int, means: Moments) -> None:
    """Stretch a regular tetrahedron by the Cholesky factor of the covariance."""
    x, y, z = means[0], means[1], means[2]
    floor = 1e-14  # above the rounding of the differences below, so that no ratio blows up
    variance_x = max(means[3] - x * x, floor)
    variance_y = max(means[6] - y * y, floor)
    variance_z = max(means[8] - z * z, floor)
    xx = np.sqrt(variance_x)
    yx, zx = (means[4] - x * y) / xx, (means[5] - x * z) / xx
    yy = np.sqrt(max(variance_y - yx * yx, floor))
    zy = (means[7] - y * z - yx * zx) / yy
    # A tetrahedron has an octupole of its own; varying its sign keeps those from adding up.
    zz = np.sqrt(max(variance_z - zx * zx - zy * zy, 0.0))
    zz *= 1 - 2 * (tree.links[node, COUNT] & 1)
    points, box, beyond = tree.pseudo_points[node], tree.bounds[node], splat(0.0, 4)
    for corner in range(4):
        a, b = 1 - 2 * (corner & 1), 1 - (corner & 2)
        points[corner] = x + a * xx
        points[4 + corner] = y + a * yx + b * yy
        points[8 + corner] = z + a * zx + b * zy + a * b * zz
    for axis in range(3):
        values = load(points, 4 * axis, 4)
        below, above = splat(box[LOW + axis], 4) - values, values - splat(box[HIGH + axis], 4)
        beyond = larger(larger(below, above), beyond)
    overshoot = max(lane(beyond, 0), lane(beyond, 1), lane(beyond, 2), lane(beyond, 3))
    # The error goes as mass · radius³ / distance⁵, so heavy nodes must be opened sooner.
    weight = np.sqrt(np.sqrt(np.float32(tree.links[node, COUNT] / LEAF_SIZE)))
    box[SPREAD], box[OVERSHOOT] = weight * np.sqrt(variance_x + variance_y + variance_z), overshoot
