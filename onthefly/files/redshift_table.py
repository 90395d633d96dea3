"""Read a table of n(z), in the forms in which surveys publish them."""

import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nbody.errors import InputError, quoted
from nbody.files.text import read_text
from nbody.kernels.arrays import Array

_MOST_BYTES, _HIGHEST_REDSHIFT = 4 * 10**6, 20.0
_MIDDLES = ("z", "zmid", "zcen", "zcent", "zcenter", "zcentre", "zc", "redshift", "zeff", "zmean")
_LOWS = ("zlow", "zlo", "zmin", "zleft", "zstart", "z1")
_HIGHS = ("zhigh", "zhi", "zmax", "zright", "zend", "z2")
_VALUES = ("nbar", "nbarz", "nz", "nx", "nofz", "density", "numberdensity", "dndz", "pz", "n")
_UNITS = re.compile(r"\[[^\]]*\]|\((?!z\))(?:[^()]|\([^()]*\))*\)(?:\^?\{?-?\d\}?)?")
_DECIMAL_COMMA = re.compile(r'"\d+,\d[^"]*"|^\d+,\d[^,\s;]*[;\s]+\d|^[\d.]+[;\s]+\d+,\d')
_COMMENT = re.compile(r"(?:^|\s)(?:%|#(?!N/A|[A-Z/0]+[!?]))")  # not a spreadsheet's error
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")


class RedshiftTable(NamedTuple):
    """Values that are linear between ascending knots, and 0 outside. A bin has two knots.

    `widths` are of each knot's bin, if the table has bins. `heading` is the text above its rows.
    """

    knots: Array
    values: Array
    widths: Array | None
    name: str
    heading: str

    def at(self, redshifts: Array) -> Array:
        """Its values there."""
        values: Array = np.interp(redshifts, self.knots, self.values, 0, 0)
        return values


def read_redshift_table(path: Path, column: str | None = None) -> RedshiftTable:
    """A text or FITS table. `column` names the values, or counts to them from 1."""
    names, rows, heading = (_from_fits if _is_fits(path) else _from_text)(path)
    if not rows.size or rows.shape[1] < 2:
        raise InputError(f"{path}: expected rows of z and n(z)")
    names = list(map(_plain, names))
    middle, low, high = _redshift_columns(names, rows)
    value = _value_column(path, names, rows.shape[1], {middle, low, high}, column)
    lows, highs = rows[:, middle if low is None else low], rows[:, middle if high is None else high]
    order = slice(None, None, -1 if lows[0] > lows[-1] else 1)
    lows, highs, values = lows[order], highs[order], rows[order, value]
    for row in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
        raise InputError(f"{path}: n(z) is {values[row]:g} at z = {lows[row]:g}")
    if not 0 <= lows.min() <= highs.max() <= _HIGHEST_REDSHIFT:
        raise InputError(f"{path}: redshifts must be from 0 to {_HIGHEST_REDSHIFT:g}; is z first?")
    for row in np.flatnonzero((np.diff(lows) <= 0) | (lows[1:] < highs[:-1] - 1e-6))[:1]:
        raise InputError(
            f"{path}: z must rise or fall throughout, but does not at {lows[row + 1]:g}"
        )
    if not values.any() or (len(rows) < 2 if low is None else (highs <= lows).any()):
        raise InputError(f"{path}: n(z) must be positive over some range of z")
    name = names[value] if names else ""
    if low is None:
        return RedshiftTable(lows, values, None, name, heading)
    # Each bin rises from 0 and falls to it again, unless another adjoins.
    adjoins = np.isclose(lows[1:], highs[:-1], rtol=0, atol=1e-6)
    highs[:-1][adjoins] = lows[1:][adjoins]
    knots = np.column_stack([lows - 1e-13, lows, highs - 2e-13, highs - 1.5e-13])
    kept = np.ones(knots.shape, bool)
    kept[1:, 0] = kept[:-1, 3] = ~adjoins
    kept[0, 0] = kept[-1, 3] = False
    steps, widths = (
        np.outer(each, pattern)[kept]
        for each, pattern in ((values, [0, 1, 1, 0]), (highs - lows, [1] * 4))
    )
    return RedshiftTable(knots[kept], steps, widths, name, heading)


