"""A snapshot of any format, in our units."""

import hashlib
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import h5py

from nbody.box import Box
from nbody.cosmology import CRITICAL_DENSITY
from nbody.errors import InputError
from nbody.snapshot import abacus_slice, gadget_binary, gadget_hdf5
from nbody.snapshot.description import MASS_UNIT, Description, Relics, Rows, Units, blaming
from nbody.snapshot.parts import files_of_stem, visible_files

MASS_TOLERANCE = 0.01
MOST_INFERRED_SMOOTH = 0.1
"""Of omega_m: more than that is beyond neutrinos, and more likely a mistake."""

_SIZES = (1e-12, 1e40)
_HUBBLES = (0.2, 2.0)
_EARLIEST = 10_000
_LENGTHS = {"Mpc/h": (1.0, True), "kpc/h": (1e-3, True), "Mpc": (1.0, False), "kpc": (1e-3, False)}


class Hints(NamedTuple):
    """What the user has said of a file: the keys of `[initial]` and `[cosmology]` so named."""

    length_unit: str | None = None
    mass_unit: float | None = None
    velocities: str | None = None
    h: float | None = None
    omega_m: float | None = None
    omega_smooth: float | None = None
    velocity_unit: float | None = None
    redshift: float | None = None


@dataclass(frozen=True)
class SnapshotHeader:
    """The `*_unit` fields turn the file's arrays into Mpc/h, peculiar km/s and Msun/h."""

    files: tuple[Path, ...]
    counts: tuple[int, ...]
    box: Box
    redshift: float
    cosmology: dict[str, float]  # the fields of `Cosmology` that the file gives
    length_unit: float
    velocity_unit: float
    mass_unit: float
    states_units: bool  # or else the user does
    trusts_velocities: bool  # the user has given their unit
    notes: tuple[str, ...]
    read_rows: Callable[[Path, slice], Rows]
    relics: Relics | None = None

    @property
    def omega_particles(self) -> float:
        """The density parameter that the particles' mass adds up to."""
        return self.box.particle_mass / (CRITICAL_DENSITY * self.box.spacing**3)


def read_header(path: Path, hints: Hints | None = None) -> SnapshotHeader:
    """Given a snapshot's one file, any of its numbered files, their stem, or their folder."""
    hints = hints or Hints()
    found, read_rows = _describe(path)
    if not _SIZES[0] < found.size < _SIZES[1]:
        raise InputError(f"{path}: BoxSize is {found.size:g}, which no units make a box")
    redshift = _redshift(found, hints.redshift)
    h = found.cosmology.get("h", hints.h)
    if h is not None and not _HUBBLES[0] <= h <= _HUBBLES[1]:
        if hints.h is None:
            raise InputError(f"{path}: the header's h is {h:g}, which cannot be; set cosmology.h")
        h = hints.h
    units, notes = _units(found, hints, h)
    if not units.has_h and h is None:
        raise InputError(f"{path}: its lengths have no h, and it gives none; set cosmology.h")
    scale = 1.0 if units.has_h or h is None else h
    is_peculiar = found.is_peculiar if hints.velocities is None else hints.velocities == "peculiar"
    length, mass = units.length * scale, units.mass * scale
    return SnapshotHeader(
        found.files,
        found.counts,
        Box(found.size * length, sum(found.counts), found.particle_mass * mass),
        redshift,
        found.cosmology,
        length,
        (hints.velocity_unit or units.velocity)
        * (1.0 if is_peculiar else math.sqrt(1 / (1 + redshift))),
        mass,
        found.units is not None or hints.length_unit is not None,
        hints.velocity_unit is not None,
        notes,
        read_rows,
        found.relics,
    )


def _describe(path: Path) -> tuple[Description, Callable[[Path, slice], Rows]]:
    if not os.path.exists(path):
        files = files_of_stem(path)
    elif abacus_slice.recognises(path):
        return abacus_slice.describe(path), abacus_slice.read_rows
    elif path.is_dir():
        files = [file for file in visible_files(path) if _format_of(file).recognises(file)]
    else:
        files = [path]
    if not files:
        raise InputError(
            f"{path}: {'it holds no snapshot' if os.path.isdir(path) else 'no such file'}"
        )
    # SWIFT adds a file that stands for all the parts.
    wholes = {file.name.replace(".0.hdf5", ".hdf5") for file in files if ".0.hdf5" in file.name}
    parts = [file for file in files if file.name not in wholes]
    form = _format_of(parts[0], is_named=True)
    found = form.describe(parts[0])
    if others := [file for file in parts if file not in found.files]:
        raise InputError(
            f"{path} names several snapshots, such as {parts[0].name} and {others[0].name}; "
            "name one of their files"
        )
    return found, form.read_rows


