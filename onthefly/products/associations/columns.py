"""The type, unit and meaning of every column of the associations and the cleaning."""

from onthefly.io.columns import Column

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
