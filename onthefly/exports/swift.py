"""A run's snapshots in SWIFT's layout, which swiftsimio opens.

Its header has arrays where GADGET's has numbers, so one file cannot be both.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nbody.cosmology import GIGAYEARS_PER_TIME_UNIT, HUBBLE_CONSTANT
from nbody.errors import InputError
from nbody.kernels.arrays import Array, even_edges
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import Computed, Dataset, write_hdf5
from nbody.parallel.hdf5_layout import Attributes
from nbody.snapshot.description import MASS_UNIT
from nbody.snapshot.writer import relic_attributes
from onthefly.exports.staged import Exported
from onthefly.io.format import epoch_name, opened
from onthefly.reading.run import Run
from onthefly.reading.table import Table

_UNITS = {
    "Unit length in cgs (U_L)": 3.08567758149e24,
    "Unit mass in cgs (U_M)": 1.98841e43,
    "Unit time in cgs (U_t)": 3.08567758149e19,
    "Unit current in cgs (U_I)": 1.0,
    "Unit temperature in cgs (U_T)": 1.0,
}


def write_swift(
    ranks: Communicator, run: Run, directory: Path, redshifts: Sequence[float] | None
) -> Exported:
    """Write snapshot_0000.hdf5 and so on, in Mpc, 1e10 Msun and peculiar km/s. Collective."""
    with ranks.agreeing_on_input():
        every = run.parameters["output"]["snapshots"]
        numbers = {epoch_name(z): number for number, z in enumerate(every)}
        wanted = list(dict.fromkeys(map(epoch_name, redshifts or every)))
        if not wanted or not numbers.keys() >= set(wanted):
            raise InputError(f"the run's output.snapshots are {every}")
        tables = {n: run.table("snapshots", every[numbers[n]], "PartType1") for n in wanted}
    for name, table in tables.items():
        with opened(run.directory / f"snapshots/{name}.hdf5") as file:
            header = file["Header"].attrs
            table.attributes |= {key: header[key] for key in ("Redshift", "BoxSize")}
            table.attributes["Mass"] = header["MassTable"][1] * MASS_UNIT
        _write_one(ranks, run, table, directory / f"snapshot_{numbers[name]:04d}.hdf5")
    return Exported([], [] if redshifts else ["snapshot_[0-9][0-9][0-9][0-9].hdf5"])


def _write_one(ranks: Communicator, run: Run, table: Table, path: Path) -> None:
    first, stop = even_edges(table.row_count, ranks.size).tolist()[ranks.rank :][:2]
    h = run.cosmology.h
    a = 1 / (1 + table.attributes["Redshift"])
    mass = np.float32(table.attributes["Mass"] / h / MASS_UNIT)

    def column(name: str, factor: Any, **exponents: float) -> Dataset:
        def make(rows: slice) -> Array:
            values = table.read(name, slice(first + rows.start, first + rows.stop))
            scaled: Array = np.full(len(values), mass) if factor is None else values * factor
            return scaled

        return Dataset(Computed(stop - first, make), _dimensions(a, exponents))

    datasets = {
        "PartType1/Coordinates": column("Coordinates", 1 / h, L=1, a=1),
        "PartType1/Velocities": column("Velocities", math.sqrt(a), L=1, t=-1),
        "PartType1/ParticleIDs": column("ParticleIDs", 1),
        "PartType1/Masses": column("ParticleIDs", None, M=1),
    }
    write_hdf5(ranks, path, datasets, _groups(run, table, a))


def _dimensions(a: float, exponents: dict[str, float]) -> dict[str, Any]:
    factor = math.prod(unit ** exponents.get(name[-2], 0) for name, unit in _UNITS.items())
    numbers = {f"U_{name} exponent": exponents.get(name, 0) for name in "LMtIT"} | {
        "a-scale exponent": exponents.get("a", 0),
        "h-scale exponent": 0,
        "Conversion factor to CGS (not including cosmological corrections)": factor,
        "Conversion factor to physical CGS (including cosmological corrections)": factor
        * a ** exponents.get("a", 0),
    }
    return _as_arrays(numbers)


def _groups(run: Run, table: Table, a: float) -> Attributes:
    cosmology = run.cosmology
    count = table.row_count
    counts = np.array([0, count, 0, 0, 0, 0, 0], np.int64)
    times = {"Redshift": table.attributes["Redshift"], "Scale-factor": a}
    header = _as_arrays(times | {"Time": cosmology.age(a=a) / GIGAYEARS_PER_TIME_UNIT}) | {
        "BoxSize": np.full(3, table.attributes["BoxSize"] / cosmology.h),
        "Dimension": np.array([3], np.int32),
        "NumFilesPerSnapshot": np.array([1], np.int32),
        "NumPart_ThisFile": counts,
        "NumPart_Total": (counts % 2**32).astype(np.uint32),
        "NumPart_Total_HighWord": (counts >> 32).astype(np.uint32),
        "MassTable": np.zeros(7),
        "OutputType": np.bytes_("FullVolume"),
    }
    baryons = 0.0 if "omega_b" in cosmology.unstated else cosmology.omega_b
    background = times | {
        "h": cosmology.h,
        "H0 [internal units]": HUBBLE_CONSTANT * cosmology.h,
        "Omega_m": cosmology.omega_m,
        "Omega_b": baryons,
        "Omega_cdm": cosmology.omega_m - baryons,
        "Omega_lambda": 1 - cosmology.omega_m,
        "Omega_r": 0.0,
        "w_0": cosmology.w0,
        "w_a": cosmology.wa,
    }
    if cosmology.radiation:  # whose neutrinos are left in Omega_m, as matter
        light = relic_attributes(cosmology)["Omega_r"]
        background |= {"Omega_r": light, "Omega_lambda": 1 - cosmology.omega_m - light}
    is_cosmological = {"Cosmological run": np.array([1], np.int32)}
    return {
        "Header": header,
        "Units": _as_arrays(_UNITS),
        "Cosmology": _as_arrays(background) | is_cosmological,
    }


def _as_arrays(numbers: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array([value], np.float64) for name, value in numbers.items()}
