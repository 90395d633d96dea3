"""The HDF5 snapshots of the GADGET family and of SWIFT, checked against what they hold."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nbody import neutrinos
from nbody.cosmology import HUBBLE_CONSTANT
from nbody.errors import InputError
from nbody.io import make_readable, open_to_read
from nbody.snapshot.description import (
    MASS_UNIT,
    Description,
    Relics,
    Rows,
    Units,
    blaming,
    flat_cosmology,
    refuse_other_kinds,
)
from nbody.snapshot.parts import refuse_strangers, sibling_files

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
_OTHER_NAMES = {
    # SWIFT's
    "Omega_m": "Omega0",
    "Omega_b": "OmegaBaryon",
    "Omega_lambda": "OmegaLambda",
    "h": "HubbleParam",
    "w_0": "DarkEnergyW0",
    "w_a": "DarkEnergyWa",
    "Unit length in cgs (U_L)": "UnitLength_in_cm",
    "Unit mass in cgs (U_M)": "UnitMass_in_g",
    # GIZMO's
    "Omega_Matter": "Omega0",
    "Omega_Baryon": "OmegaBaryon",
    "Omega_Lambda": "OmegaLambda",
    "DarkEnergyConstantW": "DarkEnergyW0",
    "UnitVelocity_In_CGS": "UnitVelocity_in_cm_per_s",
}
_GIZMO_UNITS = {"UnitLength_In_CGS": "UnitLength_in_cm", "UnitMass_In_CGS": "UnitMass_in_g"}
_SHARED_BY_PARTS = ("Redshift", "Time", "BoxSize", "NumFilesPerSnapshot", "UnitLength_in_cm")
_SWIFT_TIME = "Unit time in cgs (U_t)"


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """An HDF5 file to read. Whatever is wrong with it is reported as bad input, with its name."""
    with blaming(path, "HDF5 or GADGET binary"), open_to_read(path) as file:
        yield file


def recognises(path: Path) -> bool:
    """Whether it has the header of a snapshot, and not of a group catalogue beside one."""
    with opened(path) as file:
        return "Header" in file and "NumPart_Total" in file["Header"].attrs


def describe(path: Path) -> Description:
    """A snapshot, given its one file or any one of its numbered files."""
    with opened(path) as file:
        values = _attributes(file)
        total = _dark_matter_count(values)
        (units, hubble) = _units(values)
        cosmology = _cosmology(values, hubble)
        size = _number(values, "BoxSize")
        (redshift, scale_factor) = _times(values)
        light = _relics(values, cosmology.get("h"))
        key = "NumFilesPerSnapshot"
        files = sibling_files(path, int(_number(values, key, 1)), key)
    parts = {part: _part(part) for part in files}
    refuse_strangers({part: shared for part, (_, shared) in parts.items()})
    counts = tuple(count for count, _ in parts.values())
    if sum(counts) != total and sum(counts) % 2**32 != total:
        raise InputError(f"{path}: the header counts {total} particles; the arrays, {sum(counts)}")
    with opened(files[np.flatnonzero(counts)[0]]) as file:
        mass = _particle_mass(file, values)
    is_swift = _SWIFT_TIME in values
    return Description(
        files, counts, size, mass, redshift, cosmology, units, is_swift, scale_factor, light
    )


def read_rows(path: Path, rows: slice) -> Rows:
    """Some of one file's particles."""
    with opened(path) as file:
        group = file["PartType1"]
        for name in group.keys() & {"Coordinates", "Velocities", "ParticleIDs", "Masses"}:
            make_readable(group[name])
        columns = (group[name][rows] for name in ("Coordinates", "Velocities", "ParticleIDs"))
        positions, velocities, ids = columns
        return Rows(
            positions, velocities, ids, group["Masses"][rows] if "Masses" in group else None
        )


