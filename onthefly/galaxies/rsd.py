"""Redshift-space distortions (RSD), for a distant observer."""

import numpy as np

from nbody.cosmology import HUBBLE_CONSTANT, Cosmology
from nbody.kernels.arrays import Array


def apply_rsd(
    position: Array,
    velocity: Array,
    axis: int,
    box_size: float,
    cosmology: Cosmology,
    redshift: float,
) -> Array:
    """Float32 positions moved along a box axis by v/(aH), and wrapped."""
    a = 1 / (1 + redshift)
    moved = position.astype(np.float32)
    along = position[:, axis] + velocity[:, axis] / (
        a * HUBBLE_CONSTANT * cosmology.expansion_rate(a=a)
    )
    moved[:, axis] = along - box_size * np.floor(along / box_size)
    moved[moved[:, axis] >= np.float32(box_size), axis] = 0
    return moved
