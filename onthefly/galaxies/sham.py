"""Subhalo abundance matching: by Behroozi, Wechsler and Conroy (2013), or to a mass function."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nbody.kernels.arrays import Array, Columns
from nbody.kernels.random import normal
from nbody.parallel.communicator import Communicator

_STEP = 0.005  # dex, of the grid of stellar mass
_BEYOND = 3.0  # dex for which the function is continued, for the scatter to draw on
_ROUNDS = 30
_BINS_PER_DEX, _LEAST, _MOST = 4096, -2, 18  # of the histograms


def stellar_mass(halo_mass: ArrayLike, redshift: ArrayLike) -> Array:
    """The median stellar mass of Behroozi, Wechsler and Conroy (2013).

    Parameters
    ----------
    halo_mass : array_like
        The peak virial mass in Msun, with no h.
    redshift : array_like
        The redshift at which the galaxy is seen.

    Returns
    -------
    ndarray
        The stellar mass in Msun, with no h.

    Examples
    --------
    >>> bool(2e10 < stellar_mass(1e12, 0) < 3e10)
    True
    """
    z = np.asarray(redshift, np.float64)
    since = 1 / (1 + z) - 1
    early = np.exp(-4 * (1 + since) ** 2)
    log_pivot = 11.514 + early * (-1.793 * since - 0.251 * z)
    log_efficiency = -1.777 - 0.006 * early * since - 0.119 * since
    alpha = -1.412 + 0.731 * early * since
    delta = 3.508 + early * (2.608 * since - 0.043 * z)
    gamma = 0.316 + early * (1.319 * since + 0.279 * z)

    def shape(x: Array | float) -> Array:
        damping = np.exp(-np.logaddexp(0, 10.0 ** np.minimum(-x, 4)))  # with no overflow
        value: Array = delta * np.log10(1 + np.exp(x)) ** gamma * damping - np.log10(
            1 + 10 ** (alpha * x)
        )
        return value

    x = np.log10(np.asarray(halo_mass, np.float64)) - log_pivot
    masses: Array = 10 ** (log_efficiency + log_pivot + shape(x) - shape(0.0))
    return masses


def scattered_masses(
    hosts: Columns, h: float, redshift: Array | float, seed: int, scatter: bool
) -> Array:
    """Float32 stellar masses from `peak_mass`. Each `branch` keeps one Gaussian draw for life."""
    width = (0.218 - 0.023 * (1 / (1 + redshift) - 1)) * scatter
    draws = normal(seed, "stellar mass", hosts["branch"].astype(np.uint64))
    masses: Array = stellar_mass(hosts["peak_mass"] / h, redshift) * 10 ** (width * draws)
    return masses.astype(np.float32)


def baldry_mass_function(log_mass: ArrayLike) -> Array:
    """The stellar mass function of Baldry et al. (2012), for h = 0.7.

    Parameters
    ----------
    log_mass : array_like
        log10 of the stellar mass in Msun, with no h.

    Returns
    -------
    ndarray
        Galaxies per Mpc³ and dex, with no h.
    """
    x = 10 ** (np.asarray(log_mass, np.float64) - 10.66)
    density: Array = np.log(10) * np.exp(-x) * (3.96e-3 * x**0.65 + 0.79e-3 * x**-0.47)
    return density


class Matcher:
    """Matches to a function: its name, or rows of log10 M and galaxies per Mpc³ and dex."""

    def __init__(self, function: str | Sequence[Sequence[float]], scatter: float) -> None:
        if isinstance(function, str):
            masses = np.linspace(6, 12.4, 321)
            densities = baldry_mass_function(masses)
        else:
            masses, densities = np.array(function).T
        grid = np.linspace(masses[0], masses[-1], round((masses[-1] - masses[0]) / _STEP) + 2)
        given = np.exp(np.interp(grid, masses, np.log(densities)))
        self._scatter = scatter
        self._observed = _Counts(grid, given)
        self._intrinsic = (
            _Counts(*_deconvolved(grid, given, scatter)) if scatter else self._observed
        )

    def median_at(self, densities: Array) -> Array:
        """log10 of the median mass in hosts that have so many per Mpc³ above them."""
        return self._intrinsic.mass_at(densities)

    def masses(
        self, communicator: Communicator, ranked: Array, draws: Array, volume: float
    ) -> Array:
        """Float32 Msun for all ranks' hosts in `volume` Mpc³; 0 beyond the function's faint end.

        `ranked` are log10 of what they are ranked by, and `draws` are standard normal. Collective.
        """
        densities = _places(communicator, ranked) / volume
        if self._scatter:
            # Matching once more takes out what the deconvolution and the draws have left.
            scattered = self._intrinsic.mass_at(densities) + self._scatter * draws
            densities = _places(communicator, scattered) / volume
        masses = 10 ** self._observed.mass_at(densities) * (densities <= self._observed.total)
        result: Array = masses.astype(np.float32)
        return result


class _Counts:
    """The number density above each log mass of an even grid."""

    def __init__(self, grid: Array, densities: Array) -> None:
        self._masses = grid[::-1]
        parts = (densities[1:] + densities[:-1]) / 2 * np.diff(grid)
        self._above = np.append(0, np.cumsum(parts[::-1]))
        self.total = self._above[-1]

    def mass_at(self, above: Array) -> Array:
        masses: Array = np.interp(above, self._above, self._masses)
        return masses


def _deconvolved(grid: Array, densities: Array, scatter: float) -> tuple[Array, Array]:
    """The function that the scatter turns into this one, by repeated correction of their ratio."""
    step = grid[1] - grid[0]
    logs = np.log(densities)
    more = np.arange(1, round(_BEYOND / step))
    span = min(len(grid) - 1, round(0.3 / step))
    # Neither end may turn up or down in a way that no mass function does.
    faint = logs[0] + max((logs[0] - logs[span]) / span, 0) * more[::-1]
    bright = logs[-1] + min((logs[-1] - logs[-1 - span]) / span, -2 * step) * more
    wanted = np.exp(np.clip(np.concatenate([faint, logs, bright]), -200, 30))
    reach = min(len(more), int(5 * scatter / step) + 1)
    window = np.exp(-((np.arange(-reach, reach + 1) * step / scatter) ** 2) / 2)
    weights = np.convolve(np.ones(len(wanted)), window, "same")
    found = wanted.copy()
    for _ in range(_ROUNDS):
        found *= wanted / np.maximum(np.convolve(found, window, "same") / weights, 1e-300)
    return grid[0] + step * (np.arange(len(found)) - len(more)), found


def _places(communicator: Communicator, values: Array) -> Array:
    """About how many of all ranks' values are greater than each, plus a half."""
    count = (_MOST - _LEAST) * _BINS_PER_DEX
    scaled = np.clip((values - _LEAST) * _BINS_PER_DEX, 0, count - 1)
    bins = scaled.astype(np.int64)
    counts = communicator.sum(np.bincount(bins, minlength=count))
    above = counts.sum() - np.cumsum(counts)
    places: Array = above[bins] + 0.5 + (counts[bins] - 1) * (1 - (scaled - bins))
    return places
