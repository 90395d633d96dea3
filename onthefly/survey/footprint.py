"""Where on the sky a survey looks: its mask, within the light cone's field."""

import healpy
import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from nbody.kernels.random import uniform
from onthefly.products.lightcone.geometry import SkyRegion

_ENOUGH_PIXELS = 50_000
_FINEST_ORDER = 24
_PIXELS_AT_ONCE = 2**20
_FINER = 2**20  # a random is at the centre of a pixel this many times as fine, if there is one


class Footprint:
    """`mask` is a NESTED map of completeness. Solid angles are in steradians, weighted by it."""

    def __init__(self, mask: Array | None, region: SkyRegion) -> None:
        self._mask = np.ones(12, np.float32) if mask is None else mask
        self._region = region
        self._mask_nside = healpy.npix2nside(len(self._mask))
        self._nside = self._mask_nside
        self._pixels = np.flatnonzero(self._mask)
        self._drop_unseen()
        # Finer pixels waste fewer randoms outside a narrow field, and measure its area better.
        while 0 < len(self._pixels) < _ENOUGH_PIXELS and self._nside < 2**_FINEST_ORDER:
            self._nside = 2 * self._nside
            self._pixels = (4 * self._pixels[:, None] + range(4)).ravel()
            self._drop_unseen()
        weights = self._mask[self._pixels // (self._nside // self._mask_nside) ** 2]
        self._sums = np.cumsum(weights, dtype=np.float64) * healpy.nside2pixarea(self._nside)
        self.solid_angle = float(np.sum(weights[self._are_seen()], dtype=np.float64))
        self.solid_angle *= healpy.nside2pixarea(self._nside)
        if self.solid_angle == 0:
            raise InputError("the mask and the light cone's field have no sky in common")
        self.tried_angle = float(self._sums[-1])
        """That over which `draw` tries directions."""
        self.mask_angle = 4 * np.pi * float(self._mask.mean(dtype=np.float64))

    def completeness(self, ra: Array, dec: Array) -> Array:
        """At these directions, in degrees."""
        values: Array = self._mask[
            healpy.ang2pix(self._mask_nside, ra, dec, nest=True, lonlat=True)
        ]
        return values

    def draw(self, seed: int, keys: Array) -> tuple[Array, Array, Array]:
        """The keys whose random directions are in the field, with their RA and Dec."""
        places = np.searchsorted(self._sums, uniform(seed, "random pixel", keys) * self.tried_angle)
        finer = min(_FINER, 2**29 // self._nside)
        inside = (uniform(seed, "random place", keys) * finer**2).astype(np.int64)
        pixels = self._pixels[places] * finer**2 + inside
        ways = np.column_stack(healpy.pix2vec(self._nside * finer, pixels, nest=True))
        kept = self._region.contains(ways)
        ra, dec = healpy.pix2ang(self._nside * finer, pixels[kept], nest=True, lonlat=True)
        return keys[kept], ra, dec

    def _parts(self) -> list[slice]:
        """Of the pixels; none if the field is all the sky."""
        count = len(self._pixels) * (self._region.fraction < 1)
        return [slice(first, first + _PIXELS_AT_ONCE) for first in range(0, count, _PIXELS_AT_ONCE)]

    def _ways(self, part: slice) -> Array:
        return np.column_stack(healpy.pix2vec(self._nside, self._pixels[part], nest=True))

    def _drop_unseen(self) -> None:
        kept = np.ones(len(self._pixels), bool)
        radius = healpy.max_pixrad(self._nside)
        for part in self._parts():
            kept[part] = self._region.may_touch(self._ways(part), radius)
        self._pixels = self._pixels[kept]

    def _are_seen(self) -> Array:
        seen = np.ones(len(self._pixels), bool)
        for part in self._parts():
            seen[part] = self._region.contains(self._ways(part))
        return seen
