"""Which part of the sky is wanted, where to point it, and which images of the box can reach it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel

_OCTANTS = np.indices((2, 2, 2)).reshape(3, -1).T

_STRUCTURE = 20.0  # Mpc/h: two lines of sight that pass this near see the same matter
_FARTHEST, _SIDE = 12, 48  # the boxes that are counted along an axis; and the candidates


@dataclass(frozen=True)
class SkyRegion:
    """The directions inside a cap and inside ranges of RA and Dec. Angles are in degrees.

    RA runs from +x towards +y, and Dec is +90 along +z. An RA range may wrap through 0.
    """

    direction: tuple[float, ...] = (0.0, 0.0, 1.0)
    half_angle: float = 180.0
    ra_range: tuple[float, ...] = (0.0, 360.0)
    dec_range: tuple[float, ...] = (-90.0, 90.0)

    @classmethod
    def of(cls, cone: Mapping[str, Any]) -> "SkyRegion":
        """That of a `[[lightcone]]` table, as resolved."""
        return cls(**{field.name: cone[field.name] for field in fields(cls)})

    @property
    def _ra_width(self) -> float:
        return (self.ra_range[1] - self.ra_range[0]) % 360 or 360.0

    @property
    def fraction(self) -> float:
        """The share of the sky; where both a cap and ranges are set, an upper bound on it."""
        low, high = (math.sin(math.radians(dec)) for dec in self.dec_range)
        cap = math.sin(math.radians(self.half_angle) / 2) ** 2
        return min(cap, self._ra_width / 360 * (high - low) / 2)

    def ring_pixels(self, nside: int) -> range:
        """The pixels, in RING order, of whole rings that hold all of the region."""
        x, y, z = self.direction
        middle = math.degrees(math.atan2(z, math.hypot(x, y)))
        north = min(self.dec_range[1], middle + self.half_angle)
        south = max(self.dec_range[0], middle - self.half_angle)
        first, last = (int(_ring_at(nside, dec)) for dec in (max(north, south), south))
        return range(first_of_ring(nside, first - 2), first_of_ring(nside, last + 4))

    def contains(self, points: Array) -> Array:
        """Which points, n × 3 from the observer, lie in the region."""
        inside = np.ones(len(points), bool)
        x, y, z = points.T
        if self.half_angle < 180:
            direction = np.array(self.direction, np.float64)
            inside = _in_cap(points, direction, math.radians(self.half_angle))
        if self._ra_width < 360:
            inside &= (np.degrees(np.arctan2(y, x)) - self.ra_range[0]) % 360 <= self._ra_width
        if self.dec_range[1] - self.dec_range[0] < 180:
            dec = np.degrees(np.arctan2(z, np.hypot(x, y)))
            inside &= (dec >= self.dec_range[0]) & (dec <= self.dec_range[1])
        return inside

    def may_touch(self, centres: Array, radius: float) -> Array:
        """False for spheres that certainly lie outside the region."""
        distances = np.maximum(np.linalg.norm(centres, axis=1), radius)
        sizes = np.where(distances > radius, np.degrees(np.arcsin(radius / distances)), 180)
        touches: Array = _angles(centres, np.array(self.direction)) <= self.half_angle + sizes
        x, y, z = centres.T
        dec = np.degrees(np.arctan2(z, np.hypot(x, y)))
        touches &= (dec + sizes >= self.dec_range[0]) & (dec - sizes <= self.dec_range[1])
        beyond = (np.degrees(np.arctan2(y, x)) - self.ra_range[0]) % 360
        gap = np.radians(np.clip(np.minimum(beyond - self._ra_width, 360 - beyond), 0, 90))
        # The angle to the nearer bounding meridian; from a right angle on, to the pole.
        touches &= np.degrees(np.arcsin(np.cos(np.radians(dec)) * np.sin(gap))) <= sizes
        return touches


def first_of_ring(nside: int, ring: int) -> int:
    """The number of HEALPix's pixels north of a ring. Rings count from 1, and any is allowed."""
    ring = min(max(ring, 1), 4 * nside)
    if ring > 3 * nside:
        return 12 * nside**2 - first_of_ring(nside, 4 * nside - ring + 1)
    polar = min(ring, nside)
    return 2 * polar * (polar - 1) + 4 * nside * (ring - polar)


