"""The files of a light cone, once they have proved to be all there and of one run."""

from __future__ import annotations

import json
import math
import re
import warnings
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from nbody.errors import InputError, InputWarning
from nbody.io import DAMAGE
from onthefly import registry
from onthefly.io.format import EPOCH_FILE, check_version, epoch_name, opened, text_of
from onthefly.io.provenance import Tables, first_difference, refuse_stranger, tables_of
from onthefly.reading.files import RunFiles
from onthefly.reading.table import FileTable, JoinedTable, Table

_CONE_GROUPS = {"particles": "/", "halos": "Halos"}
_CONE_ATTRIBUTES = ("BoxSize", "ParticleMassHMsun", "Observer", "CHI_MAX", "Parameters")
_BY_STEP = {"particles": ".hdf5", "maps": ".fits"}


class _Shell(NamedTuple):
    path: Path
    inner: float
    outer: float
    parameters: Tables


def cone_table(run: RunFiles, what: str, cone: int) -> Table:
    """See `Run.lightcone`."""
    folder = f"galaxies/{what}" if what in registry.galaxy_models() else what
    files = shell_files(run, folder, cone) if what != "maps" else []
    if not files:
        found = {
            path.parent.relative_to(run.directory)
            for path in run.directory.glob("lightcone/**/[!.]*.hdf5")
        }
        there = ", ".join(sorted(map(str, found))) or "none; a run needs a [[lightcone]] table"
        raise InputError(
            f"there is nothing in {run.directory}/lightcone/{cone}/{folder}; the light "
            f"cones' folders are: {there}"
        )
    shells = [FileTable(path, _CONE_GROUPS.get(what, "Galaxies")) for path in files]
    attributes = {
        name: value for name, value in shells[0].attributes.items() if name in _CONE_ATTRIBUTES
    }
    return JoinedTable(shells, attributes | {"CHI_MIN": shells[-1].attributes["CHI_MIN"]})


def shell_files(run: RunFiles, folder: str, cone: int) -> list[Path]:
    """Those in a folder such as "maps" or "galaxies/hod", farthest first. There may be none.

    A lost one is an error. Those at either end that have not been made yet are a warning.
    """
    cones = run.parameters.get("lightcone", [])
    if not 0 <= cone < len(cones):
        return []
    directory = run.directory / f"lightcone/{cone}/{folder}"
    model = folder.partition("galaxies/")[2] or None
    if folder in _BY_STEP:
        shells = _by_step(run, directory, cones[cone])
    else:
        shells = _by_epoch(run, directory, cones[cone], model)
    for shell in shells:
        refuse_stranger(shell.path, shell.parameters, run.parameters)
        if difference := model and first_difference(shell.parameters, shells[0].parameters, model):
            raise InputError(
                f"{shell.path} is of another model than {shells[0].path.name}: its {difference}. "
                "Make all the epochs with one `onthefly mock --overwrite`"
            )
    for far, near in pairwise(shells):
        if not _meet(far.inner, near.outer):
            raise InputError(
                f"{near.path} does not begin where {far.path.name} ends; {_remedy(model)}"
            )
    return [shell.path for shell in shells]


def _by_step(run: RunFiles, directory: Path, cone: Mapping[str, Any]) -> list[_Shell]:
    suffix = _BY_STEP[directory.name]
    width = cone.get("shell_width", 0.0) if directory.name == "maps" else 0.0
    stem = "shell" if width else "step"
    names = (re.fullmatch(rf"{stem}(\d+)\{suffix}", path.name) for path in directory.glob("s*"))
    steps = sorted(int(name[1]) for name in names if name)
    if not steps:
        return []

    def path_of(step: int) -> Path:
        return directory / f"{stem}{step:05d}{suffix}"

    for before, after in pairwise(steps):
        if after > before + 1:
            raise _lost(path_of(before + 1), None)
    shells = [_read_shell(path_of(step)) for step in steps]
    if not _meet(shells[0].outer, _distance(run, cone["max_redshift"])):
        raise _lost(path_of(steps[0] - 1), None)
    output = run.parameters["output"]
    end = max(cone["min_redshift"], min([*output["redshifts"], *output["snapshots"]]))
    if not _meet(shells[-1].inner, _distance(run, end)):
        reached = min(run.redshifts, default=math.inf)
        written = shells[-1].inner * (1 - 1e-9) - width  # the next shell may still be open
        is_passed = reached < math.inf and _distance(run, reached) < written
        if is_passed or _has_ended(run):
            raise _lost(path_of(steps[-1] + 1), None)
        _warn_of_part(path_of(steps[-1] + 1), shells)
    return shells


