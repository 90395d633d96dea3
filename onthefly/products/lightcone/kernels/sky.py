"""Parts of kernels that follow a particle's image onto a light cone and into a pixel.

They seldom branch and call no library, so loops over them vectorise, and `sky.cu` can repeat
their arithmetic bit for bit. Each loop is short, so that several of its turns overlap.
"""

import math
from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, subroutine

Point = tuple[float, float, float]
Quintic = tuple[float, float, float, float, float, float]

QUEUE_ROWS = 10
"""Of the table that `sight` works in: six that it is given, and the rest for itself."""

_FAST = 0.005  # of the speed of light. Each iteration shrinks the error by v/c
_ARCTANGENT = tuple((-1) ** term / (2 * term + 1) * (2 / math.pi) for term in range(16))


class Bins(NamedTuple):
    """Where a crossing is counted: in a row for its shell, from the `top` one, by its pixel."""

    per_length: float  # shells in a fixed-point unit; 0 if there is only shell 0
    low: float  # the nearest shell that has a row
    top: float
    first_pixel: float
    pixels: float  # in a row

    @classmethod
    def of_one_map(cls, nside: int) -> "Bins":
        """Those of the whole sky, at any distance."""
        return cls(0.0, 0.0, 0.0, 0.0, 12.0 * nside**2)


class Cone(NamedTuple):
    """One observer's light cone during one drift. Lengths are in fixed-point units."""

    factor: float  # turns a momentum into the drift's displacement
    outer: float  # its radius at the start
    inner: float  # and at the end
    fractions: Quintic  # of the drift that is done, by the share of the way from outer to inner
    farthest: float  # crossings count from `nearest` up to this
    nearest: float
    direction: Point  # of the middle of a cap
    cap: tuple[float, float]  # the sine and cosine of its radius
    ra: tuple[float, float]  # where a range starts, and its width, in quarter turns
    dec: tuple[float, float]  # the sines of a range's ends
    nside: int
    sampled_below: int  # the hash of an ID
    bins: Bins


@inlined
def _less(a: float, b: float) -> float:
    return a if a < b else b  # one instruction, where `min` takes several


@inlined
def _greater(a: float, b: float) -> float:
    return a if a > b else b


@inlined
def squared_length(x: float, y: float, z: float) -> float:
    """Of exact integers, so the end of one drift and the start of the next give the same bits."""
    return x * x + y * y + z * z


@inlined
def is_passed(cone: Cone, start: Point, move: Point) -> bool:
    """Whether an image starts inside the cone, and ends on it or outside."""
    end = squared_length(start[0] + move[0], start[1] + move[1], start[2] + move[2])
    outer, inner = max(cone.outer, 0.0), max(cone.inner, 0.0)
    return (squared_length(start[0], start[1], start[2]) < outer * outer) & (end >= inner * inner)


@inlined
def polynomial(terms: Quintic, x: float) -> float:
    """Lowest power first."""
    square = x * x
    high = (terms[2] + x * terms[3]) + square * (terms[4] + x * terms[5])
    return (terms[0] + x * terms[1]) + square * high


@inlined
def progress_at(cone: Cone, distance: float) -> float:
    """The share of its way that the cone has gone when it has this radius."""
    return _less(_greater((cone.outer - distance) * (1 / (cone.outer - cone.inner)), 0.0), 1.0)


@subroutine
def sight(cone: Cone, queue: Array, count: int) -> None:
    """Follow the first `count` columns, each a start and a move, to where they cross.

    Rows 0 to 2 become that point, 3 its distance, 4 its `quarter_turns`, and 5 whether it is seen.
    """
    x, y, z, u, v, w = queue[0], queue[1], queue[2], queue[3], queue[4], queue[5]
    constant, linear, quadratic, fraction = queue[6], queue[7], queue[8], queue[9]
    for n in range(count):
        constant[n] = squared_length(x[n], y[n], z[n])
    for n in range(count):
        linear[n] = 2 * (x[n] * u[n] + y[n] * v[n] + z[n] * w[n])
    for n in range(count):
        quadratic[n] = squared_length(u[n], v[n], w[n])
        fraction[n] = 0.5
    for _ in range(2):
        for n in range(count):
            fraction[n] = _distance(constant[n], linear[n], quadratic[n], fraction[n])
        for n in range(count):
            fraction[n] = polynomial(cone.fractions, progress_at(cone, fraction[n]))
    limit = _FAST * (cone.outer - cone.inner)
    fast = 0
    for n in range(count):
        fast += quadratic[n] > limit * limit
    for _ in range(3 if fast else 0):
        for n in range(count):
            distance = _distance(constant[n], linear[n], quadratic[n], fraction[n])
            better = polynomial(cone.fractions, progress_at(cone, distance))
            fraction[n] = better if quadratic[n] > limit * limit else fraction[n]
    for axis in range(3):
        start = queue[axis]
        move = queue[3 + axis]
        for n in range(count):
            start[n] += fraction[n] * move[n]
    for n in range(count):
        u[n] = math.sqrt(squared_length(x[n], y[n], z[n]))
    for n in range(count):
        v[n] = _tangent(x[n], y[n])
    for n in range(count):
        v[n] = _arctangent(v[n])
    for n in range(count):
        v[n] = _unfolded(x[n], y[n], v[n])
    for n in range(count):
        w[n] = 1.0 if is_seen(cone, (x[n], y[n], z[n]), u[n], v[n]) else 0.0


