"""Convergence and shear from a cone's shells, with one of them in memory at a time.

Maps are HEALPix in RING order. They are NaN in every pixel that is not wholly inside the cone. The
mass beside it, in each shell's margin, counts towards the shear.
"""

import warnings
from itertools import pairwise
from typing import NamedTuple

import healpy
import numpy as np

from nbody.cosmology import HUBBLE_CONSTANT, SPEED_OF_LIGHT, Cosmology
from nbody.errors import InputError, InputWarning
from nbody.kernels.arrays import Array, Columns, even_edges
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route
from onthefly.products.lensing.contrasts import Contrasts
from onthefly.products.lensing.harmonics import shear_of
from onthefly.products.lensing.schema import LENSING_COLUMNS

OWN_HALO = 5.0
"""Mpc/h: a shell that ends nearer than this to an object may hold a part of its halo."""

_MOST_BEYOND = 1e-3  # of a distribution's sources
_THICK = 50.0  # Mpc/h


class _Slice(NamedTuple):
    """Some shells that are transformed as one map, with their `weights`.

    It adds `moments` times itself to the two sums from which the lensing of later sources follows.
    """

    shells: range
    weights: Array
    moments: tuple[float, float]
    is_last: bool  # of those that end at these shells


class Lenses:
    """The lensing by a cone's shells out to `depth`, a redshift. Distances are in Mpc/h."""

    def __init__(
        self, shells: Contrasts, depth: float, cosmology: Cosmology, threads: int = 1
    ) -> None:
        self.shells = shells
        self.nside = shells.nside
        self.depth = depth
        self.cosmology = cosmology
        self.threads = threads
        self._redshifts = redshifts = np.linspace(0, depth, 16385)
        self._distances = cosmology.comoving_distance(z=redshifts)
        # Only the particles cluster, so the smooth matter does not lens.
        strength = 1.5 * cosmology.omega_particles * (HUBBLE_CONSTANT / SPEED_OF_LIGHT) ** 2
        terms = strength * (1 + redshifts) * self._distances ** np.array([[1], [2]])
        steps = (terms[:, 1:] + terms[:, :-1]) / 2 * np.diff(self._distances)
        self._integrals = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))

    def redshifts_at(self, distances: Array) -> Array:
        """Within the cone."""
        redshifts: Array = np.interp(distances, self._distances, self._redshifts)
        return redshifts

    def weights(self, redshifts: Array, shares: Array) -> Array:
        """What multiplies each shell's contrast, nearest first, for so many sources at each z.

        The sources may be beyond the cone, and then get its part alone.
        """
        is_behind = (redshifts > 0) & (shares > 0)
        sources = self.cosmology.comoving_distance(z=redshifts[is_behind])
        shares = shares[is_behind] / shares[is_behind].sum()
        weights = []
        for inner, outer in pairwise(self.shells.edges):
            first, second = self._moments(np.clip(sources, inner, outer)) - self._moments([inner])
            weights.append(((first - second / sources) * shares).sum())
        return np.array(weights)

    def convergence(self, weights: Array, pixels: range) -> Array:
        """Part of a map for each row of `weights`. Beside the cone, it is that of the margins."""
        maps = np.zeros((len(weights), len(pixels)), np.float32)
        for shell in np.flatnonzero(weights.any(axis=0)).tolist():
            self.shells.add(shell, weights[:, shell], pixels, maps)
        return maps

    def maps(self, kappa: Array) -> Columns:
        """The convergence and shear in the cone, from the whole of a map of `convergence`."""
        rings = self.shells.rings
        inside = slice(rings.start, rings.stop)
        fields = kappa[inside], *shear_of(kappa, self.nside, rings, self.threads)
        maps = {name: np.full(len(kappa), np.nan, np.float32) for name in LENSING_COLUMNS}
        for whole, values in zip(maps.values(), fields, strict=True):
            np.copyto(whole[inside], values, where=self.shells.is_inside[inside])
        return maps

    def at(
        self, ranks: Communicator, ra: Array, dec: Array, redshifts: Array, *, tides: bool = False
    ) -> Columns:
        """The values in these objects' pixels (degrees), from the shells that are clear of them.

        With `tides`, `tide1` and `tide2` are the shear that their own shell's contrast would give
        as a convergence. Each shell is transformed on one rank, and no bit depends on which.
        Collective.
        """
        self._warn_of_thick_shells()
        rings = self.shells.rings
        pixels = healpy.ang2pix(self.nside, ra, dec, lonlat=True)
        edges = rings.start + even_edges(len(rings), ranks.size)
        places = np.clip(pixels, rings.start, rings.stop - 1)
        route = Route(ranks, np.searchsorted(edges, places, "right") - 1)
        distances = np.interp(redshifts, self._redshifts, self._distances)
        values = self._sum(
            ranks, route.send(places) - edges[ranks.rank], route.send(distances), tides
        )
        values = route.reply(values)
        values[~self.shells.is_inside[pixels] & (distances > 0)] = np.nan
        names = [*LENSING_COLUMNS, *["tide1", "tide2"] * tides]
        return dict(zip(names, values.T.copy(), strict=True))

    def _sum(self, ranks: Communicator, places: Array, distances: Array, tides: bool) -> Array:
        """For the objects in this rank's rings. A source at χ gets first - second/χ."""
        edges = self.shells.edges
        count = len(edges) - 1
        order = np.argsort(distances, kind="stable")
        ordered = distances[order]
        # The objects from behind[k] on have k shells or more in front, and those from within[k]
        # on are in shell k or beyond.
        behind = np.append(np.searchsorted(ordered, edges + OWN_HALO), len(order))
        within = np.append(np.searchsorted(ordered, edges[:-1]), len(order))
        is_end = ranks.max(np.diff(behind) > 0) > 0
        if tides:
            has_objects = ranks.max(np.diff(within) > 0) > 0
            is_end |= np.append(has_objects, False) | np.append(False, has_objects)
        slices = self._slices(np.flatnonzero(is_end[1 : count + 1]) + 1)
        shares = np.diff(even_edges(len(self.shells.rings), ranks.size))
        sums = np.zeros((2, shares[ranks.rank], 3), np.float32)
        values = np.zeros((len(order), 5 if tides else 3), np.float32)
        for first in range(0, len(slices), ranks.size):
            some = slices[first : first + ranks.size]
            has_one = np.arange(ranks.size) < len(some)
            mine = self._fields(some[ranks.rank]) if has_one[ranks.rank] else sums[0, :0]
            arrived = ranks.alltoallv(
                mine, shares * has_one[ranks.rank], shares[ranks.rank] * has_one
            )
            for part, fields in zip(some, np.split(arrived, len(some)), strict=True):
                for total, moment in zip(sums, part.moments, strict=True):
                    total += np.float32(moment) * fields
                stop = part.shells.stop
                if tides and len(part.shells) == 1:
                    rows = order[within[stop - 1] : within[stop]]
                    values[rows, 3:] = fields[places[rows], 1:]
                if part.is_last:
                    rows = order[behind[stop] : behind[stop + 1]]
                    one, other = sums[:, places[rows]]
                    values[rows, :3] = one - other / distances[rows, None]
        return values

    def _slices(self, ends: Array) -> list[_Slice]:
        """Shells with no source between them are summed first, so that they take two transforms."""
        moments = np.diff(self._moments(self.shells.edges), axis=1)
        slices = []
        for first, stop in pairwise([0, *ends.tolist()]):
            shells, own = range(first, stop), moments[:, first:stop]
            if len(shells) == 1:
                slices.append(_Slice(shells, np.ones(1), (own[0, 0], own[1, 0]), True))
            else:
                slices += [
                    _Slice(shells, own[0], (1, 0), False),
                    _Slice(shells, own[1], (0, 1), True),
                ]
        return slices

    def _fields(self, part: _Slice) -> Array:
        """Its convergence and shear, with a row for each pixel of the cone's rings."""
        rings = self.shells.rings
        weights = np.zeros((1, len(self.shells.edges) - 1))
        weights[0, part.shells] = part.weights
        kappa = self.convergence(weights, range(12 * self.nside**2))[0]
        shear = shear_of(kappa, self.nside, rings, self.threads)
        return np.column_stack([kappa[rings.start : rings.stop], *shear])

    def _moments(self, distances: Array | list[float]) -> Array:
        """∫ χ (1 + z) dχ and ∫ χ² (1 + z) dχ up to each, with the constant of Born's integral."""
        return np.array([np.interp(distances, self._distances, each) for each in self._integrals])

    def _warn_of_thick_shells(self) -> None:
        if (widest := np.diff(self.shells.edges).max()) > _THICK:
            warnings.warn(
                f"this cone's shells are up to {widest:.0f} Mpc/h deep, and an object is not "
                "lensed by its own, so its lensing is too weak. Run it again with shell_width = 12",
                InputWarning,
                stacklevel=5,
            )


