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
from nbody.snapshot.header import SnapshotHeader
from nbody.stepper import Physics
from onthefly.clumps.octree import KEY_BITS
from onthefly.output import epoch_name
from onthefly.parameters.schema import Parameters
from onthefly.parameters.snapshots import (
    check_against_file,
    checked,
    cosmology_of,
    header_of,
    mass_mismatch,
)
from onthefly.parameters.switches import with_switches

_NO_CONES = "light cones need every step of a run, so none is made from snapshots"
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


@dataclass(frozen=True)
class ExternalPlan:
    """An analysis of another code's particles."""

    parameters: Parameters
    physics: Physics
    notes: list[str]


def plan_run(parameters: Parameters) -> RunPlan:
    """What `parameters` ask for, or an `InputError` that says why it cannot be done."""
    notes: list[str] = []
    source: SnapshotHeader | RandomField
    if parameters.initial.file is None:
        cosmology = checked(Cosmology(**parameters.cosmology.model_dump()))
        box = _lattice_box(parameters, cosmology)
        parameters, source = _random_field(parameters, box, cosmology, notes)
        cosmology = dataclasses.replace(cosmology, sigma8=parameters.cosmology.sigma8)
    else:
        source = header_of(Path(parameters.initial.file), parameters, notes)
        box, cosmology = source.box, cosmology_of(parameters, source, notes)
        if mismatch := mass_mismatch(source, cosmology):
            raise InputError(mismatch)
        check_against_file(parameters, source, notes)
        parameters = parameters.changed(initial={"redshift": source.redshift})
    parameters = _with_stops(_with_defaults(parameters, box, cosmology))
    _check_light_cones(parameters, box)
    return RunPlan(parameters, _physics(parameters, box, cosmology), source, notes)


def plan_analysis(parameters: Parameters, paths: Sequence[Path]) -> AnalysisPlan:
    """The analysis of these snapshots, or an `InputError` that says why it cannot be done."""
    if not paths:
        raise InputError("no snapshot was given")
    notes: list[str] = []
    # Each file of a snapshot in several names them all.
    found = {
        header.files: header
        for header in (header_of(path.resolve(), parameters, notes) for path in paths)
    }
    headers = sorted(found.values(), key=lambda header: -header.redshift)
    first, notes = headers[0], notes[:1]  # the others say the same of their units
    if any(cone.enabled for cone in parameters.lightcone):
        notes.append(_NO_CONES)
    cosmology = cosmology_of(parameters, first, notes)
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
        if mismatch := mass_mismatch(header, cosmology):
            if not header.states_units:
                raise InputError(mismatch)
            notes.append(mismatch)
    redshifts = tuple(header.redshift for header in headers)
    parameters = parameters.changed(output={"redshifts": redshifts, "snapshots": ()})
    snapshots = [(header, _physics(parameters, header.box, cosmology)) for header in headers]
    return AnalysisPlan(parameters.model_copy(update={"lightcone": ()}), snapshots, notes)


def plan_external(
    parameters: Parameters, count: int, particle_mass: float | None, redshift: float
) -> ExternalPlan:
    """The analysis of this many particles, of this mass (Msun/h), from this redshift on."""
    assert parameters.box.size is not None
    cosmology = checked(Cosmology(**parameters.cosmology.model_dump()))
    box = Box(parameters.box.size, count, 1.0)
    if particle_mass is not None and not 0 < particle_mass < math.inf:
        raise InputError(f"particle_mass must be positive, not {particle_mass}")
    box = dataclasses.replace(
        box, particle_mass=particle_mass or cosmology.particle_mass(box.spacing)
    )
    notes = [_NO_CONES] * any(cone.enabled for cone in parameters.lightcone)
    parameters = parameters.changed(output={"redshifts": (redshift,), "snapshots": ()})
    parameters = _with_defaults(parameters.model_copy(update={"lightcone": ()}), box, cosmology)
    return ExternalPlan(parameters, _physics(parameters, box, cosmology), notes)


def _lattice_box(parameters: Parameters, cosmology: Cosmology) -> Box:
    size, side = parameters.box.size, parameters.box.particles_per_side
    if size is None or side is None:
        missing = " and ".join(f"box.{key}" for key, value in parameters.box if value is None)
        raise InputError(f"{missing} must be given, unless initial.file is")
    return Box(size, side**3, cosmology.particle_mass(size / side))


def _random_field(
    parameters: Parameters, box: Box, cosmology: Cosmology, notes: list[str]
) -> tuple[Parameters, RandomField]:
    initial = parameters.initial
    least, most = wavenumber_range(box)
    if initial.power_spectrum == "eisenstein_hu":
        spectrum = spectra.eisenstein_hu(cosmology)
    elif initial.power_spectrum == "camb":
        spectrum = spectra.from_camb(cosmology, most)
    else:
        try:
            redshift = _table_redshift(parameters, notes)
            growth = cosmology.growth(1 / (1 + redshift)).first
            spectrum = spectra.from_table(Path(initial.power_spectrum), growth)
        except InputError as error:
            raise InputError(f"initial.power_spectrum: {error}") from None
        rescale = initial.rescale_to_sigma8
        if rescale is None:
            rescale = "sigma8" in parameters.cosmology.model_fields_set
        parameters = parameters.changed(
            initial={"rescale_to_sigma8": rescale, "power_spectrum_redshift": redshift}
        )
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


def _table_redshift(parameters: Parameters, notes: list[str]) -> float:
    """The parameters' own, then the one in the table's heading, then 0."""
    initial = parameters.initial
    stated, given = (
        spectra.stated_redshift(Path(initial.power_spectrum)),
        initial.power_spectrum_redshift,
    )
    if stated is None or math.isclose(stated, given, abs_tol=1e-3):
        return given
    if "power_spectrum_redshift" in initial.model_fields_set:
        notes.append(
            f"initial.power_spectrum_redshift = {given:g} is used; the table says {stated:g}"
        )
        return given
    notes.append(f"the spectrum's table says that it is at redshift {stated:g}")
    return stated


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
