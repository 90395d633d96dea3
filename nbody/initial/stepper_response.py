"""How the mesh and the pair force together answer a wave on the lattice.

Their errors are a few parts in a thousand, but on a lattice they keep their sign for as long as
the waves are linear. The sites are on every other node, and the mesh spacing is the unit of length.
"""

import itertools

import numpy as np
from numpy.polynomial import Polynomial

from nbody.force_split import ForceSplit, difference_response, split_at
from nbody.kernels.arrays import Array

NODES_PER_SITE = 2
_PULL = 4 * np.pi / NODES_PER_SITE**3  # the fluid's force, per unit of displacement


def stepper_remainders(knots: Array, cutoff: float) -> Array:
    """The symmetric part of its matrices less the fluid's, on a cube of wave vectors.

    `knots` are from 0 to π, in the lattice's units. `cutoff` is in mesh spacings.
    """
    split, along = split_at(cutoff), knots / NODES_PER_SITE
    waves = np.stack(np.meshgrid(along, along, along, indexing="ij"), axis=-1)
    matrices = _of_mesh(split, along) + _of_pairs(split, cutoff, waves)
    fluid = _outer(waves, waves) / ((waves**2).sum(axis=-1)[..., None, None] + 1e-300)
    remainders: Array = (matrices + matrices.swapaxes(-1, -2)) / 2 - fluid
    return remainders


def _of_mesh(split: ForceSplit, along: Array) -> Array:
    """A wave on the lattice is eight on the mesh."""
    matrices = np.zeros((len(along),) * 3 + (3, 3))
    for shifts in itertools.product((0, np.pi), repeat=3):
        axes = along - np.array(shifts)[:, None]
        # The transforms of the cubic B-spline's values, and of its slopes, at the nodes.
        values, slopes = (2 + np.cos(axes)) / 3, np.sin(axes)
        x, y, z = np.ix_(*values)
        strength = split.influence(list(np.abs(axes))) * (x * y * z) ** 2
        for row, response in enumerate(np.ix_(*difference_response(axes))):
            for column, slope in enumerate(np.ix_(*(slopes / values))):
                matrices[..., row, column] += response * slope * strength
    return matrices / (4 * np.pi)


def _of_pairs(split: ForceSplit, cutoff: float, waves: Array) -> Array:
    """The sum of the neighbours' tidal tensors."""
    reach = int(cutoff / NODES_PER_SITE)
    sites = NODES_PER_SITE * (np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach)
    squares = (sites**2).sum(axis=1)
    is_near = (squares > 0) & (squares < cutoff**2)
    sites, squares, mesh_part = sites[is_near], squares[is_near], Polynomial(split.mesh_part)
    strengths = squares**-1.5 - mesh_part(squares / cutoff**2) / cutoff**3
    slopes = -3 * squares**-2.5 - 2 * mesh_part.deriv()(squares / cutoff**2) / cutoff**5
    tensors = strengths[:, None, None] * np.eye(3) + _outer(slopes[:, None] * sites, sites)
    phases = np.einsum("...a,sa->...s", waves, sites)  # not by BLAS, whose sums go by its threads
    matrices: Array = np.einsum("...s,sab->...ab", np.cos(phases) - 1, tensors) / _PULL
    return matrices


def _outer(one: Array, other: Array) -> Array:
    products: Array = one[..., :, None] * other[..., None, :]
    return products
