"""Where a run's particles came from."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from nbody.parallel.partial_files import whole_file
from onthefly.reading.files import RunFiles

_ROWS_PER_READ = 2**22


def refuse_unless_seeded(run: RunFiles, wanted: str) -> None:
    """Only a run that took steps has a log, and only one with no initial file had a lattice."""
    has_steps = any((run.directory / f"{name}.json").is_file() for name in ("progress", "summary"))
    if "file" in run.parameters["initial"] or not has_steps:
        raise InputError(f"{run.directory} has no {wanted}, since its particles were given to it")


def lagrangian_positions(run: RunFiles, ids: ArrayLike) -> Array:
    """See `Run.lagrangian_positions`."""
    given = np.asarray(ids)
    if given.size and (given.dtype.kind not in "iu" or given.min() < 0):
        raise InputError(f"particle IDs must be integers of 0 or more, not {given.dtype}")
    given = given.astype(np.uint64)
    if "file" in run.parameters["initial"]:
        return _in_initial_file(run, given.ravel()).reshape(*given.shape, 3)
    refuse_unless_seeded(run, "initial lattice")
    sites = np.stack([given & 0xFFFF, given >> 16 & 0xFFFF, given >> 32], axis=-1)
    box = run.parameters["box"]
    for wrong in given[(sites >= box["particles_per_side"]).any(axis=-1)][:1]:
        raise InputError(f"the run has no particle with the ID {wrong}")
    positions: Array = sites * (box["size"] / box["particles_per_side"])
    return positions


def write_zoom_region(run: RunFiles, path: str | os.PathLike[str], ids: ArrayLike) -> None:
    """See `Run.write_zoom_region`."""
    points = lagrangian_positions(run, ids).reshape(-1, 3) / run.box.size
    if len(points) < 4:
        raise InputError(f"a region needs four particles or more, not {len(points)}")
    # MUSIC takes each point's image that is nearest to the first.
    phases = np.exp(2j * np.pi * points)
    middle = (np.angle(phases * phases.sum(axis=0).conj()) ** 2).sum(axis=1).argmin()
    points[[0, middle]] = points[[middle, 0]]
    with whole_file(Path(path).expanduser()) as partial:
        np.savetxt(partial, points, "%.9f")


def _in_initial_file(run: RunFiles, ids: Array) -> Array:
    from nbody.snapshot.header import Hints, fingerprint, read_header

    given = run.parameters["initial"] | run.parameters["cosmology"]
    header = read_header(Path(given["file"]), Hints(*map(given.get, Hints._fields)))
    if given.get("fingerprint") not in (None, fingerprint(header)):
        raise InputError(f"{given['file']} is not the file that the run started from")
    wanted, places = np.unique(ids, return_inverse=True)
    found = np.full((len(wanted), 3), np.nan)
    for file, count in zip(header.files, header.counts, strict=True):
        for first in range(0, count, _ROWS_PER_READ):
            rows = header.read_rows(file, slice(first, min(count, first + _ROWS_PER_READ)))
            theirs = rows.ids.astype(np.uint64)
            is_wanted = np.isin(theirs, wanted)
            found[np.searchsorted(wanted, theirs[is_wanted])] = rows.positions[is_wanted]
    for wrong in wanted[np.isnan(found[:, 0])][:1]:
        raise InputError(f"the run has no particle with the ID {wrong}")
    positions: Array = (found * header.length_unit % header.box.size)[places]
    return positions
