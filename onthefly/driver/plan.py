"""Settle every default that depends on the problem, and check the parameters against each other.

Nothing here reads particles, so a mistake is reported at once.
"""

import dataclasses
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from nbody.box import Box
from nbody.cosmology import SPECTRUM_FIELDS, Cosmology
from nbody.errors import InputError
from nbody.initial.potentials import RandomField
from nbody.snapshot.header import MASS_TOLERANCE, SnapshotHeader, fingerprint
from nbody.stepper import Physics
from onthefly.config.schema import CosmologyParameters, Parameters
from onthefly.driver.cosmology import with_physical_densities
from onthefly.driver.initial_file import (
    Origins,
    check_against_file,
    checked,
    cosmology_of,
    describe_origins,
    header_of,
    mass_mismatch,
    with_neutrinos,
)
from onthefly.driver.initial_seed import field_of
from onthefly.driver.initial_spectrum import spectrum_of
from onthefly.io.format import epoch_name
from onthefly.io.spectrum import StoredSpectrum
from onthefly.parameters.settling import (
    products_on,
    settle_products,
    without_steps,
)
from onthefly.products.context import physics_of

_SAME_REDSHIFT = 1e-6  # relative to 1 + z; headers are often single precision
_FASTEST_EXPANSION = 1e3  # H/H0 in the future: dark energy is then denser than halos' cores


@dataclass(frozen=True)
class RunPlan:
    """A run. `parameters` has no default left open. One that only resumes may lack a `source`."""

    parameters: Parameters
    physics: Physics
    source: SnapshotHeader | RandomField | None
    notes: list[str]
    origins: str
    spectrum: StoredSpectrum | None = None


@dataclass(frozen=True)
class AnalysisPlan:
    """An analysis of snapshots, earliest first."""

    parameters: Parameters
    snapshots: list[tuple[SnapshotHeader, Physics]]
    notes: list[str]
    origins: str


@dataclass(frozen=True)
class ExternalPlan:
    """An analysis of another code's particles."""

    parameters: Parameters
    physics: Physics
    notes: list[str]
    origins: str


def plan_run(parameters: Parameters, stored: StoredSpectrum | None = None) -> RunPlan:
    """What `parameters` ask for, or an `InputError` that says why it cannot be done."""
    notes: list[str] = []
    if parameters.suite:
        notes.append("[suite] is for `onthefly suite`; this is one run, of the other tables")
    source: SnapshotHeader | RandomField
    spectrum = None
    if parameters.initial.file is None:
        cosmology, origins = _given_cosmology(parameters)
        box = _lattice_box(parameters, cosmology)
        _refuse_big_rip(parameters, cosmology)
        parameters, cosmology, spectrum = spectrum_of(
            parameters, box, cosmology, origins, notes, stored
        )
        parameters, source = field_of(parameters, box, cosmology, spectrum.spectrum, notes)
        if parameters.initial.power_spectrum == "camb":
            origins = dict.fromkeys(("running", "n_eff"), "default") | origins
    else:
        source = header_of(Path(parameters.initial.file), parameters, notes)
        box = source.box
        (cosmology, origins) = cosmology_of(parameters, source, notes)
        if mismatch := mass_mismatch(source, cosmology):
            raise InputError(mismatch)
        check_against_file(parameters, source, notes)
        parameters = parameters.changed(
            initial={"redshift": source.redshift, "fingerprint": fingerprint(source)}
        )
    plan = plan_in_box(parameters, box, cosmology, origins, notes)
    return dataclasses.replace(plan, source=source, spectrum=spectrum)


def plan_in_box(
    parameters: Parameters, box: Box, cosmology: Cosmology, origins: Origins, notes: list[str]
) -> RunPlan:
    """The rest of a run's plan, once its box, its cosmology and its start are known."""
    _refuse_big_rip(parameters, cosmology)
    parameters = _with_stops(_with_defaults(parameters, box, cosmology, origins))
    physics = physics_of(parameters, box, cosmology)
    parameters = settle_products(parameters, physics, notes)
    return RunPlan(parameters, physics, None, notes, describe_origins(cosmology, origins))


