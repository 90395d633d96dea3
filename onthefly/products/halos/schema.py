"""The parameters and the columns of the halos. The manual is made from this."""

from typing import Annotated

from pydantic import Field

from onthefly.config.values import (
    Flag,
    Integer,
    Real,
    Table,
)
from onthefly.io.columns import Column
from onthefly.products.halos.thresholds import PERCENTILES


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
    members: Flag = False
    """Write the IDs of all of each halo's particles, such as to choose the region of a zoom"""
    checks: Flag = False
    """Add the unbound fractions, the virial ratio and the shrinking-sphere centre"""
    lightcone: Flag | None = None
    """Write the halos that cross each light cone. Default: if halos and trees are on"""


class Tables(Table):
    """What this product adds to a parameter file."""

    halos: HaloParameters = HaloParameters()


_CENTRES = {"com": "all members", "L2com": "the largest L2"}
_TENSORS = {"sigmar": "positions", "sigman": "unit vectors", "sigmav": "velocities"}
_AXES = {"Maj": "major", "Mid": "middle", "Min": "minor"}

_ABOUT_A_CENTRE = {
    "x": ("Mpc/h", "Comoving centre"),
    "v": ("km/s", "Peculiar velocity of the rest frame"),
    **{f"r{part}": ("Mpc/h", f"Radius of {part}% of the members") for part in [*PERCENTILES, 100]},
    "vcirc_max": ("km/s", "Greatest circular speed"),
    "rvcirc_max": ("Mpc/h", "Radius of the greatest circular speed"),
    "meanSpeed": ("km/s", "Mean speed of the inner 90%"),
    "meanSpeed_r50": ("km/s", "Mean speed of the inner 50%"),
    "sigmav3d": ("km/s", "Rms speed of the inner 90%"),
    "sigmav3d_r50": ("km/s", "Rms speed of the inner 50%"),
    "sigmavrad": ("km/s", "Rms radial speed of the inner 90%"),
    "sigmavtan": ("km/s", "Rms tangential speed of the inner 90%, per dimension"),
    "sigmar": ("Mpc/h", "Rms extent of the inner 90% along its axes, descending"),
    "sigman": ("1", "Rms of the inner 90%'s unit vectors along their axes, descending"),
    **{
        f"sigmav{axis}": ("km/s", f"Rms speed of the inner 90% along the {word} axis")
        for axis, word in _AXES.items()
    },
    **{
        f"{tensor}_eigenvecs{axis}": ("1", f"The {word} axis of the inner 90%'s {subject}")
        for tensor, subject in _TENSORS.items()
        for axis, word in _AXES.items()
    },
}

_OF_A_SPHERE = {
    "central_particle": ("Mpc/h", "Position of the nucleus"),
    "central_density": ("mean density", "Kernel density of the nucleus"),
    "radius": ("Mpc/h", "Radius of the sphere"),
}

COMPASO_COLUMNS = {
    "HaloIndex": Column("int64", "1", "1e12 * step + 1e9 * superslab + row in the superslab"),
    "id": Column("uint64", "1", "1e6 * the number of the L0 group + the halo's number within it"),
    "N": Column("uint32", "particles", "Members"),
    "L0_N": Column("uint32", "particles", "Members of the L0 group"),
    "L2_N": Column("uint32", "particles", "Members of the five largest L2s, padded with 1"),
    **{
        f"{prefix}_{name}": Column("float32", units, f"{text} of {subject}")
        for prefix, subject in {"SO": "the halo", "SO_L2max": "the largest L2"}.items()
        for name, (units, text) in _OF_A_SPHERE.items()
    },
    **{
        f"{name}_{centre}": Column("float32", units, f"{text}; centre and frame from {subject}")
        for centre, subject in _CENTRES.items()
        for name, (units, text) in _ABOUT_A_CENTRE.items()
    },
}

STRUCTURE_COLUMNS = {
    "M200c": Column("float32", "Msun/h", "All particles within R200c of x_L2com"),
    "R200c": Column(
        "float32", "Mpc/h", "Comoving radius that holds 200 times the critical density"
    ),
    "M200m": Column("float32", "Msun/h", "All particles within R200m of x_L2com"),
    "R200m": Column(
        "float32", "Mpc/h", "Comoving radius that holds 200 times the mean matter density"
    ),
    "M500c": Column("float32", "Msun/h", "All particles within R500c of x_L2com"),
    "R500c": Column(
        "float32", "Mpc/h", "Comoving radius that holds 500 times the critical density"
    ),
    "Mvir": Column("float32", "Msun/h", "All particles within Rvir of x_L2com"),
    "Rvir": Column("float32", "Mpc/h", "Comoving radius that holds Bryan and Norman's density"),
    "parent": Column("int64", "1", "Row of the halo of greatest N whose Rvir holds x_L2com; or -1"),
    "concentration": Column(
        "float32", "1", "R200c over the likeliest NFW scale radius; 0 if too small"
    ),
    "angular_momentum": Column(
        "float32", "km Mpc / (s h)", "Of the members, per unit mass; proper"
    ),
    "spin": Column("float32", "1", "Bullock's J / (√2 M V R), at the L1 density"),
}

CHECK_COLUMNS = {
    "unbound_fraction": Column(
        "float32", "1", "The share of the members that iterated unbinding removes"
    ),
    "unbound_fraction_nfw": Column(
        "float32", "1", "The same, with the potential of an NFW beyond the halo"
    ),
    "virial_ratio": Column(
        "float32", "1", "sigmav3d_L2com² r50_L2com / (G M), with a proper radius"
    ),
    "x_shrinking_sphere": Column("float32", "Mpc/h", "Comoving centre by a shrinking sphere"),
}

MEMBER_COLUMNS = {"id": Column("uint64", "1", "Particle ID")}
FIRST_MEMBER = {"first_member": Column("int64", "1", "Its first of N rows in Members")}


COLUMNS = {
    "Halos": COMPASO_COLUMNS,
    "Halos, with `halos.structure`": STRUCTURE_COLUMNS,
    "Halos, with `halos.checks`": CHECK_COLUMNS,
    "Halos, Clumps and Subhalos, with `members`": FIRST_MEMBER,
    "Members": MEMBER_COLUMNS,
}
"""By their headings in the manual."""
