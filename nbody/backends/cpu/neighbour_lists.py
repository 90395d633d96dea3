"""List the particles that are within one cell side of a box, a vector at a time.

Where all 27 cells are sparse, no node may stand in for its particles. Sifting them straight from
their cells is then quicker than walking to the leaves.
"""

import numpy as np

from nbody.backends.cpu.pairs import Triple
from nbody.backends.cpu.simd import (
    LANES,
    Vector,
    larger,
    load,
    multiply_add,
    splat,
    where_less,
)
from nbody.backends.cpu.simd_lists import LANE_NUMBERS, keep_reals, lanes_less
from nbody.backends.cpu.tree import Tree
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_float32, inlined
from nbody.kernels.neighbours import wrapped

# Of the nine lines, so that the sources which may need softening are early in the list.
_NEAREST_FIRST = np.array([4, 3, 5, 1, 7, 0, 2, 6, 8], np.uint64)
_STEPS = np.column_stack(np.divmod(_NEAREST_FIRST, 3)).astype(np.float32) - 1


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
    zero = splat(0.0, LANES)
    width = points.shape[1]
    room = out.shape[1]
    x = load(points, first, LANES) + shift[0]
    y = load(points, width + first, LANES) + shift[1]
    z = load(points, 2 * width + first, LANES) + shift[2]
    squares = zero
    for axis, values in enumerate((x, y, z)):
        gap = larger(larger(values - box[1][axis], box[0][axis] - values), zero)
        squares = multiply_add(gap, gap, squares)
    kept = lanes_less(squares, splat(1.0001, LANES)) & (1 << min(LANES, count)) - 1
    keep_reals(out, 2 * room + length, z, kept)
    keep_reals(out, room + length, y, kept)
    return keep_reals(out, length, x, kept), squares


@inlined
def find_lines(tree: Tree, plane: int, row: int, lines: Array) -> None:
    """List the first cells of the nine lines along z that lie about one, by x and then by y."""
    side = tree.window.per_side
    for i in range(3):
        for j in range(3):
            line = wrapped(plane + i - 1, side) * side + wrapped(row + j - 1, side)
            lines[3 * i + j] = line * side


@inlined
def list_within_reach(
    tree: Tree, lines: Array, column: int, box: tuple[Triple, Triple], spline: float, out: Array
) -> tuple[int, int, int]:
    """Write the particles of 27 cells that may act on a box in the middle one, as sources.

    Returns the end of those that may be within the `spline` radius of it, and of all; and how many
    the cells hold.
    """
    side = tree.window.per_side
    offsets = tree.cell_offsets
    one = np.uint64(1)
    ends = (0, 0, 0)
    softened = splat(spline**2, LANES)
    for number in range(np.uint64(9)):
        line = lines[_NEAREST_FIRST[number]]
        x, y = splat(_STEPS[number, 0], LANES), splat(_STEPS[number, 1], LANES)
        if 0 < column < side - 1:  # three cells are one run of points
            cell = np.uint64(line + column)
            run = offsets[cell - one], offsets[cell], offsets[cell + one], offsets[cell + one + one]
            ends = _sift_run(tree.points, run, (x, y, splat(-1.0, LANES)), box, softened, out, ends)
            continue
        for k in range(-1, 2):
            cell = np.uint64(line + wrapped(column + k, side))
            stop = offsets[cell + one]
            shift = (x, y, splat(as_float32(k), LANES))
            run = offsets[cell], stop, stop, stop
            ends = _sift_run(tree.points, run, shift, box, softened, out, ends)
    return ends


@inlined
def _sift_run(
    points: Array,
    run: tuple[int, int, int, int],
    shift: Triple,
    box: tuple[Triple, Triple],
    softened: Vector,
    out: Array,
    ends: tuple[int, int, int],
) -> tuple[int, int, int]:
    """Add three cells along z, given their offsets and the first one's shift, to those ends."""
    (near, length, held) = ends
    (first, stop) = (run[0], run[3])
    second = splat(as_float32(run[1] - first), LANES)
    third = splat(as_float32(run[2] - first), LANES)
    places = load(LANE_NUMBERS, 0, LANES)
    one = splat(1.0, LANES)
    while first < stop:
        z = where_less(places, second, shift[2], where_less(places, third, shift[2] + one, one))
        length, squares = sift(
            points, first, stop - first, (shift[0], shift[1], z), box, out, length
        )
        is_near = lanes_less(squares, softened) & (1 << min(LANES, stop - first)) - 1
        near = length if is_near else near
        first = first + LANES
        places = places + splat(LANES, LANES)
    return near, length, held + stop - run[0]
