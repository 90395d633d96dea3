"""A binary tree inside each cell, split along the Morton curve.

Coordinates are float32, in cell sides from the cell's corner. Each node stands in for its
particles with four equal pseudo-particles that have their mass, centre and second moments. That
is a quadrupole expansion which the plain pair loop can sum, whatever the force law. From farther
off, one point at its centre does.
"""

from typing import NamedTuple

import numpy as np

from nbody.backends.cpu.ordering import ROW_MASK, Cells, Sources, position_of, with_neighbours
from nbody.backends.cpu.scratch import Scratch
from nbody.backends.cpu.simd import lane, larger, load, smaller, splat, store
from nbody.kernels.arrays import Array, offsets_of
from nbody.kernels.cells import CellWindow
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.sorting import bit_length
from nbody.kernels.threads import Threads

LEAF_SIZE = 16
FIRST, COUNT, SKIP, SUMMARY = 0, 1, 2, 3
"""Columns of `Tree.links`: a node's particles, the next node that is not its descendant, and its
row of `Tree.pseudo_points`."""
LOW, HIGH, SPREAD, OVERSHOOT = 0, 4, 3, 7
"""Columns of `Tree.bounds`: the corners of a node's box, the fourth root of its particles' summed
squared distances from their centre, and how far its pseudo-particles lie outside the box. The root
is negated for a leaf, and the distance is infinite where there are no pseudo-particles."""

# Cells with no more particles have no pseudo-particles, and justify no error in their neighbours'
# forces. In the nearly uniform early box forces all but cancel, and errors would not.
SPARSE_CELL = 64
_FEWEST_SUMMARISED = 6  # four pseudo-particles save nothing on a smaller node
_LEAST_SPREAD = np.float32(1e-6)  # so that it has a sign
_DEEPEST = 128  # 30 key bits, then halving among equal keys


class Tree(NamedTuple):
    """The sorted particles and the nodes, in depth-first order, of a window's cells.

    Nodes that no walk reaches have only their particles' range.
    """

    window: CellWindow
    cell_offsets: Array
    cell_targets: Array
    walks: Array  # by cell: it has targets, and is or touches one that is not sparse
    node_offsets: Array
    most_nodes: int  # in one cell
    words: Array  # the sort words, which name the rows
    points: Array  # x, y and z as three rows, padded so that a whole leaf can be loaded
    links: Array
    bounds: Array
    centres: Array  # per node: x, y, z and count
    pseudo_points: Array  # four x, four y, four z


def build_tree(cells: Cells, sources: Sources, threads: Threads, scratch: Scratch) -> Tree:
    """The tree of these cells."""
    window, words, offsets, targets = cells
    node_offsets = np.zeros(window.cell_count + 1, np.int64)

    def outline(first: int, stop: int) -> tuple[int, int, Array, int, int]:
        return first, stop, *_subdivide(words, offsets, first, stop, node_offsets)

    firsts, stops, sizes, dense, most = zip(*threads.over_runs(outline, offsets), strict=True)
    nodes, summaries = (offsets_of(np.array(n)) for n in ([len(part) for part in sizes], dense))
    walks = with_neighbours(np.diff(offsets) > SPARSE_CELL, window.per_side) & (targets > 0)
    is_walked = with_neighbours(walks, window.per_side)
    tree = Tree(
        window,
        offsets,
        targets,
        walks,
        node_offsets,
        max(most),
        words,
        points=scratch.empty((3, len(words) + LEAF_SIZE), np.float32),
        links=scratch.empty((nodes[-1], 4), np.int32),
        bounds=scratch.empty((nodes[-1], 8), np.float32),
        centres=scratch.empty((nodes[-1], 4), np.float32),
        pseudo_points=scratch.empty((summaries[-1], 12), np.float32),
    )
    tree.points[:, len(words) :] = 0
    parts = zip(sizes, firsts, stops, nodes.tolist(), summaries.tolist(), strict=False)
    threads.map(lambda part: _fill(tree, sources, is_walked, *part), parts)
    return tree


