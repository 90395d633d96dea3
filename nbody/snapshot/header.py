"""A snapshot of any format, in our units."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py

from nbody.box import Box
from nbody.cosmology import CRITICAL_DENSITY, Cosmology
from nbody.errors import InputError
from nbody.snapshot import abacus_slice, gadget_binary, gadget_hdf5
from nbody.snapshot.description import MASS_UNIT, Description, Rows, Units

MASS_TOLERANCE = 0.01
MOST_INFERRED_SMOOTH = 0.1
"""Of omega_m: more than that is beyond neutrinos, and more likely a mistake."""

_LENGTHS = {"Mpc/h": (1.0, True), "kpc/h": (1e-3, True), "Mpc": (1.0, False), "kpc": (1e-3, False)}


class Hints(NamedTuple):
    """What the user has said of a file: the keys of `[initial]` and `[cosmology]` so named."""

    length_unit: str | None = None
    mass_unit: float | None = None
    velocities: str | None = None
    h: float | None = None
    omega_m: float | None = None
    omega_smooth: float | None = None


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
    notes: tuple[str, ...]
    read_rows: Callable[[Path, slice], Rows]

    @property
    def omega_particles(self) -> float:
        """The density parameter that the particles' mass adds up to."""
        return self.box.particle_mass / (CRITICAL_DENSITY * self.box.spacing**3)


def read_header(path: Path, hints: Hints | None = None) -> SnapshotHeader:
    """Given a snapshot's one file, any of its numbered files, their stem, or a slice's folder."""
    hints = hints or Hints()
    path = next(
        (p for end in ("", ".0", ".0.hdf5", ".hdf5") if (p := Path(f"{path}{end}")).exists()), path
    )
    if path.is_dir() or path.suffix == ".asdf":
        found, read_rows = abacus_slice.describe(path), abacus_slice.read_rows
    elif path.is_file() and not h5py.is_hdf5(path) and gadget_binary.recognises(path):
        found, read_rows = gadget_binary.describe(path), gadget_binary.read_rows
    else:
        found, read_rows = gadget_hdf5.describe(path), gadget_hdf5.read_rows
    if not 0 < found.size < math.inf:
        raise InputError(f"{path}: BoxSize is {found.size:g}; it must be positive")
    if not -1 < found.redshift < math.inf:
        raise InputError(f"{path}: Redshift is {found.redshift:g}; it must be above -1")
    h = found.cosmology.get("h", hints.h)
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
        found.redshift,
        found.cosmology,
        length,
        units.velocity * (1.0 if is_peculiar else math.sqrt(1 / (1 + found.redshift))),
        mass,
        found.units is not None or hints.length_unit is not None,
        notes,
        read_rows,
    )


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
    most = (omega_m or Cosmology.omega_m) - (hints.omega_smooth or 0)
    least = most * (
        1 - (MASS_TOLERANCE if hints.omega_smooth is not None else MOST_INFERRED_SMOOTH)
    )
    density = (
        found.particle_mass * units.mass * sum(found.counts) / found.size**3 / CRITICAL_DENSITY
    )
    # Whether lengths have an h shows only against a known omega_m.
    fitting = [
        name
        for name, choice in choices.items()
        if (choice.has_h or (omega_m and h and h != 1))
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