def _by_epoch(
    run: RunFiles, directory: Path, cone: Mapping[str, Any], model: str | None
) -> list[_Shell]:
    known = {*run.parameters["output"]["redshifts"], *run.interim_redshifts}
    # A user may have deleted the interims' catalogues, and kept the cone.
    names = set(map(epoch_name, known))
    others = (p for p in directory.glob("z*.hdf5") if re.fullmatch(EPOCH_FILE, p.name))
    if run.parameters["output"].get("cone_interval"):
        known |= {float(path.stem[1:]) for path in others if path.stem not in names}
    ends = sorted(known, reverse=True)
    if ends and (directory / f"{epoch_name(ends[0])}.hdf5").is_file():
        ends.insert(0, math.inf)
    paths = {
        later: directory / f"{epoch_name(later)}.hdf5"
        for earlier, later in pairwise(ends)
        if max(later, cone["min_redshift"]) < min(earlier, cone["max_redshift"])
    }
    there = [redshift for redshift, path in paths.items() if path.is_file()]
    shells = [_read_shell(paths[redshift]) for redshift in there]
    absent = [redshift for redshift in paths if there and redshift not in there]
    is_own = model is None or run.parameters.get("galaxies", {}).get(model, {}).get("enabled")
    in_box = run.redshifts_of(f"galaxies/{model}" if model else "halos")
    for redshift in absent:
        # A run writes an epoch's file in the box just before its shell.
        is_passed = redshift in in_box and (redshift > in_box[-1] or model is not None)
        if there[-1] < redshift < there[0] or is_passed or (is_own and _has_ended(run)):
            raise _lost(paths[redshift], model)
    if absent:
        _warn_of_part(paths[absent[0]], shells)
    return shells


def _read_shell(path: Path) -> _Shell:
    if path.suffix == ".hdf5":
        with opened(path) as file:
            tables = tables_of(text_of(file.attrs["Parameters"]))
            return _Shell(path, float(file.attrs["CHI_MIN"]), float(file.attrs["CHI_MAX"]), tables)
    from astropy.io import fits  # slow to import

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="error"):
            _, header = (fits.Header.fromfile(file) for _ in range(2))
            size = file.tell() + header["NAXIS1"] * header["NAXIS2"]
        check_version(path, header["FORMATV"])
        if path.stat().st_size < size:
            raise EOFError("it is cut short")
        return _Shell(path, header["CHI_MIN"], header["CHI_MAX"], json.loads(header["PARAMS"]))
    except InputError:
        raise
    except (*DAMAGE, EOFError, Warning, fits.VerifyError) as error:
        raise InputError(f"{path} is damaged ({error}); {_remedy(None)}") from None


def _distance(run: RunFiles, redshift: float) -> float:
    return float(run.cosmology.comoving_distance(z=redshift))


def _meet(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-9, abs_tol=1e-9)


def _has_ended(run: RunFiles) -> bool:
    return (run.directory / "summary.json").is_file()


def _remedy(model: str | None) -> str:
    if model:
        return f"make the epochs again with `onthefly mock --model {model} --overwrite`"
    return "restore it from a copy, or repeat the run from its params.toml"


def _lost(path: Path, model: str | None) -> InputError:
    return InputError(f"the light cone lacks its shell {path}; {_remedy(model)}")


def _warn_of_part(absent: Path, shells: list[_Shell]) -> None:
    warnings.warn(
        f"this is only the part of the light cone from {shells[-1].inner:.6g} to "
        f"{shells[0].outer:.6g} Mpc/h: {absent} has not been made yet",
        InputWarning,
        stacklevel=5,
    )
