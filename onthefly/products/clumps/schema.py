"""The parameters and the columns of the clumps and their orphans. The manual is made from this."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from onthefly.config.values import (
    Flag,
    Integer,
    Positive,
    Real,
    Table,
)
from onthefly.io.columns import Column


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


_PEAKS = {
    "peak_virial_mass": Column(
        "float64", "Msun/h", "The greatest virial_mass along the main branch"
    ),
    "peak_vcirc_max": Column("float32", "km/s", "The greatest vcirc_max along the main branch"),
}
_PEAK = "The greatest mass along the main branch: inclusive as a main halo, bound as a subhalo"
_BRANCH = Column(
    "int64", "1", "ClumpIndex of the first clump of the main branch, which names a galaxy"
)
CLUMP_COLUMNS = {
    "ClumpIndex": Column("int64", "1", "1e12 * step + row"),
    "N": Column("uint32", "particles", "Members, without subhalos; bound ones only, in a subhalo"),
    "N_inclusive": Column(
        "uint32", "particles", "All inside the boundary, with subhalos, bound or not"
    ),
    "position": Column("float32", "Mpc/h", "Comoving position of the density peak"),
    "velocity": Column(
        "float32", "km/s", "Mean of the bound members; of N_inclusive, for a main halo"
    ),
    "host": Column("int64", "1", "Row of the direct host, or -1"),
    "main_halo": Column("int64", "1", "Row of the outermost host, or the clump's own"),
    "level": Column(
        "int32", "1", "The round of merging in which it became a subhalo; 0 if it is none"
    ),
    "peak_density": Column("float32", "mean density", "Density of the peak's cell"),
    "relevance": Column(
        "float32", "1", "peak_density over the highest saddle, or over the threshold"
    ),
    "vcirc_max": Column("float32", "km/s", "Greatest circular speed of the members about the peak"),
    "sigmav3d": Column("float32", "km/s", "Rms speed of the members"),
    "angular_momentum": Column(
        "float32", "km Mpc / (s h)", "Of the members, per unit mass; proper"
    ),
    "most_bound_id": Column("uint64", "1", "ID of the member of least energy"),
    "main_progenitor": Column("int64", "1", "ClumpIndex of the main progenitor, or -1"),
    "is_jumper": Column("bool", "1", "The main progenitor is from before the previous epoch"),
    "peak_mass": Column("float64", "Msun/h", _PEAK),
    "branch": _BRANCH,
    "virial_mass": Column("float64", "Msun/h", "All particles within a main halo's Rvir; else 0"),
    **_PEAKS,
    "centre_of_mass": Column("float32", "Mpc/h", "Comoving mean position of the members"),
}

ORPHAN_COLUMNS = {
    "id": Column("uint64", "1", "ID of the particle: the most bound of a clump that merged"),
    "position": Column("float32", "Mpc/h", "Comoving position"),
    "velocity": Column("float32", "km/s", "Peculiar velocity"),
    "host": Column("int64", "1", "Row of the clump that holds the particle, or -1"),
    "progenitor": Column("int64", "1", "ClumpIndex of the clump when it was last seen"),
    "epochs_lost": Column("int32", "1", "Epochs since then"),
    "peak_mass": Column("float64", "Msun/h", _PEAK),
    "branch": _BRANCH,
    **_PEAKS,
    "has_merged": Column("bool", "1", "Its dynamical-friction time has run out"),
}


COLUMNS = {"Clumps": CLUMP_COLUMNS, "Orphans": ORPHAN_COLUMNS}
"""By their headings in the manual."""
