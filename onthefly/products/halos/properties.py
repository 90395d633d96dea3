"""Centres, radii, speeds and shapes of halos, by Abacus's definitions."""

from typing import Any, NamedTuple

import numpy as np

from nbody.box import FIXED_POINT_RANGE, from_fixed_point
from nbody.kernels.arrays import Array, Columns
from nbody.kernels.compilation import as_float32, inlined, kernel
from nbody.kernels.eigen import diagonalise
from nbody.kernels.neighbours import separation
from nbody.kernels.sorting import SORT_WORKSPACE, sort_words
from onthefly.products.halos.thresholds import PERCENTILES

FRACTIONS = np.array(list(PERCENTILES.values()))
MOST_SKIPPED = 100
"""Vmax is sought beyond the innermost tenth of the members, or so many."""

_Triangle = tuple[float, float, float, float, float, float]


class Sums(NamedTuple):
    """One row per halo. Lengths are in fixed-point units."""

    centre: Array  # from the halo's first member
    frame: Array
    radii: Array  # the percentiles, then the farthest
    peak: Array  # the greatest count over radius, and that radius
    speeds: Array  # means of |v| and v_r² over the inner 90%; of |v| and v² over the inner 50%
    tensors: Array  # means over the inner 90% of x x, of n n, and of v v

    @classmethod
    def zeros(cls, count: int, arrays: Any = np, dtype: type = np.float64) -> "Sums":
        """For so many halos. The centres are float64 whatever the `dtype`."""
        shapes = (3,), (len(PERCENTILES) + 1,), (2,), (4,), (3, 3, 3)
        others = (arrays.zeros((count, *shape), dtype) for shape in shapes)
        return cls(arrays.zeros((count, 3), np.float64), *others)


def sum_halos(position: Array, velocity: Array, defines_centre: Array, offsets: Array) -> Sums:
    """About the mean position and velocity of each halo's flagged members."""
    sums = Sums.zeros(len(offsets) - 1)
    _sum_halos(position, velocity, defines_centre, offsets, sums)
    return sums


def columns_of(sums: Sums, origins: Array, box_size: float, gravity: float) -> Columns:
    """The columns of halos whose first members are at these fixed-point `origins`.

    `gravity` is G·m/a in (km/s)² Mpc/h. Lengths come out in Mpc/h, and all columns in float32.
    """
    unit = box_size / FIXED_POINT_RANGE
    centre = (origins + np.rint(sums.centre).astype(np.int64)).astype(np.uint32)
    (sigmar, sigman, sigmav), axes = _principal_axes(sums.tensors)
    square_speed = np.trace(sums.tensors[:, 2], axis1=1, axis2=2)
    columns = {
        "x": from_fixed_point(centre, box_size, np.float32),
        "v": sums.frame,
        **{f"r{name}": sums.radii[:, i] * unit for i, name in enumerate([*PERCENTILES, 100])},
        "vcirc_max": np.sqrt(gravity * sums.peak[:, 0] / unit),
        "rvcirc_max": sums.peak[:, 1] * unit,
        "meanSpeed": sums.speeds[:, 0],
        "meanSpeed_r50": sums.speeds[:, 2],
        "sigmav3d": np.sqrt(square_speed),
        "sigmav3d_r50": np.sqrt(sums.speeds[:, 3]),
        "sigmavrad": np.sqrt(sums.speeds[:, 1]),
        "sigmavtan": np.sqrt(np.maximum(square_speed - sums.speeds[:, 1], 0) / 2),
        "sigmar": sigmar * unit,
        "sigman": sigman,
    }
    for i, axis in enumerate(("Maj", "Mid", "Min")):
        columns[f"sigmav{axis}"] = sigmav[:, i]
        for j, tensor in enumerate(("sigmar", "sigman", "sigmav")):
            columns[f"{tensor}_eigenvecs{axis}"] = axes[j, :, i]
    return {name: values.astype(np.float32) for name, values in columns.items()}


def _principal_axes(tensors: Array) -> tuple[Array, Array]:
    """By tensor and halo: the roots of the eigenvalues, descending, and the axes as rows."""
    roots, axes = diagonalise(tensors.reshape(-1, 3, 3))
    return roots.reshape(-1, 3, 3).swapaxes(0, 1), axes.reshape(-1, 3, 3, 3).swapaxes(0, 1)


