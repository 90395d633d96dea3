"""When dynamical friction has brought a satellite to its host's centre (Jiang et al. 2008)."""

import numpy as np

from nbody.cosmology import GIGAYEARS_PER_TIME_UNIT, HUBBLE_CONSTANT, Cosmology
from nbody.kernels.arrays import Array
from onthefly.products.halos.thresholds import virial_overdensity

_CIRCULARITY = 0.5  # the usual one at infall


def merger_times(cosmology: Cosmology, redshift: float, hosts: Array, satellites: Array) -> Array:
    """The ages in Gyr at which those that fall in now will merge, given both virial masses."""
    a = 1 / (1 + redshift)
    overdensity = virial_overdensity(float(cosmology.matter_fraction(a=a)))
    hubble = HUBBLE_CONSTANT * cosmology.expansion_rate(a=a) * cosmology.h / GIGAYEARS_PER_TIME_UNIT
    crossing = np.sqrt(2 / overdensity) / hubble  # Rvir / Vvir
    ratios = np.maximum(hosts / np.maximum(satellites, 1), 1.0)
    delays = (0.94 * _CIRCULARITY**0.6 + 0.6) / 0.86 * ratios / np.log1p(ratios) * crossing
    ages: Array = cosmology.age(a=a) + delays
    return ages
