"""Find the pixels of a whole block of neighbours at once, where it covers a flat patch of sky.

There a pixel's two coordinates are linear in the position, to within a known bound. An image
that is further than that from every edge gets the pixel that `sky.py` would give.
"""

import math

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_float32, inlined, subroutine
from onthefly.products.lightcone.kernels.screening import UNSURE, to_whole
from onthefly.products.lightcone.kernels.sky import (
    Cone,
    Point,
    belt_number,
    binned,
    first_of_ring,
    quarter_turns,
    squared_length,
)

HIDDEN, CURVED, FLAT = range(3)
"""No image of the block is seen; each must be tried by itself; or the pixels were written."""

_WIDEST = 0.02  # of a patch, in radians
_MOST_ERROR = 0.12  # in pixels: beyond it, too many images would be unsure
_ROUNDING = 2e-4  # in pixels


@subroutine
def patch_pixels(cone: Cone, centre: Point, radius: float, table: Array, pixels: Array) -> int:
    """Write each `binned` pixel or `UNSURE`, as float64, for paths that all lie in one ball.

    The float32 table's first four rows are their middles, from the centre, and half their
    lengths. It has two more rows to work in.
    """
    inverse = 1 / math.sqrt(squared_length(*centre))
    x, y, z = centre[0] * inverse, centre[1] * inverse, centre[2] * inverse
    angle = radius * inverse
    axial = math.sqrt(x * x + y * y)
    if not angle < _WIDEST:
        return CURVED
    quarters = quarter_turns(x, y)
    margin = 1.1 * angle + 1e-7
    inside = _inside(cone, (x, y, z), inverse, axial, quarters)
    if inside < -margin:
        return HIDDEN
    is_polar = abs(z) > 2 / 3
    share = quarters - np.floor(quarters)
    nside = float(cone.nside)
    # The formulas change at the belt's edges, and between the quadrants of a polar cap.
    to_seam = min(share, 1 - share) if is_polar else min(quarters, 4 - quarters, 1.0)
    if min(inside, abs(abs(z) - 2 / 3), to_seam * axial) < margin or axial < 4 * angle:
        return CURVED
    error = nside * angle * angle * (0.7 / (axial - angle) + 3 if is_polar else 1.3) + _ROUNDING
    if error > _MOST_ERROR:
        return CURVED
    # Each coordinate, and its slopes by the quarter turns and by the height.
    if is_polar:
        from_pole = nside * axial * math.sqrt(3 / (1 + abs(z)))
        slope = math.copysign(1.5 * nside * nside / from_pole, -z)
        rising = share * from_pole, from_pole, share * slope
        falling = (1 - share) * from_pole, -from_pole, (1 - share) * slope
    else:
        rising = nside * (quarters + 0.5 - 0.75 * z), nside, -0.75 * nside
        falling = nside * (quarters + 0.5 + 0.75 * z), nside, 0.75 * nside
    turn = 2 / math.pi * inverse / (axial * axial)
    around = -y * turn, x * turn, 0.0
    upward = -z * x * inverse, -z * y * inverse, axial * axial * inverse
    count = len(pixels)
    first = table[4]
    second = table[5]
    _whole_steps(rising, around, upward, error, table, count, first)
    _whole_steps(falling, around, upward, error, table, count, second)
    corner = np.floor(rising[0]), np.floor(falling[0])
    for n in range(count if is_polar else 0):
        place = corner[0] + first[n]
        ring = place + corner[1] + second[n] + 1
        pixel = first_of_ring(nside, ring, z > 0) + np.floor(quarters) * ring + place
        pixels[n] = UNSURE if math.isnan(ring) else pixel
    for n in range(0 if is_polar else count):
        pixel = belt_number(nside, corner[0] + first[n], corner[1] + second[n])
        pixels[n] = UNSURE if math.isnan(pixel) else pixel
    bins = cone.bins
    middle, depth = bins.per_length / inverse, bins.per_length * radius
    shell = np.floor(middle)
    if np.floor(middle - 1.001 * depth) == np.floor(middle + 1.001 * depth):
        for n in range(count):
            pixels[n] = UNSURE if pixels[n] < 0 else binned(bins, shell, pixels[n])
        return FLAT
    # The distance is linear too, but for the square of the way across over twice the distance.
    error = 0.6 * depth * angle + _ROUNDING * (1 + depth)
    outwards = (middle, 0.0, bins.per_length)
    _whole_steps(outwards, around, (x, y, z), error, table, count, first)
    for n in range(count):
        is_unsure = (pixels[n] < 0) | math.isnan(first[n])
        pixels[n] = UNSURE if is_unsure else binned(bins, shell + first[n], pixels[n])
    return FLAT


@inlined
def _inside(cone: Cone, unit: Point, inverse: float, axial: float, quarters: float) -> float:
    """How far a direction is inside all of the cone's cuts, in radians or less."""
    (x, y, z) = unit
    (a, b, c) = cone.direction
    inside = min(cone.farthest * inverse - 1, 1 - cone.nearest * inverse)
    inside = min(inside, z - cone.dec[0], cone.dec[1] - z)
    if cone.cap[0] or cone.cap[1]:
        across = math.sqrt(squared_length(y * c - z * b, z * a - x * c, x * b - y * a))
        inside = min(inside, (x * a + y * b + z * c) * cone.cap[0] - across * cone.cap[1])
    if cone.ra[1] < 4:
        turned = quarters - cone.ra[0] + (4 if quarters < cone.ra[0] else 0)
        edge = min(turned, abs(cone.ra[1] - turned), 4 - turned, 1.0)
        inside = min(inside, (edge if turned < cone.ra[1] else -edge) * axial)
    return inside


@inlined
def _whole_steps(
    line: Point, around: Point, upward: Point, error: float, table: Array, count: int, steps: Array
) -> None:
    """How many edges of one family lie between the centre and each path; not a number if unsure."""
    a, b = line[1] * around[0] + line[2] * upward[0], line[1] * around[1] + line[2] * upward[1]
    c = line[2] * upward[2]
    stretch = as_float32(1.01 * math.sqrt(squared_length(a, b, c)))
    bound = as_float32(error)
    start = as_float32(line[0] - np.floor(line[0]))
    slopes = (as_float32(a), as_float32(b), as_float32(c))
    x, y, z, half = table[0], table[1], table[2], table[3]
    for n in range(count):
        value = start + slopes[0] * x[n] + slopes[1] * y[n] + slopes[2] * z[n]
        is_clear = to_whole(value) > stretch * half[n] + bound
        steps[n] = np.floor(value) if is_clear else as_float32(np.nan)
