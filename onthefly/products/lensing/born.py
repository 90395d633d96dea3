"""Convergence and shear from a cone's count maps, one shell in memory at a time.

Maps are HEALPix in RING order. They are NaN in every pixel that is not wholly inside the cone. The
mass beside it, in each shell's margin, counts towards the shear.
"""

import warnings
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from astropy.io import fits

from nbody.box import Box
from nbody.cosmology import HUBBLE_CONSTANT, SPEED_OF_LIGHT, Cosmology
from nbody.errors import InputError, InputWarning
from nbody.kernels.arrays import Array, Columns
from onthefly.io.format import opened
from onthefly.products.lensing.schema import LENSING_COLUMNS
from onthefly.products.lightcone.geometry import SkyRegion
from onthefly.products.lightcone.schema import LightConeParameters

_PIXELS_AT_ONCE = 2**18
_MOST_BEYOND = 1e-3  # of a distribution's sources


class Lenses:
    """The shells in these files, of the `cone` (its table) of a run. Distances are in Mpc/h."""

    def __init__(
        self, paths: Sequence[Path], cone: Mapping[str, Any], cosmology: Cosmology, box: Box
    ) -> None:
        self._paths = paths[::-1]
        self._cosmology = cosmology
        self._density = box.spacing**-3
        headers = [fits.getheader(path, 1) for path in self._paths]
        if headers[0]["CHI_MIN"] > 1e-6:
            raise InputError(
                "lensing needs a light cone that reaches z = 0, and this one ends at "
                f"z = {headers[0]['Z_MIN']:g}"
            )
        self._edges = np.array([0.0, *(header["CHI_MAX"] for header in headers)])
        self.nside = int(cone["nside"])
        self._depth = float(cone["max_redshift"])
        self._cone = LightConeParameters.model_validate(cone)
        self._region = SkyRegion.of(cone)
        if "shear_margin" not in cone and self._region.fraction < 1:
            warnings.warn(
                "this run counted no mass beside its light cone, so the shear is off near the "
                "rim: by 30% rms in a cone of 5 degrees. Run it again with shear_margin = 250",
                InputWarning,
                stacklevel=4,
            )
        self._redshifts = redshifts = np.linspace(0, self._depth, 16385)
        self._distances = self.distances_of(redshifts)
        # Only the particles cluster, so the smooth matter does not lens.
        strength = 1.5 * cosmology.omega_particles * (HUBBLE_CONSTANT / SPEED_OF_LIGHT) ** 2
        terms = strength * (1 + redshifts) * self._distances ** np.array([[1], [2]])
        steps = (terms[:, 1:] + terms[:, :-1]) / 2 * np.diff(self._distances)
        self._integrals = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))

    def distances_of(self, redshifts: Array) -> Array:
        """Comoving."""
        distances: Array = self._cosmology.comoving_distance(z=redshifts)
        return distances

    def weights(self, redshifts: Array, shares: Array) -> Array:
        """What multiplies each shell's contrast, nearest first, for so many sources at each z."""
        if not (np.isfinite(shares).all() and (shares >= 0).all() and shares[redshifts > 0].any()):
            raise InputError(
                "sources must be at positive redshifts, in numbers that are not negative"
            )
        is_inside = (redshifts > 0) & (redshifts <= self._depth * (1 + 1e-12))
        if not shares[is_inside].sum() >= (1 - _MOST_BEYOND) * shares[redshifts > 0].sum():
            raise InputError(
                f"the sources reach z = {redshifts[shares > 0].max():g}, and the light cone only "
                f"{self._depth:g}"
            )
        distances = self.distances_of(redshifts[is_inside])
        each = [self._weight(shell, distances) for shell in range(len(self._paths))]
        weights: Array = np.array(each) @ shares[is_inside] / shares[is_inside].sum()
        return weights

    def convergence(self, weights: Array, pixels: range) -> Array:
        """Part of a map for each row of `weights`. Beside the cone, it is that of the margins."""
        maps = np.zeros((len(weights), len(pixels)))
        is_inside = self._is_inside(pixels)
        for shell in np.flatnonzero(weights.any(axis=0)).tolist():
            contrast = self._contrast(shell, pixels, is_inside)
            for row, weight in zip(maps, weights[:, shell], strict=True):
                row += weight * contrast
        return maps.astype(np.float32)

    def maps(self, kappa: Array) -> Columns:
        """The convergence and shear in the cone, from the whole of a map of `convergence`."""
        is_inside = self._is_inside(range(len(kappa)))
        return {name: np.where(is_inside, each, np.nan) for name, each in with_shear(kappa).items()}

    def at(self, ra: Array, dec: Array, redshifts: Array) -> Columns:
        """The values in these objects' pixels (degrees), for sources at their own redshifts."""
        pixels = healpy.ang2pix(self.nside, ra, dec, lonlat=True)
        distances = np.interp(redshifts, self._redshifts, self._distances)
        values = np.zeros((3, len(pixels)))
        every = range(12 * self.nside**2)
        is_inside = self._is_inside(every)
        for shell in np.flatnonzero(self._edges[:-1] < distances.max(initial=0)).tolist():
            maps = with_shear(self._contrast(shell, every, is_inside))
            behind = np.flatnonzero(distances > self._edges[shell])
            weights = self._weight(shell, distances[behind])
            for row, field in zip(values, maps.values(), strict=True):
                row[behind] += weights * field[pixels[behind]]
        values[:, ~is_inside[pixels] & (distances > 0)] = np.nan
        return dict(zip(LENSING_COLUMNS, values.astype(np.float32), strict=True))

    def where_known(self, mask: Array | None) -> Array:
        """A NESTED mask, by default the whole sky, with 0 in the pixels that have no lensing."""
        known = healpy.reorder(self._is_inside(range(12 * self.nside**2)), r2n=True)
        mask = np.ones(12, np.float32) if mask is None else mask
        count = max(len(mask), len(known))
        both: Array = np.repeat(mask, count // len(mask)) * np.repeat(known, count // len(known))
        if not both.any():
            raise InputError(
                "no pixel of the field is wholly inside the light cone, so it has no lensing; "
                "that needs a wider cone, or a greater nside"
            )
        return both

    def _weight(self, shell: int, sources: Array) -> Array:
        """∫ χ (1 + z) (1 - χ/χ_s) dχ over the part of a shell that is before each source."""
        inner, outer = self._edges[shell : shell + 2]
        first, second = (
            np.interp(np.clip(sources, inner, outer), self._distances, integral)
            - np.interp(inner, self._distances, integral)
            for integral in self._integrals
        )
        weights: Array = first - second / sources
        return weights

    def _contrast(self, shell: int, pixels: range, is_inside: Array) -> Array:
        """Over the box's mean density: the map's own would erase the longest waves.

        It is 0 where the shell was not counted. `is_inside` is for the cone itself.
        """
        volume = np.pi / (9 * self.nside**2) * np.diff(self._edges[shell : shell + 2] ** 3)[0]
        with fits.open(self._paths[shell], memmap=True) as file:
            counts = file[1].data["COUNT"][pixels.start : pixels.stop].astype(np.float64)
        if self._cone.has_margin:
            beside, is_covered = self._margin(shell, pixels)
            counts = counts + beside * ~is_inside
            is_inside = is_inside | is_covered
        return np.where(is_inside, counts / (self._density * volume) - 1, 0)

    def _margin(self, shell: int, pixels: range) -> tuple[Array, Array]:
        """The counts beside the cone in these pixels, and which of them those surely cover."""
        counts = np.zeros(len(pixels), np.uint32)
        path = self._paths[shell]
        with opened(path.parent.with_name("margins") / f"{path.stem}.hdf5") as file:
            rows = slice(*(bisect_left(file["pixel"], end) for end in (pixels.start, pixels.stop)))
            counts[file["pixel"][rows] - pixels.start] = file["count"][rows]
            angle = float(file.attrs["Margin"]) - healpy.max_pixrad(self.nside, degrees=True)
        region = SkyRegion(*self._cone.widened(max(angle, 0.0)).sky)
        is_covered = np.zeros(len(pixels), bool)
        for first in range(0, len(pixels) * (angle >= 0), _PIXELS_AT_ONCE):
            some = pixels[first : first + _PIXELS_AT_ONCE]
            centres = np.column_stack(healpy.pix2vec(self.nside, np.arange(some.start, some.stop)))
            is_covered[first : first + len(some)] = region.contains(centres)
        return counts, is_covered

    def _is_inside(self, pixels: range) -> Array:
        inside = np.ones(len(pixels), bool)
        for first in range(0, len(pixels) * (self._region.fraction < 1), _PIXELS_AT_ONCE):
            some = np.array(pixels[first : first + _PIXELS_AT_ONCE])
            part = self._region.contains(np.column_stack(healpy.pix2vec(self.nside, some)))
            if part.any():
                rims = healpy.boundaries(self.nside, some[part], step=2).reshape(-1, 3, 8)
                points = rims.transpose(0, 2, 1).reshape(-1, 3)
                part[part] = self._region.contains(points).reshape(-1, 8).all(axis=1)
            inside[first : first + len(some)] = part
        return inside


def with_shear(kappa: Array) -> Columns:
    """A convergence map and its shear, to ℓ = 3 nside - 1."""
    nside = healpy.npix2nside(len(kappa))
    most = 3 * nside - 1
    modes = healpy.map2alm(kappa.astype(np.float64), most, pol=False)
    order = np.arange(1.0, most + 1)
    factors = np.append(0, -np.sqrt((order + 2) * (order - 1) / (order * (order + 1))))
    shear = healpy.alm2map_spin([healpy.almxfl(modes, factors), 0 * modes], nside, 2, most)
    maps = (each.astype(np.float32) for each in (kappa, *shear))
    return dict(zip(LENSING_COLUMNS, maps, strict=True))
