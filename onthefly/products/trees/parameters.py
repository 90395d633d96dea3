"""The keys of `[trees]`. Their docstrings are the manual."""

from typing import Annotated, Literal

from pydantic import Field

from onthefly.config.values import (
    Flag,
    Integer,
    Table,
)


class TreeParameters(Table):
    """Merger trees of the halos."""

    enabled: Flag | None = None
    """Default: as `halos.enabled`"""
    tracers: Annotated[Integer, Field(ge=1)] = 200
    """The densest particles of each halo that are followed to the next epoch"""
    links: Literal["tracers", "associations"] = "tracers"
    """What the trees are built from"""
    histories: Flag = True
    """Add each halo's peak Vmax and formation redshift to its catalogue"""
    prune: Flag = False
    """Leave out the trees that end before the last epoch"""


class Tables(Table):
    """What this product adds to a parameter file."""

    trees: TreeParameters = TreeParameters()
