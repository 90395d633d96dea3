"""What a GADGET HDF5 snapshot says about itself, checked against what it holds."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nbody.box import Box
from nbody.cosmology import CRITICAL_DENSITY
from nbody.errors import InputError

UNITS = {
    "UnitLength_in_cm": 3.085678e24,
    "UnitMass_in_g": 1.989e43,
    "UnitVelocity_in_cm_per_s": 1e5,
}
"""Mpc/h, 1e10 Msun/h and km/s: what is written, and what a file that is silent is tried with."""
MASS_UNIT = 1e10  # Msun/h

COSMOLOGY_ATTRIBUTES = {
    "omega_m": "Omega0",
    "omega_b": "OmegaBaryon",
    "h": "HubbleParam",
    "n_s": "SpectralIndex",
    "sigma8": "Sigma8",
    "w0": "DarkEnergyW0",
    "wa": "DarkEnergyWa",
}


@dataclass(frozen=True)
class SnapshotHeader:
    """A snapshot in our units. The `*_unit` fields convert the file's arrays to them."""

    files: tuple[Path, ...]
    counts: tuple[int, ...]
    box: Box
    redshift: float
    cosmology: dict[str, float]  # the fields of `Cosmology` that the file gives
    length_unit: float
    velocity_unit: float
    states_units: bool

    @property
    def omega_particles(self) -> float:
        """The density parameter that the particles' mass adds up to."""
        return self.box.particle_mass / (CRITICAL_DENSITY * self.box.spacing**3)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """An HDF5 file to read. Whatever is wrong with it is reported as bad input, with its name."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: not a readable HDF5 file ({error})") from None


def read_header(path: Path) -> SnapshotHeader:
    """The header of a snapshot, given its one file or any one of its numbered files."""
    with opened(path) as file:
        if "Header" not in file:
            raise InputError("there is no Header group, so this is not a GADGET snapshot")
        values = {**(file["Parameters"].attrs if "Parameters" in file else {})}
        values.update(file["Header"].attrs)
        length, mass, velocity = (_unit(values, name) for name in UNITS)
        total = _dark_matter_count(values)
        size, redshift = _number(values, "BoxSize") * length, _redshift(values)
        particle_mass = _particle_mass(file, values) * mass * MASS_UNIT
        if size <= 0:
            raise InputError(f"BoxSize is {size:g}; it must be positive")
        cosmology = _cosmology(values)
        files = _sibling_files(path, int(_number(values, "NumFilesPerSnapshot", 1)))
    counts = tuple(_rows_in(part) for part in files)
    if sum(counts) != total:
        raise InputError(f"{path}: the header counts {total} particles; the arrays, {sum(counts)}")
    box = Box(size, total, particle_mass)
    stated = "UnitLength_in_cm" in values
    return SnapshotHeader(files, counts, box, redshift, cosmology, length, velocity, stated)


def _number(values: dict[str, Any], name: str, default: float | None = None) -> float:
    if name not in values and default is None:
        raise InputError(f"the header has no {name}")
    given = np.asarray(values.get(name, default)).ravel()
    if given.dtype.kind not in "iuf" or len(set(given)) != 1 or not np.isfinite(given[0]):
        raise InputError(f"the header's {name} is {given}; it must be one finite number")
    return float(given[0])


def _unit(values: dict[str, Any], name: str) -> float:
    """A unit of the file in ours. Codes differ in the last digits of their parsec and Sun."""
    ratio = _number(values, name, UNITS[name]) / UNITS[name]
    if ratio <= 0:
        raise InputError(f"{name} must be positive")
    power = 10.0 ** round(math.log10(ratio))
    return power if math.isclose(ratio, power, rel_tol=1e-3) else ratio


def _redshift(values: dict[str, Any]) -> float:
    if "Redshift" not in values and _number(values, "Time", 0) > 0:
        return 1 / _number(values, "Time") - 1
    redshift = _number(values, "Redshift")
    if redshift <= -1:
        raise InputError(f"Redshift is {redshift:g}; it must be above -1")
    return redshift


def _dark_matter_count(values: dict[str, Any]) -> int:
    if "NumPart_Total" not in values:
        raise InputError("the header has no NumPart_Total")
    counts = [int(count) for count in np.ravel(values["NumPart_Total"])]
    for kind, high in enumerate(np.ravel(values.get("NumPart_Total_HighWord", []))[: len(counts)]):
        counts[kind] |= int(high) << 32
    others = [f"PartType{kind}" for kind, count in enumerate(counts) if count and kind != 1]
    if others:
        raise InputError(f"it holds {', '.join(others)}; only dark matter (PartType1) can be used")
    if not any(counts):
        raise InputError("the header counts no particles")
    return counts[1]


def _particle_mass(file: Any, values: dict[str, Any]) -> float:
    table = np.ravel(values.get("MassTable", []))
    mass = float(table[1]) if len(table) > 1 else 0.0
    if mass == 0 and len(file.get("PartType1/Masses", ())):
        mass = float(file["PartType1/Masses"][0])
    if not 0 < mass < math.inf:
        raise InputError("neither MassTable nor PartType1/Masses gives a positive particle mass")
    return mass


def _cosmology(values: dict[str, Any]) -> dict[str, float]:
    given = {
        key: _number(values, name) for key, name in COSMOLOGY_ATTRIBUTES.items() if name in values
    }
    if given.get("omega_b") == 0:  # GADGET's way of saying that there is no gas
        del given["omega_b"]
    if "omega_m" in given and "OmegaLambda" in values:
        curvature = 1 - given["omega_m"] - _number(values, "OmegaLambda")
        if abs(curvature) > 2e-3:
            raise InputError(f"Omega0 + OmegaLambda is {1 - curvature:g}; only flat models can run")
    return given


def _sibling_files(path: Path, count: int) -> tuple[Path, ...]:
    if count <= 1:
        return (path,)
    name = re.fullmatch(r"(.*\.)\d+(\.[^.]+)", path.name)
    if name is None:
        raise InputError(f"NumFilesPerSnapshot is {count}, but the name is not like snap.0.hdf5")
    return tuple(path.with_name(f"{name[1]}{index}{name[2]}") for index in range(count))


def _rows_in(path: Path) -> int:
    with opened(path) as file:
        declared = np.ravel(file["Header"].attrs.get("NumPart_ThisFile", []))[1:2].tolist()
        if declared == [0] and "PartType1" not in file:
            return 0
        for name, kinds in (("Coordinates", "f"), ("Velocities", "f"), ("ParticleIDs", "iu")):
            dataset = file.get(f"PartType1/{name}")
            if not isinstance(dataset, h5py.Dataset):
                raise InputError(f"there is no dataset PartType1/{name}")
            declared = declared or list(dataset.shape[:1])
            shape = (*declared, 3) if kinds == "f" else (*declared,)
            if dataset.shape != shape:
                raise InputError(f"PartType1/{name} has shape {dataset.shape}, not {shape}")
            if dataset.dtype.kind not in kinds:
                raise InputError(f"PartType1/{name} has the wrong type, {dataset.dtype}")
        return int(declared[0])
