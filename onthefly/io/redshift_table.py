"""Read a table of n(z), in the forms in which surveys publish them, as what it says that it is."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nbody.cosmology import HUBBLE_CONSTANT, SPEED_OF_LIGHT, Cosmology
from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.io.tables import UserTable, read_tables_in

UNITS = ("density", "dndz", "counts")

_HIGHEST_REDSHIFT = 20.0
_KNOTS = 4096
_SOURCE_PLANES = 4000
_DENSEST, _USUAL_DENSEST = 0.3, 0.01  # (h/Mpc)³: no survey comes near the first
_MIDDLE = r"z(mid(dle)?|c|cen(t|ter|tre)?|eff|mean)?|redshift"
_LOW = r"z(low?|lower|min|left|start|1)|binstart"
_HIGH = r"z(high|hi|upper|up|max|right|end|2)"
_BIN = r"(bin|tomo|tomobin|zbin|source|src|n|nz|nofz|pz|dndz)+\d+"
_DENSITIES = ("nbar", "nbarz", "nx", "numberdensity")
_VALUES = (*_DENSITIES, "nz", "nofz", "density", "dndz", "pz", "n")


class Options(NamedTuple):
    """What a caller's users call the choice of a column, and of units."""

    column: str
    units: str


class RedshiftTable(NamedTuple):
    """Values that are linear between ascending knots, and 0 outside. A bin has two knots."""

    knots: Array
    values: Array

    def at(self, redshifts: Array) -> Array:
        """Its values there."""
        values: Array = np.interp(redshifts, self.knots, self.values, 0, 0)
        return values


def read_redshift_table(
    path: Path,
    cosmology: Cosmology,
    wanted: str,
    options: Options,
    column: str | int | None = None,
    units: str | None = None,
) -> RedshiftTable:
    """As the `wanted` "density" in (h/Mpc)³, or "dndz" in any normalisation.

    `column` is a name, "extension.name" or a number from 1. `units` is one of `UNITS`: the last two
    are per square degree, and per unit of z or in each bin.
    """
    if units not in (None, *UNITS):
        raise InputError(f"{options.units} must be one of {', '.join(UNITS)}")
    table, (low, high), place = _find(path, column, options)
    lows, highs, values = map(table.column, (low, high, place))
    for row in np.flatnonzero(~(values >= 0) | (lows < 0) | (highs > _HIGHEST_REDSHIFT))[:1]:
        raise table.fault(
            row,
            f"n(z) is {values[row]:g} at z = {lows[row]:g}; it cannot be negative, and z must be "
            f"from 0 to {_HIGHEST_REDSHIFT:g}",
        )
    order = table.ascending(lows, "z")
    lows = lows[order]
    highs = highs[order]
    values = values[order]
    if low == high and re.fullmatch(_LOW, table.names[low]) and len(lows) > 1:  # as KiDS has it
        highs = np.append(lows[1:], 2 * lows[-1] - lows[-2])
    has_bins = bool((highs != lows).any())
    if has_bins and ((highs <= lows).any() or (lows[1:] < highs[:-1] - 1e-6).any()):
        raise InputError(f"{path}: each bin must end above its start, and before the next")
    if not values.any() or not (has_bins or len(values) > 1):
        raise InputError(f"{path}: n(z) must be positive over some range of z")
    widths = highs - lows if has_bins else np.gradient(lows)
    units = units or _units_of(table, place, values, widths, wanted, options)
    if units == "counts" and not has_bins:
        raise InputError(f"{path}: counts need columns of the bins' edges, z_min and z_max")
    if units == "density":
        values = values / cosmology.h**3 if _lacks_h(table, place) else values
    values = values / widths if units == "counts" else values
    found = _steps(lows, highs, values) if has_bins else RedshiftTable(lows, values)
    if (units == "density") == (wanted == "density"):
        return found
    knots = np.union1d(found.knots, np.linspace(found.knots[0], found.knots[-1], _KNOTS))
    volumes = volume_per_redshift(cosmology, knots) * np.radians(1) ** 2
    return RedshiftTable(knots, found.at(knots) * volumes ** (1 if units == "density" else -1))


