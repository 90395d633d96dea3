"""`onthefly mock`: make galaxies again from a run's output."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nbody.errors import InputError, InputWarning
from nbody.parallel.communicator import world
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.parallel.partial_files import PARTIAL_SUFFIX
from onthefly import registry
from onthefly.config.schema import Parameters
from onthefly.io.directory import RunDirectory, is_resolved_file, write_text
from onthefly.io.format import ORIGIN, epoch_name, opened, text_of
from onthefly.io.output import Output
from onthefly.io.provenance import first_difference, tables_of
from onthefly.parameters.reader import (
    ParameterSource,
    read_parameters,
    read_tables,
    refuse_disagreement,
)
from onthefly.parameters.settling import fitted_and_checked
from onthefly.products.context import Context, physics_of
from onthefly.products.declaration import Product
from onthefly.products.lightcone.estimates import has_interims, shallow_cones
from onthefly.products.lightcone.objects import Epoch, FromCatalogs
from onthefly.reading.files import interims_before, unbroken_epochs
from onthefly.reading.run import Run


def make_mocks(
    directory: str | os.PathLike[str],
    models: ParameterSource | None = None,
    *,
    settings: Sequence[str] = (),
    redshifts: Sequence[float] | None = None,
    to: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Run:
    """Make mock galaxies from a run's output, on any number of ranks.

    Keys that the models leave out are the run's. With neither `models` nor `settings`, the run's
    own models are made again.

    Parameters
    ----------
    directory : str or path
        A run's output directory.
    models : str, path or mapping, optional
        A parameter file, or nested dicts, with tables such as `[galaxies.hod]`.
    settings : sequence of str, optional
        Each is a `galaxies.model.key=value`, as with `--set`.
    redshifts : sequence of float, optional
        Only these epochs. The default is all.
    to : str or path, optional
        Write there, and not into the run's own directory.
    overwrite : bool, default False
        Replace a run that is in the output directory.

    Returns
    -------
    Run
        The directory that has the galaxies, opened.

    Examples
    --------
    >>> mock = onthefly.make_mocks("out", settings=["galaxies.hod.log_m_cut=12.3"], to="brighter")
    >>> mock.galaxies(0.0, "hod").row_count > 0
    True
    """
    communicator = world()
    with ending_all_ranks_on_error(communicator):
        given = {"models": models, "settings": settings, "redshifts": redshifts}
        refuse_disagreement(communicator, directory=directory, to=to, **given)
        run = communicator.on_root(lambda: Run(directory))
        asked = communicator.on_root(lambda: _resolve(run, models, settings, to))
        epochs = communicator.on_root(lambda: _epochs(run, asked, redshifts))
        parameters = communicator.on_root(lambda: _as_a_run_would(run, asked))
        output = Output(parameters.as_tables())
        output.interims = communicator.on_root(lambda: run.interim_redshifts)
        epochs += communicator.on_root(lambda: interims_before(run, redshifts))
        is_elsewhere = os.path.realpath(output.directory) != os.path.realpath(run.directory)
        guard = RunDirectory(output.directory, "resume", (), registry.file_patterns())
        context = Context(parameters, output, lambda: run)
        hooks = [hook for model in _models_on(parameters) for hook in model.hooks(context)]
        try:
            targets = _files_of(output, parameters, epochs)
            communicator.on_root(lambda: _refuse_other_draws(output, parameters, epochs))
            if is_elsewhere:
                communicator.on_root(lambda: _claim(guard, parameters, targets, overwrite))
                communicator.on_root(lambda: _note_origin(run.directory, output.directory))
            else:
                communicator.on_root(guard.lock)
                communicator.on_root(lambda: _refuse_to_replace(targets, overwrite))
            for redshift in epochs:
                for hook in hooks:
                    assert isinstance(hook, FromCatalogs)
                    hook.write(Epoch(communicator, run, context, redshift))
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
        raise InputError(f"{models} has neither [galaxies.hod] nor any other model's table")
    partners = {other for name in given for other in registry.galaxy_models()[name].drawn_with}
    given = {name: own[name] for name in partners & own.keys()} | given
    tables = {name: {**own.get(name, {}), "enabled": True, **keys} for name, keys in given.items()}
    galaxies = read_parameters({"galaxies": tables or own}).galaxies
    if not galaxies.enabled:
        raise InputError(
            "no galaxy model is on: pass --model hod or another, or a file with their tables"
        )
    base = read_parameters(run.directory / "params.toml").model_copy(update={"galaxies": galaxies})
    directory = os.fspath(run.directory if to is None else to)
    parameters = base.changed(output={"directory": directory})
    sham = galaxies.sham
    has_only_clumps = base.clumps.enabled and not base.subhalos.enabled
    if sham is not None and sham.hosts is None and has_only_clumps:
        sham = sham.model_copy(update={"hosts": "clumps"})
        parameters = parameters.changed(galaxies={"sham": sham})
    # A model's other defaults do not bend to what the run lacks.
    unbent = parameters.changed(cleaning={"enabled": None})
    for model in registry.galaxy_models().values():
        parameters = model.settled(parameters, unbent)
    return parameters


def _models_on(parameters: Parameters) -> list[Product]:
    return [model for model in registry.galaxy_models().values() if model.is_on(parameters)]


def _epochs(run: Run, parameters: Parameters, redshifts: Sequence[float] | None) -> list[float]:
    """The epochs that are asked for, once the run has proved to hold what the models need."""
    models = _models_on(parameters)
    for table, words in (need for model in models for need in model.needs(parameters).items()):
        if not getattr(parameters, table).enabled:
            raise InputError(
                f"the run in {run.directory} lacks what this mock needs: add {words} to its "
                "parameters, enabled, and run it again"
            )
    folders = [str(model.source(parameters)) for model in models]
    for folder in () if redshifts else folders:
        unbroken_epochs(run, folder)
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


def _as_a_run_would(run: Run, parameters: Parameters) -> Parameters:
    """What a run would have settled and said before it began."""
    physics = physics_of(parameters, run.box, run.cosmology)
    notes: list[str] = []
    own = read_parameters(run.directory / "params.toml")
    if parameters.cones and parameters.output.cone_interval and not has_interims(own):
        notes += shallow_cones(parameters.changed(output={"cone_interval": 0.0}), "galaxies")
    parameters = fitted_and_checked(_models_on(parameters), parameters, physics, notes)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=1)
    return parameters


def _files_of(output: Output, parameters: Parameters, epochs: list[float]) -> list[Path]:
    """Those that these mocks may write."""
    places = ["", *(f"lightcone/{number}/" for number in parameters.cones)]
    return [
        output.epoch_file(f"{place}{model.folder}", redshift)
        for model in _models_on(parameters)
        for place in places
        for redshift in epochs
    ]


def _refuse_other_draws(output: Output, parameters: Parameters, epochs: list[float]) -> None:
    """Tracers that were drawn apart would share halos' centres."""
    partners = {name for model in _models_on(parameters) for name in model.drawn_with}
    for name in sorted(partners - set(parameters.galaxies.enabled)):
        for redshift in epochs:
            if (path := output.epoch_file(f"galaxies/{name}", redshift)).exists():
                raise InputError(
                    f"{path} is of another draw of the tracers; make them together, with --model "
                    f"{name} and --overwrite, or pass --to another directory"
                )


