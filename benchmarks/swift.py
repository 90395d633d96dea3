"""Time a SWIFT that the user has built with no hydrodynamics, on our input.

Its units are Mpc, 10¹⁰ Msun and km/s, with no h. It has no smooth matter as such, so a cold species
of neutrino that has no particles stands in for that.
"""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from benchmarks.agreement import agreement
from benchmarks.launching import Results, time_peer
from benchmarks.peers import starting_particles
from nbody.box import from_fixed_point
from nbody.kernels.arrays import Array
from onthefly.driver.plan import RunPlan

_UNITS = {
    "UnitMass_in_cgs": 1.98841e43, "UnitLength_in_cgs": 3.08567758e24, "UnitVelocity_in_cgs": 1e5,
    "UnitCurrent_in_cgs": 1, "UnitTemp_in_cgs": 1,
}  # fmt: skip
# Looser than its examples, which take four times as long.
_GRAVITY = {
    "MAC": "adaptive", "theta_cr": 0.7, "epsilon_fmm": 0.01,
    "allow_truncation_in_MAC": 1, "rebuild_frequency": 0.2,
}  # fmt: skip
_ETA = 0.025
_STEPS = {"dt_min": 1e-7, "dt_max": 0.0625, "max_dt_RMS_factor": 0.5}
_CELLS = {"max_top_level_cells": 10, "cell_split_size": 100, "cell_subdepth_diff_grav": 0}
_COLD, _EV_PER_OMEGA_H2 = 0.195, 93_400.0  # kelvin, and the mass that gives Ω h² = 1 at it


def measure_run(command: str, plan: RunPlan, steps: float, right: Mapping[float, Array]) -> Results:
    """Its time, and its `agreement` with the `right` positions. It finds no halos.

    Every limit on its steps is times `steps`.
    """
    size = plan.physics.box.size / plan.physics.cosmology.h
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_start(folder / "start.hdf5", plan, size)
        (folder / "times").write_text("\n".join(["# Redshift", *map(str, sorted(right)[::-1]), ""]))
        (folder / "run.yml").write_text(_as_yaml(_parameters(plan, min(right), steps)))
        wall = time_peer(f"{command} --cosmology --self-gravity run.yml", folder)
        found = {}
        for path in folder.glob("out_[0-9]*.hdf5"):
            with h5py.File(path) as file:
                own = file["Header"].attrs["Redshift"][0]
                nearest = list(right)[np.abs(np.array(list(right)) - own).argmin()]
                found[nearest] = file["PartType1/Coordinates"][...] / size
    return {"wall time, s": wall} | agreement(plan, {z: found[z] for z in right}, right)


def _parameters(plan: RunPlan, last: float, steps: float) -> dict[str, dict[str, Any]]:
    cosmology, softening = plan.physics.cosmology, plan.physics.softening
    h = cosmology.h
    smooth = cosmology.omega_m - cosmology.omega_particles
    species = {"N_nu": 1, "T_nu_0": _COLD, "M_nu_eV": _EV_PER_OMEGA_H2 * smooth * h**2}
    return {
        "InternalUnitSystem": _UNITS,
        "Cosmology": {
            "h": h,
            "a_begin": 1 / (1 + plan.parameters.initial.start),
            "a_end": 1 / (1 + last),
            "Omega_cdm": cosmology.omega_particles,
            "Omega_b": 0,
            "Omega_lambda": 1 - cosmology.omega_m,
            **(species | {"Omega_r": 1e-10} if smooth else {}),
        },
        "Neutrino": {"use_model_none": 1},
        "TimeIntegration": {name: steps * value for name, value in _STEPS.items()},
        "Gravity": _GRAVITY
        | {
            "eta": _ETA * steps**2,
            "mesh_side_length": plan.physics.grids.mesh,
            "comoving_DM_softening": softening.comoving_cap / h,
            "max_physical_DM_softening": softening.proper / h,
        },
        "Scheduler": _CELLS,
        "Snapshots": {"basename": "out", "output_list_on": 1, "output_list": "times"},
        "Statistics": {"scale_factor_first": 0.9, "delta_time": 2},
        "Restarts": {"enable": 0},
        "InitialConditions": {"file_name": "start.hdf5", "periodic": 1},
    }


def _as_yaml(tables: Mapping[str, Mapping[str, Any]]) -> str:
    """In the plain form that its own parser reads."""
    return "".join(
        f"{name}:\n" + "".join(f"  {key}: {value}\n" for key, value in table.items())
        for name, table in tables.items()
    )


def _write_start(path: Path, plan: RunPlan, size: float) -> None:
    particles = starting_particles(plan)
    counts = np.array([0, len(particles), 0, 0, 0, 0, 0], np.int64)
    mass = plan.physics.box.particle_mass / (1e10 * plan.physics.cosmology.h)
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update(
            BoxSize=size,
            NumPart_Total=counts,
            NumPart_Total_HighWord=0 * counts,
            Flag_Entropy_ICs=0,
        )
        file["PartType1/Coordinates"] = from_fixed_point(particles["position"], size)
        file["PartType1/Velocities"] = particles["momentum"] * (1 + plan.parameters.initial.start)
        file["PartType1/Masses"] = np.full(len(particles), mass, np.float32)
        file["PartType1/ParticleIDs"] = np.arange(1, len(particles) + 1, dtype=np.uint64)