@kernel
def _subdivide(
    words: Array, offsets: Array, first_cell: int, stop_cell: int, node_offsets: Array
) -> tuple[Array, int, int]:
    """List how many particles each node of some cells has, and set where each cell's nodes end.

    Also returns how many nodes are not in sparse cells, and the most in one cell.
    """
    stack = np.empty(_DEEPEST, np.int64)
    node = 0
    dense = 0
    most = 0
    sizes = np.empty(2 * (offsets[stop_cell] - offsets[first_cell]), np.int32)  # few get written
    for cell in range(np.uint64(first_cell), np.uint64(stop_cell)):
        first = offsets[cell]
        stop = offsets[cell + np.uint64(1)]
        root = node
        depth = 0
        is_dense = stop - first > SPARSE_CELL
        while first < stop:
            sizes[np.uint64(node)] = stop - first
            node += 1
            if stop - first > LEAF_SIZE:
                stack[depth] = stop
                depth += 1
                stop = _split_point(words, first, stop)
            elif depth:
                depth -= 1
                first = stop
                stop = stack[depth]
            else:
                break
        node_offsets[cell + np.uint64(1)] = node
        dense = dense + is_dense * (node - root)
        most = max(most, node - root)
    return sizes[:node], dense, most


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
    tree: Tree,
    sources: Sources,
    is_walked: Array,
    sizes: Array,
    first_cell: int,
    stop_cell: int,
    first_node: int,
    summary: int,
) -> None:
    links = tree.links
    offsets = tree.cell_offsets
    root = first_node
    _copy_points(tree, sources, offsets[first_cell], offsets[stop_cell])
    for cell in range(first_cell, stop_cell):
        tree.node_offsets[cell + 1] += first_node
        end = tree.node_offsets[cell + 1]
        first = offsets[cell]
        is_dense = offsets[cell + 1] - first > SPARSE_CELL
        for node in range(root, end):
            size = sizes[np.uint64(node - first_node)]
            link = links[np.uint64(node)]
            link[FIRST] = first
            link[COUNT] = size
            link[SUMMARY] = summary
            first = first + (size if size <= LEAF_SIZE else 0)
            summary = summary + is_dense
        if is_walked[cell]:
            _describe_nodes(tree, root, end)
        root = end


@inlined
def _copy_points(tree: Tree, sources: Sources, first: int, stop: int) -> None:
    side = np.uint32(tree.window.per_side)
    for index in range(np.uint64(first), np.uint64(stop)):
        row = tree.words[index] & ROW_MASK
        for axis, coordinate in enumerate(position_of(sources, row)):
            inside = np.uint32(coordinate * side)
            tree.points[axis, index] = np.float32(inside) * np.float32(2.0**-32)


@inlined
def _describe_nodes(tree: Tree, root: int, end: int) -> None:
    """Set the links, boxes and stand-ins of one cell's nodes, children first."""
    links = tree.links
    bounds = tree.bounds
    for node in range(end - 1, root - 1, -1):
        count = links[node, COUNT]
        if count > LEAF_SIZE:
            right = links[node + 1, SKIP]
            links[node, SKIP] = links[right, SKIP]
            _bound_parent(tree, node, node + 1, right)
        else:
            links[node, SKIP] = node + 1
            _bound_leaf(tree, node)
        if links[root, COUNT] <= SPARSE_CELL:
            bounds[node, SPREAD] = _spread_by_box(tree, node)
            bounds[node, OVERSHOOT] = np.inf
        elif count > LEAF_SIZE:
            _merge_children(tree, node, node + 1, links[node + 1, SKIP])
        else:
            _summarise_leaf(tree, node)
        sign = np.float32(1 if count > LEAF_SIZE else -1)
        bounds[node, SPREAD] = sign * max(bounds[node, SPREAD], _LEAST_SPREAD)
        if count < _FEWEST_SUMMARISED:
            bounds[node, OVERSHOOT] = np.inf


