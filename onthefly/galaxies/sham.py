"""Stellar masses from peak masses, by Behroozi, Wechsler and Conroy (2013)."""

import numpy as np
from numpy.typing import ArrayLike

from nbody.kernels.arrays import Array, Columns
from nbody.kernels.random import normal


def stellar_mass(halo_mass: ArrayLike, redshift: ArrayLike) -> Array:
    """The median relation. Both masses are in Msun, with no h."""
    z = np.asarray(redshift, np.float64)
    since = 1 / (1 + z) - 1
    early = np.exp(-4 * (1 + since) ** 2)
    log_pivot = 11.514 + early * (-1.793 * since - 0.251 * z)
    log_efficiency = -1.777 - 0.006 * early * since - 0.119 * since
    alpha = -1.412 + 0.731 * early * since
    delta = 3.508 + early * (2.608 * since - 0.043 * z)
    gamma = 0.316 + early * (1.319 * since + 0.279 * z)

    def shape(x: Array | float) -> Array:
        damping = np.exp(-np.logaddexp(0, 10.0 ** np.minimum(-x, 4)))  # with no overflow
        value: Array = delta * np.log10(1 + np.exp(x)) ** gamma * damping - np.log10(
            1 + 10 ** (alpha * x)
        )
        return value

    x = np.log10(np.asarray(halo_mass, np.float64)) - log_pivot
    masses: Array = 10 ** (log_efficiency + log_pivot + shape(x) - shape(0.0))
    return masses


def scattered_masses(
    hosts: Columns, h: float, redshift: Array | float, seed: int, scatter: bool
) -> Array:
    """Float32 stellar masses from `peak_mass`. Each `branch` keeps one Gaussian draw for life."""
    width = (0.218 - 0.023 * (1 / (1 + redshift) - 1)) * scatter
    draws = normal(seed, "stellar mass", hosts["branch"].astype(np.uint64))
    masses: Array = stellar_mass(hosts["peak_mass"] / h, redshift) * 10 ** (width * draws)
    return masses.astype(np.float32)
