"""Reconcile the parameters with what a snapshot says of itself."""

import math
import os
from pathlib import Path
from typing import Any

import h5py

from nbody import neutrinos
from nbody.cosmology import SPECTRUM_FIELDS, Cosmology
from nbody.errors import InputError
from nbody.snapshot.description import Relics
from nbody.snapshot.header import (
    MASS_TOLERANCE,
    MOST_INFERRED_SMOOTH,
    Hints,
    SnapshotHeader,
    read_header,
)
from onthefly.config.schema import FILE_KEYS, Parameters
from onthefly.driver.cosmology import with_physical_densities
from onthefly.io.format import opened

Origins = dict[str, str]
"""Where each field of a cosmology came from, if not from its default."""

_LEAST_MATTER = 0.05


def header_of(path: Path, parameters: Parameters, notes: list[str]) -> SnapshotHeader:
    """A snapshot's header, read with what the parameters say of its units."""
    if os.access(path, os.R_OK) and path.is_file() and h5py.is_hdf5(path):
        with opened(path):  # refuses one of ours from a later release
            pass
    given = parameters.initial.model_dump(exclude_unset=True)
    given |= parameters.cosmology.model_dump(exclude_unset=True)
    if given.get("neutrino_masses") is not None and "h" in given:
        given.setdefault(
            "omega_smooth", neutrinos.smooth_matter(given["neutrino_masses"], given["h"])
        )
    header = read_header(path, Hints(*(given.get(key) for key in Hints._fields)))
    notes += header.notes
    return header


def with_neutrinos(values: dict[str, Any], origins: Origins) -> dict[str, Any]:
    """A cosmology's fields, with the `omega_smooth` of any `neutrino_masses`."""
    if (masses := values.get("neutrino_masses")) is None:
        return values
    implied = neutrinos.smooth_matter(masses, values["h"])
    if origins.get("omega_smooth") != "given":
        origins["omega_smooth"] = "the neutrinos' masses"
        return values | {"omega_smooth": implied}
    # Codes take from 93.0 to 94.1 eV for each unit of Ω h².
    if not math.isclose(values["omega_smooth"], implied, rel_tol=0.015, abs_tol=1e-9):
        raise InputError(
            f"cosmology.omega_smooth is {values['omega_smooth']:g}, but neutrino_masses of "
            f"{list(masses)} eV make it {implied:.5g}; give only one of them"
        )
    return values


def checked(cosmology: Cosmology) -> Cosmology:
    """The same, if it is a possible one."""
    if not 0 < cosmology.omega_m <= 1 or not 0 < cosmology.h <= 2:
        raise InputError(
            f"omega_m = {cosmology.omega_m:g} and h = {cosmology.h:g} are not a possible "
            "cosmology; set cosmology.omega_m and cosmology.h"
        )
    if cosmology.omega_smooth >= cosmology.omega_m:
        name = "omega_smooth" if cosmology.neutrino_masses is None else "neutrino_masses' share"
        raise InputError(f"cosmology.{name} must be less than cosmology.omega_m")
    if cosmology.n_eff < (least := neutrinos.SHARE_OF_MASSIVE * len(cosmology.massive_neutrinos)):
        raise InputError(
            f"cosmology.n_eff is {cosmology.n_eff:g}, but the massive neutrinos alone count for "
            f"{least:.4f}; raise it, or change cosmology.neutrino_masses"
        )
    if cosmology.omega_b >= cosmology.omega_particles:
        raise InputError("cosmology.omega_b must be less than omega_m - omega_smooth")
    if cosmology.w0 + cosmology.wa >= 0:
        raise InputError("cosmology.w0 + cosmology.wa must be negative, for an early matter era")
    return cosmology


def cosmology_of(
    parameters: Parameters, header: SnapshotHeader, notes: list[str]
) -> tuple[Cosmology, Origins]:
    """The parameters' own values, then the header's, then the particles'. None is a default."""
    given = parameters.cosmology.model_dump(exclude_unset=True)
    for key, value in header.cosmology.items():
        if not math.isclose(given.get(key, value), value, rel_tol=1e-4):
            notes.append(f"cosmology.{key} = {given[key]:g} is used; the header has {value:g}")
    stated = dict(header.cosmology)
    if header.relics is not None:
        stated |= _relics_of(header.relics, given, notes)
    values: dict[str, Any] = dict.fromkeys(SPECTRUM_FIELDS, math.nan) | stated | given
    origins = dict.fromkeys(stated, "the header") | dict.fromkeys(given, "given")
    if "h" not in values:
        raise InputError(f"{header.files[0]} does not state h; set cosmology.h")
    values = with_physical_densities(with_neutrinos(values, origins), origins)
    if "omega_m" not in values:
        values["omega_m"] = float(f"{header.omega_particles:.5g}") + values.get("omega_smooth", 0)
        origins["omega_m"] = "the particles' mass"
        if not _LEAST_MATTER <= values["omega_m"] <= 1 + MASS_TOLERANCE:
            raise InputError(
                f"{header.files[0]} does not state omega_m, and its particles add up to "
                f"{header.omega_particles:.5g}; check initial.length_unit, initial.mass_unit and "
                "cosmology.h, or set cosmology.omega_m"
            )
        values["omega_m"] = min(1.0, values["omega_m"])
        notes.append(
            f"{header.files[0]} does not state omega_m; its particles add up to "
            f"{values['omega_m']:g}. If there are neutrinos too, set cosmology.omega_smooth"
        )
    if "omega_smooth" not in values:
        # The matter that the particles do not account for. Codes differ by 0.03% in ρ_crit.
        missing = round(values["omega_m"] - header.omega_particles, 7)
        plausible = 1e-3 * values["omega_m"] < missing < MOST_INFERRED_SMOOTH * values["omega_m"]
        values["omega_smooth"] = missing if plausible else 0.0
        origins["omega_smooth"] = "what the particles leave"
    return checked(Cosmology(**values)), origins


def _relics_of(stated: Relics, given: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """What a header says of radiation and neutrinos, but for what the parameters overrule."""
    if given.get("radiation", stated.radiation) != stated.radiation:
        notes.append(
            f"cosmology.radiation = {str(given['radiation']).lower()} is used; the header differs"
        )
    found = stated._asdict()
    if "omega_smooth" in given or "neutrino_masses" in given:
        del found["neutrino_masses"]
    if not given.get("radiation", stated.radiation):
        del found["n_eff"]  # it would have no effect
    return {key: value for key, value in found.items() if value is not None}


def describe_origins(cosmology: Cosmology, origins: Origins) -> str:
    """One line with the values that matter most, and where each came from."""
    parts = [
        f"{key} is not stated"
        if key in cosmology.unstated
        else f"{key} = {getattr(cosmology, key):.6g} ({origins.get(key, 'default')})"
        for key in ("omega_m", "omega_smooth", "h", "sigma8")
    ]
    parts += [f"with radiation ({origins.get('radiation')})"] * cosmology.radiation
    return f"cosmology: {', '.join(parts)}"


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
