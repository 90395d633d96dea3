"""Between particles and the mesh: cubic B-spline deposit, and the matching force read-out.

That is the PCS scheme, two orders above CIC.

A rank's mesh is planes × side × (side + 2 `MESH_MARGIN`). Planes are counted from `first_plane`
without wrapping, and each row repeats its ends, so that a stencil's row is one vector. Each
plane is contiguous, but there may be gaps between them.
"""

import numpy as np

from nbody.backends.cpu.morton import place_in_cell
from nbody.backends.cpu.simd import (
    LANES,
    Vector,
    add_rounded,
    lane,
    load,
    multiply_add,
    splat,
    store_interleaved,
    sum_of_fours,
    triple_at,
)
from nbody.backends.interface import MESH_MARGIN
from nbody.kernels.arrays import Array
from nbody.kernels.cells import plane_start
from nbody.kernels.compilation import as_int, inlined, kernel, subroutine
from nbody.kernels.gathering import prefetch

# The spline's weights on nodes -1 to 2, as cubics in the distance from node 0 (highest first).
_SPLINE = np.float32(np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6)
_WIDE_SPLINE = np.repeat(_SPLINE, 4, axis=1) / np.float32(12)  # for the differences of four nodes
# A line of cells adds to fifty rows side by side, more than the processor can foresee.
_ROWS_AHEAD = 8

_Pair = tuple[int, int]
_plane_start = inlined(plane_start)


@inlined
def _node_and_fraction(coordinate: int, side: int) -> tuple[int, float]:
    return as_int(coordinate) * side >> 32, place_in_cell(coordinate, side)


@inlined
def _cubic(a: Vector, b: Vector, c: Vector, d: Vector, t: Vector) -> Vector:
    return multiply_add(multiply_add(multiply_add(a, t, b), t, c), t, d)


@inlined
def _weights(fraction: float) -> Vector:
    a, b, c, d = load(_SPLINE, 0, 4), load(_SPLINE, 4, 4), load(_SPLINE, 8, 4), load(_SPLINE, 12, 4)
    return _cubic(a, b, c, d, splat(fraction, 4))


@inlined
def _wide_weights(fraction: float) -> Vector:
    a, b = load(_WIDE_SPLINE, 0, 16), load(_WIDE_SPLINE, 16, 16)
    c, d = load(_WIDE_SPLINE, 32, 16), load(_WIDE_SPLINE, 48, 16)
    return _cubic(a, b, c, d, splat(fraction, 16))


@kernel
def deposit(position: Array, first_plane: int, scale: float, mesh: Array) -> None:
    """Add each particle, with an integer mass of `scale`, to the int32 `mesh`."""
    side = mesh.shape[1]
    plane = mesh.strides[0] // 4
    starts = _row_starts(mesh)
    for particle in range(len(position)):
        x, along_x = _node_and_fraction(position[particle, 0], side)
        y, along_y = _node_and_fraction(position[particle, 1], side)
        z, along_z = _node_and_fraction(position[particle, 2], side)
        in_x = _weights(along_x) * splat(scale, 4)
        in_y = _weights(along_y)
        in_z = _weights(along_z)
        corner = (x - 1 - first_plane) * plane + z - 1 + MESH_MARGIN
        ahead = corner + starts[np.uint64(y + 3 + _ROWS_AHEAD)]
        for i in range(4):
            prefetch(mesh, ahead + i * plane)
        for j in range(4):
            start = corner + starts[np.uint64(y + 2 + j)]
            weights = in_z * splat(lane(in_y, j), 4)
            for i in range(4):
                add_rounded(mesh, start + i * plane, weights, splat(lane(in_x, i), 4))


@kernel
def interpolate_gradient(
    position: Array, cells: int, first_plane: int, mesh: Array, out: Array
) -> None:
    """Write the gradient of the float32 `mesh` at each particle, per mesh spacing, to `out`.

    The mesh is differenced, and not the spline, which conserves momentum and leaves no self-force.
    That is done for a line of cells at a time, so it is quick for rows in canonical order.
    """
    side = mesh.shape[1]
    width = (side - 1) // cells + 5  # the most nodes that a cell's particles reach along an axis
    field = np.empty((width, width, (side + 3) | 1, 4), np.float32)  # odd, to spread cache sets
    slots = np.empty(side + 3, np.int64)
    for y in range(len(slots)):
        slots[y] = y % width * field.strides[1] // 4
    _interpolate(position, cells, first_plane, mesh, _row_starts(mesh), field, slots, out)


