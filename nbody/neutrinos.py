"""The photons and neutrinos that the early universe left. Densities are Ω h²."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

CMB_TEMPERATURE = 2.7255  # K
PHOTONS = 2.4728e-5
PER_MASSLESS_SPECIES = 7 / 8 * (4 / 11) ** (4 / 3)
"""Of the photons' density."""
ELECTRONVOLTS_PER_DENSITY = 93.14

_WARMTH = 0.71611  # a massive species' temperature over the photons', which gives that ratio
_TEMPERATURE = _WARMTH * CMB_TEMPERATURE * 8.617333e-5  # eV

SHARE_OF_MASSIVE = (_WARMTH / (4 / 11) ** (1 / 3)) ** 4
"""What each massive species adds to N_eff: 1.0132."""


def smooth_matter(masses: Sequence[float], h: float) -> float:
    """The Ω of neutrinos of these masses, in eV."""
    return math.fsum(masses) / ELECTRONVOLTS_PER_DENSITY / h**2


def density(scale_factor: ArrayLike, masses: Sequence[float], n_eff: float) -> Any:
    """Of them all, over today's critical density. `masses` are positive, in eV."""
    a = np.asarray(scale_factor, np.float64)
    species = n_eff - SHARE_OF_MASSIVE * len(masses)
    for mass in masses:
        species = species + SHARE_OF_MASSIVE * _over_massless(mass * a / _TEMPERATURE)
    return PHOTONS * (1 + PER_MASSLESS_SPECIES * species) / a**4


def _over_massless(mass: Any) -> Any:
    """The energy of a Fermi-Dirac species, given its mass over its temperature."""
    return np.hypot(1, mass) * np.interp(np.log(mass), *_table())


@functools.cache
def _table() -> tuple[Any, Any]:
    masses = np.geomspace(1e-3, 1e4, 3000)
    momenta = np.linspace(0, 36, 145)
    weights = momenta**2 / (np.exp(momenta) + 1)
    energies = (np.hypot(momenta, masses[:, None]) * weights).sum(axis=1)
    return np.log(masses), energies / (momenta * weights).sum() / np.hypot(1, masses)
