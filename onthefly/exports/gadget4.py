"""GADGET-4's trees.0.hdf5, with the types that SAGE reads. Its "trees" are our forests."""

from pathlib import Path

import h5py
import numpy as np

from nbody.arrays import Array, Columns
from nbody.snapshot.description import MASS_UNIT
from nbody.snapshot.gadget_hdf5 import UNITS
from onthefly.exports.forests import Forests


def write_gadget4(forests: Forests, directory: Path) -> None:
    """Write the one file, in 1e10 Msun/h, comoving Mpc/h and peculiar km/s."""
    cosmology, offsets, total = forests.run.cosmology, forests.forest_offsets, forests.node_count
    with h5py.File(directory / "trees.0.hdf5", "w") as file:
        counts = {"Ntrees": len(offsets) - 1, "Nhalos": total}
        file.create_group("Header").attrs.update(
            {
                f"{name}_{part}": np.uint64(count)
                for name, count in counts.items()
                for part in ("ThisFile", "Total")
            },
            NumFiles=np.int32(1),
            LastSnapShotNr=np.int32(len(forests.redshifts) - 1),
        )
        file.create_group("Parameters").attrs.update(
            UNITS,
            HubbleParam=cosmology.h,
            Omega0=cosmology.omega_m,
            OmegaLambda=1 - cosmology.omega_m,
            OmegaBaryon=cosmology.omega_b,
            BoxSize=forests.run.box.size,
        )
        file["TreeTimes/Redshift"], file["TreeTimes/Time"] = (
            forests.redshifts,
            1 / (1 + forests.redshifts),
        )
        file["TreeTable/Length"], file["TreeTable/StartOffset"] = (
            np.diff(offsets).astype(np.int32),
            offsets[:-1],
        )
        file["TreeTable/TreeID"] = np.arange(len(offsets) - 1)
        group, first = file.create_group("TreeHalos"), 0
        for nodes in forests.pieces():
            rows = first + np.arange(len(nodes["row"]))
            columns = _columns(forests, nodes) | {
                "TreeID": np.searchsorted(offsets, rows, "right") - 1
            }
            for name, values in columns.items():
                group.require_dataset(name, (total, *values.shape[1:]), values.dtype)[
                    first : rows[-1] + 1
                ] = values
            first += len(rows)


def _columns(forests: Forests, nodes: Columns) -> Columns:
    pointers = {
        "TreeIndex": nodes["row"],
        "TreeDescendant": nodes["DescendantIndex"],
        "TreeFirstProgenitor": nodes["FirstProgenitorIndex"],
        "TreeMainProgenitor": np.where(
            nodes["MainProgenitorFlag"], nodes["FirstProgenitorIndex"], -1
        ),
        "TreeNextProgenitor": nodes["NextSiblingIndex"],
        "TreeFirstHaloInFOFgroup": nodes["main_halo"],
        "TreeNextHaloInFOFgroup": _next_in_group(forests, nodes),
    }
    integers = {
        "SnapNum": nodes["Snapshot"],
        "SubhaloLen": nodes["NPart"],
        "SubhaloNr": nodes["HaloIndex"],
    }
    reals = {
        "SubhaloMass": nodes["mass"] / MASS_UNIT,
        "Group_M_Crit200": nodes["M200c"] * (nodes["HostHaloIndex"] < 0) / MASS_UNIT,
        "SubhaloPos": nodes["position"],
        "SubhaloVel": nodes["Vel"],
        "SubhaloSpin": nodes["angular_momentum"],
        "SubhaloVelDisp": nodes["dispersion"] / np.sqrt(3),
        "SubhaloVmax": nodes["Vmax"],
    }
    return {
        **{name: forests.in_forest(rows).astype(np.int32) for name, rows in pointers.items()},
        **{name: values.astype(np.int32) for name, values in integers.items()},
        **{name: values.astype(np.float32) for name, values in reals.items()},
        "SubhaloIDMostbound": nodes["most_bound_id"].astype(np.uint32),
    }


def _next_in_group(forests: Forests, nodes: Columns) -> Array:
    """The next halo in a depth-first walk of each spatial tree."""
    following, level = nodes["FirstSubhaloIndex"], nodes["row"]
    while ((following < 0) & (level >= 0)).any():
        following = np.where(following < 0, forests.follow("NeighbourIndex", level), following)
        level = forests.follow("HostHaloIndex", level)
    return following
