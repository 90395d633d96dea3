"""Lay out trees in the Sussing Merger Trees HDF5 format (Thomas et al. 2015), array form.

That format has no h in its units.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.hooks import State
from nbody.kernels.arrays import Array, Columns
from nbody.kernels.threaded import sorted_with_order
from nbody.parallel.hdf5 import Dataset, described, write_hdf5
from nbody.parallel.hdf5_layout import Attributes
from nbody.parallel.routing import Route
from onthefly.products.trees.pointers import PLACE_BITS, POINTERS, PROPERTY_FIELDS, Described

_EPOCH_COLUMNS = [
    ("Snapshot", "Number of the epoch, from 0", "1"),
    ("ExpansionFactor", "Scale factor", "1"),
    ("Redshift", "Redshift", "1"),
    ("Time", "Time since the big bang", "Gyr"),
]
_MASSES = {
    "size": ("Mass", "Mass of the members, without subhalos"),
    "inclusive_size": ("InclusiveMass", "Mass inside the boundary, with subhalos"),
    "peak_size": ("PeakMass", "The greatest mass along the main branch"),
}


class Forest(NamedTuple):
    """One rank's ordered nodes, their pointers, and the epochs."""

    nodes: Columns
    pointers: Columns
    redshifts: list[float]
    description: str


def over_critical(cosmology: Cosmology, redshift: float, density: float) -> float:
    """A density in units of the particles' mean, in units of the critical density then."""
    clustering = cosmology.omega_particles / cosmology.omega_m
    return float(density * (clustering * cosmology.matter_fraction(z=redshift)))


def tree_arrays(forest: Forest, first_row: int, box: Box, cosmology: Cosmology) -> Described:
    """The group MergerTree, for nodes that start at `first_row` of it."""
    nodes = forest.nodes
    count = len(forest.nodes["key"])
    pointers = {name: np.full(count, -1) for name in POINTERS} | forest.pointers
    pointers["EndMainRootIndex"] = pointers["StartMainRootIndex"] = first_row + np.arange(count)
    arrays = {name: (pointers[name], "1", text) for name, text in POINTERS.items()}
    # In depth-first order, a first progenitor is the next row.
    has_main = (pointers["FirstProgenitorIndex"] >= 0) & np.roll(nodes["is_main"], -1)
    side = np.float32(box.size / cosmology.h)
    position = (nodes["position"].astype(np.float64) / cosmology.h).astype(np.float32) % side
    for column, (name, text) in _MASSES.items():
        if column in nodes:
            mass = nodes[column] * (box.particle_mass / cosmology.h)
            arrays[name] = mass.astype(np.float32), "Msun", text
    if "angular_momentum" in nodes:
        total = (
            nodes["angular_momentum"]
            * (nodes["size"] * box.particle_mass / cosmology.h**2)[:, None]
        )
        arrays["AngMom"] = total.astype(np.float32), "Msun Mpc km/s", "Of the members; proper"
    arrays |= {
        "Snapshot": (nodes["epoch"], "1", "Row of Snapshots/Snap"),
        "Density": (nodes["overdensity"], "critical density", "The density that bounds the halo"),
        "NPart": (nodes["size"], "particles", "Members"),
        "Pos": (position, "Mpc", "Comoving centre: a halo's x_L2com, or else its position"),
        "Vel": (nodes["velocity"], "km/s", "Peculiar velocity"),
        "Vmax": (nodes["vcirc_max"], "km/s", "Greatest circular speed"),
        "OriginalHaloID": (nodes["key"], "1", "The index that names it in the catalogue"),
        "HaloIndex": (nodes["row"], "1", "Row in the epoch's catalogue"),
        "MainProgenitorFlag": (has_main.astype(np.int32), "1", "1 if the first is a main one"),
        "MainSubhaloFlag": (np.zeros(count, np.int32), "1", "1 if the first is a main one"),
    }
    return {name: (values, described(*words)) for name, (values, *words) in arrays.items()}


def tree_header(forest: Forest, box: Box, cosmology: Cosmology) -> dict[str, Any]:
    """The format's root attributes. Baryons that are not stated count as cold dark matter."""
    baryons = 0.0 if "omega_b" in cosmology.unstated else cosmology.omega_b
    return {
        "Version": np.int32(1),
        "Subversion": np.int32(0),
        "Title": "onthefly merger trees",
        "Description": forest.description,
        "BoxsizeMpc": np.float32(box.size / cosmology.h),
        "OmegaBaryon": np.float32(baryons),
        "OmegaCDM": np.float32(cosmology.omega_m - baryons),
        "OmegaLambda": np.float32(1 - cosmology.omega_m),
        "H100": np.float32(cosmology.h),
        "Sigma8": np.float32(cosmology.sigma8),
    }


def epoch_tables(forest: Forest, cosmology: Cosmology) -> tuple[Array, Array]:
    """The tables Snap and SnapProp."""
    redshifts = np.array(forest.redshifts)
    scale_factors = 1 / (1 + redshifts)
    kinds = [(name, "i4" if name == "Snapshot" else "f8") for name, _, _ in _EPOCH_COLUMNS]
    return np.array(
        list(
            zip(
                range(len(redshifts)),
                scale_factors,
                redshifts,
                cosmology.age(a=scale_factors),
                strict=True,
            )
        ),
        kinds,
    ), np.array(_EPOCH_COLUMNS, PROPERTY_FIELDS)


def write_sussing(path: Path, state: State, forest: Forest, attributes: Attributes) -> None:
    """Write each rank's part of the forest. Collective."""
    communicator = state.communicator
    count = len(forest.nodes["key"])
    first_row = communicator.sum_below(count)
    arrays = tree_arrays(forest, first_row, state.box, state.cosmology)
    datasets = {f"MergerTree/{name}": Dataset(*array) for name, array in arrays.items()}
    places = forest.nodes["epoch"].astype(np.int64) << PLACE_BITS | forest.nodes["row"]
    route = Route.by_range(communicator, places)
    places, order = sorted_with_order(state.threads, route.send(places))
    datasets["Lookup/Place"] = Dataset(places, described("1", "Snapshot * 2^40 + HaloIndex"))
    datasets["Lookup/Row"] = Dataset(
        route.send(first_row + np.arange(count))[order], described("1", "That halo in MergerTree")
    )
    texts = {"Snap": "The epochs, earliest first", "SnapProp": "The columns of Snap"}
    for (name, text), table in zip(
        texts.items(), epoch_tables(forest, state.cosmology), strict=True
    ):
        rows = table if communicator.rank == 0 else table[:0]
        datasets[f"Snapshots/{name}"] = Dataset(rows, described("see SnapProp", text))
    groups: Attributes = {
        "/": {**attributes["/"], **tree_header(forest, state.box, state.cosmology)},
        "Snapshots": {"NSnap": np.int32(len(forest.redshifts))},
        "MergerTree": {
            "NHalo": communicator.sum(count),
            "HaloIndexOffset": np.int64(0),
            "TableFlag": np.int32(0),
        },
    }
    write_hdf5(communicator, path, datasets, groups)
