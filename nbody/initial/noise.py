"""A user's own white noise: a .npy file of n³ numbers, which is read a few planes at a time."""

import hashlib
import math
from pathlib import Path

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array

_SAMPLED_NODES = 2**24


def open_noise(path: Path, side: int) -> Array:
    """The array, mapped and not read. Node (i, j, k) is at that site of the lattice."""
    try:
        noise: Array = np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError, EOFError) as error:
        cause = getattr(error, "strerror", None) or f"not an array from numpy.save ({error})"
        raise InputError(f"initial.white_noise: {path}: {cause}") from None
    if noise.shape not in ((side,) * 3, (side**3,)):
        raise InputError(
            f"initial.white_noise: {path} has the shape {noise.shape}, and box.particles_per_side "
            f"needs {(side,) * 3}"
        )
    if noise.dtype.kind != "f":
        raise InputError(f"initial.white_noise: {path} must hold real numbers, not {noise.dtype}")
    return noise.reshape((side,) * 3)


def checked_fingerprint(path: Path, side: int) -> str:
    """A digest of evenly spaced planes, which are all of them up to 256³, if they are noise."""
    planes = np.ascontiguousarray(open_noise(path, side)[:: -(-(side**3) // _SAMPLED_NODES)], "<f4")
    mean, variance = planes.mean(dtype=np.float64), planes.var(dtype=np.float64)
    room = 6 * math.sqrt(2 / planes.size) + 0.005
    lacking = 3 / side  # the share of the Nyquist planes, which some codes leave empty
    if not (abs(mean) < room and 1 - lacking - room < variance < 1 + room):
        raise InputError(
            f"initial.white_noise: {path} has a mean of {mean:.3g} and a variance of "
            f"{variance:.4g}; white noise has 0 and 1, before any spectrum is applied"
        )
    return hashlib.sha256(planes.data).hexdigest()[:16]
