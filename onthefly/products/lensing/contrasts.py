"""The density contrast in each of a cone's shells, from its maps and their margins."""

import warnings
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from astropy.io import fits

from nbody.box import Box
from nbody.errors import InputError, InputWarning
from nbody.kernels.arrays import Array
from onthefly.io.format import opened
from onthefly.products.lightcone.geometry import SkyRegion
from onthefly.products.lightcone.schema import LightConeParameters

_PIXELS_AT_ONCE = 2**18


class Contrasts:
    """The shells in these files, which go from the farthest. Here they count from the nearest.

    `cone` is the cone's table. Maps are HEALPix in RING order.
    """

    def __init__(self, paths: Sequence[Path], cone: Mapping[str, Any], box: Box) -> None:
        self._paths = paths[::-1]
        self._density = box.spacing**-3
        headers = [fits.getheader(path, 1) for path in self._paths]
        if headers[0]["CHI_MIN"] > 1e-6:
            raise InputError(
                "lensing needs a light cone that reaches z = 0, and this one ends at "
                f"z = {headers[0]['Z_MIN']:g}"
            )
        self.edges = np.array([0.0, *(header["CHI_MAX"] for header in headers)])
        """Their comoving distances, in Mpc/h."""
        self.nside = int(cone["nside"])
        self._cone = LightConeParameters.model_validate(cone)
        self.region = SkyRegion.of(cone)
        self.rings = self.region.ring_pixels(self.nside)
        """The pixels of whole rings that hold the cone."""
        self._covered: tuple[object, Array] = None, np.empty(0, bool)
        if "shear_margin" not in cone and self.region.fraction < 1:
            warnings.warn(
                "this run counted no mass beside its light cone, so the shear is off near the "
                "rim: by 30% rms in a cone of 5 degrees. Run it again with shear_margin = 250",
                InputWarning,
                stacklevel=5,
            )

    @cached_property
    def is_inside(self) -> Array:
        """For every pixel, whether it is wholly inside the cone."""

        def test(pixels: Array) -> Array:
            inside = self.region.contains(self._centres(pixels))
            if inside.any():
                rims = healpy.boundaries(self.nside, pixels[inside], step=2).reshape(-1, 3, 8)
                points = rims.transpose(0, 2, 1).reshape(-1, 3)
                inside[inside] = self.region.contains(points).reshape(-1, 8).all(axis=1)
            return inside

        return self._where(self.region, range(12 * self.nside**2), test)

    def add(self, shell: int, weights: Array, pixels: range, out: Array) -> None:
        """Add one shell's contrast in some pixels to each row of `out`, times that row's weight.

        It is over the box's mean density: the map's own would erase the longest waves. It is 0
        where the shell was not counted.
        """
        volume = np.pi / (9 * self.nside**2) * np.diff(self.edges[shell : shell + 2] ** 3)[0]
        is_known = is_inside = self.is_inside[pixels.start : pixels.stop]
        beside = None
        if self._cone.has_margin:
            beside, is_covered = self._margin(shell, pixels)
            is_known = is_inside | is_covered
        if not is_known.any():
            return
        part = slice(int(is_known.argmax()), len(pixels) - int(is_known[::-1].argmax()))
        with fits.open(self._paths[shell], memmap=True) as file:
            counts = file[1].data["COUNT"][pixels.start : pixels.stop][part].astype(np.float32)
        if beside is not None:
            counts += beside[part] * ~is_inside[part]
        counts /= np.float32(self._density * volume)
        counts -= 1
        counts *= is_known[part]
        for row, weight in zip(out, weights, strict=True):
            row[part] += row.dtype.type(weight) * counts

    def where_known(self, mask: Array | None) -> Array:
        """A NESTED mask, by default the whole sky, with 0 in the pixels that have no lensing."""
        known = healpy.reorder(self.is_inside, r2n=True)
        mask = np.ones(12, np.float32) if mask is None else mask
        count = max(len(mask), len(known))
        both: Array = np.repeat(mask, count // len(mask)) * np.repeat(known, count // len(known))
        if not both.any():
            raise InputError(
                "no pixel of the field is wholly inside the light cone, so it has no lensing; "
                "that needs a wider cone, or a greater nside"
            )
        return both

    def _margin(self, shell: int, pixels: range) -> tuple[Array, Array]:
        """The counts beside the cone in these pixels, and which of them those surely cover."""
        counts = np.zeros(len(pixels), np.float32)
        path = self._paths[shell]
        with opened(path.parent.with_name("margins") / f"{path.stem}.hdf5") as file:
            rows = slice(*(bisect_left(file["pixel"], end) for end in (pixels.start, pixels.stop)))
            counts[file["pixel"][rows] - pixels.start] = file["count"][rows]
            angle = float(file.attrs["Margin"]) - healpy.max_pixrad(self.nside, degrees=True)
        if angle < 0:
            return counts, np.zeros(len(pixels), bool)
        if self._covered[0] != (angle, pixels):  # the shells of a step have the same
            region = SkyRegion(*self._cone.widened(angle).sky)
            flags = self._where(region, pixels, lambda some: region.contains(self._centres(some)))
            self._covered = (angle, pixels), flags
        return counts, self._covered[1]

    def _where(self, region: SkyRegion, pixels: range, test: Callable[[Array], Array]) -> Array:
        """Flags for these pixels. Only those that may be in the region are tested."""
        flags = np.full(len(pixels), region.fraction >= 1)
        rings = region.ring_pixels(self.nside)
        stop = min(rings.stop, pixels.stop) * (region.fraction < 1)
        for first in range(max(rings.start, pixels.start), stop, _PIXELS_AT_ONCE):
            some = np.arange(first, min(stop, first + _PIXELS_AT_ONCE))
            flags[some - pixels.start] = test(some)
        return flags

    def _centres(self, pixels: Array) -> Array:
        return np.column_stack(healpy.pix2vec(self.nside, pixels))
