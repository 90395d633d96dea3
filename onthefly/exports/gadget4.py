"""GADGET-4's trees.0.hdf5, with the types that SAGE reads. Its "trees" are our forests."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nbody.kernels.arrays import Array, Columns
from nbody.parallel.hdf5 import laid_out
from nbody.parallel.hdf5_layout import Attributes, DatasetShape
from nbody.parallel.shared_file import as_bytes
from nbody.snapshot.description import MASS_UNIT
from nbody.snapshot.gadget_hdf5 import UNITS
from onthefly.exports.forests import Forests

_NO_ID = 2**32 - 1


def write_gadget4(forests: Forests, directory: Path) -> list[str]:
    """Write it in 1e10 Msun/h, comoving Mpc/h and peculiar km/s. Collective.

    The result is the patterns of the files that are read together.
    """
    ranks = forests.ranks
    offsets = forests.forest_offsets
    written = 0
    forests.write_scale_factors(directory / "trees.a_list")
    tables = {
        "TreeTimes/Redshift": forests.redshifts,
        "TreeTimes/Time": 1 / (1 + forests.redshifts),
        "TreeTable/Length": np.diff(offsets).astype(np.int32),
        "TreeTable/StartOffset": offsets[:-1],
        "TreeTable/TreeID": np.arange(len(offsets) - 1),
    }
    with ExitStack() as stack:
        addresses: dict[str, int] = {}
        for nodes in forests.pieces():
            counts = ranks.gather_all(len(nodes["row"]))
            first = written + sum(counts[: ranks.rank])
            written = written + sum(counts)
            trees = np.searchsorted(offsets, first + np.arange(counts[ranks.rank]), "right") - 1
            halos = forests.more_columns(nodes) | _columns(forests, nodes) | {"TreeID": trees}
            halos = {f"TreeHalos/{name}": values for name, values in halos.items()}
            if not addresses:
                columns = {n: DatasetShape(v[:0], forests.node_count, {}) for n, v in halos.items()}
                columns |= {n: DatasetShape(v[:0], len(v), {}) for n, v in tables.items()}
                layout = laid_out(ranks, directory / "trees.0.hdf5", columns, _attributes(forests))
                file, addresses = stack.enter_context(layout)
                file.write((addresses[n], as_bytes(v)) for n, v in tables.items() if not ranks.rank)
            file.write(
                (addresses[name] + first * columns[name].width, as_bytes(values))
                for name, values in halos.items()
            )
    return ["trees.*.hdf5"]


def _attributes(forests: Forests) -> Attributes:
    cosmology = forests.run.cosmology
    counts = {"Ntrees": len(forests.forest_offsets) - 1, "Nhalos": forests.node_count}
    header = {
        f"{name}_{part}": np.uint64(count)
        for name, count in counts.items()
        for part in ("ThisFile", "Total")
    }
    last = np.int32(len(forests.redshifts) - 1)
    return {
        "Header": {**header, "NumFiles": np.int32(1), "LastSnapShotNr": last},
        "Parameters": {
            **UNITS,
            **({} if "omega_b" in cosmology.unstated else {"OmegaBaryon": cosmology.omega_b}),
            "HubbleParam": cosmology.h,
            "Omega0": cosmology.omega_m,
            "OmegaLambda": 1 - cosmology.omega_m,
            "BoxSize": forests.run.box.size,
        },
    }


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
        "SubhaloLen": np.maximum(nodes["NPart"], 1),
        "SubhaloNr": nodes["HaloIndex"],
    }
    most_bound = nodes["most_bound_id"].astype(np.uint64)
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
        # SAGE reads 32 bits and converts nothing. An ID that is cut would name another particle.
        "SubhaloIDMostbound": np.minimum(most_bound, _NO_ID).astype(np.uint32),
        "SubhaloIDMostbound64": most_bound,
    }


def _next_in_group(forests: Forests, nodes: Columns) -> Array:
    """The next halo in a depth-first walk of each spatial tree."""
    following, level = nodes["FirstSubhaloIndex"], nodes["row"]
    while ((following < 0) & (level >= 0)).any():
        following = np.where(following < 0, forests.follow("NeighbourIndex", level), following)
        level = forests.follow("HostHaloIndex", level)
    return following
