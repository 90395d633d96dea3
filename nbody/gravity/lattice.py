"""A term in the mesh's influence function under which waves on the lattice grow as in a fluid.

A lattice's waves feel too little gravity: 5% less at half the Nyquist wavenumber. The term gives
each wave's matrix (see `lattice_response`) an eigenvalue of exactly 1. It fades as shells cross,
since the particles then no longer lie on a lattice.

The mesh's own errors count too, but only while the particles sit on its nodes. They leave those
long before they cross, so the term has a second part, for the errors, that fades sooner.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nbody.cosmology import Cosmology
from nbody.force_split import difference_response
from nbody.gravity.accuracy import Grids
from nbody.gravity.lattice_response import KNOTS, outer, remainders
from nbody.kernels.arrays import Array

_LAST_SIGMA = 1.35  # where it has faded. Fitted to runs with eight times the particles
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_TAPER = 0.8  # of the Nyquist wavenumber. A term that ended abruptly would ring far along the axes


class Shares(NamedTuple):
    """Each goes from 1 down to 0."""

    acting: float
    on_nodes: float


@dataclass(frozen=True)
class LatticeForce:
    """The term for `side`³ particles, on a mesh that repeats with their lattice.

    `sigma` is the linear rms contrast today of the waves up to the Nyquist wavenumber, and
    `displacement` the linear rms displacement today along one axis, in spacings.
    """

    side: int
    grids: Grids
    sigma: float
    displacement: float = 0.0

    def shares(self, cosmology: Cosmology, scale_factor: float) -> Shares:
        """How much of the term acts at that time, and how many of the particles are on nodes.

        The first falls as σ² at first. The waves beyond the Nyquist wavenumber, which the lattice
        lacks, would slow the others' growth by that order. The second is Debye and Waller's factor.
        """
        # The growth rate Ω^0.55 is good enough here, and takes a hundredth of the time.
        span = math.log(scale_factor)
        rates = cosmology.matter_fraction(a=np.exp(span * (_NODES + 1) / 2)) ** 0.55
        growth = math.exp(span * float((rates * _WEIGHTS).sum()) / 2)
        phase = 2 * math.pi * self.grids.mesh / self.side * self.displacement * growth
        acting = max(0.0, 1 - (self.sigma * growth / _LAST_SIGMA) ** 2) ** 4
        return Shares(acting, math.exp(-(phase**2) / 2))

    def remainders(self, shares: Shares) -> Array:
        """The lattice's `remainders` under the run's forces, with those shares of the term."""
        vectors = self._vectors
        exact, own = remainders(self.side, None), remainders(self.side, self.grids)
        term = shares.acting * (self._tables[0] + shares.on_nodes * self._tables[1])
        added = term[..., None, None] * outer(vectors, vectors)
        corrected: Array = exact + shares.on_nodes * (own - exact) + added
        return corrected

    def influence(self, part: int, y: int) -> Array:
        """One of the term's two parts, in the units of `ForceSplit.influence`, at one integer ky.

        It is by kx and kz, which end before the Nyquist wavenumber.
        """
        places = np.arange((self.side + 1) // 2) * (2 * (len(KNOTS) - 1) / self.side)
        knots = places.astype(np.int64)
        shares = places - knots
        below = self._tables[part][:, knots[y]]
        above = self._tables[part][:, knots[y] + 1]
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
    def _tables(self) -> tuple[Array, Array]:
        """For exact forces, and what the run's own add to that."""
        exact = self._table(None)
        return exact, self._table(self.grids) - exact

    def _table(self, grids: Grids | None) -> Array:
        """The g for which M + g u uᵀ has the eigenvalue 1: det(1 - M) / uᵀ adj(1 - M) u."""
        waves = _cube_of(KNOTS)
        vectors = self._vectors
        fluid = outer(waves, waves) / ((waves**2).sum(axis=-1)[..., None, None] + 1e-300)
        lacking = np.eye(3) - fluid - remainders(self.side, grids)
        adjugate = np.cross(np.roll(lacking, -1, axis=-2), np.roll(lacking, -2, axis=-2))
        determinant = (lacking[..., 0, :] * adjugate[..., 0, :]).sum(axis=-1)
        table: Array = determinant / ((adjugate * outer(vectors, vectors)).sum((-1, -2)) + 1e-300)
        table[0, 0, 0] = table[2, 1, 0]  # the limit depends on the direction; this one is typical
        edge = np.clip((1 - KNOTS / np.pi) / (1 - _TAPER), 0, 1)
        table *= _cube_of(np.sin(np.pi / 2 * edge) ** 2).prod(axis=-1)
        return table


def _cube_of(components: Array) -> Array:
    return np.stack(np.meshgrid(*[components] * 3, indexing="ij"), axis=-1)
