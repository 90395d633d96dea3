"""The ellipticities of lensed galaxies, as complex numbers e1 + i e2 of length under 1."""

import functools

import numpy as np
from scipy.optimize import brentq

from nbody.cosmology import Cosmology
from nbody.kernels.arrays import Array
from nbody.kernels.random import normal

_TIDAL_RESPONSE = 0.0139  # C₁ ρ_crit of Brown et al. (2002)
_PIVOT = 0.62


def intrinsic_shapes(seed: int, keys: Array, noise: float) -> Array:
    """Gaussian in the conformal shear, with an rms of `noise` in each component."""
    drawn = normal(seed, "shape 1", keys) + 1j * normal(seed, "shape 2", keys)
    return _within_the_circle(_conformal_width(noise) * drawn)


def alignments(
    cosmology: Cosmology, redshifts: Array, tides: Array, amplitude: float, slope: float
) -> Array:
    """The mean shapes by the NLA model, given the shear of the local contrast as a convergence."""
    knots = np.expm1(np.linspace(0, np.log(21), 200))
    scaled = [cosmology.growth(z=z).first * (1 + z) for z in knots]
    growths = np.interp(redshifts, knots, scaled) / (1 + redshifts)
    response = -amplitude * _TIDAL_RESPONSE * cosmology.omega_m / growths
    return _within_the_circle(response * ((1 + redshifts) / (1 + _PIVOT)) ** slope * tides)


def sheared(shapes: Array, reduced_shear: Array) -> Array:
    """By Seitz and Schneider (1997). The mean of random shapes is then the reduced shear."""
    weak = (shapes + reduced_shear) / (1 + reduced_shear.conj() * shapes)
    is_strong = np.abs(reduced_shear) > 1
    weak[is_strong] = 1 / weak[is_strong].conj()
    result: Array = weak
    return result


def _within_the_circle(values: Array) -> Array:
    lengths = np.maximum(np.abs(values), 1e-30)
    result: Array = values * (np.minimum(np.tanh(lengths), 1 - 1e-6) / lengths)
    return result


@functools.cache
def _conformal_width(noise: float) -> float:
    radii = np.sqrt(-2 * np.log((np.arange(10_000) + 0.5) / 10_000))
    return float(brentq(lambda s: np.sqrt(np.mean(np.tanh(s * radii) ** 2) / 2) - noise, 0, 10))
