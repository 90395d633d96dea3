"""The parameters and the columns of the subsamples. The manual is made from this."""

from typing import Self

from pydantic import model_validator

from onthefly.config.values import (
    Flag,
    Fraction,
    Table,
)
from onthefly.io.columns import Column


class SubsampleParameters(Table):
    """The same particles at every epoch. Associations and light cones use both, written or not."""

    enabled: Flag = True
    """Write them at each epoch. Without halos nothing is tagged"""
    fraction_a: Fraction = 0.03
    """The share of the particles in subsample A"""
    fraction_b: Fraction = 0.07
    """The share in subsample B"""

    @property
    def fractions(self) -> tuple[float, float]:
        """Both shares."""
        return self.fraction_a, self.fraction_b

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fraction_a + self.fraction_b > 1 + 1e-12:
            raise ValueError("fraction_a and fraction_b must not add up to more than 1")
        return self


class Tables(Table):
    """What this product adds to a parameter file."""

    subsamples: SubsampleParameters = SubsampleParameters()


PARTICLE_COLUMNS = {
    "pos": Column("float32", "Mpc/h", "Comoving position"),
    "vel": Column("float32", "km/s", "Peculiar velocity"),
    "pid": Column("uint64", "1", "Particle ID"),
    "density": Column("float32", "mean density", "Kernel density"),
    "tagged": Column("bool", "1", "Has been in the largest L2 of a halo, at this epoch or before"),
}

_RANGES = {
    "npstart": Column("uint64", "1", "The halo's first row in the subsample"),
    "npout": Column("uint32", "particles", "The halo's rows in the subsample"),
    "ntagged": Column("uint32", "particles", "How many of those rows are tagged"),
}

RANGE_COLUMNS = {name + sample: column for sample in "AB" for name, column in _RANGES.items()}
"""Those that lead from a halo to its particles."""


COLUMNS = {
    "Halos, with subsamples": RANGE_COLUMNS,
    "Subsamples/A and Subsamples/B": PARTICLE_COLUMNS,
}
"""By their headings in the manual."""
