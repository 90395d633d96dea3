"""Turn a TOML file, or a mapping like one, into checked `Parameters`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.io import read_text
from nbody.parallel.communicator import AgreedInputError, Communicator
from onthefly.config.presets import with_preset
from onthefly.config.schema import Parameters
from onthefly.config.values import validated
from onthefly.galaxies.mass_function import NAMES, read_mass_function
from onthefly.io.directory import is_resolved_file
from onthefly.io.format import FORMAT_VERSION, parameters_version
from onthefly.io.provenance import flatten, parse_toml
from onthefly.parameters.earlier_formats import keep_off_what_was_added
from onthefly.parameters.schema import RunParameters, all_tables

ParameterSource = str | os.PathLike[str] | Mapping[str, Any]

BUILT_IN_SPECTRA = ("eisenstein_hu", "camb")
BUILT_IN_DESIGNS = ("sobol", "latin", "grid", "steps")
_DEEPEST = 16


def read_parameters(source: ParameterSource, settings: Sequence[str] = ()) -> Parameters:
    """Parameters with absolute input paths. Each setting is `section.key=value`."""
    tables, version = _read(source)
    base = Path.cwd()
    origin = "parameters"
    is_stored = False
    if not isinstance(source, Mapping):
        base = Path(source).expanduser().parent
        origin = str(Path(source).expanduser())
        is_stored = is_resolved_file(Path(origin))
        if is_stored and _section(tables, "output").get("directory") == ".":
            tables["output"]["directory"] = os.path.abspath(base)
    typed = {_apply(tables, setting) for setting in settings}
    keep_off_what_was_added(tables, version, is_stored)
    if cosmology := _section(tables, "cosmology"):
        tables["cosmology"] = with_preset(cosmology)
    _take_in_mass_function(tables, base, "galaxies.sham.stellar_mass_function" in typed)
    parameters = validated(RunParameters, tables, origin, known_keys)
    paths = {}
    for key in ("file", "power_spectrum", "white_noise"):
        value = getattr(parameters.initial, key)
        if value is not None and (key != "power_spectrum" or value not in BUILT_IN_SPECTRA):
            paths[key] = _located(value, base, f"initial.{key}" in typed)
    if parameters.suite and (design := parameters.suite.design) and design not in BUILT_IN_DESIGNS:
        parameters = parameters.changed(
            suite={"design": _located(design, base, "suite.design" in typed)}
        )
    return parameters.changed(initial=paths)


def read_tables(source: ParameterSource) -> dict[str, Any]:
    """The tables as they were given, unchecked, but for the path of a stellar mass function."""
    tables = _read(source)[0]
    base = Path.cwd() if isinstance(source, Mapping) else Path(source).expanduser().parent
    _take_in_mass_function(tables, base, False)
    return tables


def _section(tables: dict[str, Any], name: str) -> dict[str, Any]:
    table = tables.get(name)
    return table if isinstance(table, dict) else {}


def _located(given: str, base: Path, is_typed: bool) -> str:
    path = Path(os.path.expanduser(given))
    # A path typed on the command line may also be one that the shell completed.
    from_shell = is_typed and os.path.exists(path) and not os.path.exists(base / path)
    return os.path.realpath(path if from_shell else base / path)


def _take_in_mass_function(tables: dict[str, Any], base: Path, is_typed: bool) -> None:
    """Put its rows in place of its path, so that a run and its mocks need the file no more."""
    galaxies = tables.get("galaxies")
    sham = galaxies.get("sham") if isinstance(galaxies, dict) else None
    given = sham.get("stellar_mass_function") if isinstance(sham, dict) else None
    if sham and isinstance(given, str) and given not in NAMES and given.isprintable():
        column = sham.pop("mass_function_column", None)
        unit = sham.pop("mass_function_unit", None)
        path = Path(_located(given, base, is_typed))
        sham["stellar_mass_function"] = read_mass_function(path, column, unit)


def _read(source: ParameterSource) -> tuple[dict[str, Any], int]:
    """The tables, and their format version."""
    if isinstance(source, Mapping):
        return as_plain(source), FORMAT_VERSION
    path = Path(source).expanduser()
    text = read_text(path)
    version = parameters_version(path, text)
    return parse_toml(text, path), version


def as_plain(value: Any, depth: int = 0) -> Any:
    """A deep copy in TOML's types, of what a Python caller may pass."""
    if depth > _DEEPEST:
        raise InputError(f"parameters: tables and lists may be nested at most {_DEEPEST} deep")
    if isinstance(value, Mapping):
        return {key: as_plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [as_plain(item, depth + 1) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _apply(tables: dict[str, Any], setting: str) -> str:
    """Put one `section.key=value` into the tables, and return its key."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not all(key.split(".")) or key.count(".") > _DEEPEST:
        raise InputError(f"--set {setting[:80]}: expected section.key=value")
    try:
        value = parse_toml(f"value = {text}", "--set")["value"]
    except InputError:
        value = text
    if key in ("output.directory", "initial.file") and not isinstance(value, str):
        value = text  # a name such as 2024
    *sections, last = key.split(".")
    table: Any = tables
    for section in sections:
        if section.isdecimal() and isinstance(table, list):
            if int(section) >= len(table):
                raise InputError(f"--set {key}: there are only {len(table)} such tables")
            table = table[int(section)]
        elif section == "0" and isinstance(table, dict):
            continue  # a single table stands for a list of one
        else:
            table = _one_table(table, key).setdefault(section, {})
    _one_table(table, key)[last] = value
    return key


def _one_table(table: Any, key: str) -> dict[str, Any]:
    if isinstance(table, list) and len(table) == 1:
        table = table[0]
    if isinstance(table, list) and table and isinstance(table[0], dict):
        raise InputError(f"--set {key}: say which table by its number, as in lightcone.0.nside")
    if not isinstance(table, dict):
        raise InputError(f"--set {key}: that is not a key of a table")
    return table


def known_keys() -> list[str]:
    """Every table, and every key as section.key."""
    tables = all_tables()
    keys = [f"{name}.{key}" for name, table in tables.items() for key in table.model_fields]
    return list(dict.fromkeys([*tables, *keys]))


def refuse_disagreement(communicator: Communicator, **arguments: Any) -> None:
    """Refuse arguments that differ between ranks, since only rank 0's would count. Collective."""
    if communicator.size == 1:
        return
    mine = {key: repr(value) for key, value in flatten(as_plain(arguments))}
    first = communicator.bcast(mine)
    differences = [
        f"{key} is {first.get(key, 'not set')} on rank 0 and {mine.get(key, 'not set')} on rank "
        f"{communicator.rank}"
        for key in first | mine
        if first.get(key) != mine.get(key)
    ]
    for found in filter(None, communicator.gather_all(differences[:1])):
        raise AgreedInputError(
            f"{found[0][:300]}. All ranks share one task, and must give the same arguments; "
            "for many runs, see `onthefly suite`, or give each its own communicator"
        )