@kernel
def _sum_halos(
    position: Array,
    velocity: Array,
    defines_centre: Array,
    offsets: Array,
    sums: Sums,
) -> None:
    most = 0
    for halo in range(len(offsets) - 1):
        most = max(most, offsets[halo + 1] - offsets[halo])
    offset, motion = np.empty((most, 3)), np.empty((most, 3))
    radii, ordered = np.empty(most), np.empty(most)
    words = ordered.view(np.int64)  # non-negative floats are in the order of their bits
    scratch, workspace = np.empty(most, np.int64), np.empty(SORT_WORKSPACE, np.int64)
    for halo in range(len(offsets) - 1):
        rows = slice(offsets[halo], offsets[halo + 1])
        count = offsets[halo + 1] - offsets[halo]
        _recentre(position[rows], velocity[rows], defines_centre[rows], offset, motion, sums, halo)
        for row in range(count):
            ordered[row] = radii[row] = np.sqrt(_dot(offset[row], offset[row]))
        sort_words(words[:count], scratch, workspace)
        _radial_profile(ordered[:count], sums, halo)
        limits = ordered[9 * count // 10], ordered[count // 2]
        _inner_moments(offset, motion, radii[:count], limits, sums.speeds[halo], sums.tensors[halo])


@inlined
def _dot(a: Array, b: Array) -> float:
    product: float = a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
    return product


@inlined
def _recentre(
    position: Array,
    velocity: Array,
    defines_centre: Array,
    offset: Array,
    motion: Array,
    sums: Sums,
    halo: int,
) -> None:
    x = y = z = u = v = w = weight = 0.0
    for row in range(len(position)):
        for axis in range(3):
            offset[row, axis] = separation(position[row, axis], position[0, axis])
        share = as_float32(defines_centre[row])
        x, y = x + offset[row, 0] * share, y + offset[row, 1] * share
        z, u = z + offset[row, 2] * share, u + velocity[row, 0] * share
        v, w = v + velocity[row, 1] * share, w + velocity[row, 2] * share
        weight += share
    centre, frame = (x / weight, y / weight, z / weight), (u / weight, v / weight, w / weight)
    for axis in range(3):
        sums.centre[halo, axis], sums.frame[halo, axis] = centre[axis], frame[axis]
    for row in range(len(position)):
        for axis in range(3):
            offset[row, axis] -= centre[axis]
            motion[row, axis] = velocity[row, axis] - frame[axis]


@inlined
def _radial_profile(ordered: Array, sums: Sums, halo: int) -> None:
    count = len(ordered)
    for index in range(len(FRACTIONS)):
        sums.radii[halo, index] = ordered[count * FRACTIONS[index, 0] // FRACTIONS[index, 1]]
    sums.radii[halo, -1] = ordered[-1]
    for inside in range(min(count // 10, MOST_SKIPPED), count):
        if ordered[inside] > 0 and inside > sums.peak[halo, 0] * ordered[inside]:
            sums.peak[halo, 0], sums.peak[halo, 1] = inside / ordered[inside], ordered[inside]


@inlined
def _inner_moments(
    offset: Array,
    motion: Array,
    radii: Array,
    limits: tuple[float, float],
    speeds: Array,
    tensors: Array,
) -> None:
    inner = innermost = 0
    speed = radial = half_speed = half_square = 0.0
    shape = reduced = dispersion = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0  # in registers, unlike an array
    for row in range(len(radii)):
        if radii[row] >= limits[0]:
            continue
        x = offset[row]
        v = motion[row]
        inverse_square = 1 / radii[row] ** 2 if radii[row] > 0 else 0.0
        square_speed = _dot(v, v)
        in_half = radii[row] < limits[1]
        inner, innermost = inner + 1, innermost + in_half
        speed += np.sqrt(square_speed)
        radial += _dot(x, v) ** 2 * inverse_square
        half_speed += np.sqrt(square_speed) * in_half
        half_square += square_speed * in_half
        shape, reduced = _with_outer(shape, x, 1.0), _with_outer(reduced, x, inverse_square)
        dispersion = _with_outer(dispersion, v, 1.0)
    speeds[0], speeds[1] = speed / max(1, inner), radial / max(1, inner)
    speeds[2], speeds[3] = half_speed / max(1, innermost), half_square / max(1, innermost)
    for index, triangle in enumerate((shape, reduced, dispersion)):
        for i in range(3):
            for j in range(i + 1):  # the eigensolver reads only this triangle
                tensors[index, i, j] = triangle[i * (i + 1) // 2 + j] / max(1, inner)


@inlined
def _with_outer(sums: _Triangle, x: Array, weight: float) -> _Triangle:
    return (
        sums[0] + x[0] * x[0] * weight,
        sums[1] + x[1] * x[0] * weight,
        sums[2] + x[1] * x[1] * weight,
        sums[3] + x[2] * x[0] * weight,
        sums[4] + x[2] * x[1] * weight,
        sums[5] + x[2] * x[2] * weight,
    )
