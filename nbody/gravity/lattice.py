"""A term in the mesh's influence function under which waves on the lattice grow as in a fluid.

A lattice's waves feel too little gravity: 5% less at half the Nyquist wavenumber. The term gives
each wave's matrix (see `lattice_response`) an eigenvalue of exactly 1. It fades as shells cross,
since the particles then no longer lie on a lattice.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from nbody.cosmology import Cosmology
from nbody.force_split import difference_response
from nbody.gravity.accuracy import Grids
from nbody.gravity.lattice_response import KNOTS, outer, remainders
from nbody.kernels.arrays import Array

_LAST_SIGMA = 1.35  # where it has faded. Fitted to runs with eight times the particles
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_TAPER = 0.8  # of the Nyquist wavenumber. A term that ended abruptly would ring far along the axes


@dataclass(frozen=True)
class LatticeForce:
    """The term for `side`³ particles, on a mesh that repeats with their lattice.

    `sigma` is the linear rms contrast today of the waves up to the Nyquist wavenumber.
    """

    side: int
    grids: Grids
    sigma: float

    def share(self, cosmology: Cosmology, scale_factor: float) -> float:
        """How much of the term acts at that time, from 1 down to 0.

        It falls as σ² at first. The waves beyond the Nyquist wavenumber, which the lattice lacks,
        would slow the others' growth by that order.
        """
        # The growth rate Ω^0.55 is good enough here, and takes a hundredth of the time.
        span = math.log(scale_factor)
        rates = cosmology.matter_fraction(a=np.exp(span * (_NODES + 1) / 2)) ** 0.55
        sigma = self.sigma * math.exp(span * float((rates * _WEIGHTS).sum()) / 2)
        return max(0.0, 1 - (sigma / _LAST_SIGMA) ** 2) ** 4

    def remainders(self, share: float) -> Array:
        """The lattice's `remainders` under the run's forces, with that share of the term."""
        vectors = self._vectors
        added = share * self._table[..., None, None] * outer(vectors, vectors)
        corrected: Array = remainders(self.side, self.grids) + added
        return corrected

    def influence(self, y: int) -> Array:
        """The whole term, in the units of `ForceSplit.influence`, at one integer ky.

        It is by kx and kz, which end before the Nyquist wavenumber.
        """
        places = np.arange((self.side + 1) // 2) * (2 * (len(KNOTS) - 1) / self.side)
        knots = places.astype(np.int64)
        shares = places - knots
        below = self._table[:, knots[y]]
        above = self._table[:, knots[y] + 1]
        plane = below + shares[y] * (above - below)
        for _ in range(2):
            plane = (plane[knots] + shares[:, None] * np.diff(plane, axis=0)[knots]).T
        term: Array = 4 * np.pi * plane
        return term

    @functools.cached_property
    def _vectors(self) -> Array:
        """For each wave, the u by which an influence of 4π adds u uᵀ to its matrix."""
        waves = KNOTS * self.side / self.grids.mesh
        # The transforms of the cubic B-spline's values, and of its slopes, at the nodes.
        values = (2 + np.cos(waves)) / 3
        slopes = np.sin(waves)
        x, y, z = np.ix_(values, values, values)
        along = np.sqrt(difference_response(waves) * slopes / values)
        vectors: Array = _cube_of(along) * (x * y * z)[..., None]
        return vectors

    @functools.cached_property
    def _table(self) -> Array:
        """The g for which M + g u uᵀ has the eigenvalue 1: det(1 - M) / uᵀ adj(1 - M) u."""
        waves = _cube_of(KNOTS)
        vectors = self._vectors
        fluid = outer(waves, waves) / ((waves**2).sum(axis=-1)[..., None, None] + 1e-300)
        lacking = np.eye(3) - fluid - remainders(self.side, self.grids)
        adjugate = np.cross(np.roll(lacking, -1, axis=-2), np.roll(lacking, -2, axis=-2))
        determinant = (lacking[..., 0, :] * adjugate[..., 0, :]).sum(axis=-1)
        table: Array = determinant / ((adjugate * outer(vectors, vectors)).sum((-1, -2)) + 1e-300)
        table[0, 0, 0] = table[2, 1, 0]  # the limit depends on the direction; this one is typical
        edge = np.clip((1 - KNOTS / np.pi) / (1 - _TAPER), 0, 1)
        table *= _cube_of(np.sin(np.pi / 2 * edge) ** 2).prod(axis=-1)
        return table


def _cube_of(components: Array) -> Array:
    return np.stack(np.meshgrid(*[components] * 3, indexing="ij"), axis=-1)
