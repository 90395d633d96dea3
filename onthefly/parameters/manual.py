"""Make the manual's lists of parameters and columns, and a commented parameter file.

python -m onthefly.parameters.manual docs
"""

import ast
import functools
import inspect
import json
import sys
import textwrap
import typing
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

from onthefly.config.values import Table
from onthefly.galaxies.parameters import LrgParameters
from onthefly.io.format import TRACERS
from onthefly.parameters.schema import RunParameters, all_columns, all_tables

_INTRODUCTION = """\
# Parameters

<!-- Made by `python -m onthefly.parameters.manual` from the docstrings of the schema. -->

A parameter file is TOML; `onthefly init` writes one to start from. Lengths are comoving Mpc/h
unless stated. Input paths are relative to the parameter file, and [Input files](inputs.md) says
what they may hold. An unknown key is an error. A file may have 1 MB.

`--set section.key=value` replaces a value; the value is TOML, or else a plain string. Light
cones go by number: `--set lightcone.1.nside=128`. A single value stands for a list of one.

Every run writes the values that it used to `params.toml` in its output directory. Running that
file repeats the run.
"""
_COLUMNS_INTRODUCTION = """\
# Columns

<!-- Made by `python -m onthefly.parameters.manual` from the products' tables of columns. -->

Each heading names a group of a run's files. [Outputs](outputs.md) says which file holds it, gives
the finer points of the definitions, and describes the arrays of the merger trees. Positions,
velocities and axes have three values in each row.
"""
_STARTING_VALUES = {
    "box.size": 24.0,
    "box.particles_per_side": 40,
    "output.directory": "out",
    "output.redshifts": [3.0, 2.0, 1.5, 1.0, 0.75, 0.5, 0.3, 0.15, 0.0],
}
_EXAMPLES = {
    "cosmology.omega_b_h2": 0.02237,
    "cosmology.omega_cdm_h2": 0.12,
    "cosmology.sigma8_cold": 0.811355,
    "cosmology.sigma8_total": 0.807952,
    "cosmology.a_s": 2.083e-9,
    "cosmology.neutrino_masses": [0.06],
    "initial.power_spectrum_column": 2,
    "initial.redshift": 12.0,
    "initial.lattice_redshift": 5.0,
    "initial.lattice_sigma": 3.0,
    "initial.lattice_displacement": 5.0,
    "initial.file": "ics.hdf5",
    "initial.mass_unit": 1e10,
    "initial.velocity_unit": 1.0,
    "initial.fingerprint": "none",
    "gravity.softening": 0.015,
    "associations.radius": 4.0,
    "gravity.softening_max": 0.18,
    "galaxies.sham.stellar_mass_function": "baldry2012",
    "galaxies.sham.mass_function_column": 2,
    "galaxies.sham.mass_function_unit": 1.0,
    "galaxies.sham.min_stellar_mass": 1e10,
    "galaxies.elg.allow_incomplete": True,
    "galaxies.qso.allow_incomplete": True,
    "galaxies.elg.log_m1_with_elg": 13.0,
    "galaxies.elg.alpha_with_elg": 1.0,
    "galaxies.elg.log_m1_with_lrg": 14.0,
    "galaxies.elg.alpha_with_lrg": 1.0,
    "lightcone.observer": [12.0, 12.0, 12.0],
    "lightcone.max_redshift": 0.03,
    "lightcone.shear_margin": 24.0,
    "lightcone.shell_width": 12.0,
    "initial.white_noise": "noise.npy",
    "initial.noise_fingerprint": "none",
    "suite.design": "sobol",
    "suite.points": 32,
}


class _Key(NamedTuple):
    name: str
    default: str  # as TOML; or in words, or empty
    meaning: str
    example: str  # TOML


def write_pages(folder: Path) -> None:
    """Bring both pages up to date."""
    (folder / "parameters.md").write_text(parameters_page(), encoding="utf-8")
    (folder / "columns.md").write_text(columns_page(), encoding="utf-8")