@inlined
def _distance(constant: float, linear: float, quadratic: float, fraction: float) -> float:
    return math.sqrt(abs(constant + fraction * (linear + fraction * quadratic)))


@inlined
def _is_far(x: float, y: float) -> bool:
    """From both axes. Angles are then measured from the diagonal."""
    return _less(abs(x), abs(y)) > 0.41421356237309503 * _greater(abs(x), abs(y))


@inlined
def _tangent(x: float, y: float) -> float:
    low = _less(abs(x), abs(y))
    high = _greater(abs(x), abs(y)) + 1e-300
    is_far = _is_far(x, y)
    return (low - high if is_far else low) / (low + high if is_far else high)


@inlined
def _arctangent(tangent: float) -> float:
    """In quarter turns."""
    square = tangent * tangent
    series = 0.0
    fourth = square * square
    for term in range(12, -1, -4):
        high = _ARCTANGENT[term + 2] + square * _ARCTANGENT[term + 3]
        four = (_ARCTANGENT[term] + square * _ARCTANGENT[term + 1]) + fourth * high
        series = four + series * (fourth * fourth)
    return series * tangent


@inlined
def _unfolded(x: float, y: float, angle: float) -> float:
    angle += 0.5 if _is_far(x, y) else 0.0
    angle = 1 - angle if abs(y) > abs(x) else angle
    angle = 2 - angle if x < 0 else angle
    angle = 4 - angle if y < 0 else angle
    return angle if angle < 4 else 0.0


@inlined
def quarter_turns(x: float, y: float) -> float:
    """The angle from +x towards +y, from 0 up to 4."""
    return _unfolded(x, y, _arctangent(_tangent(x, y)))


@inlined
def is_seen(cone: Cone, point: Point, distance: float, quarters: float) -> bool:
    """Whether a crossing is within the cone's depth and its part of the sky."""
    (x, y, z) = point
    (a, b, c) = cone.direction
    # By the sine of the angle that is left to the rim, which is precise for any size of cap.
    across = squared_length(y * c - z * b, z * a - x * c, x * b - y * a)
    along = (x * a + y * b + z * c) * cone.cap[0]
    in_cap = along * abs(along) >= across * (cone.cap[1] * abs(cone.cap[1]))
    turned = quarters - cone.ra[0]
    in_ra = (turned + 4 if turned < 0 else turned) <= cone.ra[1]
    in_dec = (z >= cone.dec[0] * distance) & (z <= cone.dec[1] * distance)
    return in_cap & in_ra & in_dec & (distance < cone.farthest) & (distance >= cone.nearest)


@inlined
def binned(bins: Bins, shell: float, pixel: float) -> float:
    """A crossing's place among the counts. Rounding may put one just beyond the shells."""
    row = bins.top - _less(_greater(shell, bins.low), bins.top)
    return row * bins.pixels + _less(_greater(pixel - bins.first_pixel, 0.0), bins.pixels - 1)


@inlined
def ring_pixel(nside: float, point: Point, distance: float, quarters: float) -> float:
    """HEALPix's RING number (Górski et al. 2005, section 4.1). The origin counts as +z."""
    height = point[2] / distance
    if is_in_belt(height):
        return belt_pixel(nside, height, quarters)
    return polar_pixel(nside, point, distance, quarters)


@inlined
def is_in_belt(height: float) -> bool:
    """Given z over the distance, which for the origin is not a number."""
    return abs(height) <= 2 / 3


@inlined
def belt_pixel(nside: float, height: float, quarters: float) -> float:
    """`ring_pixel` between the polar caps."""
    # Pixels are bounded by two families of lines; `rising` and `falling` count those passed.
    middle = nside * (quarters + 0.5)
    slope = nside * height * 0.75
    return belt_number(nside, np.floor(middle - slope), np.floor(middle + slope))


@inlined
def belt_number(nside: float, rising: float, falling: float) -> float:
    """The same, from those counts."""
    ring = nside + rising - falling  # from the belt's northern edge
    along = np.floor((rising + falling - nside + 1 + (ring - 2 * np.floor(ring * 0.5))) * 0.5)
    pixel: float = (
        2 * nside * (nside - 1) + 4 * nside * ring + (along if along < 4 * nside else 0.0)
    )
    return pixel


@inlined
def polar_pixel(nside: float, point: Point, distance: float, quarters: float) -> float:
    """`ring_pixel` in those caps."""
    x, y, z = point
    from_pole = nside * math.sqrt(3 * (x * x + y * y) / max(distance * (distance + abs(z)), 1e-300))
    share = quarters - np.floor(quarters)
    ring = np.floor(share * from_pole) + np.floor((1 - share) * from_pole) + 1
    pixel: float = first_of_ring(nside, ring, z >= 0) + min(np.floor(quarters * ring), 4 * ring - 1)
    return pixel


@inlined
def first_of_ring(nside: float, ring: float, is_north: bool) -> float:
    """The first pixel of a polar cap's ring, which is counted from its pole."""
    return 2 * ring * (ring - 1) if is_north else 12 * nside * nside - 2 * ring * (ring + 1)
