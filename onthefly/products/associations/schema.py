"""The parameters and the columns of associations and cleaning. The manual is made from this."""

from typing import Annotated

from pydantic import Field

from onthefly.config.values import (
    Flag,
    Positive,
    Real,
    Table,
)
from onthefly.io.columns import Column


class AssociationParameters(Table):
    """AbacusSummit's matching of subsamples to the two epochs before."""

    enabled: Flag | None = None
    """Default: as `trees.enabled`"""
    radius: Positive | None = None
    """How far off a progenitor may be. Default: AbacusSummit's 4, and more in proportion where the
    growth factor has risen by over 0.1 since the earlier epoch"""


class CleaningParameters(Table):
    """AbacusSummit's merging of halos that were once far heavier."""

    enabled: Flag | None = None
    """Default: as `associations.enabled`"""
    kappa: Annotated[Real, Field(gt=1)] = 2.0
    """A halo is merged away if its main branch was once this many times as heavy"""
    stay_merged: Flag = False
    """Keep it merged at later epochs, as Bose et al. describe"""
    merge_splits: Flag = False
    """Also merge potential splits, as the CompaSO paper describes"""
    merge_to_nearest: Flag = False
    """As the last resort take the nearest halo that is heavy enough, as Bose et al. describe, and
    not the heaviest"""


class Tables(Table):
    """What this product adds to a parameter file."""

    associations: AssociationParameters = AssociationParameters()
    cleaning: CleaningParameters = CleaningParameters()


ASSOCIATION_COLUMNS = {
    "IsAssociated": Column("uint8", "1", "Traced: 50 members or more, 5 of them in a subsample"),
    "IsPotentialSplit": Column("uint8", "1", "The main progenitor is not among the Progenitors"),
    "MainProgenitor": Column("int64", "1", "HaloIndex one epoch back, or -1"),
    "MainProgenitorFrac": Column("float32", "1", "The share of its subsample that it gave"),
    "MainProgenitorMatch": Column("float32", "1", "Its share of the halo's subsample, by density"),
    "MainProgenitorPrec": Column("int64", "1", "HaloIndex two epochs back, or -1"),
    "MainProgenitorPrecFrac": Column("float32", "1", "The share of its subsample that it gave"),
    "NumProgenitors": Column("int32", "1", "The halo's rows in Progenitors"),
    "Progenitors": Column("int64", "1", "HaloIndex of those that gave 49% or more, halo by halo"),
}

_BRANCH = "along the main branch, at TimeSliceRedshiftsPrev; 0 where absent or merged away"
CLEANING_COLUMNS = {
    "is_merged_to": Column(
        "int64", "1", "HaloIndex of the halo that this one is merged into, or -1"
    ),
    "N_merge": Column("uint32", "particles", "Received from merged halos"),
    "N_total": Column("uint32", "particles", "N + N_merge, or 0 if merged away"),
    "haloindex_mainprog": Column(
        "int64", "1", "HaloIndex one epoch back; -1 if none or merged away"
    ),
    "x_L2com_mainprog": Column("float32", "Mpc/h", "That halo's centre, or 0"),
    "v_L2com_mainprog": Column("float32", "km/s", "That halo's velocity, or 0"),
    "N_mainprog": Column(
        "uint32", "particles", f"N {_BRANCH}. A host adds the distinct values it gets"
    ),
    "vcirc_max_L2com_mainprog": Column("float32", "km/s", f"vcirc_max_L2com {_BRANCH}"),
    "sigmav3d_L2com_mainprog": Column("float32", "km/s", f"sigmav3d_L2com {_BRANCH}"),
    **{
        name.format(sample): Column(dtype, units, text.format(sample))
        for sample in "AB"
        for name, dtype, units, text in (
            (
                "rows{}_merge",
                "int64",
                "1",
                "The rows of subsample {} that hosts received, host by host",
            ),
            ("npstart{}_merge", "int64", "1", "The halo's first row in rows{}_merge"),
            ("npout{}_merge", "uint32", "particles", "The halo's rows in rows{}_merge"),
        )
    },
}


COLUMNS = {"Associations": ASSOCIATION_COLUMNS, "Cleaning": CLEANING_COLUMNS}
"""By their headings in the manual."""
