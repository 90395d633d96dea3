"""A run's lensing: the maps that it wrote, or else those that its shells give."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.io.columns import attributes_of
from onthefly.io.format import epoch_name, text_of
from onthefly.io.provenance import refuse_stranger, tables_of
from onthefly.io.redshift_table import Options, read_redshift_table
from onthefly.products.lensing.schema import LENSING_COLUMNS
from onthefly.reading.cones import cone_table, shell_files
from onthefly.reading.files import RunFiles
from onthefly.reading.table import FileTable, Table

if TYPE_CHECKING:
    from onthefly.products.lensing.born import Lenses

Sources = float | tuple[ArrayLike, ArrayLike] | str | os.PathLike[str]

_SOURCE_PLANES = 4000


def lensing_maps(
    run: RunFiles, sources: Sources, cone: int, column: str | int | None, units: str | None
) -> Table:
    """See `Run.lensing`."""
    if isinstance(sources, str | os.PathLike):
        table_path = Path(sources).expanduser()
        options = Options("column=", "units=")
        sources = read_redshift_table(table_path, run.cosmology, "dndz", options, column, units)
    elif column is not None or units is not None:
        raise InputError("column= and units= are for a table in a file")
    redshifts, shares = _planes(sources)
    path = run.directory / f"lightcone/{cone}/lensing/{epoch_name(redshifts[0])}.hdf5"
    if len(redshifts) == 1 and path.is_file():
        table = FileTable(path, "Lensing")
        refuse_stranger(path, tables_of(text_of(table.attributes["Parameters"])), run.parameters)
        if table.attributes["SourceRedshift"] == redshifts[0]:
            return table
    lenses = lenses_of(run, cone)
    kappa = lenses.convergence(lenses.weights(redshifts, shares)[None], range(12 * lenses.nside**2))
    mean = float(np.average(redshifts, weights=shares))
    attributes = {"SourceRedshift": mean, "NSIDE": lenses.nside, "ORDERING": "RING"}
    return Table(lenses.maps(kappa[0]).__getitem__, attributes_of(LENSING_COLUMNS), attributes)


def lensing_of(run: RunFiles, what: str, cone: int) -> Table:
    """See `Run.lensing_of`."""
    objects = cone_table(run, what, cone)
    if "ra" not in objects:
        raise InputError(f"lensing is given for a cone's halos and galaxies, not its {what}")
    values = lenses_of(run, cone).at(objects["ra"], objects["dec"], objects["redshift"])
    return Table(values.__getitem__, attributes_of(LENSING_COLUMNS), objects.attributes)


def lenses_of(run: RunFiles, cone: int) -> Lenses:
    """The shells of one of its cones."""
    from onthefly.products.lensing.born import Lenses

    if not (paths := shell_files(run, "maps", cone)):
        raise InputError(f"{run.directory} has no maps of a light cone {cone}, which lensing needs")
    return Lenses(paths, run.parameters["lightcone"][cone], run.cosmology, run.box)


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
        raise InputError("sources must be a redshift, a pair of ascending z and dN/dz, or a file")
    knots, values = given
    edges = np.union1d(knots, np.linspace(knots[0], knots[-1], _SOURCE_PLANES))
    middles = (edges[1:] + edges[:-1]) / 2
    return middles, np.interp(middles, knots, values) * np.diff(edges)
