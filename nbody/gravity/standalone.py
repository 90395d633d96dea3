"""The stepper's forces on an array of positions."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nbody.arrays import Array
from nbody.backends import choose_backend
from nbody.box import Box, to_fixed_point
from nbody.errors import InputError
from nbody.gravity.accuracy import Grids, preset
from nbody.gravity.solver import Gravity, add_force_columns
from nbody.parallel.communicator import Communicator
from nbody.particles import Particles
from nbody.threads import default_thread_count
from nbody.timing import Timings


def forces(
    positions: ArrayLike, box_size: float, softening: float, accuracy: str = "standard"
) -> Array:
    """The periodic sum of Δx/|Δx|³ from each particle towards every other, in input order.

    That is the acceleration for G·m = 1, with the mean density removed and Abacus's spline
    softening. `positions` is n × 3, in the units of `box_size`, and is wrapped into the box.
    `softening` is the Plummer-equivalent length. It runs in this process alone, without MPI.
    """
    points = np.asarray(positions, np.float64)
    settings = preset(accuracy)
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"positions must have shape (n, 3), not {points.shape}")
    if not np.isfinite(points).all():
        raise InputError("positions must be finite")
    if not 0 < box_size < math.inf:
        raise InputError(f"box_size must be positive, not {box_size}")
    if not 0 <= softening < math.inf:
        raise InputError(f"softening must be zero or positive, not {softening}")
    result = np.zeros(points.shape)
    if len(points) == 0:
        return result
    box = Box(float(box_size), len(points), particle_mass=1.0)
    alone = Communicator()
    backend = choose_backend("auto", default_thread_count(alone.cores))
    grids = Grids.choose(box, settings, softening)
    rows = np.arange(len(points), dtype=np.uint64)
    particles = Particles({"position": to_fixed_point(points, box.size), "id": rows})
    add_force_columns(particles)
    Gravity(alone, backend, box, settings, grids, Timings()).update_all(particles, softening)
    result[particles["id"]] = particles["pair_force"] + particles["mesh_force"]
    return result
