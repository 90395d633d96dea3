"""HEALPix pixel numbers in RING order (Górski et al. 2005, section 4.1).

healpy has this too, but imports matplotlib and much of astropy: over a second on every rank.
"""

import math

import numpy as np

from nbody.arrays import Array
from nbody.compilation import kernel


@kernel
def ring_pixels(nside: int, points: Array) -> Array:
    """The pixel in the direction of each of n × 3 points. The origin itself counts as +z."""
    pixels = np.zeros(len(points), np.int64)
    for row in range(len(points)):
        x, y, z = points[row, 0], points[row, 1], points[row, 2]
        across = x * x + y * y
        length = math.sqrt(across + z * z)
        if length == 0:
            continue
        height, quarters = z / length, math.atan2(y, x) * (2 / math.pi)
        quarters += 4 if quarters < 0 else 0
        quarters -= 4 if quarters == 4 else 0  # by rounding
        # Pixels are bounded by two families of lines; `rising` and `falling` count those passed.
        if abs(height) <= 2 / 3:
            rising = int(nside * (quarters + 0.5) - nside * height * 0.75)
            falling = int(nside * (quarters + 0.5) + nside * height * 0.75)
            ring = nside + rising - falling  # from the belt's northern edge
            along = (rising + falling - nside + 1 + (ring & 1)) // 2 % (4 * nside)
            pixels[row] = 2 * nside * (nside - 1) + 4 * nside * ring + along
        else:
            from_pole = nside * math.sqrt(3 * across / (length * (length + abs(z))))
            share = quarters % 1
            ring = int(share * from_pole) + int((1 - share) * from_pole) + 1
            along = min(int(quarters * ring), 4 * ring - 1)
            first = 2 * ring * (ring - 1) if z > 0 else 12 * nside**2 - 2 * ring * (ring + 1)
            pixels[row] = first + along
    return pixels