def _ring_at(nside: int, dec: float) -> float:
    height = math.sin(math.radians(dec))
    if abs(height) <= 2 / 3:
        return nside * (2 - 1.5 * height)
    from_pole = nside * math.sqrt(6) * math.sin(math.radians(90 - abs(dec)) / 2)
    return from_pole if dec > 0 else 4 * nside - from_pole


def images_in_shell(
    observer: Array, outer: float, inner: float, travel: float, region: SkyRegion
) -> Array:
    """The integer offsets of the boxes whose particles a shrinking sphere may pass.

    Lengths are in box sides. The sphere about `observer` shrinks from `outer` to `inner`, and no
    particle moves farther than `travel`. Blocks of boxes are halved and sifted in turn, so the
    cost goes with the result.
    """
    corners = np.floor(observer - outer).astype(np.int64)[None]
    width = 1 << math.ceil(2 * outer + 2).bit_length()
    while width > 1:
        width //= 2
        corners = (corners[:, None] + width * _OCTANTS).reshape(-1, 3)
        centres = corners + width / 2 - observer
        nearest = np.linalg.norm(np.maximum(np.abs(centres) - width / 2, 0), axis=1)
        farthest = np.linalg.norm(np.abs(centres) + width / 2, axis=1)
        kept = (nearest <= outer + 1e-9) & (farthest + travel >= inner)
        corners = corners[kept & region.may_touch(centres, math.sqrt(0.75) * width + travel)]
    return corners


@kernel
def _in_cap(points: Array, direction: Array, half_angle: float) -> Array:
    """By the sine of the angle that is left to the rim, which is precise for any size of cap."""
    inside = np.empty(len(points), np.bool_)
    a, b, c = direction[0], direction[1], direction[2]
    sine = math.sin(half_angle)
    cosine = math.cos(half_angle)
    for row in range(len(points)):
        x, y, z = points[row, 0], points[row, 1], points[row, 2]
        across = math.sqrt((y * c - z * b) ** 2 + (z * a - x * c) ** 2 + (x * b - y * a) ** 2)
        inside[row] = (x * a + y * b + z * c) * sine >= across * cosine
    return inside


def _angles(points: Array, direction: Array) -> Array:
    across = np.linalg.norm(np.cross(points, direction), axis=1)
    angles: Array = np.degrees(np.arctan2(across, (points * direction).sum(axis=1)))
    return angles


def least_repeating(half_angle: float, depth: float, box_size: float) -> tuple[float, ...] | None:
    """The axis for a cap of this radius (degrees) and depth (Mpc/h); None if nothing repeats.

    A line of sight meets its own matter again where it runs along a vector of the boxes' lattice.
    Each vector spoils a patch of sky that falls as its length squared, over the depth that is left.
    """
    reach = min(_FARTHEST, int(depth / box_size))
    vectors = np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach
    lengths = np.linalg.norm(vectors, axis=1) * box_size
    kept = (lengths > 0) & (lengths < depth)
    if not kept.any():
        return None
    vectors = vectors[kept]
    lengths = lengths[kept]
    ways = _unit(vectors)
    blur = _STRUCTURE / lengths
    weights = (1 - lengths / depth) * blur**2
    radius = np.radians(half_angle)
    # The cube's symmetry leaves only the directions with x ≤ y ≤ z.
    steps = (np.transpose(np.triu_indices(_SIDE)) + np.array([0.3, 0.6])) / _SIDE
    axes = _unit(np.column_stack([steps, np.ones(len(steps))]))
    costs = []
    for axis in axes:
        beyond = (np.arccos(np.clip(ways @ axis, -1, 1)) - radius) / blur
        costs.append(weights / np.maximum(radius, blur) ** 2 @ (1 - np.tanh(beyond)))
    return tuple(np.round(axes[np.argmin(costs)], 4).tolist())


def _unit(vectors: Array) -> Array:
    units: Array = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return units
