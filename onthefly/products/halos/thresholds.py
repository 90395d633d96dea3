"""CompaSO's constants: b_kernel, l_FoF, Δ_L0, Δ_L1 and Δ_L2 of Hadzhiyska et al. (2022).

The densities scale with Bryan and Norman's Δ_base(z), their equation 2. Lengths are in mean
particle spacings, and densities in the mean density.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

KERNEL_RADIUS = 0.4

_L1_DENSITY = 200.0
_L2_DENSITY = 800.0
_L1_NUCLEUS_PARTICLES = 35
_L2_NUCLEUS_PARTICLES = 140
_GREATEST_SCALE = 2.5  # for Abacus's lengths: Ω_m(z) = 0.2, which none of its boxes reaches

PERCENTILES = {
    10: (1, 10), 25: (1, 4), 33: (1, 3), 50: (1, 2), 67: (2, 3),
    75: (3, 4), 90: (9, 10), 95: (19, 20), 98: (49, 50),
}  # fmt: skip
"""The exact fraction of the members that lies inside each named radius."""
"""By the percentage in a column's name, the share of the members within that radius."""


class CompasoSettings(NamedTuple):
    """What a user may change. The defaults are AbacusSummit's."""

    linking_length: float = 0.25
    l0_density: float = 60.0
    eligibility: float = 0.8  # of a sphere's radius: nothing inside may become a nucleus


USUAL = CompasoSettings()


class Level(NamedTuple):
    """The enclosed density that bounds a sphere, and the least kernel density of a nucleus."""

    enclosed_density: float
    nucleus_floor: float
    kernel_radius: float = KERNEL_RADIUS

    @classmethod
    def of(cls, enclosed_density: float, particles: int, kernel_radius: float) -> "Level":
        """The floor is the kernel density at the centre of an isothermal sphere of `particles`."""
        central = (particles**2 * enclosed_density / (48 * math.pi**2)) ** (1 / 3)
        return cls(enclosed_density, 5 * central / kernel_radius**2, kernel_radius)


@dataclass(frozen=True)
class Thresholds:
    """The densities of the three levels at one epoch."""

    l0_density: float
    l1: Level
    l2: Level
    linking_length: float = USUAL.linking_length

    @classmethod
    def at(cls, omega_m: float, redshift: float, choices: CompasoSettings = USUAL) -> "Thresholds":
        """Scaled by Bryan and Norman's fit. Like Abacus, this takes dark energy to be constant.

        In the far future halos shrink in comoving terms. The kernel and the linking length then
        shrink too, or no kernel density could reach the thresholds.
        """
        matter = omega_m * (1 + redshift) ** 3
        omega = matter / (matter + 1 - omega_m)
        scale = virial_overdensity(omega) / (18 * math.pi**2 * omega)
        shrink = min(1.0, math.cbrt(_GREATEST_SCALE / scale))
        return cls(
            choices.l0_density * scale,
            Level.of(_L1_DENSITY * scale, _L1_NUCLEUS_PARTICLES, KERNEL_RADIUS * shrink),
            Level.of(_L2_DENSITY * scale, _L2_NUCLEUS_PARTICLES, KERNEL_RADIUS * shrink),
            choices.linking_length * shrink,
        )


def kernel_radius(omega_m: float, redshift: float) -> float:
    """Of the density's kernel at an epoch."""
    return Thresholds.at(omega_m, redshift).l1.kernel_radius


def virial_overdensity(matter_fraction: float) -> float:
    """Over the critical density, by Bryan and Norman (1998), where Ω_m(z) is `matter_fraction`."""
    x = matter_fraction - 1
    return 18 * math.pi**2 + 82 * x - 39 * x**2
