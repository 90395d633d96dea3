"""The one reader of users' tables: text, CSV, ECSV and FITS. No row is dropped, no cell shifts."""

import csv
import re
import unicodedata
import warnings
import zlib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nbody.errors import InputError, quoted
from nbody.io import read_text
from nbody.kernels.arrays import Array

FITS_DAMAGE = (OSError, ValueError, TypeError, KeyError, IndexError, EOFError, zlib.error, Warning)
"""What astropy raises for a file that is not sound."""

_MOST_BYTES = 16 * 10**6
_LONGEST_LINE = 10_000
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_COMMENT = re.compile(r'^"?[%!]|(?:^"?|\s)#(?!N/A|[A-Z/0]+[!?])')  # not a spreadsheet's error
_BRACKETS = r"\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)"
_WORD_WITH_UNITS = re.compile(rf"(?:{_BRACKETS}|[^\s(\[])+(?:\s+(?:{_BRACKETS})\S*)*")
_NUMBERED = re.compile(r"(?:col(?:umn)?\.? ?)?\(?(\d+)(?:\)|:|\. | )\s*(.+)", re.I)


class UserTable(NamedTuple):
    """Cells as the file has them, by row. `titles` are the columns', with any units, or empty.

    `places` name the rows in messages. `heading` is all that the file says above them.
    """

    path: Path
    titles: list[str]
    cells: list[list[str]]
    places: list[str]
    heading: str
    name: str = ""  # of a FITS extension

    @property
    def names(self) -> list[str]:
        """The titles as `plain` names."""
        return [plain(title) for title in self.titles]

    @property
    def numeric(self) -> list[int]:
        """The columns that mostly hold numbers, well written or not."""
        counts = [sum(map(_has_number, column)) for column in zip(*self.cells, strict=True)]
        return [place for place, count in enumerate(counts) if 2 * count >= len(self.cells)]

    def named(self, pattern: str) -> list[int]:
        """The columns whose whole name matches, but for those of words."""
        found = [p for p, n in enumerate(self.names) if re.fullmatch(pattern, n)]
        numeric = self.numeric
        return [p for p in found if p in numeric or not any(row[p] for row in self.cells)]

    def chosen(self, given: str | int) -> list[int]:
        """The column that a user means by its name, or by its number from 1; or none."""
        wanted = str(given).strip().lower()
        found = [p for p, title in enumerate(self.titles) if title.lower() == wanted]
        found = found or [p for p, name in enumerate(self.names) if name and name == plain(wanted)]
        return (found or [p for p in range(len(self.titles)) if str(p + 1) == wanted])[:1]

    def listed(self, columns: list[int]) -> str:
        """For a message that asks which is meant."""
        return ", ".join(self.titles[place] or str(place + 1) for place in columns)[:300]

    def column(self, place: int) -> Array:
        """Its numbers, of which none may be missing."""
        cells = [row[place] for row in self.cells]
        with_comma = [cell for cell in cells if "," in cell]
        # 3,642 is a thousand times more in some countries than in others.
        is_decimal = not any("." in cell for cell in cells) and not all(
            re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma
        )
        for row, cell in enumerate(cells):
            if not _is_number(cell) or ("," in cell and not is_decimal):
                advice = "; write decimal points, and no commas" * ("," in cell)
                found = quoted(cell) if cell else "nothing"
                raise self.fault(row, f"column {place + 1} needs a number, and has {found}{advice}")
        return np.array([cell.lower().replace("d", "e").replace(",", ".") for cell in cells], float)

    def fault(self, row: int, cause: str) -> InputError:
        """An error that names the file and the place."""
        return InputError(f"{self.path}, {self.places[row]}: {cause}")

    def ascending(self, values: Array, what: str) -> slice:
        """The order of the rows in which `values` rise."""
        step = -1 if values[0] > values[-1] else 1
        for row in np.flatnonzero(step * np.diff(values) <= 0)[:1]:
            raise self.fault(row + 1, f"{what} must rise or fall throughout, but does not here")
        return slice(None, None, step)


def plain(title: str) -> str:
    """A title's letters and digits, without its units: "n(z) [h^3/Mpc^3]" gives "nz"."""
    bare = re.sub(r"\[[^\]]*\].*|\s+(in\s|\().*|\([^)]*pc.*", "", title.lower())
    return re.sub(r"[^a-z0-9]", "", bare.replace("φ", "phi").replace("δ", "delta"))


def read_tables_in(path: Path, known: str) -> list[UserTable]:
    """A file's tables; only FITS has several. A row of titles has a name that matches `known`."""
    if path.name.lower().removesuffix(".gz").endswith((".fits", ".fit")):
        tables = _from_astropy(path, None)
    else:
        # Titles and comments may be in any code page; the numbers are the same in all of them.
        text = read_text(path, "replace", _MOST_BYTES)
        is_ecsv = text.startswith("# %ECSV")
        tables = _from_astropy(path, text) if is_ecsv else [_from_text(path, text, known)]
    if not (tables := [table for table in tables if len(table.numeric) > 1]):
        raise InputError(f"{path}: expected rows of two numbers or more")
    return tables


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _has_number(cell: str) -> bool:
    return re.match(r"\W{0,2}\d", cell) is not None


