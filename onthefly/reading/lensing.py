"""A run's lensing: the maps that it wrote, or else those that its shells give."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError, InputWarning
from nbody.io import read_text
from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator, allowed_cores
from onthefly.io.columns import attributes_of
from onthefly.io.format import ORIGIN, epoch_name, text_of
from onthefly.io.provenance import first_difference, refuse_stranger, tables_of
from onthefly.io.redshift_table import Options, read_redshift_table, source_planes
from onthefly.products.lensing.schema import LENSING_COLUMNS
from onthefly.reading.cones import cone_table, shell_files
from onthefly.reading.files import RunFiles
from onthefly.reading.table import FileTable, Table

if TYPE_CHECKING:
    from onthefly.products.lensing.born import Lenses

Sources = float | tuple[ArrayLike, ArrayLike] | str | os.PathLike[str]


class Choices(NamedTuple):
    """The keywords of `Run.lensing`."""

    column: str | int | None
    units: str | None
    cut_tail: bool
    beyond: bool
    seed: int | None


def lensing_maps(run: RunFiles, sources: Sources, cone: int, choices: Choices) -> Table:
    """See `Run.lensing`."""
    is_cmb = isinstance(sources, str) and sources.lower() == "cmb"
    if isinstance(sources, str | os.PathLike) and not is_cmb:
        options = Options("column=", "units=")
        sources = read_redshift_table(
            Path(sources).expanduser(), run.cosmology, "dndz", options, *choices[:2]
        )
    elif choices.column is not None or choices.units is not None:
        raise InputError("column= and units= are for a table in a file")
    if choices.seed is not None and not choices.beyond:
        raise InputError("seed= is for the Gaussian field of beyond=True")
    if is_cmb:
        return _of_the_cmb(run, cone, choices)
    if choices.beyond:
        raise InputError('beyond= is for the source "cmb"')
    redshifts, shares = _planes(sources)
    path = run.directory / f"lightcone/{cone}/lensing/{epoch_name(redshifts[0])}.hdf5"
    if len(redshifts) == 1 and path.is_file():
        table = FileTable(path, "Lensing")
        refuse_stranger(path, tables_of(text_of(table.attributes["Parameters"])), run.parameters)
        if table.attributes["SourceRedshift"] == redshifts[0]:
            return table
    from onthefly.products.lensing.born import within_depth

    lenses = lenses_of(run, cone)
    option = choices.cut_tail or "cut_tail=True"
    shares, note = within_depth(redshifts, shares, lenses.depth, run.cosmology, option)
    if note:
        warnings.warn(note, InputWarning, stacklevel=3)
    return _as_table(lenses, redshifts, shares, 0.0)


def lensing_of(run: RunFiles, what: str, cone: int) -> Table:
    """See `Run.lensing_of`."""
    objects = cone_table(run, what, cone)
    if "ra" not in objects:
        raise InputError(f"lensing is given for a cone's halos and galaxies, not its {what}")
    places = (objects[name] for name in ("ra", "dec", "redshift"))
    values = lenses_of(run, cone).at(Communicator(), *places)
    return Table(values.__getitem__, attributes_of(LENSING_COLUMNS), objects.attributes)


def lenses_of(run: RunFiles, cone: int, cores: int | None = None) -> Lenses:
    """The shells of one of its cones; or for a folder of mocks, of the run that they are of."""
    from nbody.kernels.threads import default_thread_count
    from onthefly.products.lensing.born import Lenses
    from onthefly.products.lensing.contrasts import Contrasts

    if not (paths := shell_files(run, "maps", cone)) and (run.directory / ORIGIN).is_file():
        paths = shell_files(run := _origin_of(run), "maps", cone)
    if not paths:
        raise InputError(f"{run.directory} has no maps of a light cone {cone}, which lensing needs")
    table = run.parameters["lightcone"][cone]
    threads = default_thread_count(cores or len(allowed_cores()))
    return Lenses(Contrasts(paths, table, run.box), table["max_redshift"], run.cosmology, threads)


def _origin_of(mocks: RunFiles) -> RunFiles:
    note = mocks.directory / ORIGIN
    directory = mocks.directory / read_text(note).rstrip("\n").rpartition("\n")[2]
    advice = (
        f"lensing needs the run that these mocks are of; put its path in the last line of {note}"
    )
    try:
        run = RunFiles(directory)
    except InputError as error:
        raise InputError(f"{error}. {advice.capitalize()[0]}{advice[1:]}") from None
    if difference := first_difference(run.parameters, mocks.parameters):
        raise InputError(f"{directory} is another run, whose {difference}; {advice}")
    return run


def _of_the_cmb(run: RunFiles, cone: int, choices: Choices) -> Table:
    from onthefly.products.lensing.cmb import LAST_SCATTERING, convergence_beyond

    lenses = lenses_of(run, cone)
    rest: Array | float = 0.0
    if choices.beyond:
        seed = run.parameters["initial"].get("seed", 1) if choices.seed is None else choices.seed
        rest = convergence_beyond(run.cosmology, lenses.depth, lenses.nside, seed, lenses.threads)
    return _as_table(lenses, np.array([LAST_SCATTERING]), np.ones(1), rest)


def _as_table(lenses: Lenses, redshifts: Array, shares: Array, rest: Array | float) -> Table:
    weights = lenses.weights(redshifts, shares)[None]
    kappa = lenses.convergence(weights, range(12 * lenses.nside**2))[0]
    kappa += rest
    mean = float(np.average(redshifts, weights=shares))
    attributes = {"SourceRedshift": mean, "NSIDE": lenses.nside, "ORDERING": "RING"}
    return Table(lenses.maps(kappa).__getitem__, attributes_of(LENSING_COLUMNS), attributes)


def _planes(sources: Sources) -> tuple[Array, Array]:
    """Redshifts, and the sources' share at each."""
    try:
        given = np.array(sources, np.float64)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.ndim == 0 and np.isfinite(given):
        return given.reshape(1), np.ones(1)
    is_table = given.ndim == 2 and len(given) == 2 and given.shape[1] > 1
    if not is_table or not np.isfinite(given).all() or (np.diff(given[0]) <= 0).any():
        raise InputError(
            'sources must be a redshift, "cmb", a pair of ascending z and dN/dz, or a file'
        )
    edges, shares = source_planes(*given)
    return (edges[1:] + edges[:-1]) / 2, shares
