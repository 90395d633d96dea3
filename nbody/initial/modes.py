"""Gaussian Fourier modes that depend on the seed and the wave vector alone."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.random import uniform

_INDEX_BITS = 20


def unit_modes(seed: int, x: Array, y: Array, z: Array, fixed_amplitude: bool) -> Array:
    """Complex modes of unit mean square at integer wave vectors with z ≥ 0.

    A mesh of any size sees the same value at the same wave vector, so a box keeps its large-scale
    phases at every resolution.
    """
    # The field is real: in the plane z = 0, half the modes are the conjugates of the other half.
    mirrored = (z == 0) & ((y < 0) | ((y == 0) & (x < 0)))
    sign, mask = np.where(mirrored, -1, 1), (1 << _INDEX_BITS) - 1
    identity = ((sign * x & mask) << _INDEX_BITS | (sign * y & mask)) << _INDEX_BITS | z
    identity = identity.astype(np.uint64)
    modes: Array = np.exp(2j * np.pi * sign * uniform(seed, "mode phase", identity))
    if not fixed_amplitude:
        modes *= np.sqrt(-np.log(uniform(seed, "mode amplitude", identity)))
    return modes