def _from_astropy(path: Path, ecsv: str | None) -> list[UserTable]:
    from astropy.io import fits  # slow to import
    from astropy.table import Table

    def converted(table: Any, name: str) -> UserTable:
        columns = [column for column in table.itercols() if column.ndim == 1]
        titles = [column.name + f" [{column.unit}]" * bool(column.unit) for column in columns]
        cells = [[*map(str, row)] for row in zip(*(c.tolist() for c in columns), strict=True)]
        heading = "\n".join(f"{key} = {value}" for key, value in table.meta.items())
        places = [f"row {number + 1}" for number in range(len(cells))]
        return UserTable(path, titles, cells, places, heading, name)

    try:
        with warnings.catch_warnings(action="ignore"):  # of units that astropy does not know
            warnings.filterwarnings("error", "File may have been truncated")
            if ecsv is not None:
                return [converted(Table.read(ecsv, format="ascii.ecsv"), "")]
            with path.open("rb") as file, fits.open(file) as parts:
                return [converted(Table.read(p), p.name) for p in parts if not p.is_image]
    except (*FITS_DAMAGE, fits.VerifyError) as error:
        cause = getattr(error, "strerror", None) or f"not readable as a table ({error})"
        raise InputError(f"{path}: {cause[:300]}") from None


def _from_text(path: Path, text: str, known: str) -> UserTable:
    lines = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").split("\n")
    for number in (n for n, line in enumerate(lines, 1) if len(line) > _LONGEST_LINE):
        raise InputError(f"{path}, line {number}: a line may have at most {_LONGEST_LINE} letters")
    bare = {n: _COMMENT.split(line)[0] for n, line in enumerate(lines, 1)}
    bare = {number: line for number, line in bare.items() if line.strip(' \t,;|"')}
    sample = [*bare.values()][-200:]
    separator = max((";", "\t", ",", "|", None), key=lambda each: _fit(sample, each))
    width = _fit(sample, separator)[-1]
    rows = {number: _cells(line, separator) for number, line in bare.items()}
    numbers = [number for number, cells in rows.items() if _is_row(cells, width, len(rows))]
    if not (width and numbers):
        return UserTable(path, [], [], [], "")
    # What follows the rows is a footer only if it has no number.
    last = max(
        number
        for number, cells in rows.items()
        if any(map(_is_number, cells)) or _has_number(cells[0])
    )
    rows = {number: cells for number, cells in rows.items() if numbers[0] <= number <= last}
    for number, cells in rows.items():
        if any(map(_is_number, cells[width:])) or (len(cells) < width and separator is None):
            raise InputError(
                f"{path}, line {number}: expected {width} columns, or a # before a comment: "
                f"{quoted(bare[number].strip())}"
            )
    if last == len(lines) and _is_cut_short([*rows.values()][-4:]):
        raise InputError(f"{path}, line {last}: the file ends in the middle of a row")
    above = [line.lstrip("#%! ").rstrip() for line in lines[: numbers[0] - 1]][-500:]
    table = [(cells + [""] * width)[:width] for cells in rows.values()]
    titles = _titles(above, separator, table, known)
    return UserTable(path, titles, table, [f"line {number}" for number in rows], "\n".join(above))


def _cells(line: str, separator: str | None) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator)) if separator else line.split()
    return [cell.strip().strip("\"'") for cell in cells]


def _fit(lines: list[str], separator: str | None) -> tuple[int, int, int]:
    """How well a separator serves: the numbers that it finds, the rows alike, and their width."""
    rows = [_cells(line, separator) for line in lines]
    rows = [cells for cells in rows if sum(map(_has_number, cells)) > 1]
    width, alike = [*Counter(map(len, rows)).most_common(1), (0, 0)][0]
    return sum(len(cell) for cells in rows for cell in cells if _is_number(cell)), alike, width


def _is_row(cells: list[str], width: int, count: int) -> bool:
    """Whether a line is a row, sound or damaged, and cannot be a title."""
    filled = [cell for cell in cells if cell]
    if all(map(_is_number, filled)):  # but some tables begin with their length
        return not (len(filled) == 1 and filled[0].isdecimal() and 0 < count - int(filled[0]) < 9)
    if len(cells) < width or any(mark in cell for cell in cells for mark in "=:"):
        return False
    if len(filled) > width:
        return _is_number(cells[0]) and _is_number(cells[1])
    has_fraction = any(_is_number(cell) and not cell.isdecimal() for cell in cells)
    return has_fraction or _is_number(cells[0]) or all(re.match(r".?\.\d", c) for c in filled)


def _titles(
    above: list[str], separator: str | None, rows: list[list[str]], known: str
) -> list[str]:
    width = len(rows[0])
    used = [place for place in range(width) if any(row[place] for row in rows)]
    numbered = {int(found[1]): found[2] for found in map(_NUMBERED.fullmatch, above) if found}
    ways = [
        [re.sub(r"^\d+:", "", title) for title in way]
        for line in above[::-1]
        for way in (
            *(_cells(line, each) for each in (separator, ",", ";") if each),
            _WORD_WITH_UNITS.findall(line),
        )
    ]
    for titles in (*ways, [numbered[n] for n in range(1, width + 1) if n in numbered]):
        if any(re.fullmatch(known, plain(title)) for title in titles):
            if len(titles) > used[-1] and not any(titles[width:]):
                return (titles + [""] * width)[:width]
            if len(titles) == len(used):
                return [dict(zip(used, titles, strict=True)).get(p, "") for p in range(width)]
    return [""] * width


def _is_cut_short(rows: list[list[str]]) -> bool:
    """Whether a last row with no line end is only the start of the pattern of those before."""
    *before, last = (re.sub(r"\d", "0", re.sub("[+-]", "", cells[-1])) for cells in rows)
    is_regular = len(before) == 3 and len({*before}) == 1 and "e" in before[0].lower()
    return is_regular and len(last) < len(before[0]) and before[0].startswith(last)
