"""The inner loops: a group of targets against a list of sources, in cell units.

A list is a 4 × capacity float32 array of x, y, z and mass, with room to pad it by a vector of
massless points.
"""

from typing import NamedTuple

from nbody.backends.cpu.simd import (
    LANES,
    Vector,
    load,
    multiply_add,
    negated,
    reciprocal_root,
    smaller,
    splat,
    store,
    totals,
    where_under_one,
)
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, subroutine

Triple = tuple[Vector, Vector, Vector]
Ends = tuple[int, int, int, int]
"""Of a list's four parts. The first two may be within the spline radius of a target. The second
and the third have masses, and in the others every mass is 1."""

# Two targets at a time fill the processor's pipelines, but need AVX-512's 32 registers.
_IN_PAIRS = LANES == 16


class PairLaw(NamedTuple):
    """What to sum over neighbours. Lengths are in cell sides."""

    spline_radius: float
    mesh_part: tuple[float, float, float, float, float]  # a polynomial in r², lowest power first
    node_tolerance: float
    refined: bool
    unit: float  # multiplies the sums


@inlined
def refined_law(law: PairLaw) -> PairLaw:
    """The same law, with roots good to rounding."""
    spline_radius, mesh_part, node_tolerance, _, unit = law
    return PairLaw(spline_radius, mesh_part, node_tolerance, True, unit)


@subroutine
def add_sums(
    targets: Array, count: int, sources: Array, ends: Ends, law: PairLaw, sums: Array
) -> None:
    """Add what the sources give to `count` targets (3 × capacity) to their rows of `sums`."""
    for row in range(4):
        store(sources, row * sources.shape[1] + ends[3], splat(8.0 * (row < 3), LANES))
    if law.refined:  # each branch compiles to a loop of its own, with no test inside
        _add_forces(targets, count, sources, ends, law, True, sums)
    else:
        _add_forces(targets, count, sources, ends, law, False, sums)


@inlined
def splat_point(points: Array, index: int) -> Triple:
    """One column of three rows, in every lane."""
    x, y, z = points[0, index], points[1, index], points[2, index]
    return splat(x, LANES), splat(y, LANES), splat(z, LANES)


@inlined
def _load_points(points: Array, index: int) -> Triple:
    stride = points.shape[1]
    x = load(points, index, LANES)
    y = load(points, stride + index, LANES)
    return x, y, load(points, 2 * stride + index, LANES)


@inlined
def _separate(source: Triple, target: Triple) -> tuple[Triple, Vector]:
    x, y, z = source[0] - target[0], source[1] - target[1], source[2] - target[2]
    # The tiny term keeps a target's distance from itself invertible, and the least spline finite.
    square = multiply_add(x, x, multiply_add(y, y, multiply_add(z, z, splat(1e-20, LANES))))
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
    """`sums` plus mass · Δx · (the spline or 1/r³, less the mesh's part) inside one cell side.

    If `refined` it is over 1.5, which shortens Newton's step.
    """
    (x, y, z), square = _separate(source, target)
    inverse = reciprocal_root(square, False)
    scale = 1 / 1.5 if refined else 1.0
    # The polynomial's constant goes in with the direct force, which saves an operation.
    constant = -scale * law.mesh_part[0]
    factor = inverse * inverse
    newton = multiply_add(negated(square), factor, splat(2.5 / 1.5, LANES))
    if refined:
        direct = multiply_add(factor * inverse, newton, splat(constant, LANES))
    else:
        direct = multiply_add(factor, inverse, splat(constant, LANES))
    if softened:
        radius = law.spline_radius
        a, b, c = 10 * scale / radius**3, -15 * scale / radius**4, 6 * scale / radius**5
        if refined:  # the root itself takes a third of the cube's correction
            slope = multiply_add(newton, splat(b / 2, LANES), splat(b * 2 / 3, LANES))
            slope = multiply_add(slope, inverse, splat(c, LANES))
            spline = multiply_add(slope, square, splat(a + constant, LANES))
        else:
            distance = square * inverse  # in both terms, so that its error mostly cancels
            slope = multiply_add(splat(c, LANES), distance, splat(b, LANES))
            spline = multiply_add(slope, distance, splat(a + constant, LANES))
        direct = smaller(spline, direct)  # they cross at the spline's radius and nowhere else
    negated_mesh = splat(-scale * law.mesh_part[4], LANES)
    negated_mesh = multiply_add(negated_mesh, square, splat(-scale * law.mesh_part[3], LANES))
    negated_mesh = multiply_add(negated_mesh, square, splat(-scale * law.mesh_part[2], LANES))
    negated_mesh = multiply_add(negated_mesh, square, splat(-scale * law.mesh_part[1], LANES))
    strength = multiply_add(negated_mesh, square, direct)
    strength = where_under_one(square, strength * mass)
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
    ends: Ends,
    law: PairLaw,
    refined: bool,
    sums: Array,
) -> None:
    zero, unit = splat(0.0, LANES), splat(1.0, LANES)
    plain, near, heavy, length = ends
    # `LANES`, hidden from the compiler: unrolled loops would have more ends to mispredict.
    step = len(sources) * (LANES // 4)
    scale = splat(1.5 if refined else 1.0, 4)
    for row in range(0, count, 1 + _IN_PAIRS):
        one = splat_point(targets, row)
        other = splat_point(targets, row + 1)
        on_one = on_other = (zero, zero, zero)
        index = 0
        while index < plain:
            source = _load_points(sources, index)
            index += step
            on_one = _pull(on_one, one, source, unit, law, True, refined)
            if _IN_PAIRS:
                on_other = _pull(on_other, other, source, unit, law, True, refined)
        while index < near:
            source = _load_points(sources, index)
            mass = _load_masses(sources, index)
            index += step
            on_one = _pull(on_one, one, source, mass, law, True, refined)
            if _IN_PAIRS:
                on_other = _pull(on_other, other, source, mass, law, True, refined)
        while index < heavy:
            source = _load_points(sources, index)
            mass = _load_masses(sources, index)
            index += step
            on_one = _pull(on_one, one, source, mass, law, False, refined)
            if _IN_PAIRS:
                on_other = _pull(on_other, other, source, mass, law, False, refined)
        while index < length:
            source = _load_points(sources, index)
            index += step
            on_one = _pull(on_one, one, source, unit, law, False, refined)
            if _IN_PAIRS:
                on_other = _pull(on_other, other, source, unit, law, False, refined)
        _add_totals(sums, row, on_one, scale)
        if _IN_PAIRS:
            _add_totals(sums, row + 1, on_other, scale)


@inlined
def _load_masses(sources: Array, index: int) -> Vector:
    return load(sources, 3 * sources.shape[1] + index, LANES)


@inlined
def _add_totals(sums: Array, row: int, lanes: Triple, scale: Vector) -> None:
    store(sums, 4 * row, load(sums, 4 * row, 4) + totals(lanes[0], lanes[1], lanes[2]) * scale)
