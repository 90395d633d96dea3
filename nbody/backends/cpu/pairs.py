"""The inner loops: a group of targets against a list of sources, in cell units.

A list is a 4 × capacity float32 array of x, y, z and mass, with room to pad it by a vector of
massless points.
"""

from typing import NamedTuple

from nbody.arrays import Array
from nbody.backends.cpu.simd import (
    LANES,
    Vector,
    load,
    multiply_add,
    reciprocal_root,
    smaller,
    splat,
    store,
    total,
    totals,
    where_less,
)
from nbody.compilation import inlined, subroutine

Triple = tuple[Vector, Vector, Vector]

# Two targets at a time fill the processor's pipelines, but need AVX-512's 32 registers.
_IN_PAIRS = LANES == 16


class PairLaw(NamedTuple):
    """What to sum over neighbours. Lengths are in cell sides."""

    is_density: bool  # 1 - r²/reach² instead of the force
    reach: float
    spline_radius: float
    mesh_part: tuple[float, float, float, float, float]  # a polynomial in r², lowest power first
    opening_angle: float
    refined: bool
    unit: float  # multiplies the sums


@inlined
def refined_law(law: PairLaw) -> PairLaw:
    """The same law, with roots good to rounding."""
    is_density, reach, spline_radius, mesh_part, opening_angle, _, unit = law
    return PairLaw(is_density, reach, spline_radius, mesh_part, opening_angle, True, unit)


@subroutine
def add_sums(
    targets: Array, count: int, sources: Array, near: int, length: int, law: PairLaw, sums: Array
) -> None:
    """Add what `length` sources give to `count` targets (3 × capacity) to their rows of `sums`.

    Only the first `near` sources may be within the spline radius of a target.
    """
    for row in range(4):
        store(sources, row * sources.shape[1] + length, splat(8.0 * (row < 3), LANES))
    if law.is_density:
        _add_densities(targets, count, sources, length, law, sums)
    elif law.refined:  # each branch compiles to a loop of its own, with no test inside
        _add_forces(targets, count, sources, near, length, law, True, sums)
    else:
        _add_forces(targets, count, sources, near, length, law, False, sums)


@inlined
def _splat_point(points: Array, index: int) -> Triple:
    x, y, z = points[0, index], points[1, index], points[2, index]
    return splat(x, LANES), splat(y, LANES), splat(z, LANES)


@inlined
def _load_points(points: Array, index: int) -> Triple:
    stride = points.shape[1]
    x, y = load(points, index, LANES), load(points, stride + index, LANES)
    return x, y, load(points, 2 * stride + index, LANES)


@inlined
def _separate(source: Triple, target: Triple) -> tuple[Triple, Vector]:
    x, y, z = source[0] - target[0], source[1] - target[1], source[2] - target[2]
    # The tiny term keeps a target's distance from itself invertible.
    square = multiply_add(x, x, multiply_add(y, y, multiply_add(z, z, splat(1e-24, LANES))))
    return (x, y, z), square


@inlined
def _pull(
    sums: Triple,
    target: Triple,
    source: Triple,
    mass: Vector,
    law: PairLaw,
    softened: bool,
    refined: bool,
) -> Triple:
    """`sums` plus mass · Δx · (the spline or 1/r³, less the mesh's part) inside one cell side."""
    (x, y, z), square = _separate(source, target)
    inverse = reciprocal_root(square, refined)
    # The polynomial's constant goes in with the direct force, which saves an operation.
    constant = -law.mesh_part[0]
    direct = multiply_add(inverse * inverse, inverse, splat(constant, LANES))
    if softened:
        radius = law.spline_radius
        distance = square * inverse
        slope = multiply_add(splat(6 / radius**5, LANES), distance, splat(-15 / radius**4, LANES))
        spline = multiply_add(slope, distance, splat(10 / radius**3 + constant, LANES))
        direct = smaller(spline, direct)  # they cross at the spline's radius and nowhere else
    negated_mesh = splat(-law.mesh_part[4], LANES)
    negated_mesh = multiply_add(negated_mesh, square, splat(-law.mesh_part[3], LANES))
    negated_mesh = multiply_add(negated_mesh, square, splat(-law.mesh_part[2], LANES))
    negated_mesh = multiply_add(negated_mesh, square, splat(-law.mesh_part[1], LANES))
    strength = multiply_add(negated_mesh, square, direct)
    strength = where_less(square, splat(1.0, LANES), strength * mass, splat(0.0, LANES))
    return (
        multiply_add(strength, x, sums[0]),
        multiply_add(strength, y, sums[1]),
        multiply_add(strength, z, sums[2]),
    )


@inlined
def _add_forces(
    targets: Array,
    count: int,
    sources: Array,
    near: int,
    length: int,
    law: PairLaw,
    refined: bool,
    sums: Array,
) -> None:
    zero, near = splat(0.0, LANES), (near + LANES - 1) & -LANES
    for row in range(0, count, 1 + _IN_PAIRS):
        one, other = _splat_point(targets, row), _splat_point(targets, row + 1)
        on_one = on_other = (zero, zero, zero)
        for index in range(0, near, LANES):
            source, mass = _load_points(sources, index), _load_masses(sources, index)
            on_one = _pull(on_one, one, source, mass, law, True, refined)
            if _IN_PAIRS:
                on_other = _pull(on_other, other, source, mass, law, True, refined)
        for index in range(near, length, LANES):
            source, mass = _load_points(sources, index), _load_masses(sources, index)
            on_one = _pull(on_one, one, source, mass, law, False, refined)
            if _IN_PAIRS:
                on_other = _pull(on_other, other, source, mass, law, False, refined)
        _add_totals(sums, row, on_one)
        if _IN_PAIRS:
            _add_totals(sums, row + 1, on_other)


@inlined
def _load_masses(sources: Array, index: int) -> Vector:
    return load(sources, 3 * sources.shape[1] + index, LANES)


@inlined
def _add_totals(sums: Array, row: int, lanes: Triple) -> None:
    store(sums, 4 * row, load(sums, 4 * row, 4) + totals(lanes[0], lanes[1], lanes[2]))


@inlined
def _add_densities(
    targets: Array, count: int, sources: Array, length: int, law: PairLaw, sums: Array
) -> None:
    zero, one, slope = splat(0.0, LANES), splat(1.0, LANES), splat(-1 / law.reach**2, LANES)
    for row in range(count):
        target, weights = _splat_point(targets, row), zero
        for index in range(0, length, LANES):
            weight = multiply_add(_separate(_load_points(sources, index), target)[1], slope, one)
            weights = multiply_add(
                where_less(zero, weight, weight, zero), _load_masses(sources, index), weights
            )
        sums[row, 0] += total(weights)
