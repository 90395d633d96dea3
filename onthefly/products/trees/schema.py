"""The parameters and the columns of the links and histories. The manual is made from this."""

from typing import Annotated, Literal

from pydantic import Field

from onthefly.config.values import (
    Flag,
    Integer,
    Table,
)
from onthefly.io.columns import Column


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


LINK_COLUMNS = {
    "progenitor": Column(
        "int64", "1", "HaloIndex, ClumpIndex or SubhaloIndex of the earlier object"
    ),
    "descendant": Column("int64", "1", "The same of the object of this epoch"),
    "kind": Column(
        "uint8", "1", "0 main, 1 merger, 2 main across skipped epochs (cancels a merger)"
    ),
    "shared": Column("int64", "particles", "The progenitor's tracers that are in the descendant"),
    "merger_redshift": Column(
        "float32", "1", "Of subhalos: when the progenitor was first seen to have merged; else NaN"
    ),
}

HISTORY_COLUMNS = {
    "peak_vcirc_max": Column(
        "float32", "km/s", "The greatest vcirc_max_L2com along the main branch"
    ),
    "formation_redshift": Column(
        "float32", "1", "When the main branch first had half of N; NaN if it began with more"
    ),
}


COLUMNS = {
    "Halos, with `trees.histories`": HISTORY_COLUMNS,
    "Links": LINK_COLUMNS,
}
"""By their headings in the manual."""
