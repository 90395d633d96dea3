"""The lensing of the CMB by what lies beyond a cone, as a Gaussian field."""

import healpy
import numpy as np

from nbody.cosmology import HUBBLE_CONSTANT, SPEED_OF_LIGHT, Cosmology
from nbody.errors import InputError
from nbody.initial import boltzmann
from nbody.kernels.arrays import Array
from nbody.kernels.random import normal
from onthefly.products.lensing.harmonics import degrees_and_orders, map_of

LAST_SCATTERING = 1089.9
"""Its redshift."""

_NONLINEAR = (0.0, 0.5, 1.0, 2.0, 4.0)  # the redshifts of the halo model's tables
_LINEAR = 10.0
_LARGEST_WAVENUMBER = 10.0  # h/Mpc


def power_beyond(cosmology: Cosmology, depth: float, degrees: Array) -> Array:
    """C_ℓ of the convergence by the matter beyond a redshift: Limber's integral of HMcode-2020."""
    if missing := cosmology.unstated:
        raise InputError(
            f"the matter beyond the cone needs cosmology.{missing[0]}, which this run was not given"
        )
    times = np.linspace(np.log1p(max(depth, 1e-3)), np.log1p(LAST_SCATTERING), 400)
    redshifts = np.expm1(times)
    distances = cosmology.comoving_distance(z=redshifts)
    growths = np.exp(
        np.interp(
            times, times[::19], [np.log(cosmology.growth(z=z).first) for z in redshifts[::19]]
        )
    )
    knots = [z for z in _NONLINEAR if z >= max(z for z in _NONLINEAR if z <= depth)]
    tables = [(boltzmann.halo_model(cosmology, z, _LARGEST_WAVENUMBER), z) for z in knots]
    tables.append((boltzmann.solve(cosmology, _LINEAR, _LARGEST_WAVENUMBER).spectrum, 0.0))
    waves = (degrees[:, None] + 0.5) / distances
    power = np.zeros(waves.shape)
    for (table, redshift), share in zip(tables, np.eye(len(tables)), strict=True):
        today = table(waves) / cosmology.growth(z=redshift).first ** 2
        power += np.interp(times, np.log1p([*knots, _LINEAR]), share) * today
    strength = 1.5 * cosmology.omega_particles * (HUBBLE_CONSTANT / SPEED_OF_LIGHT) ** 2
    kernel = strength * (1 + redshifts) * growths * (1 - distances / distances[-1])
    spectrum: Array = np.trapezoid(kernel**2 * power, distances)
    return spectrum


def convergence_beyond(
    cosmology: Cosmology, depth: float, nside: int, seed: int, threads: int
) -> Array:
    """A whole map, with the pixels' window. A seed gives the same waves at any nside."""
    knots = np.unique(np.rint(np.geomspace(2, 3 * nside + 1, 100)))
    every = np.arange(3 * nside)
    logs = np.log(power_beyond(cosmology, depth, knots))
    power = np.exp(np.interp(np.log(np.maximum(every, 1)), np.log(knots), logs)) * (every > 1)
    power *= np.exp(-every * (every + 1) * healpy.nside2pixarea(nside) / 12)  # of a square pixel
    degrees, orders = degrees_and_orders(nside)
    keys = (degrees << 32 | orders).astype(np.uint64)
    real, imaginary = (normal(seed, f"CMB lensing, {part}", keys) for part in ("real", "imaginary"))
    modes = np.where(orders > 0, (real + 1j * imaginary) / np.sqrt(2), real)
    return map_of(modes * np.sqrt(power[degrees]), nside, threads)
