"""Between particles and the mesh: cubic B-spline deposit, and the matching force read-out.

That is the PCS scheme, two orders above CIC.

A rank's mesh is planes × side × (side + 2 `MESH_MARGIN`). Planes are counted from `first_plane`
without wrapping, and each row repeats its ends, so that a stencil's row is one vector. Each
plane is contiguous, but there may be gaps between them.
"""

import numpy as np

from nbody.backends.cpu.simd import (
    LANES,
    Vector,
    add_rounded,
    eight_of,
    in_each_eight,
    lane,
    load,
    multiply_add,
    prefetch,
    side_by_side,
    splat,
    totals,
)
from nbody.backends.interface import MESH_MARGIN
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel

# The spline's weights on nodes -1 to 2, as cubics in the distance from node 0 (highest first).
_SPLINE = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6
# The same on nodes -3 to 4, then convolved with the four-point difference. Differencing the
# mesh, rather than the spline, conserves momentum and leaves no self-force.
_VALUES = np.pad(_SPLINE, ((0, 0), (2, 2))).astype(np.float32)
_SLOPES = np.array([np.convolve(row, [1, -8, 0, 8, -1]) / 12 for row in _SPLINE], np.float32)
_VALUES, _SLOPES = np.tile(_VALUES, LANES // 8), np.tile(_SLOPES, LANES // 8)
_NARROW_VALUES = _SPLINE.astype(np.float32)
# A line of cells reads over a hundred rows side by side, more than the processor can foresee.
_ROWS_AHEAD = 8

_Pair = tuple[int, int]


@inlined
def _node_and_fraction(coordinate: int, side: int) -> tuple[int, float]:
    scaled = np.int64(coordinate) * side
    return scaled >> 32, np.float32(np.uint32(scaled)) * np.float32(2.0**-32)  # type: ignore[return-value]


@inlined
def _wide_weights(cubics: Array, t: Vector) -> Vector:
    weights = load(cubics, 0, LANES)
    for power in range(1, 4):
        weights = multiply_add(weights, t, load(cubics, power * LANES, LANES))
    return weights


@inlined
def _narrow_weights(cubics: Array, fraction: float) -> Vector:
    t = splat(fraction, 4)
    weights = multiply_add(load(cubics, 0, 4), t, load(cubics, 4, 4))
    return multiply_add(multiply_add(weights, t, load(cubics, 8, 4)), t, load(cubics, 12, 4))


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
        in_x = _narrow_weights(_NARROW_VALUES, along_x) * splat(scale, 4)
        in_y = _narrow_weights(_NARROW_VALUES, along_y)
        in_z = _narrow_weights(_NARROW_VALUES, along_z)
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
def interpolate_gradient(position: Array, first_plane: int, mesh: Array, out: Array) -> None:
    """Write the gradient of the float32 `mesh` at each particle, per mesh spacing, to `out`.

    A stencil's row has eight nodes, so vectors of sixteen take two particles side by side.
    """
    side = mesh.shape[1]
    plane = mesh.strides[0] // 4
    starts = _row_starts(mesh)
    zero = splat(0.0, LANES)
    for particle in range(0, len(position), LANES // 8):
        pair = np.uint64(particle), np.uint64(min(particle + LANES // 8, len(position)) - 1)
        x, values_x, slopes_x = _along(position[pair[0], 0], position[pair[1], 0], side)
        y, values_y, slopes_y = _along(position[pair[0], 1], position[pair[1], 1], side)
        z, values_z, slopes_z = _along(position[pair[0], 2], position[pair[1], 2], side)
        corners = (
            (x[0] - 3 - first_plane) * plane + z[0] - 3 + MESH_MARGIN,
            (x[1] - 3 - first_plane) * plane + z[1] - 3 + MESH_MARGIN,
        )
        ahead = _rows(starts, corners, y, 3 + _ROWS_AHEAD)[0] + 4
        for i in range(8):
            prefetch(mesh, ahead + i * plane)
        # The weights sum to zero only to rounding, so the potential's level is taken out first.
        level = in_each_eight(_load(mesh, _rows(starts, corners, y, 3), 3 * plane), 3)
        slope_x = slope_y = value = zero
        for j in range(2, 6):
            rows = _rows(starts, corners, y, j)
            smoothed = _across(mesh, rows, plane, level, values_x, 2, 6)
            differenced = _across(mesh, rows, plane, level, slopes_x, 0, 8)
            slope_x = multiply_add(differenced, in_each_eight(values_y, j), slope_x)
            slope_y = multiply_add(smoothed, in_each_eight(slopes_y, j), slope_y)
            value = multiply_add(smoothed, in_each_eight(values_y, j), value)
        for j in (0, 1, 6, 7):
            smoothed = _across(mesh, _rows(starts, corners, y, j), plane, level, values_x, 2, 6)
            slope_y = multiply_add(smoothed, in_each_eight(slopes_y, j), slope_y)
        a, b, c = slope_x * values_z, slope_y * values_z, value * slopes_z
        one = totals(eight_of(a, 0), eight_of(b, 0), eight_of(c, 0))
        other = totals(eight_of(a, 1), eight_of(b, 1), eight_of(c, 1))
        for axis in range(3):
            out[pair[0], axis], out[pair[1], axis] = lane(one, axis), lane(other, axis)


@kernel
def _row_starts(mesh: Array) -> Array:
    """Where in a plane the rows start, from three before the first, wrapping round."""
    side = mesh.shape[1]
    starts = np.empty(side + 3 + _ROWS_AHEAD, np.int64)
    for index in range(len(starts)):
        starts[index] = (index - 3) % side * mesh.shape[2]
    return starts


@inlined
def _along(one: int, other: int, side: int) -> tuple[_Pair, Vector, Vector]:
    """For two coordinates: their nodes, and the weights of the values and of the slopes."""
    (node, fraction) = _node_and_fraction(one, side)
    (other_node, other_fraction) = _node_and_fraction(other, side)
    t = side_by_side(splat(fraction, 8), splat(other_fraction, 8))
    return (node, other_node), _wide_weights(_VALUES, t), _wide_weights(_SLOPES, t)


@inlined
def _rows(starts: Array, corners: _Pair, y: _Pair, j: int) -> _Pair:
    return corners[0] + starts[np.uint64(y[0] + j)], corners[1] + starts[np.uint64(y[1] + j)]


@inlined
def _load(mesh: Array, rows: _Pair, offset: int) -> Vector:
    return side_by_side(load(mesh, rows[0] + offset, 8), load(mesh, rows[1] + offset, 8))


@inlined
def _across(
    mesh: Array, rows: _Pair, plane: int, level: Vector, weights: Vector, first: int, stop: int
) -> Vector:
    """The weighted sum of one line of nodes from each of some planes."""
    line = (_load(mesh, rows, first * plane) - level) * in_each_eight(weights, first)
    for i in range(first + 1, stop):
        line = multiply_add(_load(mesh, rows, i * plane) - level, in_each_eight(weights, i), line)
    return line