@inlined
def _bound_leaf(tree: Tree, node: int) -> None:
    first = np.uint64(tree.links[node, FIRST])
    points = tree.points
    low_x = high_x = points[0, first]
    low_y = high_y = points[1, first]
    low_z = high_z = points[2, first]
    x = y = z = np.float32(0)
    for index in range(first, first + np.uint64(tree.links[node, COUNT])):
        low_x = min(low_x, points[0, index])
        high_x = max(high_x, points[0, index])
        low_y = min(low_y, points[1, index])
        high_y = max(high_y, points[1, index])
        low_z = min(low_z, points[2, index])
        high_z = max(high_z, points[2, index])
        x, y, z = x + points[0, index], y + points[1, index], z + points[2, index]
    box = tree.bounds[node]
    centre = tree.centres[node]
    count = np.float32(tree.links[node, COUNT])
    box[LOW] = low_x
    box[LOW + 1] = low_y
    box[LOW + 2] = low_z
    box[HIGH] = high_x
    box[HIGH + 1] = high_y
    box[HIGH + 2] = high_z
    share = np.float32(1) / count
    centre[0] = x * share
    centre[1] = y * share
    centre[2] = z * share
    centre[3] = count


@inlined
def _bound_parent(tree: Tree, node: int, left: int, right: int) -> None:
    bounds = tree.bounds
    centres = tree.centres
    lows = load(bounds, 8 * left + LOW, 4), load(bounds, 8 * right + LOW, 4)
    highs = load(bounds, 8 * left + HIGH, 4), load(bounds, 8 * right + HIGH, 4)
    store(bounds, 8 * node + LOW, smaller(lows[0], lows[1]))
    store(bounds, 8 * node + HIGH, larger(highs[0], highs[1]))
    one, other = load(centres, 4 * left, 4), load(centres, 4 * right, 4)
    count = np.float32(tree.links[node, COUNT])
    store(centres, 4 * node, one + (other - one) * splat(lane(other, 3) / count, 4))
    centres[node, 3] = count


@inlined
def _spread_by_box(tree: Tree, node: int) -> float:
    """As if the mean square radius were an eighth of the box's squared diagonal."""
    box = tree.bounds[node]
    x = box[HIGH] - box[LOW]
    y = box[HIGH + 1] - box[LOW + 1]
    z = box[HIGH + 2] - box[LOW + 2]
    squares = np.float32(0.125) * tree.centres[node, 3] * (x * x + y * y + z * z)
    spread: float = np.sqrt(np.sqrt(squares))
    return spread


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
    weight = 1.0 / count
    points = tree.points
    for index in range(first, first + count):
        sums = _add_point(sums, weight, points[0, index], points[1, index], points[2, index])
    _place_pseudo_points(tree, node, sums)


@inlined
def _merge_children(tree: Tree, node: int, left: int, right: int) -> None:
    sums = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for child in (left, np.int64(right)):
        weight = 0.25 * tree.links[child, COUNT] / tree.links[node, COUNT]
        points = tree.pseudo_points[tree.links[child, SUMMARY]]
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
    points = tree.pseudo_points[tree.links[node, SUMMARY]]
    box = tree.bounds[node]
    beyond = splat(0.0, 4)
    for corner in range(4):
        a = 1 - 2 * (corner & 1)
        b = 1 - (corner & 2)
        points[corner] = x + a * xx
        points[4 + corner] = y + a * yx + b * yy
        points[8 + corner] = z + a * zx + b * zy + a * b * zz
    for axis in range(3):
        values = load(points, 4 * axis, 4)
        below = splat(box[LOW + axis], 4) - values
        above = values - splat(box[HIGH + axis], 4)
        beyond = larger(larger(below, above), beyond)
    overshoot = max(lane(beyond, 0), lane(beyond, 1), lane(beyond, 2), lane(beyond, 3))
    squares = tree.links[node, COUNT] * (variance_x + variance_y + variance_z)
    box[SPREAD] = np.sqrt(np.sqrt(np.float32(squares)))
    box[OVERSHOOT] = overshoot
