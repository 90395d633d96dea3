"""Between particles and the mesh: cubic B-spline deposit, and the matching force read-out.

A rank's mesh is planes × side × (side + 2 `MESH_MARGIN`). Planes are counted from `first_plane`
without wrapping, and each row repeats its ends, so that a stencil's row is one vector.
"""

import numpy as np

from nbody.arrays import Array
from nbody.backends.cpu.simd import Vector, add_rounded, load, multiply_add, splat, store, total
from nbody.backends.interface import MESH_MARGIN
from nbody.box import wrapped
from nbody.compilation import inlined, kernel

# The spline's weights on nodes -1 to 2, as cubics in the distance from node 0 (highest first).
_SPLINE = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6
# The same on nodes -3 to 4, then convolved with the four-point difference. Differencing the
# mesh, rather than the spline, conserves momentum and leaves no self-force.
_VALUES = np.pad(_SPLINE, ((0, 0), (2, 2))).astype(np.float32)
_SLOPES = np.array([np.convolve(row, [1, -8, 0, 8, -1]) / 12 for row in _SPLINE], np.float32)
_NARROW_VALUES = _SPLINE.astype(np.float32)


@inlined
def _node_and_fraction(coordinate: int, side: int) -> tuple[int, float]:
    scaled = np.int64(coordinate) * side
    return scaled >> 32, np.float32(np.uint32(scaled)) * np.float32(2.0**-32)  # type: ignore[return-value]


@inlined
def _weight(cubics: Array, node: int, t: float) -> float:
    weight: float = ((cubics[0, node] * t + cubics[1, node]) * t + cubics[2, node]) * t
    return weight + cubics[3, node]  # type: ignore[no-any-return]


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
    side, width = mesh.shape[1], mesh.shape[2]
    across = np.empty(4, np.float32)
    for particle in range(len(position)):
        x, along_x = _node_and_fraction(position[particle, 0], side)
        y, along_y = _node_and_fraction(position[particle, 1], side)
        z, along_z = _node_and_fraction(position[particle, 2], side)
        line = _narrow_weights(_NARROW_VALUES, along_z) * splat(scale, 4)
        for i in range(4):
            across[i] = _weight(_NARROW_VALUES, i, along_x)
        corner = (x - 1 - first_plane) * side * width + z - 1 + MESH_MARGIN
        for j in range(4):
            start = corner + width * wrapped(y - 1 + j, side)
            weights = line * splat(_weight(_NARROW_VALUES, j, along_y), 4)
            for i in range(4):
                add_rounded(mesh, start + i * side * width, weights * splat(across[i], 4))


@kernel
def interpolate_gradient(position: Array, first_plane: int, mesh: Array, out: Array) -> None:
    """Write the gradient of the float32 `mesh` at each particle, per mesh spacing, to `out`."""
    side, width = mesh.shape[1], mesh.shape[2]
    plane = side * width
    weights = np.empty((4, 8), np.float32)
    zero = splat(0.0, 8)
    for particle in range(len(position)):
        x, along_x = _node_and_fraction(position[particle, 0], side)
        y, along_y = _node_and_fraction(position[particle, 1], side)
        z, along_z = _node_and_fraction(position[particle, 2], side)
        store(weights, 0, _wide_weights(_VALUES, along_x))
        store(weights, 8, _wide_weights(_SLOPES, along_x))
        store(weights, 16, _wide_weights(_VALUES, along_y))
        store(weights, 24, _wide_weights(_SLOPES, along_y))
        corner = (x - 3 - first_plane) * plane + z - 3 + MESH_MARGIN
        # The weights sum to zero only to rounding, so the potential's level is taken out first.
        level = splat(mesh[x - first_plane, y, z + MESH_MARGIN], 8)
        slope_x = slope_y = value = zero
        for j in range(8):
            start = corner + width * wrapped(y - 3 + j, side)
            smoothed = zero
            for i in range(2, 6):
                line = load(mesh, start + i * plane, 8) - level
                smoothed = multiply_add(line, splat(weights[0, i], 8), smoothed)
            slope_y = multiply_add(smoothed, splat(weights[3, j], 8), slope_y)
            if 2 <= j < 6:
                differenced = zero
                for i in range(8):
                    line = load(mesh, start + i * plane, 8) - level
                    differenced = multiply_add(line, splat(weights[1, i], 8), differenced)
                slope_x = multiply_add(differenced, splat(weights[2, j], 8), slope_x)
                value = multiply_add(smoothed, splat(weights[2, j], 8), value)
        values_z = _wide_weights(_VALUES, along_z)
        out[particle, 0] = total(slope_x * values_z)
        out[particle, 1] = total(slope_y * values_z)
        out[particle, 2] = total(value * _wide_weights(_SLOPES, along_z))
