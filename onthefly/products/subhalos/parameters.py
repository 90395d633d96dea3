"""The keys of `[subhalos]`. Their docstrings are the manual."""

from typing import Annotated

from pydantic import Field

from onthefly.config.values import (
    Flag,
    Integer,
    Positive,
    Table,
)


class SubhaloParameters(Table):
    """Subhalos by their history, with their trees; on if the table is present.

    Their hosts are the L0 groups of `[halos]`.
    """

    enabled: Flag = True
    min_particles: Annotated[Integer, Field(ge=5)] = 20
    """With fewer bound particles a subhalo becomes an orphan"""
    interval: Positive = 0.1
    """Between epochs, follow them unwritten after any step that ends this long, in ln a, after they
    were last followed. It changes no trajectory"""
    outskirts: Flag = True
    """A central keeps its bound particles that leave its group. HBT-HERONS's does not"""
    sinking: Flag = True
    """Merge a subhalo whose core has come to rest in a host's"""
    members: Flag = False
    """Write the IDs of each subhalo's bound particles, most bound first"""
    prune: Flag = False
    """Leave out the trees that end before the last epoch"""


class Tables(Table):
    """What this product adds to a parameter file."""

    subhalos: SubhaloParameters = SubhaloParameters(enabled=False)