@subroutine
def _interpolate(
    position: Array,
    cells: int,
    first_plane: int,
    mesh: Array,
    starts: Array,
    field: Array,
    slots: Array,
    out: Array,
) -> None:
    """`field` has the gradient in some rows. Along y they take turns in `slots`, from node -1."""
    side = mesh.shape[1]
    plane = field.strides[0] // 4
    line = -1
    first_x = 0
    stop_y = 0
    for particle in range(len(position)):
        a, b, c = triple_at(position, particle)
        cell_x = as_int(a) * cells >> 32
        cell_y = as_int(b) * cells >> 32
        if cell_x * cells + cell_y != line:
            known = stop_y if cell_x * cells <= line < cell_x * cells + cell_y else 0
            line = cell_x * cells + cell_y
            (first_x, stop_x) = _reached(cell_x, cells, side)
            (first_y, stop_y) = _reached(cell_y, cells, side)
            for j in range(max(known, first_y), stop_y):
                for i in range(first_x, stop_x):
                    first = (i - first_x) * plane + slots[j]
                    _difference_row(mesh, starts, i - 1 - first_plane, j - 1, field, first)
        x, along_x = _node_and_fraction(a, side)
        y, along_y = _node_and_fraction(b, side)
        z, along_z = _node_and_fraction(c, side)
        corner = (x - first_x) * plane + 4 * z
        of_x, of_y = _weights(along_x), _weights(along_y)
        nodes = splat(0.0, 16)
        for j in range(4):
            first = corner + slots[np.uint64(y + j)]
            across = load(field, first, 16) * splat(lane(of_x, 0), 16)
            for i in range(1, 4):
                values = load(field, first + i * plane, 16)
                across = multiply_add(values, splat(lane(of_x, i), 16), across)
            nodes = multiply_add(across, splat(lane(of_y, j), 16), nodes)
        gradient = sum_of_fours(nodes * _wide_weights(along_z))
        for axis in range(3):
            out[np.uint64(particle), axis] = lane(gradient, axis)


@inlined
def _reached(cell: int, cells: int, side: int) -> tuple[int, int]:
    """The range of nodes that the particles of a cell reach, counted from node -1."""
    first, last = _plane_start(cell, cells), _plane_start(cell + 1, cells) - 1
    return first * side >> 32, (last * side >> 32) + 4


@inlined
def _difference_row(mesh: Array, starts: Array, x: int, y: int, field: Array, first: int) -> None:
    """Write twelve times the gradient at a row's nodes, from -1, to a flat index of `field`."""
    plane = mesh.strides[0] // 4
    count = mesh.shape[1] + 3
    corner = x * plane + MESH_MARGIN - 1
    row = starts[np.uint64(y + 3)]
    nearer = starts[np.uint64(y + 2)], starts[np.uint64(y + 4)]
    farther = starts[np.uint64(y + 1)], starts[np.uint64(y + 5)]
    for start in range(0, count, LANES):
        z = min(start, count - LANES)
        node = corner + z
        along_x = _difference(mesh, node + row, (-plane, plane), (-2 * plane, 2 * plane))
        along_y = _difference(mesh, node, nearer, farther)
        along_z = _difference(mesh, node + row, (-1, 1), (-2, 2))
        store_interleaved(field, first + 4 * z, along_x, along_y, along_z)


@inlined
def _difference(mesh: Array, node: int, nearer: _Pair, farther: _Pair) -> Vector:
    """Twelve times the four-point difference, given the offsets of the points."""
    near = load(mesh, node + nearer[1], LANES) - load(mesh, node + nearer[0], LANES)
    far = load(mesh, node + farther[0], LANES) - load(mesh, node + farther[1], LANES)
    return multiply_add(near, splat(8.0, LANES), far)


@kernel
def _row_starts(mesh: Array) -> Array:
    """Where in a plane the rows start, from three before the first, wrapping round."""
    side = mesh.shape[1]
    starts = np.empty(side + 3 + _ROWS_AHEAD, np.int64)
    for index in range(len(starts)):
        starts[index] = (index - 3) % side * mesh.shape[2]
    return starts
