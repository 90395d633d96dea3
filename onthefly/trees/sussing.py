"""Write trees in the Sussing Merger Trees HDF5 format (Thomas et al. 2015), array form.

That format has no h in its units.
"""

from pathlib import Path

import numpy as np

from nbody.arrays import Array, Columns
from nbody.hooks import State
from nbody.parallel.files import Attributes, Dataset, described, write_hdf5

_POINTERS = {
    "DescendantIndex": "The direct descendant",
    "FirstProgenitorIndex": "The first direct progenitor",
    "NextSiblingIndex": "The next direct progenitor of the same descendant",
    "LastProgenitorIndex": "The last of all progenitors, direct or not",
    "EndMainBranchIndex": "The earliest halo of the main branch; itself if it has no progenitor",
    "HostHaloIndex": "The direct host",
    "FirstSubhaloIndex": "The first direct subhalo",
    "NeighbourIndex": "The next direct subhalo of the same host",
    "LastSubhaloIndex": "The last of all subhalos, direct or not",
    "EndMainRootIndex": "The innermost halo of the main root; itself if it has no subhalo",
}
_EPOCH_COLUMNS = [
    ("Snapshot", "Number of the epoch, from 0", "1"),
    ("ExpansionFactor", "Scale factor", "1"),
    ("Redshift", "Redshift", "1"),
    ("Time", "Time since the big bang", "Gyr"),
]


def write_sussing(
    path: Path,
    state: State,
    nodes: Columns,
    pointers: Columns,
    redshifts: Array,
    attributes: Attributes,
) -> None:
    """Write this rank's ordered nodes, which have no subhalos. Collective."""
    communicator, cosmology, count = state.communicator, state.cosmology, len(nodes["key"])
    own = communicator.sum_below(count) + np.arange(count)
    pointers = {name: np.full(count, -1) for name in _POINTERS} | pointers
    pointers["EndMainRootIndex"] = own
    arrays = {name: (pointers[name], "1", text) for name, text in _POINTERS.items()}
    has_progenitor = pointers["FirstProgenitorIndex"] >= 0
    mass = nodes["size"] * (state.box.particle_mass / cosmology.h)
    side = np.float32(state.box.size / cosmology.h)
    position = (nodes["position"].astype(np.float64) / cosmology.h).astype(np.float32) % side
    arrays |= {
        "Snapshot": (nodes["epoch"], "1", "Row of Snapshots/Snap"),
        "Density": (nodes["overdensity"], "critical density", "Mean density that bounds the halo"),
        "Mass": (mass.astype(np.float32), "Msun", "Mass of the members"),
        "NPart": (nodes["size"], "particles", "Members"),
        "Pos": (position, "Mpc", "Comoving centre of mass of the largest L2"),
        "Vel": (nodes["velocity"], "km/s", "Peculiar velocity of the largest L2"),
        "Vmax": (nodes["vcirc_max"], "km/s", "Greatest circular speed"),
        "OriginalHaloID": (nodes["key"], "1", "HaloIndex in the halo catalogue"),
        "HaloIndex": (nodes["row"], "1", "Row in the epoch's halo catalogue"),
        "MainProgenitorFlag": (
            has_progenitor.astype(np.int32),
            "1",
            "1 if the first is a main one",
        ),
        "MainSubhaloFlag": (np.zeros(count, np.int32), "1", "1 if the first is a main one"),
    }
    datasets = {
        f"MergerTree/{name}": Dataset(values, described(units, text))
        for name, (values, units, text) in arrays.items()
    }
    for name, (table, text) in _epoch_tables(state, redshifts).items():
        rows = table if communicator.rank == 0 else table[:0]
        datasets[f"Snapshots/{name}"] = Dataset(rows, described("see SnapProp", text))
    header = {
        "Version": np.int32(1),
        "Subversion": np.int32(0),
        "Title": "onthefly merger trees",
        "Description": "CompaSO L1 halos linked by tracer particles with the ACACIA method",
        "BoxsizeMpc": side,
        "OmegaBaryon": np.float32(cosmology.omega_b),
        "OmegaCDM": np.float32(cosmology.omega_m - cosmology.omega_b),
        "OmegaLambda": np.float32(1 - cosmology.omega_m),
        "H100": np.float32(cosmology.h),
        "Sigma8": np.float32(cosmology.sigma8),
    }
    groups: Attributes = {
        "/": {**attributes["/"], **header},
        "Snapshots": {"NSnap": np.int32(len(redshifts))},
        "MergerTree": {
            "NHalo": communicator.sum(count),
            "HaloIndexOffset": np.int64(0),
            "TableFlag": np.int32(0),
        },
    }
    write_hdf5(communicator, path, datasets, groups)


def _epoch_tables(state: State, redshifts: Array) -> dict[str, tuple[Array, str]]:
    scale_factors = 1 / (1 + redshifts)
    kinds = [(name, "i4" if name == "Snapshot" else "f8") for name, _, _ in _EPOCH_COLUMNS]
    values = range(len(redshifts)), scale_factors, redshifts, state.cosmology.age(scale_factors)
    epochs = np.array(list(zip(*values, strict=True)), kinds)
    fields = [("Name", "S32"), ("Description", "S64"), ("Units", "S16")]
    return {
        "Snap": (epochs, "The epochs, earliest first"),
        "SnapProp": (np.array(_EPOCH_COLUMNS, fields), "The columns of Snap"),
    }
