"""A stellar mass function as a parameter: a name, or rows that stay with the run."""

import re
import unicodedata
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator

from nbody.errors import InputError, quoted
from nbody.files.text import read_text

Rows = tuple[tuple[float, float], ...]

NAMES = ("baldry2012", "none")  # the last lets a mock do without its run's
_FEWEST_ROWS, _MOST_ROWS = 3, 1000
_FORM = "log10 of the stellar mass in Msun, and galaxies per Mpc³ and dex"
_DECIMAL_COMMA = re.compile(r'"\d+,\d[^"]*"|^\d+,\d\S*[;\s]+[-\d]|^[\d.]+[;\s]+-?\d+,\d')
_WITH_H = re.compile(r"/ ?h\b|\bh ?(\^|\*\*|-?[123]\b)|\bh ?/")


def read_mass_function(path: Path) -> Rows:
    """The first two columns of a text file, after any comments and titles."""
    rows: list[tuple[float, float]] = []
    for number, line in enumerate(read_text(path, "replace").split("\n"), start=1):
        line, where = (
            unicodedata.normalize("NFKC", line).replace("\u2212", "-"),
            f"{path}, line {number}",
        )
        content = line.partition("#")[0].strip(" \t,;")
        if not rows and _WITH_H.search(line):
            raise InputError(f"{where}: its units have h; give {_FORM}, with none")
        if _DECIMAL_COMMA.search(content):
            raise InputError(f"{where}: write decimal points, not commas: {quoted(content)}")
        fields = re.split(
            r"[\s,;]+", re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", content.replace('"', ""))
        )
        try:
            rows.append((float(fields[0]), float(fields[1])))
        except (ValueError, IndexError):
            if content and (rows or re.match(r"[+-]?\d*\.\d", content)):
                raise InputError(f"{where}: expected {_FORM}: {quoted(content)}") from None
    try:
        return _checked(rows)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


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
            raise ValueError(f"the row {mass:g}, {density:g} is not {_FORM} (itself no logarithm)")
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
