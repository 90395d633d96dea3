"""`onthefly mock`: make galaxies again from a run's output."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nbody.errors import InputError
from nbody.parallel.communicator import world
from nbody.parallel.failures import ending_all_ranks_on_error
from onthefly.catalogs import Run
from onthefly.directory import RunDirectory
from onthefly.mocks import EpochMocks
from onthefly.output import Output, epoch_name
from onthefly.parameters.reader import ParameterSource, read_parameters, read_tables
from onthefly.parameters.schema import Parameters
from onthefly.parameters.switches import with_hod_defaults


def make_mocks(
    directory: str | os.PathLike[str],
    models: ParameterSource | None = None,
    *,
    settings: Sequence[str] = (),
    redshifts: Sequence[float] | None = None,
    to: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Run:
    """Write galaxies for the run in `directory`, into it or else `to` another, and open that.

    The models are the `[galaxies]` tables of `models` and of `settings`, or with neither, the
    run's own. Keys that they leave out are the run's. It works on any number of ranks.
    """
    communicator = world()
    with ending_all_ranks_on_error(communicator):
        run = communicator.on_first(lambda: Run(directory))
        parameters = communicator.on_first(lambda: _resolve(run, models, settings, to))
        output = Output(parameters)
        epochs = communicator.on_first(lambda: _epochs(run, parameters, redshifts))
        is_elsewhere = output.directory.resolve() != run.directory.resolve()
        if not (overwrite or is_elsewhere):
            communicator.on_first(lambda: _refuse_to_replace(output, parameters, epochs))
        guard = RunDirectory(output.directory, "overwrite" if overwrite else "new", run.files())
        try:
            if is_elsewhere:
                communicator.on_first(lambda: _claim(guard, output))
            else:
                communicator.on_first(guard.lock)
            for redshift in epochs:
                EpochMocks(communicator, run, parameters, output, redshift).write_galaxies()
        finally:
            guard.release()
    return Run(output.directory)


def _resolve(
    run: Run,
    models: ParameterSource | None,
    settings: Sequence[str],
    to: str | os.PathLike[str] | None,
) -> Parameters:
    if other := [setting for setting in settings if not setting.lstrip().startswith("galaxies")]:
        raise InputError(f"--set {other[0]}: a mock can change only the tables under [galaxies]")
    own: Mapping[str, Any] = run.parameters.get("galaxies", {})
    asked = read_parameters({"galaxies": read_tables(models or {}).get("galaxies", {})}, settings)
    given = asked.galaxies.model_dump(exclude_unset=True)
    if models is not None and not given:
        raise InputError(f"{models} has neither [galaxies.hod] nor [galaxies.sham]")
    tables = {name: {**own.get(name, {}), "enabled": True, **keys} for name, keys in given.items()}
    galaxies = read_parameters({"galaxies": tables or own}).galaxies
    if not galaxies.enabled:
        raise InputError(
            "no galaxy model is on: pass --model hod or --model sham, or a file with "
            "[galaxies.hod] or [galaxies.sham]"
        )
    base = read_parameters(run.directory / "params.toml").model_copy(update={"galaxies": galaxies})
    directory = os.fspath(run.directory if to is None else to)
    return with_hod_defaults(base.changed(output={"directory": directory}), cleaned=True)


def _epochs(run: Run, parameters: Parameters, redshifts: Sequence[float] | None) -> list[float]:
    """The epochs that are asked for, once the run has proved to hold what the models need."""
    hod, has = parameters.galaxies.hod, parameters
    needs = {"[clumps]": has.clumps.enabled} if "sham" in parameters.galaxies.enabled else {}
    if hod and hod.enabled:
        needs |= {"[halos]": has.halos.enabled, "[subsamples]": has.subsamples.enabled}
        if hod.cleaned:
            needs["[cleaning] (or set galaxies.hod.cleaned = false)"] = bool(has.cleaning.enabled)
        if any(cone.enabled for cone in has.lightcone):
            needs["[trees], for its light cones,"] = bool(has.trees.enabled)
    for table, is_there in needs.items():
        if not is_there:
            raise InputError(
                f"the run in {run.directory} lacks what this mock needs: add {table} to its "
                "parameters, enabled, and run it again"
            )
    folders = ["halos" if name == "hod" else "clumps" for name in parameters.galaxies.enabled]
    written = {
        epoch_name(z): z for z in run.redshifts if all(z in run.redshifts_of(f) for f in folders)
    }
    for redshift in redshifts or ():
        if epoch_name(redshift) not in written:
            raise InputError(
                f"no catalogue at z = {redshift:g}; the epochs are {[*written.values()]}"
            )
    if not written:
        raise InputError(f"{run.directory} holds no epoch yet")
    return [written[name] for name in dict.fromkeys(map(epoch_name, redshifts or written.values()))]


def _refuse_to_replace(output: Output, parameters: Parameters, epochs: list[float]) -> None:
    for model in parameters.galaxies.enabled:
        for redshift in epochs:
            if (path := output.epoch_file(f"galaxies/{model}", redshift)).exists():
                raise InputError(f"{path} exists; pass --overwrite, or --to another directory")


def _claim(guard: RunDirectory, output: Output) -> None:
    """Take another directory, which may hold earlier mocks but not a run."""
    for folder in ("halos", "clumps", "snapshots", "checkpoints"):
        if (found := Path(output.directory, folder)).exists():
            raise InputError(f"--to: {found} belongs to a run; choose another directory")
    if (output.directory / "params.toml").exists() and guard.intent == "new":
        raise InputError(
            f"{output.directory} is in use; pass --overwrite, or --to another directory"
        )
    guard.check()
    guard.claim(output.parameters_as_toml)