def _refuse_to_replace(targets: list[Path], overwrite: bool) -> None:
    for path in () if overwrite else filter(os.path.exists, targets):
        raise InputError(f"{path} exists; pass --overwrite, or --to another directory")


def _note_origin(run: Path, mocks: Path) -> None:
    """The lensing of the mocks needs the run's maps."""
    way = os.path.relpath(os.path.realpath(run), os.path.realpath(mocks))
    write_text(mocks / ORIGIN, f"# The onthefly run that these mocks are of, from here:\n{way}\n")


def _claim(
    guard: RunDirectory, parameters: Parameters, targets: list[Path], overwrite: bool
) -> None:
    """Take another directory. It may hold mocks, of which only those of the same names go."""
    tables = parameters.as_tables()
    directory = Output(tables).directory
    mocks = re.compile(
        "|".join(p for model in registry.galaxy_models().values() for p in model.files)
    )
    files = [file for file in guard.products() if file.suffix != PARTIAL_SUFFIX]
    for file in files:
        if not mocks.fullmatch(file.relative_to(directory).as_posix()) and file.name not in (
            "report.html",
            ORIGIN,
        ):
            raise InputError(f"--to: {file} belongs to a run; choose another directory")
    _refuse_to_replace(targets, overwrite)
    for file in sorted(set(files) - set(targets)):
        if file.suffix == ".hdf5":
            with opened(file) as held:
                stated = tables_of(text_of(held.attrs["Parameters"]))
            if difference := first_difference(stated, tables):
                raise InputError(
                    f"--to: {file} is a mock of another run (its {difference}); remove it, or "
                    "choose another directory"
                )
    guard.check()
    if is_resolved_file(directory / "params.toml"):
        earlier = read_tables(directory / "params.toml")
        if first_difference(earlier, tables) and not overwrite:
            raise InputError(f"{directory} is in use; pass --overwrite, or --to another directory")
        kept = {
            n: t
            for n, t in earlier.get("galaxies", {}).items()
            if (directory / "galaxies" / n).exists()
        }
        tables["galaxies"] = kept | tables["galaxies"]
    guard.claim(Output(tables).parameters_as_toml)
