"""The linear power spectrum today, and Eisenstein and Hu's fit to it."""

from dataclasses import dataclass

import numpy as np

from nbody.cosmology import Cosmology
from nbody.errors import require
from nbody.kernels.arrays import Array
from nbody.neutrinos import CMB_TEMPERATURE

SIGMA8_RANGE = (0.01, 2.0)
"""The wavenumbers (h/Mpc) that a table must span to give σ8 to 0.1%."""

_PRIMORDIAL_PIVOT = 0.05  # 1/Mpc


@dataclass(frozen=True, eq=False)
class LinearSpectrum:
    """P(k) in (Mpc/h)³ at ascending wavenumbers in h/Mpc, interpolated in the logarithms."""

    wavenumbers: Array
    power: Array

    def __call__(self, wavenumbers: Array) -> Array:
        logarithm = np.interp(np.log(wavenumbers), np.log(self.wavenumbers), np.log(self.power))
        power: Array = np.exp(logarithm)
        return power

    def covers(self, least: float, most: float) -> bool:
        """Whether the table spans these wavenumbers."""
        return bool(self.wavenumbers[0] <= least * 1.0001 and self.wavenumbers[-1] * 1.0001 >= most)

    @property
    def sigma8(self) -> float:
        """The rms density contrast in spheres of 8 Mpc/h."""
        return self.rms_contrast(8.0)

    def rms_contrast(self, radius: float) -> float:
        """The rms density contrast in spheres of this radius (Mpc/h)."""
        least = max(self.wavenumbers[0], 1e-4)
        most = min(self.wavenumbers[-1], 800 / radius)
        k = np.geomspace(least, most, 8192)
        window = 3 * (np.sin(k * radius) - k * radius * np.cos(k * radius)) / (k * radius) ** 3
        return float(np.sqrt(np.trapezoid(k**3 * self(k) * window**2, np.log(k)) / (2 * np.pi**2)))

    def rms_up_to(self, wavenumber: float) -> float:
        """The rms density contrast of the longer waves."""
        k = np.geomspace(min(self.wavenumbers[0], wavenumber), wavenumber, 2048)
        return float(np.sqrt(np.trapezoid(k**3 * self(k), np.log(k)) / (2 * np.pi**2)))

    def rms_displacement(self, least: float, most: float) -> float:
        """Along one axis, in Mpc/h, by the waves between these wavenumbers."""
        k = np.geomspace(least, most, 2048)
        return float(np.sqrt(np.trapezoid(k * self(k), np.log(k)) / (6 * np.pi**2)))

    def continued_as(self, other: "LinearSpectrum") -> "LinearSpectrum":
        """At the wavenumbers of `other`, whose shape it takes beyond its own ends."""
        inside = np.clip(other.wavenumbers, *self.wavenumbers[[0, -1]])
        return LinearSpectrum(other.wavenumbers, other.power * self(inside) / other(inside))

    def extended_by(self, other: "LinearSpectrum") -> "LinearSpectrum":
        """With its own rows, and those of `continued_as` beyond them."""
        wider = self.continued_as(other)
        (least, most) = self.wavenumbers[[0, -1]]
        below = wider.wavenumbers < least
        above = wider.wavenumbers > most
        columns = (wider.wavenumbers, self.wavenumbers), (wider.power, self.power)
        return LinearSpectrum(*(np.concatenate([a[below], own, a[above]]) for a, own in columns))

    def with_sigma8(self, sigma8: float) -> "LinearSpectrum":
        """The same shape at another amplitude."""
        return LinearSpectrum(self.wavenumbers, self.power * (sigma8 / self.sigma8) ** 2)


def primordial_shape(cosmology: Cosmology, wavenumbers: Array) -> Array:
    """What P(k) would go as with no transfer function."""
    logarithm = np.log(wavenumbers * cosmology.h / _PRIMORDIAL_PIVOT)
    shape: Array = wavenumbers**cosmology.n_s * np.exp(cosmology.running / 2 * logarithm**2)
    return shape


def eisenstein_hu(cosmology: Cosmology) -> LinearSpectrum:
    """Their 1998 fit with baryon oscillations, as colossus has it."""
    require("colossus", "Eisenstein and Hu's fit")
    from colossus.cosmology.power_spectrum import modelEisenstein98, modelEisenstein98ZeroBaryon

    k = np.geomspace(1e-6, 1e6, 12_001)
    model = modelEisenstein98 if cosmology.omega_b > 0 else modelEisenstein98ZeroBaryon
    transfer = model(k, cosmology.h, cosmology.omega_m, cosmology.omega_b, CMB_TEMPERATURE)
    return LinearSpectrum(k, primordial_shape(cosmology, k) * transfer**2).with_sigma8(
        cosmology.sigma8
    )