def within_depth(
    redshifts: Array, shares: Array, depth: float, cosmology: Cosmology, cut_tail: str | bool
) -> tuple[Array, str | None]:
    """The shares of the sources that a cone can serve, and a note on any tail that is cut.

    `cut_tail` is True, or else what the caller's users call that option.
    """
    if not (np.isfinite(shares).all() and (shares >= 0).all() and shares[redshifts > 0].any()):
        raise InputError("sources must be at positive redshifts, in numbers that are not negative")
    every = shares * (redshifts > 0)
    kept = every * (redshifts <= depth * (1 + 1e-12))
    lost = 1 - kept.sum() / every.sum()
    if lost <= _MOST_BEYOND:
        return kept, None
    if cut_tail is not True or not kept.any():
        advice = f". {lost:.2%} are beyond it, which {cut_tail} leaves out" * bool(kept.any())
        raise InputError(
            f"the sources reach z = {redshifts[shares > 0].max():g}, and the light cone only "
            f"{depth:g}{advice}"
        )
    sources = cosmology.comoving_distance(z=np.maximum(redshifts, 1e-6))
    lenses = np.linspace(0, sources[every > 0].max(), 200)
    efficiency = np.maximum(0, 1 - lenses[:, None] / sources)
    # For the same P(k) at all times and scales, which makes it an estimate.
    before, after = (((efficiency @ each / each.sum()) ** 2).sum() for each in (every, kept))
    means = [np.average(redshifts, weights=each) for each in (every, kept)]
    return kept, (
        f"the {lost:.2%} of the sources beyond z = {depth:g} are left out. Their mean redshift "
        f"falls from {means[0]:.4f} to {means[1]:.4f}, and their lensing power by about "
        f"{1 - after / before:.1%}"
    )
