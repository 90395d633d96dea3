"""Parse parameters, and tell whether two resolved sets of them are those of one run."""

import functools
import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from nbody.errors import InputError

Tables = Mapping[str, Any]

_FREE_TO_CHANGE = (
    "checkpoint.",
    "resources.",
    "report.",
    "gravity.backend",
    "gravity.cuda_aware_mpi",
    "gravity.threads",
    "output.directory",
    "output.progress",
)
_STOPS = ("output.redshifts", "output.snapshots")
_INPUTS = ("file", "power_spectrum", "white_noise")
_PATHS = tuple(f"initial.{key}" for key in _INPUTS)
# An earlier format has none of the first, and records defaults for the others.
_MAY_BE_UNSTATED = (
    "initial.fingerprint",
    "initial.power_spectrum_units",
    "initial.power_spectrum_matter",
    "initial.power_spectrum_growth",
    "initial.redshift",
    "cosmology.omega_b",
    "cosmology.n_s",
    "cosmology.sigma8",
)


def parse_toml(text: str, origin: object) -> dict[str, Any]:
    """The tables in a text. `origin` names it in a message."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin}: not valid TOML: {str(error)[:200]}") from None


def changes(old: Tables, new: Tables) -> list[tuple[str, Any, Any]]:
    """The keys that keep `new` from being a continuation of `old`, with both values or None."""
    before, after = dict(flatten(old)), dict(flatten(new))
    end = min((z for key in _STOPS for z in before.get(key, ())), default=math.inf)
    for key in _STOPS:  # later stops change nothing that came before
        after[key] = [z for z in after.get(key, ()) if z >= end]
    for key in _PATHS:  # an input is known by its content, wherever it is now
        if all("/" in str(side.get(key)) for side in (before, after)):
            after[key] = before[key]
    return [
        (key, before.get(key), after.get(key))
        for key in {**before, **after}
        if not key.startswith(_FREE_TO_CHANGE)
        and not (key in _MAY_BE_UNSTATED and not (key in before and key in after))
        and not _same(before.get(key), after.get(key))
    ]


def without_absolute_paths(tables: Tables, directory: Path) -> dict[str, Any]:
    """As the files in `directory` state them, so that they tell nothing of the user's machine.

    Inputs are relative to it, as to any parameter file; and "." stands for the directory itself.
    """
    initial, output = dict(tables["initial"]), dict(tables["output"])
    for key in _INPUTS:
        if os.path.isabs(path := initial.get(key, "")):
            initial[key] = os.path.join(".", os.path.relpath(path, os.path.realpath(directory)))
    if os.path.isabs(output["directory"]):
        output["directory"] = "."
    return {**tables, "initial": initial, "output": output}


def with_absolute_inputs(tables: Tables, directory: Path) -> dict[str, Any]:
    """The reverse, for the inputs."""
    initial = dict(tables.get("initial", {}))
    for key in _INPUTS:
        if "/" in str(initial.get(key)):
            initial[key] = os.path.realpath(directory / initial[key])
    return {**tables, "initial": initial}


def is_given_up(key: str, new: Any) -> bool:
    """Whether one of the `changes` only switches a product off."""
    return key.endswith((".enabled", ".source_redshifts")) and not new


def first_difference(one: Tables, other: Tables, of_model: str | None = None) -> str | None:
    """What shows that two files are of different runs, if anything does.

    A key that only one has is of a later format. Galaxies can be made again, so their tables do
    not count, but for `of_model`. Nor do switches, since a run may give up a product.
    """
    for key, first, second in min(changes(one, other), changes(other, one), key=len):
        is_mock = key.startswith("galaxies.") and not key.startswith(f"galaxies.{of_model}.")
        is_switch = is_given_up(key, first) or is_given_up(key, second)
        if not (is_mock or is_switch) and (key in _PATHS or None not in (first, second)):
            first, second = (dict(flatten(tables)).get(key) for tables in (one, other))
            return f"{key} is {first}, and not {second}"
    return None


def refuse_stranger(path: Path, stated: Tables, run: Tables) -> None:
    """Check that a file, with these parameters, is of the run that it lies in."""
    if difference := first_difference(stated, run):
        raise InputError(
            f"{path} is not of the run that params.toml described when it was opened: its "
            f"{difference}. Open the run again, restore the right file, or repeat the run"
        )


@functools.lru_cache(maxsize=32)
def tables_of(text: str) -> Tables:
    """The `Parameters` attribute of a file. Most files of a run have the same."""
    return parse_toml(text, "its Parameters")


def flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Nested tables as their values, by dotted key."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        yield key, value
        return
    for name, item in value.items():
        yield from flatten(item, f"{key}.{name}" if key else name)


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-13)  # resolved defaults, on another machine
    return bool(old == new)
