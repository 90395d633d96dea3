"""Reconcile the parameters with what a snapshot says of itself."""

import math
from pathlib import Path

import h5py

from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.snapshot.header import (
    MASS_TOLERANCE,
    MOST_INFERRED_SMOOTH,
    Hints,
    SnapshotHeader,
    read_header,
)
from onthefly.parameters.schema import FILE_KEYS, Parameters
from onthefly.tables import opened


def header_of(path: Path, parameters: Parameters, notes: list[str]) -> SnapshotHeader:
    """A snapshot's header, read with what the parameters say of its units."""
    if path.is_file() and h5py.is_hdf5(path):
        with opened(path):  # refuses one of ours from a later release
            pass
    given = parameters.initial.model_dump() | parameters.cosmology.model_dump(exclude_unset=True)
    header = read_header(path, Hints(*(given.get(key) for key in Hints._fields)))
    notes += header.notes
    return header


def checked(cosmology: Cosmology) -> Cosmology:
    """The same, if it is a possible one."""
    if not 0 < cosmology.omega_m <= 1 or not 0 < cosmology.h <= 2:
        raise InputError(
            f"omega_m = {cosmology.omega_m:g} and h = {cosmology.h:g} are not a possible "
            "cosmology; set cosmology.omega_m and cosmology.h"
        )
    if cosmology.omega_smooth >= cosmology.omega_m:
        raise InputError("cosmology.omega_smooth must be less than cosmology.omega_m")
    if cosmology.omega_b >= cosmology.omega_particles:
        raise InputError("cosmology.omega_b must be less than omega_m - omega_smooth")
    if cosmology.w0 + cosmology.wa >= 0:
        raise InputError("cosmology.w0 + cosmology.wa must be negative, for an early matter era")
    return cosmology


def cosmology_of(parameters: Parameters, header: SnapshotHeader, notes: list[str]) -> Cosmology:
    """The parameters' own values, then the header's, then the defaults."""
    given = parameters.cosmology.model_dump(exclude_unset=True)
    for key, value in header.cosmology.items():
        if not math.isclose(given.get(key, value), value, rel_tol=1e-4):
            notes.append(f"cosmology.{key} = {given[key]:g} is used; the header has {value:g}")
    values = {**parameters.cosmology.model_dump(), **header.cosmology, **given}
    if "omega_smooth" not in given:
        # The matter that the particles do not account for. Codes differ by 0.03% in ρ_crit.
        missing = round(values["omega_m"] - header.omega_particles, 7)
        plausible = 1e-3 * values["omega_m"] < missing < MOST_INFERRED_SMOOTH * values["omega_m"]
        values["omega_smooth"] = missing if plausible else 0.0
    return checked(Cosmology(**values))


def mass_mismatch(header: SnapshotHeader, cosmology: Cosmology) -> str | None:
    """What is wrong, if the particles' mass is not the cosmology's."""
    if math.isclose(header.omega_particles, cosmology.omega_particles, rel_tol=MASS_TOLERANCE):
        return None
    units = (
        ""
        if header.states_units
        else ". The file states no units: set initial.length_unit and initial.mass_unit"
    )
    return (
        f"{header.files[0]}: the particle mass and box size give a density parameter of "
        f"{header.omega_particles:.5g}, but omega_m - omega_smooth is "
        f"{cosmology.omega_particles:.5g}; check cosmology.omega_m and omega_smooth{units}"
    )


def check_against_file(parameters: Parameters, header: SnapshotHeader, notes: list[str]) -> None:
    """Refuse a box or a start that is not the file's."""
    given = parameters.initial.model_dump(exclude_unset=True)
    for key, wanted, actual in (
        ("box.size", parameters.box.size, header.box.size),
        (
            "box.particles_per_side",
            parameters.box.particles_per_side,
            header.box.particles_per_side,
        ),
        ("initial.redshift", given.get("redshift"), header.redshift),
    ):
        if wanted is not None and not math.isclose(wanted, actual, rel_tol=1e-5, abs_tol=1e-6):
            raise InputError(f"{key} is {wanted:g}, but {header.files[0]} has {actual:g}")
    if unused := sorted(given.keys() - {*FILE_KEYS, "redshift"}):
        notes.append(f"initial.file is given, so initial.{', '.join(unused)} has no effect")
