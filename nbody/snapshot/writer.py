"""Write all particles as one GADGET HDF5 file."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from nbody import neutrinos
from nbody.box import from_fixed_point
from nbody.cosmology import Cosmology
from nbody.hooks import State
from nbody.kernels.arrays import Array
from nbody.parallel.hdf5 import Computed, Dataset, described, write_hdf5
from nbody.parallel.hdf5_layout import Attributes
from nbody.snapshot.description import MASS_UNIT
from nbody.snapshot.gadget_hdf5 import COSMOLOGY_ATTRIBUTES, UNITS


def write_snapshot(path: Path, state: State, attributes: Attributes) -> None:
    """Write the particles in canonical order, with `attributes` beside GADGET's. Collective.

    Coordinates are float64, since float32 would lose 8 bits of the fixed-point positions.
    """
    box = state.box
    count = state.box.particle_count

    def coordinates(rows: slice) -> Array:
        return from_fixed_point(state.fixed_positions[rows], box.size)

    def velocities(rows: slice) -> Array:
        return state.velocities_of(rows) / np.float32(np.sqrt(state.scale_factor))

    def by_type(value: float, dtype: type) -> Array:
        return np.array([0, value, 0, 0, 0, 0], dtype)

    cosmology = {name: getattr(state.cosmology, key) for key, name in COSMOLOGY_ATTRIBUTES.items()}
    cosmology = {name: value for name, value in cosmology.items() if not math.isnan(value)}
    shared = {**cosmology, "OmegaLambda": 1 - state.cosmology.omega_m, "BoxSize": box.size}
    header = {
        **shared,
        **relic_attributes(state.cosmology),
        "MassTable": by_type(box.particle_mass / MASS_UNIT, np.float64),
        "NumFilesPerSnapshot": np.int32(1),
        "NumPart_ThisFile": by_type(count, np.uint32 if count < 2**32 else np.uint64),
        "NumPart_Total": by_type(count % 2**32, np.uint32),
        "NumPart_Total_HighWord": by_type(count >> 32, np.uint32),
        "Redshift": state.redshift,
        "Time": state.scale_factor,
    }
    length = len(state.ids)
    datasets = {
        "PartType1/Coordinates": Dataset(
            Computed(length, coordinates), described("Mpc/h", "Comoving position")
        ),
        "PartType1/Velocities": Dataset(
            Computed(length, velocities), described("km/s", "Peculiar velocity over sqrt(a)")
        ),
        "PartType1/ParticleIDs": Dataset(state.ids, described("1", "Particle ID")),
    }
    groups = {**attributes, "Header": header, "Parameters": {**shared, **UNITS}}
    write_hdf5(state.communicator, path, datasets, groups)


def relic_attributes(cosmology: Cosmology) -> dict[str, Any]:
    """What a header says of radiation and neutrinos, under SWIFT's names."""
    masses = cosmology.massive_neutrinos
    found = dict[str, Any]()
    if masses and (cosmology.radiation or cosmology.neutrino_masses is not None):
        found["M_nu_eV"] = np.array(masses)
    if cosmology.radiation:
        massless = cosmology.n_eff - neutrinos.SHARE_OF_MASSIVE * len(masses)
        density = neutrinos.PHOTONS * (1 + neutrinos.PER_MASSLESS_SPECIES * massless)
        found |= {"Omega_r": density / cosmology.h**2, "N_eff": cosmology.n_eff}
    return found
