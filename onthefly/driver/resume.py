"""Find where a run left off, and make sure that it is the same run."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from nbody.box import Box
from nbody.checkpoint import Checkpoint, read_checkpoint
from nbody.cosmology import SPECTRUM_FIELDS, Cosmology
from nbody.errors import InputError
from nbody.hooks import Hook
from nbody.parallel.checksum import is_sound
from onthefly import registry
from onthefly.config.schema import Parameters
from onthefly.driver.cosmology import is_ambiguous, with_physical_densities
from onthefly.driver.job import Job
from onthefly.driver.plan import RunPlan, plan_in_box, plan_run
from onthefly.driver.without import kept_states
from onthefly.io.directory import Intent, RunDirectory, is_resolved_file
from onthefly.io.format import opened, text_of
from onthefly.io.output import Output
from onthefly.io.provenance import changes, first_difference, is_given_up, tables_of
from onthefly.io.spectrum import StoredSpectrum, read_spectrum
from onthefly.parameters.earlier_formats import ADDED_SWITCHES, EARLIER_INITIAL_CONDITIONS
from onthefly.parameters.reader import BUILT_IN_SPECTRA, ParameterSource, read_parameters
from onthefly.parameters.settling import products_on
from onthefly.registry import file_patterns

_SETTLED_BY_INPUTS = (
    "power_spectrum_redshift",
    "rescale_to_sigma8",
    "fingerprint",
    "noise_fingerprint",
    "lattice_sigma",
    "lattice_displacement",
)
# How a table was read by a run that does not record it.
_PLAIN_TABLE = {
    "power_spectrum_units": "h/Mpc",
    "power_spectrum_matter": "cold",
    "power_spectrum_growth": "own",
}


def plan_resumed(asked: Parameters) -> RunPlan:
    """The plan of the run in the output directory. With a checkpoint, it needs no input file."""
    output = Output(asked.as_tables())
    if not is_resolved_file(output.directory / "params.toml"):
        return plan_run(asked)
    earlier = read_parameters(output.directory / "params.toml")
    asked = _as_it_was_begun(asked, earlier)
    try:
        return plan_run(asked, _stored_spectrum(output))
    except InputError as error:
        if not _has_inputs(asked) or (held := _box_and_redshift(output)) is None:
            raise
        plan = _plan_without_inputs(asked, earlier, *held)
        plan.notes.append(f"going on from the checkpoint alone: {error}")
        return plan


def check_same_run(parameters: Parameters, output: Output, gives_up: bool) -> None:
    """Refuse parameters that would not have made what the directory already holds.

    A run that `gives_up` products may have fewer.
    """
    path = output.directory / "params.toml"
    if not path.exists():
        return
    earlier = read_parameters(path)
    found = [
        "the initial file or table has other contents"
        if key.endswith("fingerprint") and old and new
        else f"{key} was {'not set' if old is None else old} and is now "
        f"{'not set' if new is None else new}"
        for key, old, new in changes(earlier.as_tables(), parameters.as_tables())
        if not (gives_up and (is_given_up(key, new) or (new is None and "galaxies." in key)))
    ]
    if found:
        raise InputError(
            f"cannot resume the run in {output.directory}: {'; '.join(found)}. Only epochs and "
            f"snapshots after redshift {earlier.output.final_redshift:g} can be added, and "
            "a product given up with --without"
        )


def refuse_to_replace_mocks(
    parameters: Parameters, output: Output, start: Checkpoint | None
) -> None:
    """Going on from `start` writes the later epochs again, where a user's mocks may now be."""
    tables = parameters.as_tables()
    now = math.inf if start is None else start.redshift
    for name, model in registry.galaxy_models().items():
        epochs = [z for z in parameters.output.redshifts if z < now and model.is_on(parameters)]
        for path in (output.epoch_file(str(model.folder), redshift) for redshift in epochs):
            try:
                with opened(path) as file:
                    stated = tables_of(text_of(file.attrs["Parameters"]))
            except InputError:  # absent or damaged
                continue
            if difference := first_difference(stated, tables, name):
                raise InputError(
                    f"resuming would replace the mock {path}, whose {difference}. Move it away, or "
                    "pass --overwrite to make the whole run again"
                )


