"""The hook that counts the members of large halos in shells, since no file has them all."""

from pathlib import Path

import numpy as np

from nbody.box import FIXED_POINT_RANGE, to_fixed_point
from nbody.hooks import Hook, State
from nbody.parallel.hdf5 import Dataset, write_hdf5

EPOCH = 0.5
LIGHTEST = 1e13
EDGES = np.geomspace(0.01, 1, 21)  # in the halo's radius, as in the CompaSO paper
RADII = ("r98_L2com", "SO_radius")
NAME = "variants/profiles.hdf5"


class MemberProfiles(Hook):
    """Writes `row`, and under the name of each of `RADII` the counts by halo and shell."""

    needs = ("halos",)

    def __init__(self, directory: Path) -> None:
        self._path = directory / NAME

    def on_epoch(self, state: State) -> None:
        if state.redshift != EPOCH:
            return
        halos = state.products["halos"]
        size = state.box.size
        rows = np.flatnonzero(halos.columns["N"] * state.box.particle_mass >= LIGHTEST)
        counts = {name: np.zeros((len(rows), len(EDGES) - 1), np.int64) for name in RADII}
        for place, row in enumerate(rows):
            members = halos.members["position"][halos.offsets[row] : halos.offsets[row + 1]]
            about = (members - to_fixed_point(halos.columns["x_L2com"][row], size)).view(np.int32)
            radii = np.linalg.norm(about * (size / FIXED_POINT_RANGE), axis=1)
            for name in RADII:
                counts[name][place] = np.histogram(radii, EDGES * halos.columns[name][row])[0]
        datasets = {name: Dataset(values) for name, values in counts.items()}
        write_hdf5(
            state.communicator, self._path, datasets | {"row": Dataset(halos.first_row + rows)}, {}
        )
