"""The text format of consistent-trees, with its locations.dat and forests.list."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nbody.kernels.arrays import Array, Columns
from nbody.parallel.shared_file import SharedFile
from onthefly.exports.forests import Forests
from onthefly.exports.text_tables import TextFile, as_text

_TREE_FILE = "tree_0_0_0.dat"
_VERSION = "#Consistent Trees Version 1.01 format, written by onthefly"
_MEANINGS = """\
#Scale: Scale factor of halo.
#ID: ID of halo, unique across the whole simulation.
#Desc_Scale: Scale of descendant halo, which may be several epochs later.
#Descid: ID of descendant halo, or -1.
#Num_prog: Number of progenitors.
#Pid: ID of the least massive larger halo whose Rvir holds this one's centre, or -1.
#Upid: ID of the outermost host halo, or -1.
#Desc_pid: Pid of descendant halo, or -1.
#Phantom: 1 for an orphan, which is one particle; no halo is interpolated.
#Mvir: Mass within Rvir, with subhalos; a subhalo's is that of its members (Msun/h).
#Rvir: Radius that holds Bryan and Norman's density (kpc/h comoving).
#Rs: NFW scale radius, fitted or else from Vmax (kpc/h comoving).
#Vrms: Three-dimensional velocity dispersion (km/s physical).
#mmp?: 1 if the halo is its descendant's main progenitor.
#Vmax: Greatest circular speed (km/s physical).
#X/Y/Z: Halo position (Mpc/h comoving).
#VX/VY/VZ: Halo peculiar velocity (km/s physical).
#JX/JY/JZ: Halo angular momentum ((Msun/h) * (Mpc/h) * km/s physical).
#Spin: Bullock's spin parameter.
#Depth_first_ID: Row in the Sussing file.
#Tree_root_ID: ID of the halo at the end of the tree.
#Orig_halo_ID: HaloIndex, ClumpIndex or SubhaloIndex in the catalogue.
#Snap_idx: Number of the epoch, from 0.
#M200b: Mass within 200 times the mean density; or else the members' (Msun/h).
#M200c: Mass within 200 times the critical density; or else the members' (Msun/h).
"""


def write_consistent_trees(forests: Forests, directory: Path) -> list[str]:
    """Write the four files, and return the patterns of those that are read together. Collective."""
    forests.write_scale_factors(directory / "tree_0_0_0.a_list")
    with ExitStack() as stack:

        def begin(name: str, heading: str) -> TextFile:
            file = stack.enter_context(SharedFile(forests.ranks, directory / name))
            return TextFile(forests.ranks, file, heading)

        locations = begin("locations.dat", "#TreeRootID FileID Offset Filename\n")
        members = begin("forests.list", "#TreeRootID ForestID\n")
        trees = None
        for nodes in forests.pieces():
            columns = with_more_columns(forests, nodes, tree_columns(forests, nodes))
            last = f"{_VERSION}\n{len(forests.order)}\n"
            trees = trees or begin(_TREE_FILE, heading_of(forests, list(columns)) + last)
            is_root = columns["desc_id"] < 0
            # Each field follows a space: ytree skips a tree's first character where its
            # "#tree" line straddles two of the blocks that it reads.
            titles = np.where(is_root, columns["id"], -1)
            text, starts = as_text(list(columns.values()), indent=True, titles=titles)
            roots = columns["id"][is_root]
            offsets = trees.append(text) + starts[is_root]
            ending = f" {_TREE_FILE}".encode()
            locations.append(as_text([roots, 0 * roots, offsets], ending=ending)[0])
            firsts = forests.starts[forests.forest[forests.tree_of(nodes["row"][is_root])]]
            members.append(as_text([roots, _first_id(forests) + firsts])[0])
    return ["tree_*_*_*.dat"]


def with_more_columns(forests: Forests, nodes: Columns, columns: Columns) -> Columns:
    """With `Forests.more_columns` after them, a vector's as name_0, name_1 and so on."""
    taken = {name.lower() for name in columns}  # readers of this format ignore the case
    more = {}
    for name, values in forests.more_columns(nodes).items():
        own = f"catalog_{name}" if name.lower() in taken else name
        if values.ndim == 1:
            more[own] = values
        else:
            parts = values.reshape(len(values), math.prod(values.shape[1:])).T
            more |= {f"{own}_{place}": part for place, part in enumerate(parts)}
    return columns | more


def heading_of(forests: Forests, names: list[str], more: str = "") -> str:
    """The comments that name the columns, the cosmology and the box."""
    cosmology = forests.run.cosmology
    return (
        f"#{' '.join(f'{name}({number})' for number, name in enumerate(names))}\n{more}"
        f"#Omega_M = {cosmology.omega_m:.6f}; Omega_L = {1 - cosmology.omega_m:.6f}; "
        f"h0 = {cosmology.h:.6f}\n#Full box size = {forests.run.box.size:.6f} Mpc/h\n{_MEANINGS}"
    )


def _first_id(forests: Forests) -> int:
    """All IDs have as many digits, which ytree relies on to find where a tree ends."""
    return int(10 ** len(str(forests.node_count)))


def tree_columns(forests: Forests, nodes: Columns) -> Columns:
    """The format's columns, for one of the forests' pieces."""
    first_id = _first_id(forests)

    def named(rows: Array) -> Array:
        return np.where(rows < 0, -1, first_id + rows)

    rows, ahead = nodes["row"], nodes["DescendantIndex"]
    scale_factors = 1 / (1 + forests.redshifts)
    has_descendant = ahead >= 0
    within = (np.arange(len(rows)) + ahead - rows)[has_descendant]  # trees are whole in a piece
    later = np.zeros(len(rows))
    is_main = np.zeros(len(rows), bool)
    later[has_descendant] = scale_factors[nodes["Snapshot"][within]]
    later_host = np.full(len(rows), -1)
    later_host[has_descendant] = nodes["pid"][within]
    is_first = nodes["FirstProgenitorIndex"][within] == rows[has_descendant]
    is_main[has_descendant] = is_first & (nodes["MainProgenitorFlag"][within] > 0)
    vectors = {
        "": nodes["position"],
        "v": nodes["Vel"],
        "J": nodes["angular_momentum"] * nodes["Mvir"][:, None],
    }
    return {
        "scale": scale_factors[nodes["Snapshot"]],
        "id": named(rows),
        "desc_scale": later,
        "desc_id": named(ahead),
        "num_prog": np.bincount(within, minlength=len(rows)),
        "pid": named(nodes["pid"]),
        "upid": named(nodes["upid"]),
        "desc_pid": named(later_host),
        "phantom": nodes["NPart"] == 0,
        "Mvir": nodes["Mvir"],
        "Rvir": 1000 * nodes["Rvir"],
        "rs": 1000 * nodes["rs"],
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
