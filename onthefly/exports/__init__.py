"""Write a run again in the formats of other codes, a piece at a time and on any ranks."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from nbody.errors import InputError, UnwritableError
from nbody.parallel.communicator import Communicator
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.parallel.lock import holding, refuse_if_moved
from nbody.parallel.partial_files import PARTIAL_SUFFIX, make_room, partial_of
from onthefly.exports.staged import Exported
from onthefly.parameters.reader import refuse_disagreement
from onthefly.reading.run import Run
from onthefly.registry import tree_sources

_SCRATCH = ".scratch"
_TREE_FORMATS = ("consistent-trees", "gadget4", "hlist")
FORMATS = ("abacus", *_TREE_FORMATS, "swift")


def export(
    directory: str | os.PathLike[str],
    format: str,
    to: str | os.PathLike[str],
    *,
    trees: str | None = None,
    redshifts: Sequence[float] | None = None,
    name: str | None = None,
    columns: Sequence[str] = (),
    overwrite: bool = False,
    communicator: Any = None,
) -> list[str]:
    """Write a run in another code's format. The export appears whole or not at all.

    Parameters
    ----------
    directory : str or path
        A run's output directory.
    format : {"abacus", "consistent-trees", "gadget4", "hlist", "swift"}
        The format to write.
    to : str or path
        The directory to write in.
    trees : {"halos", "clumps", "subhalos"}, optional
        For the tree formats, whose trees. The default is the last of these that the run has.
    redshifts : sequence of float, optional
        For "abacus" and "swift", only these epochs.
    name : str, optional
        For "abacus", the simulation's name. The default is that of the run's directory.
    columns : sequence of str, optional
        For the tree formats, more columns of the catalogues to add.
    overwrite : bool, default False
        Replace files of the same names.
    communicator : mpi4py.MPI.Comm, optional
        If it is given, all its ranks make this call and share the work.

    Returns
    -------
    list of str
        Notes on what the export lacks or has changed.

    Examples
    --------
    >>> onthefly.export("out", "hlist", "lists", trees="halos", columns=["M500c"])
    ['these are the trees of the halos']
    """
    ranks = Communicator(None if communicator is None else communicator.Dup())
    if format not in FORMATS:
        raise InputError(f"the formats are {', '.join(FORMATS)}, not {format!r}")
    if (redshifts if format in _TREE_FORMATS else trees) or (name and format != "abacus"):
        raise InputError(
            "only abacus takes a name, only it and swift take redshifts, and only the others "
            "take trees"
        )
    if columns and format not in _TREE_FORMATS:
        raise InputError(f"only {', '.join(_TREE_FORMATS)} take more columns")
    with ending_all_ranks_on_error(ranks), ExitStack() as held:
        asked = {
            "format": format,
            "trees": trees,
            "redshifts": redshifts,
            "name": name,
            "columns": columns,
        }
        refuse_disagreement(ranks, directory=directory, to=to, **asked)
        run = ranks.on_root(lambda: Run(directory))
        target = Path(to).expanduser()
        # Everything is made aside, so that a failure leaves no half of an export in place.
        staging = ranks.on_root(lambda: _make_staging(target, held))
        staged = _write(ranks, run, format, staging, trees, redshifts, name, columns)
        ranks.barrier()
        ranks.on_root(lambda: _move_into_place(staging, target, staged, overwrite))
    return staged.notes


def _write(
    ranks: Communicator,
    run: Run,
    format: str,
    staging: Path,
    trees: str | None,
    redshifts: Sequence[float] | None,
    name: str | None,
    columns: Sequence[str],
) -> Exported:
    # The command line imports this module for its names alone.
    from onthefly.exports import abacus, consistent_trees, forests, gadget4, halo_lists, swift

    if format == "abacus":
        name = name or run.directory.resolve().name
        return abacus.write_abacus(ranks, run, staging, name, redshifts)
    if format == "swift":
        return swift.write_swift(ranks, run, staging, redshifts)
    kinds = [k for k in tree_sources() if (run.directory / f"trees/{k}.hdf5").is_file()]
    kind = trees or (kinds[-1] if kinds else "halos")
    scratch = staging / _SCRATCH
    ranks.on_root(scratch.mkdir)
    given = forests.Forests(ranks, run, kind, scratch, has_groups=format == "gadget4", more=columns)
    write = {
        "consistent-trees": consistent_trees.write_consistent_trees,
        "gadget4": gadget4.write_gadget4,
        "hlist": halo_lists.write_halo_lists,
    }[format]
    return Exported(given.notes, write(given, staging))


def _make_staging(target: Path, held: ExitStack) -> Path:
    try:
        held.enter_context(holding(target))
        staging = Path(tempfile.mkdtemp(PARTIAL_SUFFIX, ".export-", target))
    except OSError as error:
        cause = error.strerror or str(error).rpartition(": ")[2]
        raise UnwritableError(f"--to: cannot write in {target}: {cause}") from None
    held.callback(shutil.rmtree, staging, ignore_errors=True)
    return staging


def _move_into_place(staging: Path, target: Path, staged: Exported, overwrite: bool) -> None:
    refuse_if_moved(target)
    moves = {
        file: target / file.relative_to(staging)
        for file in staging.rglob("*")
        if file.is_file() and file.parent != staging / _SCRATCH
    }
    patterns = list(staged.read_together)
    new = set(moves.values())
    for file, place in moves.items():
        if file.name == staged.record and place.is_file():
            patterns += staged.if_of_another_run(place)
        elif place.exists() and not overwrite:
            raise InputError(f"{place} exists; pass --overwrite, or choose another directory")
    for found in (found for pattern in patterns for found in sorted(target.glob(pattern))):
        if found.is_file() and found not in new and not found.name.startswith("."):
            raise InputError(
                f"{found} is left from another export, and would be read with this one; remove "
                "it, or choose another directory"
            )
    for place in new:
        make_room(place)
        partial_of(place).unlink()
    for file, place in moves.items():
        file.replace(place)
