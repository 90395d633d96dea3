"""The parameters and the columns of the FoF groups. The manual is made from this."""

from typing import Annotated

from pydantic import Field

from onthefly.config.values import Flag, Integer, Real, Table
from onthefly.io.columns import Column


class FofParameters(Table):
    """Plain friends-of-friends groups of all the particles; on if the table is present."""

    enabled: Flag = True
    linking_length: Annotated[Real, Field(ge=0.02, le=0.5)] = 0.2
    """In mean particle spacings"""
    min_particles: Annotated[Integer, Field(ge=2)] = 20
    """The smallest group that is kept"""


class Tables(Table):
    """What this product adds to a parameter file."""

    fof: FofParameters = FofParameters(enabled=False)


GROUP_COLUMNS = {
    "N": Column("uint32", "particles", "Members"),
    "mass": Column("float32", "Msun/h", "Their mass, with no correction for discreteness"),
    "position": Column("float32", "Mpc/h", "Their comoving centre of mass"),
    "velocity": Column("float32", "km/s", "Their mean peculiar velocity"),
}

COLUMNS = {"Groups": GROUP_COLUMNS}
"""By their headings in the manual."""
