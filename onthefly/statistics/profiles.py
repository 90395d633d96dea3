"""Profiles about centres, stacked: density, infall and projected density, with NFW fits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.statistics.pairs import Bins, Points, checked_edges, sum_pairs


class Profile(NamedTuple):
    """A value in each bin between `edges`, and the sum of the weights that went into it."""

    edges: Array
    values: Array
    weights: Array
    is_projected: bool = False

    @property
    def middles(self) -> Array:
        """The radius that halves each bin's volume, or area."""
        power = 2 if self.is_projected else 3
        middles: Array = ((self.edges[:-1] ** power + self.edges[1:] ** power) / 2) ** (1 / power)
        return middles


class NfwFit(NamedTuple):
    """ρ = `density` / (x (1 + x)²) for x = r / `scale_radius`, and that model in each bin."""

    scale_radius: float
    density: float
    values: Array

    @property
    def concentration(self) -> float:
        """For a profile whose radii are in units of the halos' own."""
        return 1 / self.scale_radius


def density_profile(
    centres: ArrayLike,
    particles: ArrayLike,
    box_size: float,
    edges: ArrayLike,
    *,
    radii: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Profile:
    """The summed weight of particles over the summed volume, in shells about the centres.

    With `radii`, such as R200c, the edges are in units of each centre's own.
    """
    bins = Bins(checked_edges(edges, "edges"), np.empty(0))
    first = Points.of(centres, box_size)
    scales = _scales(radii, len(first.weight))
    sums = sum_pairs(first, Points.of(particles, box_size, weights), box_size, bins, scales)[
        0, :, 0
    ]
    volumes = 4 * np.pi / 3 * np.diff(bins.across**3) * ((scales**3).sum() or np.nan)
    return Profile(bins.across, sums / volumes, sums)


def projected_profile(
    centres: ArrayLike,
    satellites: ArrayLike,
    box_size: float,
    edges: ArrayLike,
    depth: float,
    *,
    radii: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Profile:
    """The surface density within `depth` of each centre, averaged over the box's three axes.

    With `radii` the edges are in units of each centre's own, and areas are still in the box's.
    """
    bins = Bins(checked_edges(edges, "edges"), checked_edges([0, depth], "0 and depth"))
    sums = np.zeros(len(bins.across) - 1)
    for axis in range(3):
        first = Points.of(centres, box_size, axis=axis)
        second = Points.of(satellites, box_size, weights, axis=axis)
        scales = _scales(radii, len(first.weight))
        sums += sum_pairs(first, second, box_size, bins, scales)[0, :, 0] / 3
    areas = np.pi * np.diff(bins.across**2) * ((scales**2).sum() or np.nan)
    return Profile(bins.across, sums / areas, sums, is_projected=True)


def infall_profile(
    centres: ArrayLike,
    centre_velocities: ArrayLike,
    tracers: ArrayLike,
    tracer_velocities: ArrayLike,
    box_size: float,
    edges: ArrayLike,
    *,
    radii: ArrayLike | None = None,
) -> Profile:
    """The tracers' mean radial velocity from the centres: negative inwards, with no Hubble flow."""
    bins = Bins(checked_edges(edges, "edges"), np.empty(0))
    first = Points.of(centres, box_size, velocities=centre_velocities)
    second = Points.of(tracers, box_size, velocities=tracer_velocities)
    counts, sums = sum_pairs(first, second, box_size, bins, _scales(radii, len(first.weight)))[
        ..., 0
    ]
    return Profile(bins.across, sums / np.where(counts > 0, counts, np.nan), counts)


def fit_nfw(profile: Profile) -> NfwFit:
    """The likeliest profile, given Poisson counts in all the bins; NaN if under three have any.

    The model is averaged over each bin, and is projected if the profile is.
    """
    edges = profile.edges
    used = profile.values > 0
    if used.sum() < 3:
        return NfwFit(np.nan, np.nan, np.full(len(used), np.nan))
    volumes = np.diff(edges ** (2 if profile.is_projected else 3))
    counts = np.where(used, profile.values, 0) * volumes  # but for a factor, which does not matter
    low = edges[edges > 0][0] / 10
    high = edges[-1] * 10
    for _ in range(4):  # each pass narrows the search by a factor of 100
        trials = np.geomspace(low, high, 201)[:, None]
        if profile.is_projected:
            shapes = 4 * trials**3 * np.diff(_in_cylinder(edges / trials)) / np.diff(edges**2)
        else:
            shapes = 3 * trials**3 * np.diff(nfw_mass(edges / trials)) / np.diff(edges**3)
        totals = shapes @ volumes
        best = (np.log(shapes / totals[:, None]) @ counts).argmax()
        low = trials[max(best - 1, 0), 0]
        high = trials[min(best + 1, 200), 0]
    density = float(counts.sum() / totals[best])
    return NfwFit(float(trials[best, 0]), density, density * shapes[best])


def _scales(radii: ArrayLike | None, count: int) -> Array:
    scales = np.ones(count) if radii is None else np.array(radii, np.float64)
    if scales.shape != (count,) or not (scales > 0).all():
        raise InputError(f"there must be one positive radius for each of {count} centres")
    return scales


def nfw_mass(x: Array) -> Array:
    """An NFW profile's mass within x scale radii, over 4π ρ_s r_s³."""
    mass: Array = np.log1p(x) - x / (1 + x)
    return mass


def _in_cylinder(x: Array) -> Array:
    """The same within an endless cylinder."""
    safe = np.where((x == 0) | (x == 1), 1 + 1e-8, x).astype(complex)
    mass: Array = np.where(
        x == 0, 0, (np.log(safe / 2) + np.abs(np.arccos(1 / safe) / np.sqrt(safe**2 - 1))).real
    )
    return mass
