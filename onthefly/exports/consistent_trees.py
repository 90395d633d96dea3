"""The text format of consistent-trees, with its locations.dat and forests.list."""

from pathlib import Path

import numpy as np

from nbody.arrays import Array, Columns
from onthefly.exports.forests import Forests

_TREE_FILE = "tree_0_0_0.dat"
_MEANINGS = """\
#Scale: Scale factor of halo.
#ID: ID of halo, unique across the whole simulation.
#Desc_Scale: Scale of descendant halo, which may be several epochs later.
#Descid: ID of descendant halo, or -1.
#Num_prog: Number of progenitors.
#Pid: ID of the direct host halo, or -1.
#Upid: ID of the outermost host halo, or -1.
#Desc_pid: Pid of descendant halo, or -1.
#Phantom: Always 0, since no halo is interpolated.
#Mvir: Mass of the members, without subhalos (Msun/h).
#Rvir: Radius at which Mvir has the CompaSO L1 density (kpc/h comoving).
#Rs: NFW scale radius, or 0 (kpc/h comoving).
#Vrms: Three-dimensional velocity dispersion (km/s physical).
#mmp?: 1 if the halo is its descendant's main progenitor.
#Vmax: Greatest circular speed (km/s physical).
#X/Y/Z: Halo position (Mpc/h comoving).
#VX/VY/VZ: Halo peculiar velocity (km/s physical).
#JX/JY/JZ: Halo angular momentum ((Msun/h) * (Mpc/h) * km/s physical).
#Spin: Bullock's spin parameter.
#Depth_first_ID: Row in the Sussing file.
#Tree_root_ID: ID of the halo at the end of the tree.
#Orig_halo_ID: HaloIndex or ClumpIndex in the catalogue.
#Snap_idx: Number of the epoch, from 0.
#M200b: Mass within 200 times the mean density; Mvir where that is not measured (Msun/h).
#M200c: Mass within 200 times the critical density; Mvir where that is not measured (Msun/h).
"""


def write_consistent_trees(forests: Forests, directory: Path) -> None:
    """Write the three files."""
    # All IDs have as many digits, which ytree relies on to find where a tree ends.
    first_id = 10 ** len(str(forests.node_count))
    with (
        (directory / _TREE_FILE).open("wb") as file,
        (directory / "locations.dat").open("w") as locations,
        (directory / "forests.list").open("w") as members,
    ):
        locations.write("#TreeRootID FileID Offset Filename\n")
        members.write("#TreeRootID ForestID\n")
        for nodes in forests.pieces():
            columns = _columns(forests, nodes, first_id)
            if file.tell() == 0:
                file.write(_header(forests, list(columns)).encode())
            # Each field follows a space: ytree skips a tree's first character where its
            # "#tree" line straddles two of the blocks that it reads.
            fields = (" %d" if v.dtype.kind in "iub" else " %.8g" for v in columns.values())
            line = "".join(fields) + "\n"
            forest_ids = first_id + forests.starts[forests.forest[forests.tree_of(nodes["row"])]]
            for row, forest in zip(
                zip(*(v.tolist() for v in columns.values()), strict=True), forest_ids, strict=True
            ):
                own, descendant = row[1], row[3]
                if descendant < 0:
                    file.write(b"#tree %d\n" % own)
                    locations.write(f"{own} 0 {file.tell()} {_TREE_FILE}\n")
                    members.write(f"{own} {forest}\n")
                file.write((line % row).encode())


def _header(forests: Forests, names: list[str]) -> str:
    cosmology = forests.run.cosmology
    return (
        f"#{' '.join(f'{name}({number})' for number, name in enumerate(names))}\n"
        f"#Omega_M = {cosmology.omega_m:.6f}; Omega_L = {1 - cosmology.omega_m:.6f}; "
        f"h0 = {cosmology.h:.6f}\n#Full box size = {forests.run.box.size:.6f} Mpc/h\n{_MEANINGS}"
        f"#Consistent Trees Version 1.01 format, written by onthefly\n{len(forests.order)}\n"
    )


def _columns(forests: Forests, nodes: Columns, first_id: int) -> Columns:
    def named(rows: Array) -> Array:
        return np.where(rows < 0, -1, first_id + rows)

    rows, ahead = nodes["row"], nodes["DescendantIndex"]
    scale_factors, has_descendant = 1 / (1 + forests.redshifts), ahead >= 0
    within = (np.arange(len(rows)) + ahead - rows)[has_descendant]  # trees are whole in a piece
    later, is_main = np.zeros(len(rows)), np.zeros(len(rows), bool)
    later[has_descendant] = scale_factors[nodes["Snapshot"][within]]
    is_first = nodes["FirstProgenitorIndex"][within] == rows[has_descendant]
    is_main[has_descendant] = is_first & (nodes["MainProgenitorFlag"][within] > 0)
    vectors = {
        "": nodes["position"],
        "v": nodes["Vel"],
        "J": nodes["angular_momentum"] * nodes["mass"][:, None],
    }
    return {
        "scale": scale_factors[nodes["Snapshot"]],
        "id": named(rows),
        "desc_scale": later,
        "desc_id": named(ahead),
        "num_prog": np.bincount(within, minlength=len(rows)),
        "pid": named(nodes["HostHaloIndex"]),
        "upid": named(np.where(nodes["main_halo"] == rows, -1, nodes["main_halo"])),
        "desc_pid": named(forests.follow("HostHaloIndex", ahead)),
        "phantom": np.zeros(len(rows), int),
        "Mvir": nodes["mass"],
        "Rvir": 1000 * nodes["radius"],
        "rs": 1000
        * nodes["R200c"]
        / np.where(nodes["concentration"] > 0, nodes["concentration"], np.inf),
        "vrms": nodes["dispersion"],
        "mmp?": is_main | ~has_descendant,
        "vmax": nodes["Vmax"],
        **{
            kind + axis: values[:, i]
            for kind, values in vectors.items()
            for i, axis in enumerate("xyz")
        },
        "Spin": nodes["spin"],
        "Depth_first_ID": rows,
        "Tree_root_ID": named(forests.starts[forests.tree_of(rows)]),
        "Orig_halo_ID": nodes["OriginalHaloID"],
        "Snap_idx": nodes["Snapshot"],
        "M200b": nodes["M200m"],
        "M200c": nodes["M200c"],
    }