def newest_sound_checkpoint(
    job: Job, parameters: Parameters, hooks: Sequence[Hook], without: Collection[str]
) -> Checkpoint | None:
    """This rank's share of the checkpoint to go on from, if there is one. Collective.

    It lacks the states of what the run is to do `without`. `hooks` are the user's.
    """
    communicator = job.communicator
    output = job.output
    messages = job.messages
    for step in communicator.on_root(output.checkpoint_steps):
        path = output.checkpoint(step)
        if not is_sound(communicator, path):
            messages.note(
                f"{path} is damaged (its checksum fails); falling back to what came before"
            )
            continue
        with communicator.agreeing_on_input(), opened(path) as file:
            own = tables_of(text_of(file.attrs["Parameters"]))
            if difference := first_difference(own, parameters.as_tables()):
                raise InputError(f"{path} is of another run: its {difference}. Move it away")
        checkpoint = read_checkpoint(communicator, path)
        if without:
            then = read_parameters(own)
            states = kept_states(checkpoint.hook_states, then, parameters, hooks, without)
            checkpoint = dataclasses.replace(checkpoint, hook_states=states)
        messages.say(f"resuming from step {step}, z = {checkpoint.redshift:.3f}")
        if communicator.rank == 0 and (lost := _lost_files(parameters, output, checkpoint)):
            more = f" and {len(lost) - 1} more" * (len(lost) > 1)
            messages.note(f"{lost[0]}{more}, from before the checkpoint, will not be made again")
        return checkpoint
    messages.say("no checkpoint to resume from: starting at the beginning")
    return None


def _as_it_was_begun(parameters: Parameters, earlier: Parameters) -> Parameters:
    """Keys that are left open take the run's values, where a release may have changed a default.

    A run from before a product existed thus resumes from its own parameter file.
    """
    for key in (key for keys in ADDED_SWITCHES.values() for key in keys):
        section, name = key.split(".")
        was_off = getattr(getattr(earlier, section), name) is False
        if was_off and name not in getattr(parameters, section).model_fields_set:
            parameters = parameters.changed(**{section: {name: False}})
    for name, model in parameters.galaxies:
        if model and (old_model := getattr(earlier.galaxies, name)):
            changed = {"hosts", "min_stellar_mass"} if name == "sham" else {"allow_incomplete"}
            kept = {key: getattr(old_model, key) for key in changed - model.model_fields_set}
            parameters = parameters.changed(galaxies={name: model.model_copy(update=kept)})
    cones = list(parameters.lightcone)
    for number, (cone, old_cone) in enumerate(zip(cones, earlier.lightcone, strict=False)):
        left_open = {"direction", "shear_margin", "shell_width"} - cone.model_fields_set
        cones[number] = cone.model_copy(update={key: getattr(old_cone, key) for key in left_open})
    parameters = parameters.model_copy(update={"lightcone": tuple(cones)})
    initial = parameters.initial
    cosmology = parameters.cosmology
    keys = {
        "initial": set[str](),
        "cosmology": {"radiation"},
        "gravity": {"earlier_steps"},
        "output": {"cone_interval"},
        "associations": {"radius"},
    }
    if initial.file is None and earlier.initial.file is None:
        keys["initial"] = {
            *EARLIER_INITIAL_CONDITIONS,
            *["lattice_redshift"] * initial.lattice_correction,
        }
        if earlier.initial.power_spectrum not in BUILT_IN_SPECTRA:
            keys["initial"].remove("power_spectrum")
            keys["initial"].add("power_spectrum_redshift")
            how = {k: getattr(earlier.initial, k) or plain for k, plain in _PLAIN_TABLE.items()}
            parameters = parameters.changed(
                initial={key: getattr(initial, key) or value for key, value in how.items()}
            )
        if earlier.initial.pivot_redshift == 0:
            keys["cosmology"].add("n_eff")
        if cosmology.a_s is not None and cosmology.a_s == earlier.cosmology.a_s:
            keys["cosmology"].add("sigma8")  # which another CAMB would give other last digits
    elif earlier.cosmology.neutrino_masses is None and cosmology.neutrino_masses is None:
        keys["cosmology"].add("omega_smooth")  # formats 1 and 2 did not read a header's masses
    if cosmology.omega_b == earlier.cosmology.omega_b and cosmology.omega_b_h2 is None:
        meant = {"omega_b_h2": cosmology.omega_b * earlier.cosmology.h**2}
        if is_ambiguous(cosmology.omega_b, earlier.cosmology.h):  # but the run has settled it
            parameters = parameters.changed(cosmology=meant)
    for section, names in keys.items():
        old, new = getattr(earlier, section), getattr(parameters, section)
        left_open = names & old.model_fields_set - new.model_fields_set
        parameters = parameters.changed(**{section: {key: getattr(old, key) for key in left_open}})
    return parameters