def read_tomographic_bins(
    path: Path, cosmology: Cosmology, options: Options, columns: Sequence[str], units: str | None
) -> list[RedshiftTable]:
    """dN/dz of these columns; by default of all of a table's bins, or of its one n(z)."""

    def read(column: str | None) -> RedshiftTable:
        return read_redshift_table(path, cosmology, "dndz", options, column, units)

    if columns:
        return list(map(read, columns))
    tables = _tables_in(path)
    of_sources = [table for table in tables if "source" in table.name.lower()]
    table, *others = of_sources or tables
    edges, taken = _redshift_columns(table)
    places = [place for place in table.numeric if place not in taken]
    if any(table.titles):
        places = [place for place in places if re.fullmatch(_BIN, table.names[place])]
        places.sort(key=lambda place: int(re.sub(r"\D", "", table.names[place])))
    elif len(places) > 1 and not (len(taken) == 3 and edges == (1, 2)):
        # With no names, only their order tells bins from one n(z) with its errors.
        z, values = table.column(edges[0]), np.array([table.column(place) for place in places])
        means = values @ z / np.maximum(values.sum(axis=1), 1e-300)
        places = places if (means[1:] > 1.1 * means[:-1]).all() else []
    else:
        places = []
    if others or not places:
        return [read(None)]
    prefix = f"{table.name}." * (len(tables) > 1)
    return [read(f"{prefix}{place + 1}") for place in places]


def source_planes(knots: Array, values: Array) -> tuple[Array, Array]:
    """The edges of thin slices in z of a dN/dz that is linear between knots, and their numbers."""
    edges = np.union1d(knots, np.linspace(knots[0], knots[-1], _SOURCE_PLANES))
    return edges, np.interp((edges[1:] + edges[:-1]) / 2, knots, values) * np.diff(edges)


def volume_per_redshift(cosmology: Cosmology, redshifts: Array) -> Array:
    """dV/dz of a steradian, in (Mpc/h)³."""
    a = 1 / (1 + np.maximum(redshifts, 1e-6))
    volumes: Array = cosmology.comoving_distance(a=a) ** 2 / cosmology.expansion_rate(a=a)
    return volumes * (SPEED_OF_LIGHT / HUBBLE_CONSTANT)


def _tables_in(path: Path) -> list[UserTable]:
    known = f"{_MIDDLE}|{_LOW}"
    tables = read_tables_in(path, known)
    return [table for table in tables if table.named(known)] or tables[:1]


def _find(
    path: Path, column: str | int | None, options: Options
) -> tuple[UserTable, tuple[int, int], int]:
    """The table, the columns of its bins' edges or twice that of z, and the column of n(z)."""
    tables = _tables_in(path)
    found = []
    choices = []
    for table in tables:
        edges, taken = _redshift_columns(table)
        is_named = any(table.titles)
        prefix = f"{table.name.lower()}." * (len(tables) > 1)
        others = [p for p in table.numeric if p not in taken and (table.titles[p] or not is_named)]
        choices += [prefix + table.listed([place]) for place in others]
        if column is not None:
            given = re.sub(rf"(?i)^{re.escape(table.name)}[./:]", "", str(column))
            places = [place for place in table.chosen(given) if place in others]
        elif len(others) == 1 or (not is_named and len(taken) == 3 and edges == (1, 2)):
            places = others[:1]  # DESI's and BOSS's have it straight after the middle and edges
        else:
            places = next(filter(None, (table.named(name) for name in _VALUES)), [])
        found += [(table, edges, place) for place in places]
    if len(found) != 1 or (column is None and len(tables) > 1):
        raise InputError(
            f"{path}: say which column holds n(z), with {options.column}; it has "
            f"{', '.join(choices)[:400] or 'only redshifts'}"
        )
    return found[0]