def _attributes(file: Any) -> dict[str, Any]:
    """Those of every group that may describe the run, under GADGET's names."""
    if "Header" not in file:
        raise InputError("there is no Header group, so this is not a GADGET snapshot")
    values: dict[str, Any] = {}
    for group in ("Parameters", "Cosmology", "Units", "Header"):
        attributes = dict(file[group].attrs) if group in file else {}
        values |= attributes | {
            _OTHER_NAMES[name]: attributes[name] for name in _OTHER_NAMES.keys() & attributes
        }
    if "Omega0" not in values and {"Omega_cdm", "OmegaBaryon"} <= values.keys():
        values["Omega0"] = _number(values, "Omega_cdm") + _number(values, "OmegaBaryon")
    for theirs, ours in _GIZMO_UNITS.items():  # it divides them by h
        if theirs in values and ours not in values:
            values[ours] = _number(values, theirs) * _number(values, "HubbleParam")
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


def _times(values: dict[str, Any]) -> tuple[float, float]:
    """The redshift, and the scale factor or else 0. SWIFT's `Time` is not one."""
    if _number(values, "ComovingIntegrationOn", 1) == _number(values, "Cosmological run", 1) == 1:
        name = "Scale-factor" if _SWIFT_TIME in values else "Time"
        if "Redshift" not in values and _number(values, name, 0) > 0:
            return 1 / _number(values, name) - 1, 0.0
        return _number(values, "Redshift"), _number(values, "Time", 0) * (name == "Time")
    raise InputError("it is from a run with no cosmic expansion")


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
        make_readable(file["PartType1/Masses"])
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


def _relics(values: dict[str, Any], h: float | None) -> Relics | None:
    """By SWIFT's names, which our own snapshots have too."""
    if h is None or not values.keys() & {"Omega_r", "M_nu_eV"}:
        return None
    masses: tuple[float, ...] | None = None
    if "M_nu_eV" in values:
        listed = np.ravel(values["M_nu_eV"]).astype(float)
        counts = np.ravel(values.get("deg_nu", np.ones(len(listed)))).astype(float)
        is_sound = counts.shape == listed.shape and 0 <= counts.sum() <= 6.5
        if not (is_sound and ((listed >= 0) & (listed <= 100) & (counts >= 0)).all()):
            raise InputError(f"the header's M_nu_eV and deg_nu are {listed} and {counts}")
        whole = np.maximum(1, np.rint(counts)).astype(int)  # keeping each one's total mass
        masses = tuple(np.repeat(listed * counts / whole, whole).tolist())
    density = _number(values, "Omega_r", 0) * h**2  # of photons and massless neutrinos
    if not 0 <= density < 10 * neutrinos.PHOTONS:
        raise InputError(f"the header's Omega_r is {density / h**2:g}, which cannot be")
    # The density decides, since SWIFT may have been given it alone, or another temperature.
    massless = max(0.0, (density / neutrinos.PHOTONS - 1) / neutrinos.PER_MASSLESS_SPECIES)
    massive = sum(m > 0 for m in masses) if masses else _number(values, "Omega_nu_0", 0) > 0
    least = neutrinos.SHARE_OF_MASSIVE * massive
    stated = _number(values, "N_eff", 0)
    n_eff = (
        stated if stated >= least and abs(least + massless - stated) < 0.02 else least + massless
    )
    return Relics(density > 0, n_eff if density else None, masses)


def _part(path: Path) -> tuple[int, dict[str, float]]:
    """The rows of one file, and what it says of the whole snapshot."""
    with opened(path) as file:
        values = _attributes(file)
        names = values.keys() & {*_SHARED_BY_PARTS, *COSMOLOGY_ATTRIBUTES.values()}
        shared = {name: _number(values, name) for name in sorted(names)}
        if "NumPart_Total" in values:
            shared["NumPart_Total"] = _dark_matter_count(values)
        for mass in np.ravel(values.get("MassTable", []))[1:2]:
            shared["MassTable"] = float(mass)
        return _rows_in(file), shared


def _rows_in(file: Any) -> int:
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
        make_readable(dataset)
        if dataset.size and not (dataset.is_virtual or dataset.id.get_storage_size()):
            raise InputError(f"PartType1/{name} was never written")
    return int(declared[0])
