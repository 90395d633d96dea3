"""List the particles that are within one cell side of a box, a vector at a time.

Where all 27 cells are sparse, no node may stand in for its particles. Sifting them straight from
their cells is then quicker than walking to the leaves.
"""

import numpy as np

from nbody.backends.cpu.pairs import Triple
from nbody.backends.cpu.selection import keep_reals, lanes_less
from nbody.backends.cpu.simd import (
    LANES,
    Vector,
    larger,
    load,
    multiply_add,
    splat,
    store,
    where_less,
)
from nbody.backends.cpu.tree import Tree
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_float32, inlined
from nbody.kernels.periodic import wrapped

Place = tuple[int, int, int]
"""A cell's plane in its window, its row and its column."""

# Nearest first, so that the sources which may need softening are early in the list.
_LINES = np.array([[0, 0], [0, -1], [0, 1], [-1, 0], [1, 0], [-1, -1], [-1, 1], [1, -1], [1, 1]])
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)


@inlined
def sift(
    points: Array,
    first: int,
    count: int,
    shift: Triple,
    box: tuple[Triple, Triple],
    out: Array,
    length: int,
) -> tuple[int, Vector]:
    """Append those within reach among `count` shifted points, or `LANES` if that is fewer.

    Returns the list's length, and the squared distances of all `LANES` from the box.
    """
    zero, width, room = splat(0.0, LANES), points.shape[1], out.shape[1]
    x, y = load(points, first, LANES) + shift[0], load(points, width + first, LANES) + shift[1]
    z, squares = load(points, 2 * width + first, LANES) + shift[2], zero
    for axis, values in enumerate((x, y, z)):
        gap = larger(larger(values - box[1][axis], box[0][axis] - values), zero)
        squares = multiply_add(gap, gap, squares)
    kept = lanes_less(squares, splat(1.0001, LANES)) & (1 << min(LANES, count)) - 1
    keep_reals(out, 2 * room + length, z, kept)
    keep_reals(out, room + length, y, kept)
    return keep_reals(out, length, x, kept), squares


@inlined
def _line(tree: Tree, place: Place, i: int, j: int) -> int:
    side = tree.window.per_side
    return (wrapped(place[0] + i, side) * side + wrapped(place[1] + j, side)) * side


@inlined
def list_within_reach(
    tree: Tree, place: Place, box: tuple[Triple, Triple], spline_radius: float, out: Array
) -> tuple[int, int, int]:
    """Write the particles of 27 cells that may act on a box in the middle one, as sources.

    Returns the end of those that may be within the spline radius of it, and of all; and how many
    the cells hold.
    """
    side, offsets, column = tree.window.per_side, tree.cell_offsets, place[2]
    lanes, softened = load(_LANE_NUMBERS, 0, LANES), splat(spline_radius**2, LANES)
    near, length, held, one = 0, 0, 0, splat(1.0, LANES)
    # Three cells along z are one run of points, unless the box ends between them.
    cells = 3 if 0 < column < side - 1 else 1
    for number in range(len(_LINES)):
        i, j = _LINES[number, 0], _LINES[number, 1]
        x, y, line = (
            splat(as_float32(i), LANES),
            splat(as_float32(j), LANES),
            _line(tree, place, i, j),
        )
        for k in range(-1, 2, cells):
            cell = np.uint64(line + wrapped(column + k, side))
            stop, lowest = offsets[cell + np.uint64(cells)], splat(as_float32(k), LANES)
            second, third = offsets[cell + np.uint64(1)], offsets[cell + np.uint64(min(2, cells))]
            held += stop - offsets[cell]
            for first in range(offsets[cell], stop, LANES):
                z = where_less(lanes, splat(as_float32(third - first), LANES), lowest + one, one)
                z = where_less(lanes, splat(as_float32(second - first), LANES), lowest, z)
                length, squares = sift(
                    tree.points, first, stop - first, (x, y, z), box, out, length
                )
                is_near = lanes_less(squares, softened) & (1 << min(LANES, stop - first)) - 1
                near = length if is_near else near
    for first in range(0, near, LANES):
        store(out, 3 * out.shape[1] + first, one)
    return near, length, held
