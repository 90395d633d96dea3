"""Profiles about centres, stacked: density, infall and projected density, with NFW fits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.statistics.pairs import Bins, Points, checked_edges, sum_pairs


class Profile(NamedTuple):
    """A stacked profile.

    Attributes
    ----------
    edges : ndarray
        The edges of the bins, as they were given.
    values : ndarray
        The profile in each bin.
    weights : ndarray
        The sum of the weights that went into each bin.
    is_projected : bool
        Whether the bins are rings, and not shells.
    """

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
    """The NFW profile ρ = `density` / (x (1 + x)²), where x = r / `scale_radius`.

    Attributes
    ----------
    scale_radius : float
        In the unit of the fitted profile's edges.
    density : float
        In the unit of the fitted profile's values.
    values : ndarray
        The model's mean in each bin.
    """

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
    """The density about some centres in a periodic box, stacked in shells.

    Parameters
    ----------
    centres : (N, 3) array_like
        The comoving centres about which the profile is stacked, in Mpc/h.
    particles : (M, 3) array_like
        Comoving positions in Mpc/h, such as those of a subsample.
    box_size : float
        The side of the box, in Mpc/h.
    edges : array_like
        The ascending edges of the bins in radius: in Mpc/h, or with `radii` in units of those.
    radii : (N,) array_like, optional
        Each centre's own radius in Mpc/h, such as `R200c`.
    weights : (M,) array_like, optional
        A weight, such as the mass, for each point about the centres. The default is 1.

    Returns
    -------
    Profile
        The summed weight over the summed volume, per (Mpc/h)³.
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
    """The surface density about some centres, stacked in rings and averaged over the box's axes.

    Parameters
    ----------
    centres : (N, 3) array_like
        The comoving centres about which the profile is stacked, in Mpc/h.
    satellites : (M, 3) array_like
        Comoving positions in Mpc/h.
    box_size : float
        The side of the box, in Mpc/h.
    edges : array_like
        The ascending edges of the bins in radius: in Mpc/h, or with `radii` in units of those.
    depth : float
        Points count if they are within this distance of the centre along the line of sight, in
        Mpc/h.
    radii : (N,) array_like, optional
        Each centre's own radius in Mpc/h, such as `R200c`.
    weights : (M,) array_like, optional
        A weight, such as the mass, for each point about the centres. The default is 1.

    Returns
    -------
    Profile
        The summed weight over the summed area, per (Mpc/h)².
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
    """The mean radial velocity of tracers about some centres, with no Hubble flow.

    Parameters
    ----------
    centres : (N, 3) array_like
        The comoving centres about which the profile is stacked, in Mpc/h.
    centre_velocities : (N, 3) array_like
        Their peculiar velocities, in km/s.
    tracers : (M, 3) array_like
        Comoving positions in Mpc/h.
    tracer_velocities : (M, 3) array_like
        Their peculiar velocities, in km/s.
    box_size : float
        The side of the box, in Mpc/h.
    edges : array_like
        The ascending edges of the bins in radius: in Mpc/h, or with `radii` in units of those.
    radii : (N,) array_like, optional
        Each centre's own radius in Mpc/h, such as `R200c`.

    Returns
    -------
    Profile
        Velocities in km/s, which are negative for infall, and NaN in an empty bin.
    """
    bins = Bins(checked_edges(edges, "edges"), np.empty(0))
    first = Points.of(centres, box_size, velocities=centre_velocities)
    second = Points.of(tracers, box_size, velocities=tracer_velocities)
    counts, sums = sum_pairs(first, second, box_size, bins, _scales(radii, len(first.weight)))[
        ..., 0
    ]
    return Profile(bins.across, sums / np.where(counts > 0, counts, np.nan), counts)


def fit_nfw(profile: Profile) -> NfwFit:
    """Fit an NFW profile by the Poisson likelihood of all the bins.

    The model is averaged over each bin, and is projected if the profile is.

    Parameters
    ----------
    profile : Profile
        From `density_profile` or `projected_profile`.

    Returns
    -------
    NfwFit
        The likeliest model. It is NaN if fewer than three bins hold anything.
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
