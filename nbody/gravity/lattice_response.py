"""How a cubic lattice of particles answers a wave: particle linear theory (Marcos et al. 2006).

The force is a matrix times the wave's displacement. For a fluid that matrix is k kᵀ/k². Wave
vectors are in units of the inverse spacing, so the Nyquist wavenumber is π.
"""

import functools
import itertools
import math

import numpy as np
from numpy.polynomial import Polynomial

from nbody.force_split import ForceSplit, difference_response, split_at
from nbody.gravity.accuracy import Grids
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel

KNOTS = np.linspace(0, np.pi, 25)
"""Tables are on the cube of these wavenumbers."""

_MOST_NODES = 4  # to a spacing. Under 8³ particles there are more, and their aliases are too many
_SHARPNESS, _REACH = 3.8, 6  # of Ewald's sum: its part in real space is then under 1e-4


@functools.cache
def remainders(side: int, grids: Grids | None) -> Array:
    """The matrices of `side`³ particles less the fluid's, which leaves what is smooth at k = 0.

    They are those of a run's own forces if its mesh repeats with the lattice, and else of exact
    ones.
    """
    if grids is None or grids.mesh % (2 * side) or grids.mesh > _MOST_NODES * side:
        return _exact_remainders(KNOTS)
    return _stepper_remainders(grids.mesh // side, grids.mesh / grids.cells)


def _stepper_remainders(nodes: int, cutoff: float) -> Array:
    """The symmetric part. The sites are so many `nodes` apart, and lengths are in mesh spacings.

    The forces' errors are a few parts in a thousand, but on a lattice they keep their sign for as
    long as the waves are linear.
    """
    split = split_at(cutoff)
    along = KNOTS / nodes
    waves = np.stack(np.meshgrid(along, along, along, indexing="ij"), axis=-1)
    matrices = _of_mesh(split, nodes, along) + _of_pairs(split, nodes, cutoff, waves)
    fluid = outer(waves, waves) / ((waves**2).sum(axis=-1)[..., None, None] + 1e-300)
    table: Array = (matrices + matrices.swapaxes(-1, -2)) / 2 - fluid
    return table


def _of_mesh(split: ForceSplit, nodes: int, along: Array) -> Array:
    """A wave on the lattice is `nodes`³ on the mesh."""
    matrices = np.zeros((len(along),) * 3 + (3, 3))
    for shifts in itertools.product(np.arange(1 - nodes // 2, nodes // 2 + 1), repeat=3):
        axes = along - 2 * np.pi / nodes * np.array(shifts)[:, None]
        # The transforms of the cubic B-spline's values, and of its slopes, at the nodes.
        values = (2 + np.cos(axes)) / 3
        slopes = np.sin(axes)
        x, y, z = np.ix_(*values)
        strength = split.influence(list(np.abs(axes))) * (x * y * z) ** 2
        for row, response in enumerate(np.ix_(*difference_response(axes))):
            for column, slope in enumerate(np.ix_(*(slopes / values))):
                matrices[..., row, column] += response * slope * strength
    matrices -= matrices[0, 0, 0].copy()  # a lattice that moves as a whole feels no force
    return matrices / (4 * np.pi)


def _of_pairs(split: ForceSplit, nodes: int, cutoff: float, waves: Array) -> Array:
    """The sum of the neighbours' tidal tensors."""
    reach = int(cutoff / nodes)
    sites = nodes * (np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach)
    squares = (sites**2).sum(axis=1)
    is_near = (squares > 0) & (squares < cutoff**2)
    sites = sites[is_near]
    squares = squares[is_near]
    mesh_part = Polynomial(split.mesh_part)
    strengths = squares**-1.5 - mesh_part(squares / cutoff**2) / cutoff**3
    slopes = -3 * squares**-2.5 - 2 * mesh_part.deriv()(squares / cutoff**2) / cutoff**5
    tensors = strengths[:, None, None] * np.eye(3) + outer(slopes[:, None] * sites, sites)
    phases = np.einsum("...a,sa->...s", waves, sites)  # not by BLAS, whose sums go by its threads
    matrices: Array = np.einsum("...s,sab->...ab", np.cos(phases) - 1, tensors)
    matrices /= 4 * np.pi / nodes**3  # the fluid's force, per unit of displacement
    return matrices


def outer(one: Array, other: Array) -> Array:
    """The outer products of vectors along the last axis."""
    products: Array = one[..., :, None] * other[..., None, :]
    return products


@kernel
def _exact_remainders(knots: Array) -> Array:
    """By Ewald's sum."""
    count = len(knots)
    terms = 2 * _REACH + 1
    table = np.zeros((count, count, count, 3, 3))
    shifted = np.empty((count, terms))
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
                            xx = xx + weight * x * x
                            yy = yy + weight * y * y
                            zz = zz + weight * z * z
                            xy = xy + weight * x * y
                            xz = xz + weight * x * z
                            yz = yz + weight * y * z
                matrix = ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))
                place = (i, j, k)
                for turn in ((0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)):
                    entry = table[place[turn[0]], place[turn[1]], place[turn[2]]]
                    for row in range(3):
                        for column in range(3):
                            entry[row, column] = matrix[turn[row]][turn[column]]
    at_rest = table[0, 0, 0, 0, 0]
    flat = table.reshape(-1, 3, 3)
    for index in range(len(flat)):  # a lattice that moves as a whole feels no force
        for axis in range(3):
            flat[index, axis, axis] -= at_rest
    return table


@kernel
def response(table: Array, waves: Array) -> Array:
    """The matrices of a table of `remainders`, at n × 3 wave vectors from 0 to π."""
    matrices = np.zeros((len(waves), 3, 3))
    last = len(table) - 1
    for n in range(len(waves)):
        x = waves[n, 0] * last / math.pi
        y = waves[n, 1] * last / math.pi
        z = waves[n, 2] * last / math.pi
        i, j, k = min(int(x), last - 1), min(int(y), last - 1), min(int(z), last - 1)
        square = waves[n, 0] ** 2 + waves[n, 1] ** 2 + waves[n, 2] ** 2 + 1e-300
        for corner in range(8):
            a = corner >> 2
            b = corner >> 1 & 1
            c = corner & 1
            weight = abs(1 - a - (x - i)) * abs(1 - b - (y - j)) * abs(1 - c - (z - k))
            for row in range(3):
                for column in range(3):
                    matrices[n, row, column] += weight * table[i + a, j + b, k + c, row, column]
        for row in range(3):
            for column in range(3):
                matrices[n, row, column] += waves[n, row] * waves[n, column] / square
    return matrices