def columns_page() -> str:
    """docs/columns.md."""
    lines = [_COLUMNS_INTRODUCTION]
    tables = all_columns()
    groups = [heading.partition(",")[0] for heading in tables]
    # Several products add to the halos' group.
    for heading in sorted(tables, key=lambda heading: groups.index(heading.partition(",")[0])):
        lines += [f"## {heading}\n", "| Column | Type | Unit | Meaning |", "|---|---|---|---|"]
        for name, column in tables[heading].items():
            unit = "" if column.unit == "1" else column.unit
            lines.append(f"| `{name}` | {column.dtype} | {unit} | {column.meaning} |")
        lines.append("")
    return "\n".join(lines)


def parameters_page() -> str:
    """docs/parameters.md."""
    lines = [_INTRODUCTION]
    for name, heading, table in _tables():
        lines += [f"## `{heading}`\n", f"{inspect.getdoc(table)}\n"]
        lines += ["| Key | Default | Meaning |", "|---|---|---|"]
        lines += [
            f"| `{key.name}` | {key.default} | {key.meaning} |" for key in _own_keys(name, table)
        ]
        lines.append("")
    return "\n".join(lines)


def commented_file() -> str:
    """A small run that works as it stands, with every other key in a comment."""
    lines = _comment("Parameters of onthefly. Lengths are comoving Mpc/h unless stated.")
    lines += _comment(
        'Take the "# " off a key to set it. Its value here is the default, or an example.'
    )
    for name, heading, table in _tables():
        lines += ["", f"# {heading}" if _is_on_if_present(name) else heading]
        lines += _comment(inspect.getdoc(table) or "")
        for key in _keys(name, table):
            is_set = f"{name}.{key.name}" in _STARTING_VALUES
            words = key.default not in (f"`{key.example}`", "") and not is_set
            lines += _comment(
                ". ".join(filter(None, [key.meaning, words * f"Default: {key.default}"]))
            )
            lines.append(f"{'' if is_set else '# '}{key.name} = {key.example}")
    return "\n".join(lines) + "\n"


def _tables() -> Iterator[tuple[str, str, type[Table]]]:
    for name, table in all_tables().items():
        if name != "galaxies":
            yield name, f"[[{name}]]" if name == "lightcone" else f"[{name}]", table


def _is_on_if_present(name: str) -> bool:
    absent = functools.reduce(getattr, name.split("."), RunParameters())
    return not absent or getattr(absent, "enabled", None) is False


def _own_keys(section: str, table: type[Table]) -> list[_Key]:
    """Later tracers show only where they differ from the first."""
    is_later = section.removeprefix("galaxies.") in TRACERS[1:]
    shown = set(_keys(section, LrgParameters)) if is_later else set()
    return [key for key in _keys(section, table) if key not in shown]


def _keys(section: str, table: type[Table]) -> Iterator[_Key]:
    sources = (inspect.getsource(kind) for kind in table.__mro__[::-1] if issubclass(kind, Table))
    body = [node for s in sources for node in typing.cast(ast.ClassDef, ast.parse(s).body[0]).body]
    texts = {
        ast.unparse(field.target): " ".join(ast.literal_eval(text.value).split())
        for field, text in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
    for name, field in table.model_fields.items():
        meaning, _, default = texts.get(name, "").partition("Default: ")
        meaning = meaning.rstrip(". ")
        choices = _choices(field.annotation)
        if choices:
            meaning += f". One of {', '.join(f'`{json.dumps(choice)}`' for choice in choices)}"
        example: Any = (_STARTING_VALUES | _EXAMPLES).get(f"{section}.{name}")
        if field.is_required():
            default = "required"
        elif field.default is not None:
            default = f"`{json.dumps(field.default)}`"
            example = field.default if example is None else example
        elif example is None:
            example = choices[0] if choices else _first_number(default)
        yield _Key(name, default, meaning, json.dumps(example))


def _choices(annotation: Any) -> tuple[str, ...]:
    for kind in (annotation, *typing.get_args(annotation)):
        if typing.get_origin(kind) is Literal:
            return typing.get_args(kind)
    return ()


def _first_number(default: str) -> float | bool:
    """An example of a key whose default is in words: the number they start with, or else true."""
    word = default.partition(" ")[0]
    if not word[:1].isdigit():
        return True
    return round(10 ** float(word[3:]), 5) if word.startswith("10^") else float(word)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        " ".join(text.replace("`", "").split()), 100, initial_indent="## ", subsequent_indent="## "
    )


if __name__ == "__main__":
    write_pages(Path(sys.argv[1]))
