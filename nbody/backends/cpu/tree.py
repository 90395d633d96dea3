"""A binary tree inside each cell, split along the Morton curve.

Coordinates are float32, in cell sides from the cell's corner. Each node stands in for its
particles with four equal pseudo-particles that have their mass, centre and second moments. That
is a quadrupole expansion which the plain pair loop can sum, whatever the force law. From farther
off, one point at its centre does.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nbody.backends.cpu.morton import place_in_cell
from nbody.backends.cpu.ordering import ROW_MASK, Cells, Sources, position_of, with_neighbours
from nbody.backends.cpu.scratch import Scratch
from nbody.backends.cpu.simd import (
    LANES,
    Vector,
    cycled,
    lane,
    larger,
    load,
    maxima,
    minima,
    multiply_add,
    smaller,
    splat,
    store,
    totals,
    where_less,
)
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.compilation import as_float32, as_int, inlined, kernel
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
_BLOCK = 512
_DEEPEST = 128  # 30 key bits, then halving among equal keys
_PLACES = np.arange(LEAF_SIZE, dtype=np.float32)
_TETRAHEDRON = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], np.float32)


class Tree(NamedTuple):
    """The sorted particles and the nodes, in depth-first order, of a window's cells.

    Cells that no walk reaches have no nodes.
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
    walks, is_walked = _walked_cells(offsets, targets, window.per_side)
    node_offsets = np.zeros(window.cell_count + 1, np.int64)

    def outline(first: int, stop: int) -> tuple[int, int, Array, int, int]:
        return first, stop, *_subdivide(words, offsets, is_walked, first, stop, node_offsets)

    firsts, stops, sizes, dense, most = zip(
        *threads.over_runs(outline, offsets, is_even=True), strict=True
    )
    nodes, summaries = [0, *accumulate(map(len, sizes))], [0, *accumulate(dense)]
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
    parts = zip(sizes, firsts, stops, nodes, summaries, strict=False)
    threads.map(lambda part: _fill(tree, sources, *part), parts)
    return tree


@kernel
def _walked_cells(offsets: Array, targets: Array, side: int) -> tuple[Array, Array]:
    """`Tree.walks`, and the cells that those walks reach."""
    is_dense = np.empty(len(targets), np.bool_)
    for cell in range(len(targets)):
        is_dense[cell] = offsets[cell + 1] - offsets[cell] > SPARSE_CELL
    walks = with_neighbours(is_dense, side)
    for cell in range(len(targets)):
        walks[cell] &= targets[cell] > 0
    return walks, with_neighbours(walks, side)


@kernel
def _subdivide(
    words: Array,
    offsets: Array,
    is_walked: Array,
    first_cell: int,
    stop_cell: int,
    node_offsets: Array,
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
        stop = offsets[cell + np.uint64(1)] if is_walked[cell] else first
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
    sizes: Array,
    first_cell: int,
    stop_cell: int,
    first_node: int,
    summary: int,
) -> None:
    links = tree.links
    offsets = tree.cell_offsets
    root = first_node
    _copy_points(
        tree, sources, offsets[first_cell], offsets[stop_cell], np.empty(3 * _BLOCK, np.uint32)
    )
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
        if root < end:
            _describe_nodes(tree, root, end)
        root = end


@inlined
def _copy_points(tree: Tree, sources: Sources, first: int, stop: int, fixed: Array) -> None:
    """They are gathered first, so that converting them is a loop of vectors."""
    side = tree.window.per_side
    for start in range(first, stop, _BLOCK):
        words = tree.words[start : min(stop, start + _BLOCK)]
        for index in range(len(words)):
            for axis, coordinate in enumerate(position_of(sources, words[index] & ROW_MASK)):
                fixed[np.uint64(axis * _BLOCK + index)] = coordinate
        for axis in range(3):
            given, points = fixed[axis * _BLOCK :], tree.points[axis][start:]
            for index in range(len(words)):
                points[index] = place_in_cell(given[index], side)


