"""Split 1/r² between mesh and pairs, and find the influence function for the mesh's part.

The mesh carries the field of a round cloud that ends at the cut-off, so the pair force is
exactly zero beyond it. The cloud is a mixture of the shapes (1 - r²/cutoff²)^j, j = 1 to 4.
Both the mixture and the influence function minimise Hockney and Eastwood's mean square force
error, for cubic B-spline assignment and four-point differences. Lengths are in mesh spacings.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial import Polynomial

from nbody.kernels.arrays import Array

_SHAPES = 4
_TABLE_LENGTH = 4096
_LARGEST_WAVENUMBER = 3 * np.sqrt(3) * np.pi  # the corner of the first ring of aliases
_TRIAL_WAVENUMBERS = (np.arange(12) + 0.5) * np.pi / 12

Waves = Sequence[Array]
"""The x, y and z components of wave vectors in [0, π], as arrays that broadcast together."""


class ForceSplit:
    """The best split for a cut-off of `cutoff` mesh spacings."""

    def __init__(self, cutoff: float) -> None:
        self.wavenumbers = np.linspace(0, _LARGEST_WAVENUMBER, _TABLE_LENGTH)
        shapes = [_unit_cloud(power) for power in range(1, _SHAPES + 1)]
        transforms = _transforms(shapes, self.wavenumbers * cutoff)
        mixture = self._best_mixture(transforms)
        self.transform = (mixture[:, None] * transforms).sum(axis=0)
        """The cloud's Fourier transform, at the evenly spaced `wavenumbers`."""
        cloud = (mixture[:, None] * np.array(shapes)).sum(axis=0)
        a, b, c, d, e = (float(value) for value in cloud / (2 * np.arange(_SHAPES + 1) + 3))
        self.mesh_part = (a, b, c, d, e)
        """The mesh's force over r, in units of the cut-off, as a polynomial in r²."""

    def influence(self, waves: Waves) -> Array:
        """What multiplies the transformed counts to give a potential whose gradient pulls."""
        projected = sum(
            weight * np.interp(length, self.wavenumbers, self.transform)
            for length, weight in _aliases(waves, (-1, 0))
        )
        norm = _norm(waves)
        influence: Array = np.where(norm > 1e-20, 4 * np.pi * projected / (norm + 1e-300), 0)
        return influence

    def _best_mixture(self, transforms: Array) -> Array:
        """The error is a quadratic form in the mixture, whose masses must add up to one."""
        waves = np.ix_(*[_TRIAL_WAVENUMBERS] * 3)
        error = np.zeros((_SHAPES, _SHAPES))
        projected = np.zeros((_SHAPES, len(_TRIAL_WAVENUMBERS) ** 3))
        for lengths, weights in _aliases(waves, (-1, 0, 1)):
            length, weight = lengths.ravel(), weights.ravel()
            clouds = np.array([np.interp(length, self.wavenumbers, row) for row in transforms])
            error += (clouds[:, None] * clouds / length**2).sum(axis=-1)
            projected += weight * clouds
        error -= (projected[:, None] * projected / _norm(waves).ravel()).sum(axis=-1)
        mixture = np.linalg.solve(error, np.ones(_SHAPES))
        normalised: Array = mixture / mixture.sum()
        return normalised


def _unit_cloud(power: int) -> Array:
    """The coefficients in s² of (1 - s²)^power, scaled so that ∫ρ s² ds = 1 from 0 to 1."""
    coefficients = np.zeros(_SHAPES + 1)
    coefficients[: power + 1] = (Polynomial([1.0, -1.0]) ** power).coef
    cloud: Array = coefficients / (coefficients / (2 * np.arange(_SHAPES + 1) + 3)).sum()
    return cloud


def _transforms(clouds: list[Array], phases: Array) -> Array:
    """The Fourier transform of each cloud, at wavenumbers times its radius."""
    nodes, weights = np.polynomial.legendre.leggauss(64)
    radii = (nodes + 1) / 2
    shells = np.sinc(phases[:, None] * radii / np.pi) * (radii**2 * weights / 2)
    return np.array([(shells * Polynomial(cloud)(radii**2)).sum(axis=1) for cloud in clouds])


def difference_response(wave: Array) -> Array:
    """What the four-point difference makes of a wavenumber."""
    response: Array = (8 * np.sin(wave) - np.sin(2 * wave)) / 6
    return response


def _squared_window(wave: Array) -> Array:
    return np.sinc(wave / (2 * np.pi)) ** 8


def _aliases(waves: Waves, orders: tuple[int, ...]) -> Iterator[tuple[Array, Array]]:
    """For each alias k of the waves, |k| and the weight (D·k) U²(k) / k² of its field."""
    axes = []
    for wave in waves:
        shifted = [wave + 2 * np.pi * order for order in orders]
        axes.append([(k * k, k * difference_response(wave), _squared_window(k)) for k in shifted])
    for x, y, z in itertools.product(*axes):
        square = x[0] + y[0] + z[0] + 1e-300
        yield np.sqrt(square), (x[1] + y[1] + z[1]) * (x[2] * y[2] * z[2]) / square


def _norm(waves: Waves) -> Array:
    """|D|² (Σ U²)², the sum being over aliases."""
    x, y, z = (sum(_squared_window(k + 2 * np.pi * m) for m in range(-3, 3)) for k in waves)
    return np.asarray(sum(difference_response(wave) ** 2 for wave in waves) * (x * y * z) ** 2)