def plan_analysis(parameters: Parameters, paths: Sequence[Path]) -> AnalysisPlan:
    """The analysis of these snapshots, or an `InputError` that says why it cannot be done."""
    # A pattern in Python also matches the `._*` files that a copy from a Mac leaves.
    paths = [path for path in paths if not path.name.startswith("._")]
    if not paths:
        raise InputError("no snapshot was given")
    notes: list[str] = []
    # Each file of a snapshot in several names them all.
    found = {
        header.files: header
        for header in (header_of(Path(os.path.realpath(path)), parameters, notes) for path in paths)
    }
    headers = sorted(found.values(), key=lambda header: -header.redshift)
    # the others say the same of their units
    first = headers[0]
    notes = notes[:1]
    cosmology, origins = cosmology_of(parameters, first, notes)
    parameters = parameters.changed(initial={"fingerprint": fingerprint(first)})
    parameters = _with_defaults(without_steps(parameters, notes), first.box, cosmology, origins)
    redshifts = tuple(header.redshift for header in headers)
    parameters = parameters.changed(output={"redshifts": redshifts})
    snapshots = [(header, physics_of(parameters, header.box, cosmology)) for header in headers]
    parameters = settle_products(parameters, snapshots[0][1], notes)
    if parameters.subhalos.enabled and len(headers) == 1:
        raise InputError(
            "[subhalos] are known by their history, so one snapshot has none. Give earlier ones "
            "too, or set subhalos.enabled = false and take [clumps], also as galaxies.sham.hosts"
        )
    linked = [product.table for product in products_on(parameters) if product.follows_particles]
    for earlier, later in pairwise(headers):
        names = f"{earlier.files[0]} and {later.files[0]}"
        if epoch_name(earlier.redshift) == epoch_name(later.redshift):
            raise InputError(f"{names} are both at {epoch_name(later.redshift)}")
        same_count = earlier.box.particle_count == later.box.particle_count
        same_size = math.isclose(earlier.box.size, later.box.size, rel_tol=1e-6)
        if linked and not (same_count and same_size):
            raise InputError(
                f"{names} differ in box size or particle count, so trees cannot link them; "
                f"set {linked[0]}.enabled = false"
            )
    for header in headers:
        for key in header.cosmology.keys() & first.cosmology.keys():
            if not math.isclose(header.cosmology[key], first.cosmology[key], rel_tol=1e-4):
                raise InputError(
                    f"{first.files[0]} and {header.files[0]} are of different runs: their {key} "
                    f"is {first.cosmology[key]:g} and {header.cosmology[key]:g}"
                )
        if mismatch := mass_mismatch(header, cosmology):
            if not header.states_units:
                raise InputError(mismatch)
            notes.append(mismatch)
    return AnalysisPlan(parameters, snapshots, notes, describe_origins(cosmology, origins))


def plan_external(
    parameters: Parameters, count: int, particle_mass: float | None, redshift: float
) -> ExternalPlan:
    """The analysis of this many particles, of this mass (Msun/h), from this redshift on."""
    if not parameters.cosmology.model_fields_set & {"omega_smooth", "neutrino_masses"}:
        parameters = parameters.changed(cosmology={"omega_smooth": 0.0})
    cosmology, origins = _given_cosmology(parameters)
    if absent := [f"cosmology.{key}" for key in ("omega_m", "h") if key not in origins]:
        raise InputError(f"{' and '.join(absent)} must be given: the other code's own")
    unknown: dict[str, Any] = dict.fromkeys(set(SPECTRUM_FIELDS) - origins.keys(), math.nan)
    cosmology = dataclasses.replace(cosmology, **unknown)
    assert parameters.box.size is not None
    box = Box(parameters.box.size, count, 1.0)
    if particle_mass is not None and not 0 < particle_mass < math.inf:
        raise InputError(f"particle_mass must be positive, not {particle_mass}")
    box = dataclasses.replace(
        box, particle_mass=particle_mass or cosmology.particle_mass(box.spacing)
    )
    notes: list[str] = []
    implied = cosmology.particle_mass(box.spacing)
    if not math.isclose(box.particle_mass, implied, rel_tol=MASS_TOLERANCE):
        raise InputError(
            f"particle_mass is {box.particle_mass:.4g} Msun/h, and the cosmology gives "
            f"{implied:.4g}; check box.size and cosmology.omega_m, and give the matter that has no "
            "particles as cosmology.omega_smooth"
        )
    parameters = without_steps(parameters.changed(output={"redshifts": (redshift,)}), notes)
    parameters = _with_defaults(parameters, box, cosmology, origins)
    physics = physics_of(parameters, box, cosmology)
    parameters = settle_products(parameters, physics, notes)
    return ExternalPlan(parameters, physics, notes, describe_origins(cosmology, origins))