@inlined
def _describe_nodes(tree: Tree, root: int, end: int) -> None:
    """Set the links, boxes and stand-ins of one cell's nodes.

    Children come first. Their second moments wait in their rows of `pseudo_points`, so that the
    roots and divisions come in a second pass, where no node waits for another.
    """
    links = tree.links
    is_dense = links[root, COUNT] > SPARSE_CELL
    for node in range(end - 1, root - 1, -1):
        link = links[np.uint64(node)]
        if link[COUNT] > LEAF_SIZE:
            right = as_int(links[np.uint64(node + 1), SKIP])
            link[SKIP] = links[np.uint64(right), SKIP]
            _merge_children(tree, node, node + 1, right, is_dense)
        else:
            link[SKIP] = node + 1
            _describe_leaf(tree, node, is_dense)
    for node in range(root, end):
        box = tree.bounds[np.uint64(node)]
        count = links[np.uint64(node), COUNT]
        if is_dense:
            squares, overshoot = _place_pseudo_points(tree, node)
        else:  # as if the mean square radius were an eighth of the box's squared diagonal
            x, y, z = (
                box[HIGH] - box[LOW],
                box[HIGH + 1] - box[LOW + 1],
                box[HIGH + 2] - box[LOW + 2],
            )
            squares = np.float32(0.125) * np.float32(count) * (x * x + y * y + z * z)
            overshoot = as_float32(np.inf)
        sign = np.float32(1 if count > LEAF_SIZE else -1)
        box[SPREAD] = sign * max(np.sqrt(np.sqrt(squares)), _LEAST_SPREAD)
        box[OVERSHOOT] = overshoot if count >= _FEWEST_SUMMARISED else np.inf


@inlined
def _leaf_row(tree: Tree, node: int, axis: int, offset: int) -> tuple[Vector, Vector]:
    """Some of a leaf's coordinates, filled up with its first; and their distances from that."""
    link = tree.links[np.uint64(node)]
    first = splat(tree.points[axis, np.uint64(link[FIRST])], LANES)
    values = load(tree.points, axis * tree.points.shape[1] + link[FIRST] + offset, LANES)
    count = splat(as_float32(link[COUNT]), LANES)
    values = where_less(load(_PLACES, offset, LANES), count, values, first)
    return values, values - first


@inlined
def _describe_leaf(tree: Tree, node: int, has_moments: bool) -> None:
    zero = splat(0.0, LANES)
    high = sums = squares = products = (zero, zero, zero)
    low = (splat(1.0, LANES), splat(1.0, LANES), splat(1.0, LANES))
    for offset in range(0, LEAF_SIZE, LANES):
        x, dx = _leaf_row(tree, node, 0, offset)
        y, dy = _leaf_row(tree, node, 1, offset)
        z, dz = _leaf_row(tree, node, 2, offset)
        low = smaller(low[0], x), smaller(low[1], y), smaller(low[2], z)
        high = larger(high[0], x), larger(high[1], y), larger(high[2], z)
        sums = sums[0] + dx, sums[1] + dy, sums[2] + dz
        squares = squares[0] + dx * dx, squares[1] + dy * dy, squares[2] + dz * dz
        products = products[0] + dx * dy, products[1] + dy * dz, products[2] + dz * dx
    store(tree.bounds, 8 * node + LOW, minima(low[0], low[1], low[2]))
    store(tree.bounds, 8 * node + HIGH, maxima(high[0], high[1], high[2]))
    link = tree.links[np.uint64(node)]
    total = totals(sums[0], sums[1], sums[2])
    mean = total * splat(np.float32(1) / np.float32(link[COUNT]), 4)
    centre = tree.centres[np.uint64(node)]
    for axis in range(3):
        centre[axis] = tree.points[axis, np.uint64(link[FIRST])] + lane(mean, axis)
    centre[3] = link[COUNT]
    if has_moments:
        row = 12 * as_int(link[SUMMARY])
        store(tree.pseudo_points, row, totals(squares[0], squares[1], squares[2]) - total * mean)
        mixed = totals(products[0], products[1], products[2]) - total * cycled(mean)
        store(tree.pseudo_points, row + 4, mixed)


