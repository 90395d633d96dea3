"""CompaSO's constants. Lengths are in mean particle spacings, densities in the mean density."""

import math
from dataclasses import dataclass
from typing import NamedTuple

KERNEL_RADIUS = 0.4
LINKING_LENGTH = 0.25

_L0_DENSITY, _L1_DENSITY, _L2_DENSITY = 60.0, 200.0, 800.0
_L1_NUCLEUS_PARTICLES, _L2_NUCLEUS_PARTICLES = 35, 140


class Level(NamedTuple):
    """The enclosed density that bounds a sphere, and the least kernel density of a nucleus."""

    enclosed_density: float
    nucleus_floor: float

    @classmethod
    def of(cls, enclosed_density: float, particles: int) -> "Level":
        """The floor is the kernel density at the centre of an isothermal sphere of `particles`."""
        central = (particles**2 * enclosed_density / (48 * math.pi**2)) ** (1 / 3)
        return cls(enclosed_density, 5 * central / KERNEL_RADIUS**2)


@dataclass(frozen=True)
class Thresholds:
    """The densities of the three levels at one epoch."""

    l0_density: float
    l1: Level
    l2: Level

    @classmethod
    def at(cls, omega_m: float, redshift: float) -> "Thresholds":
        """Scaled by Bryan and Norman's fit. Like Abacus, this takes dark energy to be constant."""
        matter = omega_m * (1 + redshift) ** 3
        omega = matter / (matter + 1 - omega_m)
        x = omega - 1
        scale = (18 * math.pi**2 + 82 * x - 39 * x**2) / (18 * math.pi**2 * omega)
        return cls(
            _L0_DENSITY * scale,
            Level.of(_L1_DENSITY * scale, _L1_NUCLEUS_PARTICLES),
            Level.of(_L2_DENSITY * scale, _L2_NUCLEUS_PARTICLES),
        )