def _redshift_columns(table: UserTable) -> tuple[tuple[int, int], set[int]]:
    """By name, or else by their numbers; and all the columns that hold redshifts."""
    middle, low, high = (table.named(pattern)[:1] for pattern in (_MIDDLE, _LOW, _HIGH))
    if low and high:
        return (low[0], high[0]), {*middle, *low, *high}
    if one := middle or low:
        return (one[0], one[0]), {*middle, *low, *high}
    first = table.numeric[: min(3, len(table.numeric) - 1)]
    z = dict(zip(first, map(table.column, first), strict=True))
    for centre in first * (len(first) == 3):
        start, end = (place for place in first if place != centre)
        halves = z[centre] - z[start], z[end] - z[centre]
        if (halves[0] > 0).all() and np.allclose(*halves, rtol=0.2):
            return (start, end), {*first}
    if len(first) > 1:
        lows, highs = (np.sort(z[place]) for place in first[:2])
        if (lows < highs).all() and np.allclose(lows[1:], highs[:-1], atol=1e-6):
            return (first[0], first[1]), {*first[:2]}
    return (first[0], first[0]), {first[0]}


def _lacks_h(table: UserTable, place: int) -> bool:
    said = table.titles[place] if "Mpc" in table.titles[place] else table.heading
    said = re.sub(r"km ?/ ?s ?/ ?Mpc|\bh ?= ?[\d.]+", "", said)
    return "Mpc" in said and not re.search(r"\bh\b|h\^?\{?-?3|hMpc|littleh", said)


def _units_of(
    table: UserTable, place: int, values: Array, widths: Array, wanted: str, options: Options
) -> str:
    """A table means the same to every command, or else is refused by it."""
    name = table.names[place]
    title = table.titles[place]
    is_density = name in _DENSITIES or "Mpc" in title or "Mpc" in table.heading
    signs = {
        f"it reaches {values.max():.3g}": values.max() > _DENSEST,
        "it adds up to 1": 1 in np.round([values.sum(), values @ widths], 2),
        f"its column is named {name}": re.fullmatch(r"dn.*dz.*|pz|bin\d+", name) is not None,
        "its units have degrees": re.search("deg|arcmin", title) is not None,
    }
    sign = next((sign for sign, holds in signs.items() if holds), None)
    if sign is None and (is_density or wanted == "density" or values.max() < _USUAL_DENSEST):
        return "density"
    # In equal bins, counts have the shape of dN/dz.
    has_shape = "dz" in name or name == "pz" or np.ptp(widths) < 0.01 * widths[0]
    has_shape |= not table.named(_HIGH) and len(table.numeric) == 2
    if sign and wanted == "dndz" and has_shape and name not in _DENSITIES and "Mpc" not in title:
        return "dndz"
    raise InputError(
        f"{table.path} may not be a density in (h/Mpc)³: {sign or 'it does not say'}. Set "
        f"{options.units} to dndz (per square degree and unit of z), counts (per square degree in "
        "each bin) or density"
    )


def _steps(lows: Array, highs: Array, values: Array) -> RedshiftTable:
    """Each bin rises from 0 and falls to it again, unless another adjoins."""
    adjoins = np.isclose(lows[1:], highs[:-1], rtol=0, atol=1e-6)
    highs[:-1][adjoins] = lows[1:][adjoins]
    knots = np.column_stack([lows - 1e-13, lows, highs - 2e-13, highs - 1.5e-13])
    kept = np.ones(knots.shape, bool)
    kept[1:, 0] = kept[:-1, 3] = ~adjoins
    kept[0, 0] = kept[-1, 3] = False
    return RedshiftTable(knots[kept], np.outer(values, [0, 1, 1, 0])[kept])
