"""Between particles and the mesh: cubic B-spline deposit, and the matching force read-out.

A rank's mesh is planes × side × (side + 2 `MESH_MARGIN`). Planes are counted from `first_plane`
without wrapping, and each row repeats its ends, so that a stencil's row is one vector. Each
plane is contiguous, but there may be gaps between them.
"""

import numpy as np

from nbody.backends.cpu.simd import (
    Vector,
    add_rounded,
    lane,
    load,
    multiply_add,
    prefetch,
    splat,
    totals,
)
from nbody.backends.interface import MESH_MARGIN
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.periodic import wrapped

# The spline's weights on nodes -1 to 2, as cubics in the distance from node 0 (highest first).
_SPLINE = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6
# The same on nodes -3 to 4, then convolved with the four-point difference. Differencing the
# mesh, rather than the spline, conserves momentum and leaves no self-force.
_VALUES = np.pad(_SPLINE, ((0, 0), (2, 2))).astype(np.float32)
_SLOPES = np.array([np.convolve(row, [1, -8, 0, 8, -1]) / 12 for row in _SPLINE], np.float32)
_NARROW_VALUES = _SPLINE.astype(np.float32)
# A line of cells reads over a hundred rows side by side, more than the processor can foresee.
_ROWS_AHEAD = 8


@inlined
def _node_and_fraction(coordinate: int, side: int) -> tuple[int, float]:
    scaled = np.int64(coordinate) * side
    return scaled >> 32, np.float32(np.uint32(scaled)) * np.float32(2.0**-32)  # type: ignore[return-value]


@inlined
def _wide_weights(cubics: Array, fraction: float) -> Vector:
    t = splat(fraction, 8)
    weights = multiply_add(load(cubics, 0, 8), t, load(cubics, 8, 8))
    return multiply_add(multiply_add(weights, t, load(cubics, 16, 8)), t, load(cubics, 24, 8))


@inlined
def _narrow_weights(cubics: Array, fraction: float) -> Vector:
    t = splat(fraction, 4)
    weights = multiply_add(load(cubics, 0, 4), t, load(cubics, 4, 4))
    return multiply_add(multiply_add(weights, t, load(cubics, 8, 4)), t, load(cubics, 12, 4))


@kernel
def deposit(position: Array, first_plane: int, scale: float, mesh: Array) -> None:
    """Add each particle, with an integer mass of `scale`, to the int32 `mesh`."""
    side, width, plane = mesh.shape[1], mesh.shape[2], mesh.strides[0] // 4
    for particle in range(len(position)):
        x, along_x = _node_and_fraction(position[particle, 0], side)
        y, along_y = _node_and_fraction(position[particle, 1], side)
        z, along_z = _node_and_fraction(position[particle, 2], side)
        in_x = _narrow_weights(_NARROW_VALUES, along_x) * splat(scale, 4)
        in_y, in_z = (
            _narrow_weights(_NARROW_VALUES, along_y),
            _narrow_weights(_NARROW_VALUES, along_z),
        )
        corner = (x - 1 - first_plane) * plane + z - 1 + MESH_MARGIN
        ahead = corner + width * wrapped(y + _ROWS_AHEAD, side)
        for i in range(4):
            prefetch(mesh, ahead + i * plane)
        for j in range(4):
            start, weights = (
                corner + width * wrapped(y - 1 + j, side),
                in_z * splat(lane(in_y, j), 4),
            )
            for i in range(4):
                add_rounded(mesh, start + i * plane, weights, splat(lane(in_x, i), 4))


@kernel
def interpolate_gradient(position: Array, first_plane: int, mesh: Array, out: Array) -> None:
    """Write the gradient of the float32 `mesh` at each particle, per mesh spacing, to `out`."""
    side, width, plane = mesh.shape[1], mesh.shape[2], mesh.strides[0] // 4
    zero = splat(0.0, 8)
    for particle in range(len(position)):
        x, along_x = _node_and_fraction(position[particle, 0], side)
        y, along_y = _node_and_fraction(position[particle, 1], side)
        z, along_z = _node_and_fraction(position[particle, 2], side)
        values_x, slopes_x = _wide_weights(_VALUES, along_x), _wide_weights(_SLOPES, along_x)
        values_y, slopes_y = _wide_weights(_VALUES, along_y), _wide_weights(_SLOPES, along_y)
        corner = (x - 3 - first_plane) * plane + z - 3 + MESH_MARGIN
        # The weights sum to zero only to rounding, so the potential's level is taken out first.
        ahead = corner + width * wrapped(y + _ROWS_AHEAD, side) + 4
        for i in range(8):
            prefetch(mesh, ahead + i * plane)
        level = splat(lane(load(mesh, corner + 3 * plane + y * width, 4), 3), 8)
        slope_x = slope_y = value = zero
        for j in range(2, 6):
            start = corner + width * wrapped(y - 3 + j, side)
            smoothed = _across(mesh, start, plane, level, values_x, 2, 6)
            differenced = _across(mesh, start, plane, level, slopes_x, 0, 8)
            slope_x = multiply_add(differenced, splat(lane(values_y, j), 8), slope_x)
            slope_y = multiply_add(smoothed, splat(lane(slopes_y, j), 8), slope_y)
            value = multiply_add(smoothed, splat(lane(values_y, j), 8), value)
        for j in (0, 1, 6, 7):
            start = corner + width * wrapped(y - 3 + j, side)
            smoothed = _across(mesh, start, plane, level, values_x, 2, 6)
            slope_y = multiply_add(smoothed, splat(lane(slopes_y, j), 8), slope_y)
        values_z, slopes_z = _wide_weights(_VALUES, along_z), _wide_weights(_SLOPES, along_z)
        gradient = totals(slope_x * values_z, slope_y * values_z, value * slopes_z)
        for axis in range(3):
            out[particle, axis] = lane(gradient, axis)


@inlined
def _across(
    mesh: Array, start: int, plane: int, level: Vector, weights: Vector, first: int, stop: int
) -> Vector:
    """The weighted sum of one line of nodes from each of some planes."""
    line = (load(mesh, start + first * plane, 8) - level) * splat(lane(weights, first), 8)
    for i in range(first + 1, stop):
        line = multiply_add(
            load(mesh, start + i * plane, 8) - level, splat(lane(weights, i), 8), line
        )
    return line
