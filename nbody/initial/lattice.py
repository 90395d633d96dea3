"""How waves grow on a cubic lattice of particles, and what makes up for it (Garrison et al. 2016).

A lattice answers a wave's displacement with a force that is a matrix times it. For a fluid that
matrix is k kᵀ/k². Here the spacing is the unit of length, so the Nyquist wavenumber is π.
"""

import functools
import math

import numpy as np

from nbody.cosmology import Cosmology, weakened_growth
from nbody.initial.stepper_response import stepper_remainders
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel
from nbody.kernels.eigen import diagonalise

_KNOTS = 25  # from 0 to π, along each axis
_SHARPNESS, _REACH = 3.8, 6  # of Ewald's sum: its part in real space is then under 1e-4
_STRENGTHS = np.linspace(0.02, 1.2, 119)


class LatticeCorrection:
    """For a start at one redshift, so that the waves have the fluid's amplitude at a later one.

    It is for the stepper's own forces if their `cutoff` is given, in half spacings, and else for
    exact ones.
    """

    def __init__(
        self, cosmology: Cosmology, start: float, target: float, cutoff: float | None = None
    ) -> None:
        strengths = np.append(_STRENGTHS, 1.0)
        (early, self._rates), (late, _) = (
            weakened_growth(cosmology, 1 / (1 + z), strengths) for z in (start, target)
        )
        self._boosts = (late / early)[-1] / (late / early)
        self._remainders = _tabulated(cutoff)

    def __call__(self, waves: Array) -> tuple[Array, Array]:
        """For n × 3 wave vectors: what stands for each in a gradient, and its growth rate.

        That is the eigenvector nearest to it, scaled to give the same density at the target.
        """
        sizes = np.abs(waves)  # so that a wave and its opposite get the same bits
        vectors, strengths = _nearest(sizes, *diagonalise(_interpolated(self._remainders, sizes)))
        boosts, rates = (
            np.interp(strengths, _STRENGTHS, v[:-1]) for v in (self._boosts, self._rates)
        )
        return vectors * np.sign(waves) * boosts[:, None], rates


def response(waves: Array, cutoff: float | None = None) -> Array:
    """The lattice's matrices at n × 3 wave vectors with components from 0 to π."""
    return _interpolated(_tabulated(cutoff), waves)


@functools.cache
def _tabulated(cutoff: float | None) -> Array:
    knots = np.linspace(0, np.pi, _KNOTS)
    return _remainders(knots) if cutoff is None else stepper_remainders(knots, cutoff)


@kernel
def _remainders(knots: Array) -> Array:
    """The matrices less the fluid's, which leaves what is smooth at k = 0."""
    count, terms = len(knots), 2 * _REACH + 1
    table, shifted = np.zeros((count, count, count, 3, 3)), np.empty((count, terms))
    damped = np.empty((count, terms))
    for knot in range(count):
        for term in range(terms):
            shifted[knot, term] = knots[knot] + 2 * math.pi * (term - _REACH)
            damped[knot, term] = math.exp(-((shifted[knot, term] / (2 * _SHARPNESS)) ** 2))
    for i in range(count):
        for j in range(i + 1):
            for k in range(j + 1):
                xx = yy = zz = xy = xz = yz = 0.0
                for a in range(terms):
                    for b in range(terms):
                        for c in range(terms):
                            x, y, z = shifted[i, a], shifted[j, b], shifted[k, c]
                            weight = damped[i, a] * damped[j, b] * damped[k, c]
                            weight -= a == _REACH and b == _REACH and c == _REACH
                            weight /= x * x + y * y + z * z + 1e-300
                            xx, yy, zz = (
                                xx + weight * x * x,
                                yy + weight * y * y,
                                zz + weight * z * z,
                            )
                            xy, xz, yz = (
                                xy + weight * x * y,
                                xz + weight * x * z,
                                yz + weight * y * z,
                            )
                matrix, place = ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz)), (i, j, k)
                for turn in ((0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)):
                    entry = table[place[turn[0]], place[turn[1]], place[turn[2]]]
                    for row in range(3):
                        for column in range(3):
                            entry[row, column] = matrix[turn[row]][turn[column]]
    at_rest, flat = table[0, 0, 0, 0, 0], table.reshape(-1, 3, 3)
    for index in range(len(flat)):  # a lattice that moves as a whole feels no force
        for axis in range(3):
            flat[index, axis, axis] -= at_rest
    return table


@kernel
def _interpolated(table: Array, waves: Array) -> Array:
    matrices, last = np.zeros((len(waves), 3, 3)), len(table) - 1
    for n in range(len(waves)):
        x, y, z = (
            waves[n, 0] * last / math.pi,
            waves[n, 1] * last / math.pi,
            waves[n, 2] * last / math.pi,
        )
        i, j, k = min(int(x), last - 1), min(int(y), last - 1), min(int(z), last - 1)
        square = waves[n, 0] ** 2 + waves[n, 1] ** 2 + waves[n, 2] ** 2 + 1e-300
        for corner in range(8):
            a, b, c = corner >> 2, corner >> 1 & 1, corner & 1
            weight = abs(1 - a - (x - i)) * abs(1 - b - (y - j)) * abs(1 - c - (z - k))
            for row in range(3):
                for column in range(3):
                    matrices[n, row, column] += weight * table[i + a, j + b, k + c, row, column]
        for row in range(3):
            for column in range(3):
                matrices[n, row, column] += waves[n, row] * waves[n, column] / square
    return matrices


@kernel
def _nearest(waves: Array, roots: Array, axes: Array) -> tuple[Array, Array]:
    vectors, strengths = np.zeros((len(waves), 3)), np.ones(len(waves))
    for n in range(len(waves)):
        x, y, z, best = waves[n, 0], waves[n, 1], waves[n, 2], 0.0
        for row in range(3):
            along = axes[n, row, 0] * x + axes[n, row, 1] * y + axes[n, row, 2] * z
            if abs(along) > best:
                best, strengths[n] = abs(along), roots[n, row] ** 2
                for axis in range(3):
                    vectors[n, axis] = axes[n, row, axis] * (x * x + y * y + z * z) / along
    return vectors, strengths
