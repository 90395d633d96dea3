"""The stepper's forces on an array of positions."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nbody.box import Box, to_fixed_point
from nbody.errors import InputError
from nbody.gravity.accuracy import preset
from nbody.gravity.p3m import total_forces
from nbody.hardware.choice import choose_backend
from nbody.kernels.arrays import Array
from nbody.kernels.threads import default_thread_count
from nbody.parallel.communicator import Communicator


def forces(
    positions: ArrayLike,
    box_size: float,
    softening: float,
    accuracy: str = "standard",
    backend: str = "cpu",
) -> Array:
    """The periodic sum of Δx/r³ from each particle towards every other.

    That is the acceleration for G m = 1, with the mean density removed and Abacus's spline
    softening. It runs in this process alone, without MPI.

    Parameters
    ----------
    positions : (N, 3) array_like
        In the unit of `box_size`. They are wrapped into the box.
    box_size : float
        The side of the box, in any unit of length.
    softening : float
        The Plummer-equivalent length, in the same unit.
    accuracy : {"fast", "standard", "precise", "high"}, default "standard"
        The preset.
    backend : {"cpu", "cuda", "auto"}, default "cpu"
        Where to compute.

    Returns
    -------
    (N, 3) ndarray
        In the order of the positions, and in the inverse square of their unit.

    Examples
    --------
    >>> pull = forces([[50, 50, 50], [51, 50, 50]], 100, softening=0.01)
    >>> round(float(pull[0, 0]), 2)
    1.0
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
    if len(points) == 0:
        return np.zeros(points.shape)
    box = Box(float(box_size), len(points), particle_mass=1.0)
    alone = Communicator()
    chosen = choose_backend(alone, backend, default_thread_count(alone.cores)).backend
    with chosen.memory.explaining_exhaustion():
        return total_forces(chosen, to_fixed_point(points, box.size), box, softening, settings)
