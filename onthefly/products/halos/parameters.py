"""The keys of `[halos]`. Their docstrings are the manual."""

from typing import Annotated

from pydantic import Field

from onthefly.config.values import (
    Flag,
    Integer,
    Real,
    Table,
)


class HaloParameters(Table):
    """CompaSO halos."""

    enabled: Flag = True
    """Write the halo columns. Halos are also found, unwritten, if trees or a hook need them"""
    min_particles: Annotated[Integer, Field(ge=2)] = 35
    """The smallest halo that is kept"""
    linking_length: Annotated[Real, Field(ge=0.05, le=0.5)] = 0.25
    """Of L0 groups, in mean particle spacings"""
    l0_density: Annotated[Real, Field(ge=0, le=200)] = 60.0
    """The kernel density, over the mean, that L0 members exceed. It is scaled by Bryan and Norman's
    fit, as L1's 200 is"""
    eligibility: Annotated[Real, Field(gt=0, le=1)] = 0.8
    """No nucleus lies within this share of another's radius"""
    structure: Flag = True
    """Add M200c, M200m, M500c, Mvir, their radii, `parent`, concentration and spin"""
    checks: Flag = False
    """Add the unbound fractions, the virial ratio and the shrinking-sphere centre"""
    lightcone: Flag | None = None
    """Write the halos that cross each light cone. Default: if halos and trees are on"""


class Tables(Table):
    """What this product adds to a parameter file."""

    halos: HaloParameters = HaloParameters()