def _redshift_columns(names: list[str], rows: Array) -> tuple[int | None, int | None, int | None]:
    """Those of the bins' middles, and of their edges, by name or else by their numbers."""
    middle, low, high = (
        next((names.index(name) for name in known if name in names), None)
        for known in (_MIDDLES, _LOWS, _HIGHS)
    )
    if low is not None and high is not None:
        return middle, low, high
    if middle is not None:
        return middle, None, None
    first, second, third = rows[:, 0], rows[:, 1], rows[:, min(2, rows.shape[1] - 1)]
    if rows.shape[1] >= 4 and np.allclose(first, (second + third) / 2, atol=1e-3):
        return 0, 1, 2
    lows, highs = np.sort(first), np.sort(second)
    if rows.shape[1] >= 3 and (lows < highs).all() and np.allclose(lows[1:], highs[:-1], atol=1e-6):
        return None, 0, 1
    return 0, None, None


def _value_column(
    path: Path, names: list[str], count: int, taken: set[int | None], column: str | None
) -> int:
    others = [place for place in range(count) if place not in taken and (not names or names[place])]
    if column is not None:
        wanted = _plain(column)
        found = [p for p in others if wanted in (str(p + 1), names[p] if names else None)]
    else:
        found = [p for name in _VALUES for p in others if names and names[p] == name]
        # DESI's and BOSS's tables have the density straight after the middle and the edges.
        if len(others) == 1 or (not names and {0, 1, 2} <= taken):
            found = others
    if not found:
        choices = ", ".join(names[place] if names else str(place + 1) for place in others)
        raise InputError(f"{path}: say which column holds n(z), with --nz-column; it has {choices}")
    return found[0]


def _is_fits(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith((".fits", ".fit"))


def _from_fits(path: Path) -> tuple[list[str], Array, str]:
    from astropy.table import Table  # slow to import

    try:
        table = Table.read(path, format="fits")
        names = [n for n in table.colnames if table[n].ndim == 1 and table[n].dtype.kind in "fiu"]
        rows = np.column_stack([np.ma.filled(table[n].astype(float), np.nan) for n in names])
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path}: not readable as a FITS table ({error})") from None
    return names, np.array(rows), " ".join(f"[{table[name].unit or ''}]" for name in names)


def _from_text(path: Path) -> tuple[list[str], Array, str]:
    lines: list[tuple[str, str, list[float]]] = []  # where, the text, and NaN for each word
    for number, given in enumerate(read_text(path, "replace", _MOST_BYTES).split("\n"), start=1):
        line = unicodedata.normalize("NFKC", given[:2000]).replace("\u2212", "-").strip()
        data, where = _COMMENT.split(line)[0].strip(), f"{path}, line {number}"
        if _DECIMAL_COMMA.search(data):
            raise InputError(f"{where}: write decimal points, not commas: {quoted(line)}")
        cells = (cell.lower().replace("d", "e") for cell in _cells(data))
        lines.append((where, line, [float(c) if _NUMBER.fullmatch(c) else np.nan for c in cells]))
    forms = [tuple(np.isnan(cells).tolist()) for *_, cells in lines]
    usual = Counter(form for form in forms if form.count(False) > 1).most_common(1)
    if not usual:
        return [], np.empty((0, 0)), ""
    form, first = usual[0][0], forms.index(usual[0][0])
    for place, ((where, line, _), own) in enumerate(zip(lines, forms, strict=True)):
        # Above the rows there may be titles, but nothing that looks like a damaged row.
        is_row = (
            own if place > first else False in own and (len(own) == len(form) or True not in own)
        )
        if is_row and own != form:
            raise InputError(f"{where}: expected a whole row of numbers: {quoted(line)}")
    kept, titles = np.logical_not(form), [line for _, line, _ in lines[:first] if line]
    rows = np.array([cells for *_, cells in lines[first:] if cells])[:, kept]
    for title in titles[::-1]:
        names = list(map(_plain, _cells(_UNITS.sub("", title.lstrip("#% ")))))
        if len(names) == len(form) and {*names} & {*_MIDDLES, *_LOWS}:
            return np.array(names)[kept].tolist(), rows, " ".join(titles)
    return [], rows, " ".join(titles)


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in ";,\t|" if mark in line), None)
    cells = next(csv.reader([line], delimiter=separator)) if separator else line.split()
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return [cell for cell in cells if cell] if separator in ("\t", "|") else cells
