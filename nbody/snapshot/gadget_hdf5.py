"""The HDF5 snapshots of GADGET-2, 3 and 4 and of SWIFT, checked against what they hold."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nbody.cosmology import HUBBLE_CONSTANT
from nbody.errors import InputError
from nbody.hdf5 import open_to_read
from nbody.snapshot.description import (
    MASS_UNIT,
    Description,
    Rows,
    Units,
    blaming,
    flat_cosmology,
    refuse_other_kinds,
)

UNITS = {
    "UnitLength_in_cm": 3.085678e24,
    "UnitMass_in_g": 1.989e43,
    "UnitVelocity_in_cm_per_s": 1e5,
}
"""Mpc/h, 1e10 Msun/h and km/s."""

COSMOLOGY_ATTRIBUTES = {
    "omega_m": "Omega0",
    "omega_b": "OmegaBaryon",
    "h": "HubbleParam",
    "n_s": "SpectralIndex",
    "sigma8": "Sigma8",
    "w0": "DarkEnergyW0",
    "wa": "DarkEnergyWa",
}
_SWIFT_NAMES = {
    "Omega_m": "Omega0",
    "Omega_b": "OmegaBaryon",
    "Omega_lambda": "OmegaLambda",
    "h": "HubbleParam",
    "w_0": "DarkEnergyW0",
    "w_a": "DarkEnergyWa",
    "Scale-factor": "Time",
    "Unit length in cgs (U_L)": "UnitLength_in_cm",
    "Unit mass in cgs (U_M)": "UnitMass_in_g",
}
_SWIFT_TIME = "Unit time in cgs (U_t)"


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """An HDF5 file to read. Whatever is wrong with it is reported as bad input, with its name."""
    with blaming(path, "HDF5 or GADGET binary"), open_to_read(path) as file:
        yield file


def describe(path: Path) -> Description:
    """A snapshot, given its one file or any one of its numbered files."""
    with opened(path) as file:
        if "Header" not in file:
            raise InputError("there is no Header group, so this is not a GADGET snapshot")
        values = _attributes(file)
        total, (units, hubble) = _dark_matter_count(values), _units(values)
        cosmology, size, redshift = (
            _cosmology(values, hubble),
            _number(values, "BoxSize"),
            _redshift(values),
        )
        files = _sibling_files(path, int(_number(values, "NumFilesPerSnapshot", 1)))
    counts = tuple(_rows_in(part) for part in files)
    if sum(counts) != total and sum(counts) % 2**32 != total:
        raise InputError(f"{path}: the header counts {total} particles; the arrays, {sum(counts)}")
    with opened(files[np.flatnonzero(counts)[0]]) as file:
        mass = _particle_mass(file, values)
    return Description(files, counts, size, mass, redshift, cosmology, units, _SWIFT_TIME in values)


def read_rows(path: Path, rows: slice) -> Rows:
    """Some of one file's particles."""
    with opened(path) as file:
        group = file["PartType1"]
        columns = (group[name][rows] for name in ("Coordinates", "Velocities", "ParticleIDs"))
        positions, velocities, ids = columns
        return Rows(
            positions, velocities, ids, group["Masses"][rows] if "Masses" in group else None
        )


def _attributes(file: Any) -> dict[str, Any]:
    """Those of every group that may describe the run, under GADGET's names."""
    values: dict[str, Any] = {}
    for group in ("Parameters", "Cosmology", "Units", "Header"):
        attributes = dict(file[group].attrs) if group in file else {}
        values |= attributes | {
            _SWIFT_NAMES[name]: attributes[name] for name in _SWIFT_NAMES.keys() & attributes
        }
    return values


def _units(values: dict[str, Any]) -> tuple[Units | None, float]:
    """The units, if they are stated, and what HubbleParam has to be multiplied by to give h."""
    if "UnitLength_in_cm" not in values:
        return None, 1.0
    if _SWIFT_TIME in values:
        speed = _number(values, "UnitLength_in_cm") / (_number(values, _SWIFT_TIME) or -1)
        values = values | {"UnitVelocity_in_cm_per_s": speed}
    length, mass, velocity = (_unit(values, name) for name in UNITS)
    # GADGET-4 can keep part or all of h in its Hubble constant, and so out of its units.
    hubble = _number(values, "Hubble", 0) * velocity / length / HUBBLE_CONSTANT
    hubble = hubble if 0.2 < hubble < 2 and not math.isclose(hubble, 1, rel_tol=1e-3) else 1.0
    return Units(
        length * hubble, mass * MASS_UNIT * hubble, velocity, _SWIFT_TIME not in values
    ), hubble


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
    return _number(values, "Redshift")


def _dark_matter_count(values: dict[str, Any]) -> int:
    if "NumPart_Total" not in values:
        raise InputError("the header has no NumPart_Total")
    counts = [int(count) for count in np.ravel(values["NumPart_Total"])]
    for kind, high in enumerate(np.ravel(values.get("NumPart_Total_HighWord", []))[: len(counts)]):
        counts[kind] |= int(high) << 32
    refuse_other_kinds(counts)
    return counts[1]


def _particle_mass(file: Any, values: dict[str, Any]) -> float:
    table = np.ravel(values.get("MassTable", []))
    mass = float(table[1]) if len(table) > 1 else 0.0
    if mass == 0 and len(file.get("PartType1/Masses", ())):
        mass = float(file["PartType1/Masses"][0])
    if not 0 < mass < math.inf:
        raise InputError("neither MassTable nor PartType1/Masses gives a positive particle mass")
    return mass


def _cosmology(values: dict[str, Any], hubble: float) -> dict[str, float]:
    given = {
        key: _number(values, name) for key, name in COSMOLOGY_ATTRIBUTES.items() if name in values
    }
    if "omega_m" in given:  # SWIFT counts neutrinos apart
        given["omega_m"] += _number(values, "Omega_nu_0", 0)
    if "h" in given:
        given["h"] *= hubble
    return flat_cosmology(
        given, _number(values, "OmegaLambda") if "OmegaLambda" in values else None
    )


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
