"""The parameters and the columns of the subhalos. The manual is made from this."""

from typing import Annotated

from pydantic import Field

from onthefly.config.values import (
    Flag,
    Integer,
    Positive,
    Table,
)
from onthefly.io.columns import Column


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


EVENT_COLUMNS = {
    "infall_redshift": Column(
        "float32", "1", "When it was last a central before its latest infall; NaN if it had none"
    ),
    "infall_mass": Column("float32", "Msun/h", "Its virial_mass then"),
    "infall_vcirc_max": Column("float32", "km/s", "Its vcirc_max then"),
    "first_infall_redshift": Column("float32", "1", "The same for its first infall"),
    "first_infall_mass": Column("float32", "Msun/h", "Its virial_mass then"),
    "first_infall_vcirc_max": Column("float32", "km/s", "Its vcirc_max then"),
    "peak_redshift": Column("float32", "1", "When it last had its peak_mass"),
    "peak_vcirc_max_redshift": Column("float32", "1", "When it had its peak_vcirc_max"),
    "pericentre_redshift": Column(
        "float32", "1", "When it first passed closest to its direct host; NaN until then"
    ),
    "pericentre_distance": Column("float32", "Mpc/h", "That comoving distance"),
    "disruption_redshift": Column(
        "float32", "1", "When an orphan was first seen to be one; else NaN"
    ),
    "merger_redshift": Column("float32", "1", "When it was first seen to have merged; else NaN"),
}

SUBHALO_COLUMNS = {
    "SubhaloIndex": Column("int64", "1", "1e12 * step + row"),
    "N": Column("uint32", "particles", "Bound members, without subhalos; 0 for an orphan"),
    "position": Column("float32", "Mpc/h", "Comoving position of the most bound particle"),
    "velocity": Column("float32", "km/s", "Mean of the members; an orphan's is its particle's"),
    "host": Column("int64", "1", "Row of the direct host, or -1"),
    "main_halo": Column("int64", "1", "Row of the outermost host, or the subhalo's own"),
    "halo_row": Column(
        "int64", "1", "Row of the CompaSO halo that holds the most bound particle, or -1"
    ),
    "branch": Column(
        "int64", "1", "Its name at every epoch: 1e12 * step + row, when it was first found"
    ),
    "most_bound_id": Column(
        "uint64", "1", "ID of the member of least energy, which an orphan follows"
    ),
    "vcirc_max": Column("float32", "km/s", "Greatest circular speed of the members"),
    "sigmav3d": Column("float32", "km/s", "Rms speed of the members"),
    "angular_momentum": Column(
        "float32", "km Mpc / (s h)", "Of the members, per unit mass; proper"
    ),
    "virial_mass": Column("float64", "Msun/h", "All particles within a central's Rvir; else 0"),
    "peak_mass": Column("float64", "Msun/h", "The greatest bound mass that it has had"),
    "peak_virial_mass": Column("float64", "Msun/h", "The greatest virial_mass"),
    "peak_vcirc_max": Column("float32", "km/s", "The greatest vcirc_max"),
    "last_central_redshift": Column("float32", "1", "When it last had members and no host"),
    "has_merged": Column("bool", "1", "An orphan whose dynamical-friction time has run out"),
    "is_in_trees": Column("bool", "1", "False for an orphan that has merged into another"),
    "merged_into": Column("int64", "1", "The branch that such an orphan merged into; else -1"),
    **EVENT_COLUMNS,
}


COLUMNS = {"Subhalos": SUBHALO_COLUMNS}
"""By their headings in the manual."""