def _given_cosmology(parameters: Parameters) -> tuple[Cosmology, Origins]:
    origins = dict.fromkeys(parameters.cosmology.model_fields_set, "given")
    values = with_neutrinos(parameters.cosmology.model_dump(), origins)
    return checked(Cosmology(**with_physical_densities(values, origins))), origins


def _lattice_box(parameters: Parameters, cosmology: Cosmology) -> Box:
    size = parameters.box.size
    side = parameters.box.particles_per_side
    if size is None or side is None:
        missing = " and ".join(f"box.{key}" for key, value in parameters.box if value is None)
        raise InputError(f"{missing} must be given, unless initial.file is")
    return Box(size, side**3, cosmology.particle_mass(size / side))


def _with_defaults(
    parameters: Parameters, box: Box, cosmology: Cosmology, origins: Origins
) -> Parameters:
    gravity = parameters.gravity
    stated = dataclasses.asdict(cosmology)
    unused = {"running", "n_eff"} - origins.keys() - ({"n_eff"} if cosmology.radiation else set())
    unused |= {*cosmology.unstated, *(key for key, value in stated.items() if value is None)}
    stated = {key: value for key, value in stated.items() if key not in unused}
    parameters = parameters.model_copy(update={"cosmology": CosmologyParameters()})
    return parameters.changed(
        cosmology=stated,
        gravity={
            "softening": gravity.softening or box.spacing / 40,
            "softening_max": gravity.softening_max or 0.3 * box.spacing,
        },
    )


def _refuse_big_rip(parameters: Parameters, cosmology: Cosmology) -> None:
    end = min((0.0, *parameters.output.redshifts, *parameters.output.snapshots))
    scale_factors = np.geomspace(1, 1 / (1 + end), 1000)
    with np.errstate(all="ignore"):
        is_ripped = ~(cosmology.expansion_rate(a=scale_factors) < _FASTEST_EXPANSION)
    if is_ripped.any():
        raise InputError(
            f"with cosmology.w0 = {cosmology.w0:g} and wa = {cosmology.wa:g}, H passes "
            f"{_FASTEST_EXPANSION:g} H0 at z = {1 / scale_factors[is_ripped][0] - 1:.3g}, on its "
            f"way to a big rip. The run must end before that, and not at {end:g}"
        )


def _with_stops(parameters: Parameters) -> Parameters:
    """Check the epochs and snapshots, and put any that round to the start exactly on it."""
    start = parameters.initial.start
    stops = {}
    for key in ("redshifts", "snapshots"):
        given = getattr(parameters.output, key)
        stops[key] = tuple(start if abs(z - start) < _SAME_REDSHIFT * (1 + z) else z for z in given)
        if stops[key] and stops[key][0] > start:
            raise InputError(
                f"output.{key} has {given[0]:g}, which is before the start at redshift {start:g}"
            )
        for earlier, later in pairwise(stops[key]):
            if epoch_name(earlier) == epoch_name(later):
                raise InputError(
                    f"output.{key} has {earlier} and {later}, which would share the file "
                    f"name {epoch_name(later)}"
                )
    if not any(stops.values()):
        raise InputError("output.redshifts is empty, so the run has no end")
    return parameters.changed(output=stops)
