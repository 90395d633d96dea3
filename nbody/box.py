"""The periodic box and its 32-bit fixed-point coordinates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from nbody.cosmology import GRAVITATIONAL_CONSTANT
from nbody.kernels.arrays import Array

FIXED_POINT_RANGE = 2.0**32
"""The box side in fixed-point units. Unsigned overflow is then the periodic wrap."""


@dataclass(frozen=True)
class Box:
    """A periodic cube of particles of one mass.

    Parameters
    ----------
    size : float
        Its side, in comoving Mpc/h.
    particle_count : int
        The particles on all ranks.
    particle_mass : float
        In Msun/h.

    Examples
    --------
    >>> Box(100.0, 50**3, 7e11).spacing
    2.0
    """

    size: float
    particle_count: int
    particle_mass: float

    @property
    def particles_per_side(self) -> float:
        """The cube root of the particle count; exact where that is a whole number."""
        root = float(np.cbrt(self.particle_count))
        return float(round(root)) if round(root) ** 3 == self.particle_count else root

    @property
    def spacing(self) -> float:
        """The mean particle spacing, comoving Mpc/h."""
        return self.size / self.particles_per_side

    @property
    def gravity_per_particle(self) -> float:
        """G·m, in (km/s)² Mpc/h."""
        return GRAVITATIONAL_CONSTANT * self.particle_mass


def to_fixed_point(positions: Array, box_size: float) -> Array:
    """Wrap finite positions into the box and round them to unsigned 32-bit integers."""
    return wrap_to_fixed_point(np.divide(positions, box_size, dtype=np.float64, order="C"))


def wrap_to_fixed_point(scaled: Array) -> Array:
    """The same for float64 positions in units of the box's side, which are spoilt."""
    scaled -= np.floor(scaled)
    scaled *= FIXED_POINT_RANGE
    scaled += 2.0**52  # which rounds them, and leaves whole numbers in the low bits
    return scaled.view(np.uint64).astype(np.uint32)


def from_fixed_point(fixed: Array, box_size: float, dtype: DTypeLike = np.float64) -> Array:
    """Positions in [0, box_size), also where rounding to `dtype` would reach the far face."""
    positions: Array = (fixed * (box_size / FIXED_POINT_RANGE)).astype(dtype, copy=False)
    positions[positions >= positions.dtype.type(box_size)] = 0
    return positions
