"""The keys of `[clumps]`. Their docstrings are the manual."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from onthefly.config.values import (
    Flag,
    Integer,
    Positive,
    Real,
    Table,
)


class ClumpParameters(Table):
    """PHEW's halos and subhalos, with their trees; on if the table is present.

    Densities are over the particles' mean, and the defaults are the ACACIA paper's.
    """

    enabled: Flag = True
    density_threshold: Positive = 80.0
    """The outer boundary. At least `refine_particles`"""
    saddle_threshold: Positive = 200.0
    """Peaks that touch above this are one halo"""
    relevance_threshold: Annotated[Real, Field(ge=1)] = 3.0
    """A peak under this many times its saddle is noise"""
    min_particles: Annotated[Integer, Field(ge=2)] = 10
    """The fewest bound members of a clump"""
    refine_particles: Annotated[Integer, Field(ge=2, le=10_000)] = 8
    """The count at which a cell splits"""
    levels: Annotated[Integer, Field(ge=1, le=16)] = 6
    """How many times it may"""
    unbinding: Literal["strict", "loose"] = "strict"
    """Loose binding keeps particles whose orbits cross the clump's border"""
    stable_hosts: Flag = True
    """Let the previous epoch decide which of two similar peaks is the host"""
    tracers: Annotated[Integer, Field(ge=1)] = 200
    """The most bound particles that are followed"""
    masses: Literal["exclusive", "inclusive"] = "exclusive"
    """Whether the merit of a link uses `N` or `N_inclusive`"""
    orphan_epochs: Annotated[Integer, Field(ge=0)] = 0
    """Drop an orphan after this many epochs; 0 is never"""
    histories: Flag = True
    """Add the peak virial mass and peak Vmax, and flag the orphans that have had time to merge"""
    members: Flag = False
    """Write the IDs of each clump's members, and its centre of mass"""
    prune: Flag = False
    """Leave out the trees that end before the last epoch"""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.density_threshold < self.refine_particles:
            raise ValueError("density_threshold must be at least refine_particles")
        return self


class Tables(Table):
    """What this product adds to a parameter file."""

    clumps: ClumpParameters = ClumpParameters(enabled=False)
