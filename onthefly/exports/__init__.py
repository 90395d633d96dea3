"""Write a run again in the formats of other codes, a piece at a time."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from nbody.errors import InputError
from nbody.parallel.files import PARTIAL_SUFFIX
from onthefly.catalogs import Run
from onthefly.exports.consistent_trees import write_consistent_trees
from onthefly.exports.forests import Forests
from onthefly.exports.gadget4 import write_gadget4

FORMATS = ("abacus", "consistent-trees", "gadget4")


def export(
    directory: str | os.PathLike[str],
    format: str,
    to: str | os.PathLike[str],
    *,
    trees: Literal["halos", "clumps"] | None = None,
    redshifts: Sequence[float] | None = None,
    name: str | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Write the run in `directory` into `to`, and return what its user should know of the result.

    For the two tree formats, `trees` is by default the clumps' if there are any. For "abacus",
    `redshifts` picks epochs, and `name` is the simulation's, by default the directory's.
    """
    run, target = Run(directory), Path(to).expanduser()
    if format not in FORMATS:
        raise InputError(f"the formats are {', '.join(FORMATS)}, not {format!r}")
    if (redshifts or name) if format != "abacus" else trees:
        raise InputError("only abacus takes redshifts and a name, and only the others take trees")
    # Everything is made aside, so that a failure leaves no half of an export in place.
    staging = target / f".export-{os.getpid()}{PARTIAL_SUFFIX}"
    is_new = not target.exists()
    try:
        staging.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"--to: cannot write in {target}: {error.strerror}") from None
    try:
        if format == "abacus":
            from onthefly.exports.abacus import write_abacus

            notes = write_abacus(run, staging, name or run.directory.resolve().name, redshifts)
        else:
            has_clumps = (run.directory / "trees/clumps.hdf5").is_file()
            forests = Forests(run, trees or ("clumps" if has_clumps else "halos"))
            (write_gadget4 if format == "gadget4" else write_consistent_trees)(forests, staging)
            notes = [f"these are the trees of the {forests.kind}"]
        _move_into_place(staging, target, overwrite)
    finally:
        shutil.rmtree(staging)
        if is_new and not any(target.iterdir()):
            target.rmdir()
    return notes


def _move_into_place(staging: Path, target: Path, overwrite: bool) -> None:
    moves = {
        file: target / file.relative_to(staging) for file in staging.rglob("*") if file.is_file()
    }
    for place in moves.values():
        if place.exists() and not overwrite:
            raise InputError(f"{place} exists; pass --overwrite, or choose another directory")
    for file, place in moves.items():
        place.parent.mkdir(parents=True, exist_ok=True)
        file.replace(place)
