"""Split 1/r² between mesh and pairs, and find the influence function for the mesh's part.

The mesh carries the field of a round cloud that ends at the cut-off, so the pair force is
exactly zero beyond it. The cloud is a mixture of the shapes (1 - r²/cutoff²)^j, j = 1 to 4.
Both the mixture and the influence function minimise Hockney and Eastwood's mean square force
error, for cubic B-spline assignment and four-point differences. Lengths are in mesh spacings.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel

_SHAPES = 4
_TABLE_LENGTH = 4096
_LARGEST_WAVENUMBER = 3 * np.sqrt(3) * np.pi  # the corner of the first ring of aliases
_TRIAL_WAVENUMBERS = (np.arange(12) + 0.5) * np.pi / 12

Waves = Sequence[Array]
"""The x, y and z components, in [0, π], whose every combination is a wave vector."""


class _Axis(NamedTuple):
    """By component k. U is the assignment's window, and D the difference's response."""

    squares: Array  # k², by alias
    slopes: Array  # k D, likewise
    windows: Array  # U², likewise
    summed_windows: Array  # over all aliases
    squared_responses: Array

    @classmethod
    def of(cls, wave: Array, orders: tuple[int, ...]) -> "_Axis":
        """With the aliases that are these multiples of 2π away."""
        every = wave + 2 * np.pi * np.arange(-3, 3)[:, None]
        response = difference_response(wave)
        windows = np.sinc(every / (2 * np.pi)) ** 8
        chosen = np.add(orders, 3)
        k = every[chosen]
        return cls(k * k, k * response, windows[chosen], windows.sum(axis=0), response**2)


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
        x, y, z = (_Axis.of(wave, (-1, 0)) for wave in waves)
        return _influence(x, y, z, self.wavenumbers[1], self.transform)

    def _best_mixture(self, transforms: Array) -> Array:
        """The error is a quadratic form in the mixture, whose masses must add up to one."""
        axis = _Axis.of(_TRIAL_WAVENUMBERS, (-1, 0, 1))
        error = np.zeros((_SHAPES, _SHAPES))
        projected = np.zeros((_SHAPES, len(_TRIAL_WAVENUMBERS) ** 3))
        for length, weight in _aliases(axis):
            clouds = np.array([np.interp(length, self.wavenumbers, row) for row in transforms])
            error += (clouds[:, None] * clouds / length**2).sum(axis=-1)
            projected += weight * clouds
        error -= (projected[:, None] * projected / _norm(axis)).sum(axis=-1)
        mixture = np.linalg.solve(error, np.ones(_SHAPES))
        normalised: Array = mixture / mixture.sum()
        return normalised


@functools.lru_cache(4)
def split_at(cutoff: float) -> ForceSplit:
    """`ForceSplit`, which the initial conditions and the stepper then share."""
    return ForceSplit(cutoff)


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


def _aliases(axis: _Axis) -> Iterator[tuple[Array, Array]]:
    """For each alias k of a cube of waves, |k| and the weight (D·k) U²(k) / k² of its field."""
    for orders in itertools.product(range(len(axis.squares)), repeat=3):
        squares, slopes, (x, y, z) = (np.ix_(*table[list(orders)]) for table in axis[:3])
        square = sum(squares) + 1e-300
        yield np.ravel(np.sqrt(square)), np.ravel(sum(slopes) * (x * y * z) / square)


def _norm(axis: _Axis) -> Array:
    """|D|² (Σ U²)² in that cube."""
    x, y, z = np.ix_(*[axis.summed_windows] * 3)
    return np.ravel(sum(np.ix_(*[axis.squared_responses] * 3)) * (x * y * z) ** 2)


@kernel
def _influence(x: _Axis, y: _Axis, z: _Axis, step: float, cloud: Array) -> Array:
    """The aliases' weights times the `cloud`, which is tabulated at this `step`, over the norm."""
    influence = np.empty((x.squares.shape[1], y.squares.shape[1], z.squares.shape[1]))
    for i, j, k in np.ndindex(influence.shape):
        projected = 0.0
        for alias in range(8):
            a = alias >> 2
            b = alias >> 1 & 1
            c = alias & 1
            square = x.squares[a, i] + y.squares[b, j] + z.squares[c, k] + 1e-300
            slope = x.slopes[a, i] + y.slopes[b, j] + z.slopes[c, k]
            window = x.windows[a, i] * y.windows[b, j] * z.windows[c, k]
            place = np.sqrt(square) / step
            knot = int(place)
            value = cloud[knot] + (place - knot) * (cloud[knot + 1] - cloud[knot])
            projected += slope * window / square * value
        norm = x.squared_responses[i] + y.squared_responses[j] + z.squared_responses[k]
        norm *= (x.summed_windows[i] * y.summed_windows[j] * z.summed_windows[k]) ** 2
        influence[i, j, k] = 4 * np.pi * projected / norm if norm > 1e-20 else 0.0
    return influence
