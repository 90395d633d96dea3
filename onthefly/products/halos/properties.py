"""Centres, radii, speeds and shapes of halos, by Abacus's definitions."""

from typing import Any, NamedTuple

import numpy as np

from nbody.backends.cpu.simd import LANES, Vector, load, multiply_add, total, triple_at
from nbody.box import FIXED_POINT_RANGE, from_fixed_point
from nbody.kernels.arrays import Array, Columns
from nbody.kernels.compilation import as_float32, as_int, inlined, kernel
from nbody.kernels.eigen import diagonalise
from nbody.kernels.neighbours import first_at_least, separation
from nbody.kernels.sorting import SORT_WORKSPACE, sort_words
from onthefly.products.halos.thresholds import PERCENTILES

FRACTIONS = np.array(list(PERCENTILES.values()))
MOST_SKIPPED = 100
"""Vmax is sought beyond the innermost tenth of the members, or so many."""

_BLOCK = 256  # members, whose terms stay in the level-1 cache
_TERMS = 13
_DOUBLES = LANES // 2
_ZEROS = np.zeros(_DOUBLES)
_Triple = tuple[float, float, float]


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
    position, velocity = np.ascontiguousarray(position), np.ascontiguousarray(velocity)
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
    radii, ordered, terms = np.empty(most), np.empty(most), np.empty(_TERMS * _BLOCK)
    # With the box's side added, a radius's bits grow evenly with it, and fill the sort's buckets.
    words = ordered.view(np.int64)
    scratch, workspace = np.empty(most, np.int64), np.empty(SORT_WORKSPACE, np.int64)
    for halo in range(len(offsets) - 1):
        rows = slice(offsets[halo], offsets[halo + 1])
        count = offsets[halo + 1] - offsets[halo]
        own, motion = position[rows], velocity[rows]
        centre, frame = _find_centre(own, motion, defines_centre[rows], sums, halo)
        origin = triple_at(own, 0)
        for row in range(count):
            x, y, z = _offset(own, row, origin, centre)
            ordered[row] = np.sqrt(x * x + y * y + z * z) + FIXED_POINT_RANGE
            radii[row] = ordered[row] - FIXED_POINT_RANGE
        sort_words(words[:count], scratch, workspace)
        for row in range(count):
            ordered[row] -= FIXED_POINT_RANGE
        _radial_profile(ordered[:count], sums, halo)
        limits = ordered[9 * count // 10], ordered[count // 2]
        for first in range(0, count, _BLOCK):
            part = slice(first, min(count, first + _BLOCK))
            _list_terms(own[part], motion[part], radii[part], origin, centre, frame, limits, terms)
            _add_terms(terms, min(_BLOCK, count - first), sums.speeds[halo], sums.tensors[halo])
        inner = max(1, first_at_least(ordered[:count], limits[0]))
        innermost = max(1, first_at_least(ordered[:count], limits[1]))
        for index in range(4):
            sums.speeds[halo, index] /= inner if index < 2 else innermost
        for tensor in sums.tensors[halo]:
            for index in range(9):
                tensor[index // 3, index % 3] /= inner


@inlined
def _offset(position: Array, row: int, origin: tuple[int, int, int], centre: _Triple) -> _Triple:
    a, b, c = triple_at(position, row)
    x, y = separation(a, origin[0]) - centre[0], separation(b, origin[1]) - centre[1]
    return x, y, separation(c, origin[2]) - centre[2]


@inlined
def _find_centre(
    position: Array, velocity: Array, defines_centre: Array, sums: Sums, halo: int
) -> tuple[_Triple, _Triple]:
    origin = triple_at(position, 0)
    x = y = z = weight = 0
    u = v = w = 0.0
    for row in range(len(position)):
        a, b, c = triple_at(position, row)
        mask = -as_int(defines_centre[row])
        x, y = x + (separation(a, origin[0]) & mask), y + (separation(b, origin[1]) & mask)
        z, weight = z + (separation(c, origin[2]) & mask), weight - mask
    for row in range(len(position)):
        a, b, c = triple_at(velocity, row)
        share = as_float32(defines_centre[row])
        u, v, w = u + a * share, v + b * share, w + c * share
    centre, frame = (x / weight, y / weight, z / weight), (u / weight, v / weight, w / weight)
    for axis in range(3):
        sums.centre[halo, axis], sums.frame[halo, axis] = centre[axis], frame[axis]
    return centre, frame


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
def _list_terms(
    position: Array,
    velocity: Array,
    radii: Array,
    origin: tuple[int, int, int],
    centre: _Triple,
    frame: _Triple,
    limits: tuple[float, float],
    terms: Array,
) -> None:
    """Write rows of `_BLOCK`: x, n, v and the terms of `Sums.speeds`, or 0 beyond their limit."""
    for row in range(len(radii)):
        inner, half = np.float64(radii[row] < limits[0]), np.float64(radii[row] < limits[1])
        x, y, z = _offset(position, row, origin, centre)
        u, v, w = triple_at(velocity, row)
        u, v, w = (u - frame[0]) * inner, (v - frame[1]) * inner, (w - frame[2]) * inner
        inverse = inner / max(radii[row], 1e-100)
        square = u * u + v * v + w * w
        speed, radial = np.sqrt(square), (x * u + y * v + z * w) * inverse
        _write_triple(terms, row, (x * inner, y * inner, z * inner))
        _write_triple(terms, 3 * _BLOCK + row, (x * inverse, y * inverse, z * inverse))
        _write_triple(terms, 6 * _BLOCK + row, (u, v, w))
        _write_triple(terms, 9 * _BLOCK + row, (speed, radial * radial, speed * half))
        terms[np.uint64(12 * _BLOCK + row)] = square * half
    for row in range(len(radii), len(radii) + -len(radii) % _DOUBLES):
        for term in range(_TERMS):
            terms[np.uint64(term * _BLOCK + row)] = 0


@inlined
def _write_triple(terms: Array, first: int, values: _Triple) -> None:
    terms[np.uint64(first)], terms[np.uint64(first + _BLOCK)] = values[0], values[1]
    terms[np.uint64(first + 2 * _BLOCK)] = values[2]


@inlined
def _read_triple(terms: Array, first: int) -> tuple[Vector, Vector, Vector]:
    x, y = load(terms, first, _DOUBLES), load(terms, first + _BLOCK, _DOUBLES)
    return x, y, load(terms, first + 2 * _BLOCK, _DOUBLES)


@inlined
def _add_terms(terms: Array, count: int, speeds: Array, tensors: Array) -> None:
    """The eigensolver reads only the lower triangles."""
    for index in range(3):
        xx = yx = yy = zx = zy = zz = load(_ZEROS, 0, _DOUBLES)
        for row in range(0, count, _DOUBLES):
            x, y, z = _read_triple(terms, 3 * index * _BLOCK + row)
            xx, yx, yy = multiply_add(x, x, xx), multiply_add(y, x, yx), multiply_add(y, y, yy)
            zx, zy, zz = multiply_add(z, x, zx), multiply_add(z, y, zy), multiply_add(z, z, zz)
        tensors[index, 0, 0] += total(xx)
        tensors[index, 1, 0] += total(yx)
        tensors[index, 1, 1] += total(yy)
        tensors[index, 2, 0] += total(zx)
        tensors[index, 2, 1] += total(zy)
        tensors[index, 2, 2] += total(zz)
    for index in range(4):
        lanes = load(_ZEROS, 0, _DOUBLES)
        for row in range(0, count, _DOUBLES):
            lanes = lanes + load(terms, (9 + index) * _BLOCK + row, _DOUBLES)
        speeds[index] += total(lanes)
