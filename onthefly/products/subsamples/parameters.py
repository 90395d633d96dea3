"""The keys of `[subsamples]`. Their docstrings are the manual."""

from typing import Self

from pydantic import model_validator

from onthefly.config.values import (
    Flag,
    Fraction,
    Table,
)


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