@inlined
def _merge_children(tree: Tree, node: int, left: int, right: int, has_moments: bool) -> None:
    bounds = tree.bounds
    centres = tree.centres
    lows = load(bounds, 8 * left + LOW, 4), load(bounds, 8 * right + LOW, 4)
    highs = load(bounds, 8 * left + HIGH, 4), load(bounds, 8 * right + HIGH, 4)
    store(bounds, 8 * node + LOW, smaller(lows[0], lows[1]))
    store(bounds, 8 * node + HIGH, larger(highs[0], highs[1]))
    one, other = load(centres, 4 * left, 4), load(centres, 4 * right, 4)
    count = np.float32(tree.links[np.uint64(node), COUNT])
    share = np.float32(tree.links[np.uint64(right), COUNT]) / count
    step = other - one
    store(centres, 4 * node, one + step * splat(share, 4))
    centres[np.uint64(node), 3] = count
    if has_moments:
        weighted = step * splat(share * lane(one, 3), 4)
        row = 12 * as_int(tree.links[np.uint64(node), SUMMARY])
        for column, factor in ((0, step), (4, cycled(step))):
            own = load(tree.pseudo_points, row + 12 * (left - node) + column, 4)
            own = own + load(tree.pseudo_points, row + 12 * (right - node) + column, 4)
            store(tree.pseudo_points, row + column, multiply_add(weighted, factor, own))


@inlined
def _place_pseudo_points(tree: Tree, node: int) -> tuple[float, float]:
    """Stretch a regular tetrahedron by the Cholesky factor of the covariance.

    Returns the particles' summed squared distances from their centre, and the overshoot.
    """
    link = tree.links[np.uint64(node)]
    row = 12 * as_int(link[SUMMARY])
    moments = tree.pseudo_points[np.uint64(link[SUMMARY])]
    squares = as_float32(max(moments[0] + moments[1] + moments[2], np.float32(0)))
    share = np.float32(1) / np.float32(link[COUNT])
    # Above the rounding of the differences below, so that no ratio blows up.
    floor = np.float32(1e-6) * share * squares + np.float32(1e-20)
    xx = np.sqrt(max(share * moments[0], floor))
    yx, zx = share * moments[4] / xx, share * moments[6] / xx
    yy = np.sqrt(max(share * moments[1] - yx * yx, floor))
    zy = (share * moments[5] - yx * zx) / yy
    zz = np.sqrt(max(share * moments[2] - zx * zx - zy * zy, np.float32(0)))
    # A tetrahedron has an octupole of its own; varying its sign keeps those from adding up.
    zz *= np.float32(1 - 2 * (link[COUNT] & 1))
    a, b, c = load(_TETRAHEDRON, 0, 4), load(_TETRAHEDRON, 4, 4), load(_TETRAHEDRON, 8, 4)
    centre = tree.centres[np.uint64(node)]
    x = splat(centre[0], 4) + a * splat(xx, 4)
    y = splat(centre[1], 4) + a * splat(yx, 4) + b * splat(yy, 4)
    z = splat(centre[2], 4) + a * splat(zx, 4) + b * splat(zy, 4) + c * splat(zz, 4)
    box = tree.bounds[np.uint64(node)]
    beyond = splat(0.0, 4)
    for axis, values in enumerate((x, y, z)):
        store(tree.pseudo_points, row + 4 * axis, values)
        below = splat(box[LOW + axis], 4) - values
        beyond = larger(larger(below, values - splat(box[HIGH + axis], 4)), beyond)
    return squares, max(lane(beyond, 0), lane(beyond, 1), lane(beyond, 2), lane(beyond, 3))