def _stored_spectrum(output: Output) -> StoredSpectrum | None:
    with contextlib.suppress(InputError):  # it is then made again
        return read_spectrum(output.directory)
    return None


def _has_inputs(parameters: Parameters) -> bool:
    initial = parameters.initial
    return (
        bool(initial.file or initial.white_noise) or initial.power_spectrum not in BUILT_IN_SPECTRA
    )


def _box_and_redshift(output: Output) -> tuple[Box, float] | None:
    for step in output.checkpoint_steps():
        try:
            with opened(output.checkpoint(step)) as file:
                names = ("BoxSize", "ParticleCount", "ParticleMassHMsun", "Redshift")
                size, count, mass, redshift = (file.attrs[name].item() for name in names)
        except InputError:
            continue
        return Box(size, count, mass), redshift
    return None


def _plan_without_inputs(asked: Parameters, earlier: Parameters, box: Box, now: float) -> RunPlan:
    given = asked.cosmology.model_dump(exclude_unset=True)
    stored = earlier.cosmology.model_dump(exclude_unset=True)
    unknown: dict[str, Any] = dict.fromkeys(SPECTRUM_FIELDS, math.nan)
    values = with_physical_densities(unknown | stored | given, dict.fromkeys(given, "given"))
    cosmology = Cosmology(**values)
    left_open = set(_SETTLED_BY_INPUTS) - asked.initial.model_fields_set
    initial = {key: getattr(earlier.initial, key) for key in left_open | {"fingerprint"}}
    if asked.initial.file is not None:  # an earlier format does not record its start
        cones = [cone.max_redshift for cone in earlier.cones.values()]
        latest = max(now, *earlier.output.redshifts, *earlier.output.snapshots, *cones)
        is_recorded = "redshift" in earlier.initial.model_fields_set
        initial["redshift"] = earlier.initial.redshift if is_recorded else latest
    origins = dict.fromkeys(stored, "the run so far")
    return plan_in_box(asked.changed(initial=initial), box, cosmology, origins, [])


def _lost_files(parameters: Parameters, output: Output, checkpoint: Checkpoint) -> list[Path]:
    folders = {product.folder for product in products_on(parameters)}
    paths = [
        output.epoch_file(folder, redshift)
        for redshift in parameters.output.redshifts
        for folder in registry.epoch_folders()
        if redshift >= checkpoint.redshift and folder in folders
    ]
    return [path for path in paths if not path.exists()]


def read_and_direct(source: ParameterSource, settings: Sequence[str], intent: Intent) -> Parameters:
    """`read_parameters`, but never so that a copy of a run changes the original."""
    parameters = read_parameters(source, settings)
    is_named = any(
        setting.partition("=")[0].strip() in ("output", "output.directory") for setting in settings
    )
    if isinstance(source, Mapping) or is_named or intent == "new":
        return parameters
    path = Path(source).expanduser().absolute()
    stated = Output(parameters.as_tables()).directory
    if path.name != "params.toml" or not is_resolved_file(path):
        return parameters
    if os.path.realpath(stated) == os.path.realpath(path.parent) or not _holds_a_run(path.parent):
        return parameters
    if intent == "resume":
        return parameters.changed(output={"directory": str(path.parent)})
    if _holds_a_run(stated):
        raise InputError(
            f"{path} lies in one run, and its output.directory names another, {stated}; say "
            "which is to be overwritten with --set output.directory=..."
        )
    return parameters


def _holds_a_run(directory: Path) -> bool:
    has_files = RunDirectory(directory, "new", (), file_patterns()).bytes_held() > 0
    return has_files or (directory / ".lock").exists()