def _format_of(path: Path, is_named: bool = False) -> ModuleType:
    with blaming(path, "snapshot"):
        is_hdf5 = path.is_file() and h5py.is_hdf5(path)
    if is_hdf5 or (is_named and not (path.is_file() and gadget_binary.recognises(path))):
        return gadget_hdf5
    return gadget_binary


def _redshift(found: Description, given: float | None) -> float:
    """GADGET's headers give the time twice, and some writers fill in only one."""
    redshift = found.redshift
    a = found.scale_factor
    path = found.files[0]
    if a and not math.isclose(a * (1 + redshift), 1, rel_tol=1e-3):
        fitting = [
            z
            for z in (redshift, 1 / a - 1)
            if given is not None and abs(z - given) <= 1e-5 * (1 + given)
        ]
        if not fitting:
            raise InputError(
                f"{path}: Redshift is {redshift:g}, but Time is a scale factor of {a:g}; set "
                "initial.redshift to the one that is right"
            )
        redshift = fitting[0]
    if not -1 < redshift <= _EARLIEST:
        raise InputError(
            f"{path}: Redshift is {redshift:g}; it must be above -1, up to {_EARLIEST}"
        )
    return redshift


def _units(found: Description, hints: Hints, h: float | None) -> tuple[Units, tuple[str, ...]]:
    """The user's, then the file's, then those in which the particles add up to omega_m."""
    units = found.units or Units(1.0, MASS_UNIT, 1.0, has_h=True)
    units = units._replace(mass=hints.mass_unit or units.mass)
    choices = {
        name: units._replace(length=length, has_h=has_h)
        for name, (length, has_h) in _LENGTHS.items()
    }
    if hints.length_unit or found.units:
        return choices.get(hints.length_unit or "", units), ()
    omega_m = hints.omega_m or found.cosmology.get("omega_m")
    if omega_m is None:
        raise InputError(
            f"{found.files[0]} states neither its units nor its matter density; set "
            "cosmology.omega_m, or initial.length_unit"
        )
    most = omega_m - (hints.omega_smooth or 0)
    least = most * (
        1 - (MASS_TOLERANCE if hints.omega_smooth is not None else MOST_INFERRED_SMOOTH)
    )
    density = (
        found.particle_mass * units.mass * sum(found.counts) / found.size**3 / CRITICAL_DENSITY
    )
    fitting = [
        name
        for name, choice in choices.items()
        if (choice.has_h or (h and h != 1))
        and least
        <= density / choice.length**3 / (1 if choice.has_h else (h or 1) ** 2)
        <= most * (1 + MASS_TOLERANCE)
    ]
    if len(fitting) > 1:
        raise InputError(
            f"{found.files[0]} states no units, and its particle mass fits both "
            f"{' and '.join(fitting)}; set initial.length_unit"
        )
    if not fitting:
        return units, ()  # whoever uses it will find the mass wrong, and say so
    note = f"{found.files[0]} states no units; by its particle mass, lengths are in {fitting[0]}"
    return choices[fitting[0]], (note,)


def fingerprint(header: SnapshotHeader) -> str:
    """A digest of some particles of the first and last files, which knows a snapshot again."""
    digest = hashlib.sha256(str(sum(header.counts)).encode())
    filled = [part for part in zip(header.files, header.counts, strict=True) if part[1]]
    (first, count) = filled[0]
    (last, last_count) = filled[-1]
    for path, rows in (
        (first, slice(0, min(count, 64))),
        (last, slice(max(0, last_count - 64), last_count)),
    ):
        for values in header.read_rows(path, rows)[:2]:
            digest.update(values.astype("<f8").tobytes())
    return digest.hexdigest()[:16]
