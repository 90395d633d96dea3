"""Which directory is meant, when the parameter file is a run's own and that run was copied."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from nbody.errors import InputError
from onthefly.config.schema import Parameters
from onthefly.io.directory import Intent, RunDirectory, is_resolved_file
from onthefly.io.output import Output
from onthefly.parameters.reader import ParameterSource, read_parameters
from onthefly.registry import file_patterns


def read_and_direct(source: ParameterSource, settings: Sequence[str], intent: Intent) -> Parameters:
    """`read_parameters`, but never so that a copy of a run changes the original."""
    parameters = read_parameters(source, settings)
    is_named = any(
        setting.partition("=")[0].strip() in ("output", "output.directory") for setting in settings
    )
    if isinstance(source, Mapping) or is_named or intent == "new":
        return parameters
    path, stated = Path(source).expanduser().absolute(), Output(parameters.as_tables()).directory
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
