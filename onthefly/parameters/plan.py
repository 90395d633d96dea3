"""Settle every default that depends on the problem, and check the parameters against each other.

Nothing here reads particles, so a mistake is reported at once.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.gravity.accuracy import Grids, Softening, preset
from nbody.initial import spectrum as spectra
from nbody.initial.lagrangian import RandomField, wavenumber_range
from nbody.snapshot.header import SnapshotHeader, opened, read_header
from nbody.stepper import Physics
from onthefly.clumps.octree import KEY_BITS
from onthefly.output import check_version, epoch_name
from onthefly.parameters.schema import Parameters
from onthefly.parameters.switches import with_switches

_MASS_TOLERANCE = 0.01
_MOST_INFERRED_SMOOTH = 0.1  # of omega_m: beyond neutrinos, and more likely a mistake
_SAME_REDSHIFT = 1e-6  # relative to 1 + z; headers are often single precision


@dataclass(frozen=True)
class RunPlan:
    """A run. `parameters` has no default left open."""

    parameters: Parameters
    physics: Physics
    source: SnapshotHeader | RandomField
    notes: list[str]


@dataclass(frozen=True)
class AnalysisPlan:
    """An analysis of snapshots, earliest first."""

    parameters: Parameters
    snapshots: list[tuple[SnapshotHeader, Physics]]
    notes: list[str]


def plan_run(parameters: Parameters) -> RunPlan:
    """What `parameters` ask for, or an `InputError` that says why it cannot be done."""
    notes: list[str] = []
    source: SnapshotHeader | RandomField
    if parameters.initial.file is None:
        cosmology = _checked(Cosmology(**parameters.cosmology.model_dump()))
        box = _lattice_box(parameters, cosmology)
        parameters, source = _random_field(parameters, box, cosmology)
        cosmology = dataclasses.replace(cosmology, sigma8=parameters.cosmology.sigma8)
    else:
        source = _header_of(Path(parameters.initial.file))
        box, cosmology = source.box, _cosmology_of(parameters, source, notes)
        if mismatch := _mass_mismatch(source, cosmology):
            raise InputError(mismatch)
        _check_against_file(parameters, source, notes)
        parameters = parameters.changed(initial={"redshift": source.redshift})
    parameters = _with_stops(_with_defaults(parameters, box, cosmology))
    _check_light_cones(parameters, box)
    return RunPlan(parameters, _physics(parameters, box, cosmology), source, notes)


def plan_analysis(parameters: Parameters, paths: Sequence[Path]) -> AnalysisPlan:
    """The analysis of these snapshots, or an `InputError` that says why it cannot be done."""
    if not paths:
        raise InputError("no snapshot was given")
    # Each file of a snapshot in several names them all.
    found = {header.files: header for header in (_header_of(path.resolve()) for path in paths)}
    headers = sorted(found.values(), key=lambda header: -header.redshift)
    first, notes = headers[0], []
    if any(cone.enabled for cone in parameters.lightcone):
        notes.append("light cones need every step of a run, so none is made from snapshots")
    cosmology = _cosmology_of(parameters, first, notes)
    parameters = _with_defaults(parameters, first.box, cosmology)
    for earlier, later in pairwise(headers):
        names = f"{earlier.files[0]} and {later.files[0]}"
        if epoch_name(earlier.redshift) == epoch_name(later.redshift):
            raise InputError(f"{names} are both at {epoch_name(later.redshift)}")
        same_count = earlier.box.particle_count == later.box.particle_count
        same_size = math.isclose(earlier.box.size, later.box.size, rel_tol=1e-6)
        linked = [t for t in ("trees", "associations", "clumps") if getattr(parameters, t).enabled]
        if linked and not (same_count and same_size):
            raise InputError(
                f"{names} differ in box size or particle count, so trees cannot link them; "
                f"set {linked[0]}.enabled = false"
            )
    for header in headers:
        if mismatch := _mass_mismatch(header, cosmology):
            if not header.states_units:
                raise InputError(mismatch)
            notes.append(mismatch)
    redshifts = tuple(header.redshift for header in headers)
    parameters = parameters.changed(output={"redshifts": redshifts, "snapshots": ()})
    snapshots = [(header, _physics(parameters, header.box, cosmology)) for header in headers]
    return AnalysisPlan(parameters.model_copy(update={"lightcone": ()}), snapshots, notes)


def _header_of(path: Path) -> SnapshotHeader:
    with opened(path) as file:
        is_ours = str(file.attrs.get("Creator")).startswith("onthefly")
        version = int(file.attrs["FormatVersion"]) if is_ours else 0
    check_version(path, version)
    return read_header(path)


def _checked(cosmology: Cosmology) -> Cosmology:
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


def _lattice_box(parameters: Parameters, cosmology: Cosmology) -> Box:
    size, side = parameters.box.size, parameters.box.particles_per_side
    if size is None or side is None:
        missing = " and ".join(f"box.{key}" for key, value in parameters.box if value is None)
        raise InputError(f"{missing} must be given, unless initial.file is")
    return Box(size, side**3, cosmology.particle_mass(size / side))


def _random_field(
    parameters: Parameters, box: Box, cosmology: Cosmology
) -> tuple[Parameters, RandomField]:
    initial = parameters.initial
    least, most = wavenumber_range(box)
    if initial.power_spectrum == "eisenstein_hu":
        spectrum = spectra.eisenstein_hu(cosmology)
    elif initial.power_spectrum == "camb":
        spectrum = spectra.from_camb(cosmology, most)
    else:
        growth = cosmology.growth(1 / (1 + initial.power_spectrum_redshift)).first
        try:
            spectrum = spectra.from_table(Path(initial.power_spectrum), growth)
        except InputError as error:
            raise InputError(f"initial.power_spectrum: {error}") from None
        rescale = initial.rescale_to_sigma8
        if rescale is None:
            rescale = "sigma8" in parameters.cosmology.model_fields_set
        parameters = parameters.changed(initial={"rescale_to_sigma8": rescale})
        if rescale:
            least, most = min(least, spectra.SIGMA8_RANGE[0]), max(most, spectra.SIGMA8_RANGE[1])
            spectrum = spectrum.with_sigma8(cosmology.sigma8)
        elif spectrum.covers(*spectra.SIGMA8_RANGE):
            parameters = parameters.changed(cosmology={"sigma8": spectrum.sigma8})
    if not spectrum.covers(least, most):
        raise InputError(
            f"initial.power_spectrum: {initial.power_spectrum} spans k = "
            f"{spectrum.wavenumbers[0]:.4g} to {spectrum.wavenumbers[-1]:.4g} h/Mpc, "
            f"but this run needs {least:.4g} to {most:.4g}"
        )
    field = RandomField(spectrum, initial.seed, initial.fixed_amplitude, initial.invert_phases)
    return parameters, field


def _cosmology_of(parameters: Parameters, header: SnapshotHeader, notes: list[str]) -> Cosmology:
    """The parameters' own values, then the header's, then the defaults."""
    given = parameters.cosmology.model_dump(exclude_unset=True)
    for key, value in header.cosmology.items():
        if not math.isclose(given.get(key, value), value, rel_tol=1e-4):
            notes.append(f"cosmology.{key} = {given[key]:g} is used; the header has {value:g}")
    values = {**parameters.cosmology.model_dump(), **header.cosmology, **given}
    if "omega_smooth" not in given:
        # The matter that the particles do not account for. Codes differ by 0.03% in ρ_crit.
        missing = round(values["omega_m"] - header.omega_particles, 7)
        plausible = 1e-3 * values["omega_m"] < missing < _MOST_INFERRED_SMOOTH * values["omega_m"]
        values["omega_smooth"] = missing if plausible else 0.0
    return _checked(Cosmology(**values))


def _mass_mismatch(header: SnapshotHeader, cosmology: Cosmology) -> str | None:
    if math.isclose(header.omega_particles, cosmology.omega_particles, rel_tol=_MASS_TOLERANCE):
        return None
    units = "" if header.states_units else ", or state the units (Parameters/UnitLength_in_cm)"
    return (
        f"{header.files[0]}: the particle mass and box size give a density parameter of "
        f"{header.omega_particles:.5g}, but omega_m - omega_smooth is "
        f"{cosmology.omega_particles:.5g}; check cosmology.omega_m and omega_smooth{units}"
    )


def _check_against_file(parameters: Parameters, header: SnapshotHeader, notes: list[str]) -> None:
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
    if unused := sorted(given.keys() - {"file", "redshift"}):
        notes.append(f"initial.file is given, so initial.{', '.join(unused)} has no effect")


def _with_defaults(parameters: Parameters, box: Box, cosmology: Cosmology) -> Parameters:
    gravity = parameters.gravity
    if round(box.particles_per_side) << parameters.clumps.levels > 2**KEY_BITS:
        raise InputError(
            f"clumps.levels: the finest level may have at most 2^{KEY_BITS} cells per side"
        )
    return with_switches(parameters).changed(
        cosmology=dataclasses.asdict(cosmology),
        gravity={
            "softening": gravity.softening or box.spacing / 40,
            "softening_max": gravity.softening_max or 0.3 * box.spacing,
        },
    )


def softening_of(parameters: Parameters) -> Softening:
    """The softening of a plan's parameters."""
    assert parameters.gravity.softening is not None
    assert parameters.gravity.softening_max is not None
    return Softening(parameters.gravity.softening, parameters.gravity.softening_max)


def _physics(parameters: Parameters, box: Box, cosmology: Cosmology) -> Physics:
    softening, accuracy = softening_of(parameters), preset(parameters.gravity.accuracy)
    try:
        grids = Grids.choose(box, accuracy, softening.comoving_cap)
    except InputError as error:
        raise InputError(f"gravity.softening_max: {error}") from None
    return Physics(box, cosmology, softening, accuracy, grids)


def _with_stops(parameters: Parameters) -> Parameters:
    """Check the epochs and snapshots, and put any that round to the start exactly on it."""
    start, stops = parameters.initial.redshift, {}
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


def _check_light_cones(parameters: Parameters, box: Box) -> None:
    start = parameters.initial.redshift
    end = parameters.output.final_redshift
    for number, cone in enumerate(parameters.lightcone):
        if cone.enabled and not end < cone.max_redshift <= start:
            raise InputError(
                f"lightcone.{number}.max_redshift is {cone.max_redshift:g}, but the run goes from "
                f"redshift {start:g} to {end:g}"
            )
        if max(abs(coordinate) for coordinate in cone.observer) > 1e6 * box.size:
            raise InputError(f"lightcone.{number}.observer is over a million boxes away")
