"""The type, unit and meaning of every column of the links and histories."""

from onthefly.io.columns import Column
from onthefly.products.declaration import TreeSource

LINK_COLUMNS = {
    "progenitor": Column(
        "int64", "1", "HaloIndex, ClumpIndex or SubhaloIndex of the earlier object"
    ),
    "descendant": Column("int64", "1", "The same of the object of this epoch"),
    "kind": Column(
        "uint8", "1", "0 main, 1 merger, 2 main across skipped epochs (cancels a merger)"
    ),
    "shared": Column("int64", "particles", "The progenitor's tracers that are in the descendant"),
}

HISTORY_COLUMNS = {
    "peak_vcirc_max": Column(
        "float32", "km/s", "The greatest vcirc_max_L2com along the main branch"
    ),
    "formation_redshift": Column(
        "float32", "1", "When the main branch first had half of N; NaN if it began with more"
    ),
}

MEMBER_COLUMNS = {"id": Column("uint64", "1", "Particle ID")}
FIRST_MEMBER = {"first_member": Column("int64", "1", "Its first of N rows in Members")}

HALO_TREES: TreeSource = TreeSource(
    "halos",
    "Halos",
    nodes={
        "key": "HaloIndex",
        "size": "N",
        "position": "x_L2com",
        "velocity": "v_L2com",
        "vcirc_max": "vcirc_max_L2com",
    },
    exported={"dispersion": "sigmav3d_L2com", "angular_momentum": "angular_momentum"},
)
