"""A stellar mass function as a parameter: a name, or rows that stay with the run."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.io.tables import UserTable, read_tables_in

Rows = tuple[tuple[float, float], ...]

NAMES = ("baldry2012", "none")  # the last lets a mock do without its run's
_FEWEST_ROWS = 3
_MOST_ROWS = 1000
_DENSEST = 1.0  # per Mpc³ and dex, above 1e7 Msun: ten times what is seen
_FORM = "log10 of the stellar mass in Msun, and galaxies per Mpc³ and dex"
_MASS = r"(log(10)?)?(stellar)?m(ass|star|s|stellar|sun)*(cent.*|mid.*)?"
_DENSITY = r"(log(10)?)?(phi|(number)?density|dnd(log(10)?)?m.*|smf)"
_POWER_OF_TEN = r"(?:10 ?(?:\^|\*\*)? ?\{?|1e)-?0?([1-9])\}? ?(?:/? ?dex\S* ?)?/? ?mpc"
_COLUMN_KEY = "galaxies.sham.mass_function_column"
_UNIT_KEY = "galaxies.sham.mass_function_unit"
_WITH_H = re.compile(r"/ ?h\b|\bh ?(\^|\*\*|-?[123]\b)|\bh ?/")


def read_mass_function(path: Path, column: Any = None, unit: Any = None) -> Rows:
    """A table's masses and densities, either of which may be a logarithm.

    The arguments are the keys `mass_function_column` and `mass_function_unit`.
    """
    table = read_tables_in(path, f"{_MASS}|{_DENSITY}")[0]
    first, masses, others = _masses(table)
    if column is not None:
        found = table.chosen(column)
    elif not (found := table.named(_DENSITY)):  # errors and counts follow the density
        found = [next((p for p in others if not _is_width(table, p, masses)), first)]
    if len(found) != 1 or found[0] == first:
        raise InputError(
            f"{path}: say which column holds the density, with {_COLUMN_KEY}; it has "
            f"{table.listed(others)}"
        )
    said = f"{table.titles[first]} {table.titles[found[0]]}\n{table.heading}"
    if _WITH_H.search(re.sub(r"\bh ?= ?[\d.]+", "", said)):
        raise InputError(f"{path}: its units have h; give {_FORM}, with none")
    densities = table.column(found[0])
    if (densities < 0).all():
        densities = 10**densities
    if unit is None:
        power = re.search(_POWER_OF_TEN, said.lower())
        unit = 10.0 ** -int(power[1]) if power else 1.0
    elif type(unit) not in (int, float) or not unit > 0:
        raise InputError(f"{_UNIT_KEY} must be a positive number")
    order = table.ascending(masses, "the mass")
    densities = densities * unit
    for row in np.flatnonzero((densities < 0) | ((densities > _DENSEST) & (masses > 7)))[:1]:
        raise table.fault(
            row,
            f"there cannot be {densities[row]:g} such galaxies per Mpc³ and dex; see "
            f"{_COLUMN_KEY} and {_UNIT_KEY}",
        )
    try:
        return _checked(np.column_stack([masses, densities])[order].tolist())
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _masses(table: UserTable) -> tuple[int, Array, list[int]]:
    """Their column, their log10, and the columns that follow those of mass."""
    first = [*table.named(_MASS), table.numeric[0]][0]
    others = [place for place in table.numeric if place > first]
    masses = [table.column(first)]
    while len(others) > 1 and np.allclose(table.column(others[0]), 3 * masses[0], rtol=0.75):
        masses.append(table.column(others.pop(0)))  # the bins' edges
    logs = np.log10(masses) if np.min(masses) > 100 else np.array(masses)
    return first, logs[0] if table.named(_MASS) else logs.mean(axis=0), others


def _is_width(table: UserTable, place: int, masses: Array) -> bool:
    """Whether a column holds the bins' widths, or half of them."""
    if len(masses) < _FEWEST_ROWS:
        return False
    values = table.column(place)
    steps = np.abs(np.gradient(masses))
    return any(np.isclose(values * n, steps, rtol=0.05).mean() > 0.6 for n in (1, 2))


def _checked(rows: Any) -> Rows:
    is_table = isinstance(rows, list | tuple) and all(
        isinstance(row, list | tuple)
        and len(row) == 2
        and all(type(v) in (int, float) for v in row)
        for row in rows
    )
    if not is_table or not _FEWEST_ROWS <= len(rows) <= _MOST_ROWS:
        raise ValueError(f"expected {_FEWEST_ROWS} to {_MOST_ROWS} rows of {_FORM}")
    table = [(float(mass), float(density)) for mass, density in rows]
    table = table[::-1] if table[0][0] > table[-1][0] else table
    while len(table) > _FEWEST_ROWS and table[-1][1] == 0:  # a survey's empty last bins
        table.pop()
    for mass, density in table:
        if not (2 <= mass <= 14 and 0 < density < 100):
            raise ValueError(f"the row {mass:g}, {density:g} is not {_FORM}")
    for (lighter, _), (heavier, _) in pairwise(table):
        if heavier <= lighter:
            raise ValueError(f"masses must rise or fall throughout, but do not at {heavier:g}")
    return tuple(table)


def _named_or_checked(value: Any) -> Any:
    if isinstance(value, str) and value in NAMES:
        return None if value == "none" else value
    return None if value is None else _checked(value)


MassFunction = Annotated[
    Literal["baldry2012"] | Rows,
    PlainValidator(_named_or_checked),
    PlainSerializer(lambda value: [list(r) for r in value] if isinstance(value, tuple) else value),
]
