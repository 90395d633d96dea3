"""Read a table of the linear power spectrum, and tell it from what is often mistaken for one."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nbody.errors import InputError
from nbody.initial.spectrum import LinearSpectrum
from nbody.kernels.arrays import Array
from onthefly.io.tables import UserTable, read_tables_in

_K = r"(log(10)?)?(k|wavenumber)(h|over.*|h?1?mpc.*|invmpc)?"
_P = r"(log(10)?)?p.*|.*linear.*"
_REDSHIFT = r"(?:\bz ?[=:]|\bredshift ?(?:[=:]|of|is)?) ?(\d+\.?\d*(?:e[+-]?\d+)?)"
_REDSHIFT_IN_NAME = r"(?<![a-z])(?:z|redshift)[_=-]?(\d+(?:[.p]\d+)?)"
_SIGMA8_AT = r"(sigma|σ)_?8 ?(\([^)]*\)|at z ?= ?[\d.]+)"
_NONLINEAR = r"non[-_ ]?lin|halofit|hmcode|(?<![a-z])p?k?nl(?![a-z])"
_COLD = r"(?<![a-z])p?k?cb(?![a-z])|nonu|cdm ?(\+|and) ?b|cold (dark )?matter|an onthefly run"
_TOTAL = r"(?<![a-z])(p?k?tot(al)?|p_?mm?)(?![a-z])|all matter"
_WITH_H = r"h(\^?\{?-?\d\}?)?[ *./]*[mk]pc|[mk]pc[^ ,]* ?[*/]? ?(little)?h\b|^k ?/ ?h\b"
_BOLTZMANN = r"camb|class|matterpower|pk(_cb)?\.dat|p\(k\) at redshift z="
_KEY = "initial.power_spectrum_format"
_SPIKE = math.log(2.0)


class PowerTable(NamedTuple):
    """A file's numbers, at its own time and in its own units, and what it says of them.

    `matter` is "cold", "total" or None. `lengths` are the units of 1/k and of the root of P.
    """

    rows: LinearSpectrum
    redshifts: set[float]
    matter: str | None
    lengths: tuple[str, str]
    is_boltzmann: bool  # it has the name or the heading of such a code's output

    def spectrum(self, h: float) -> LinearSpectrum:
        """In h/Mpc and (Mpc/h)³."""
        sizes = {"Mpc/h": 1.0, "Mpc": h, "kpc/h": 1e-3, "kpc": 1e-3 * h}
        of_k, of_power = (sizes[length] for length in self.lengths)
        return LinearSpectrum(self.rows.wavenumbers / of_k, self.rows.power * of_power**3)


def read_power_table(
    path: Path, form: str | None = None, units: str | None = None, column: str | int | None = None
) -> PowerTable:
    """The arguments are the keys `initial.power_spectrum_format`, `_units` and `_column`.

    With no `form`, a table that seems to be anything but k and the linear P(k) is refused.
    """
    table = read_tables_in(path, _K)[0]
    if form is None and re.search(r"\b(d_cdm|d_b|CDM\W+baryon\W+photon)\b", table.heading):
        raise InputError(f"{path}: by its heading {_not_power('a transfer function')}")
    places = _columns(table, column)
    titles = [table.titles[place].lower() for place in places]
    k, power = map(table.column, places)
    if form in ("log_power", "log_delta2"):
        with np.errstate(all="ignore"):  # what overflows is then refused
            k, power = 10**k, 10**power
            power = power if form == "log_power" else 2 * np.pi**2 * power / k**3
    for row in np.flatnonzero(~((k > 1e-30) & (k < 1e30) & (power > 0) & (power < 1e100)))[:1]:
        raise table.fault(
            row,
            "k and P(k) must be finite and positive, not logarithms or a transfer function. For "
            f'log k and log Δ², set {_KEY} = "log_delta2"',
        )
    if len(k) < 2:
        raise InputError(f"{path}: expected rows of k and P(k)")
    order = table.ascending(k, "k")
    name = path.name.lower()
    heading = table.heading.lower()
    if form is None:
        for row in _spikes(np.log(k), np.log(power)):
            raise table.fault(
                row, f'this row is far off the curve. If that is meant, set {_KEY} = "power"'
            )
        # A heading may list a code's settings, such as "nonlinear = False".
        prose = [line for line in heading.split("\n") if re.search(r"^[^=]*(power|p\(k\))", line)]
        said = " ".join([titles[1], name, *prose * (len(table.numeric) == 2)])
        if re.search(_NONLINEAR, said) and not re.search(r"(?<![a-z-])lin", titles[1]):
            raise InputError(f"{path}: by its name or heading {_not_power('a nonlinear spectrum')}")
    redshifts = (
        re.findall(_REDSHIFT, titles[1])
        or re.findall(_REDSHIFT_IN_NAME, titles[1])
        or re.findall(_REDSHIFT, re.sub(_SIGMA8_AT, "", heading))
        or re.findall(_REDSHIFT_IN_NAME, name)
    )
    kinds = (
        [kind for kind, pattern in (("cold", _COLD), ("total", _TOTAL)) if re.search(pattern, text)]
        for text in (titles[1], name, heading)
    )
    given = {"h/Mpc": ("Mpc/h", "Mpc/h"), "1/Mpc": ("Mpc", "Mpc")}.get(units or "")
    return PowerTable(
        LinearSpectrum(k[order], power[order]),
        {float(text.replace("p", ".")) for text in redshifts},
        next((found[0] for found in kinds if len(found) == 1), None),
        given or _lengths(table, titles),
        re.search(_BOLTZMANN, f"{name}\n{heading}") is not None,
    )


def _columns(table: UserTable, column: str | int | None) -> tuple[int, int]:
    first = [*table.named(_K), table.numeric[0]][0]
    others = [place for place in table.numeric if place != first]
    if column is not None:
        found = table.chosen(column)
    elif len(found := [place for place in table.named(_P) if place != first]) > 1:
        found = [p for p in found if not re.search(f"{_NONLINEAR}|err", table.titles[p].lower())]
        found = [p for p in found if re.search(_COLD, table.titles[p].lower())] or found
    else:
        found = found or [place for place in others if place > first][:1]
    if len(found) != 1:
        raise InputError(
            f"{table.path}: say which column holds P(k), with initial.power_spectrum_column; it "
            f"has {table.listed(others)}"
        )
    return first, found[0]


def _lengths(table: UserTable, titles: list[str]) -> tuple[str, str]:
    """Each column's own title counts first, then the other's, and then the heading."""

    def stated(text: str) -> set[str]:
        text = re.sub(r"km ?/? ?s(\^?-1)? ?/? ?mpc(\^?-1)?", "", text.replace("_", " "))
        has_h = re.search(_WITH_H, text) is not None
        if unit := re.search("[mk]pc", text):
            return {unit[0].replace("m", "M") + "/h" * has_h}
        return {"Mpc/h"} if has_h else set()

    own = [stated(title) for title in titles]
    lines = [
        line
        for line in table.heading.lower().split("\n")
        if re.search(r"\bk\b|wavenumber|units?\b", line) and "pivot" not in line
    ]
    general = own[0] or own[1] or {unit for line in lines for unit in stated(line)} or {"Mpc/h"}
    if len(general) > 1:
        raise InputError(
            f"{table.path}: its heading has both {' and '.join(sorted(general))}; set "
            'initial.power_spectrum_units to "h/Mpc" or "1/Mpc"'
        )
    return min(general), min(own[1] or general)


def refuse_other_quantities(path: Path, table: LinearSpectrum, usual: LinearSpectrum) -> None:
    """Refuse a table whose shape is far more like a relative of the `usual` P(k) than like it."""
    least = max(table.wavenumbers[0], 1e-4)
    most = min(table.wavenumbers[-1], 10.0)
    if most < 10 * least:
        return
    k = np.geomspace(least, most, 200)
    found = np.log(table(k))
    power = np.log(usual(k))
    if np.std(found - np.polyval(np.polyfit(np.log(k), found, 1), np.log(k))) < 0.01:
        return  # a power law is meant as it is
    transfer = (power - np.log(k)) / 2
    shapes = {
        "a transfer function": transfer,
        "a transfer function times k²": transfer + 2 * np.log(k),
        "a transfer function squared": 2 * transfer,
        "k P(k)": power + np.log(k),
        "the dimensionless Δ²(k)": power + 3 * np.log(k),
    }
    name, misfit = min(((n, np.std(found - s)) for n, s in shapes.items()), key=lambda p: p[1])
    if misfit < min(0.5, 0.4 * float(np.std(found - power))):
        raise InputError(f"{path}: by its shape {_not_power(name)}")
    # Another cosmology tilts the ratio to `usual`. Halos bend it upwards, beyond k = 0.2 h/Mpc.
    is_linear = (k > 0.03) & (k < 0.2)
    ratio = found - power
    if is_linear.sum() > 5 and most > 0.5:
        trend = np.polyval(np.polyfit(np.log(k[is_linear]), ratio[is_linear], 1), np.log(k))
        if ((ratio - np.maximum(trend, ratio[is_linear][-1]))[k > 0.2] > math.log(1.6)).any():
            raise InputError(f"{path}: by its shape {_not_power('a nonlinear spectrum')}")


def _not_power(name: str) -> str:
    return (
        f"this is {name}, and not the linear P(k). Give that of cold matter and baryons, such as "
        f'CLASS\'s pk_cb.dat; or, if this is it, set {_KEY} = "power"'
    )


def _spikes(x: Array, y: Array) -> list[int]:
    """A row that alone leaves a smooth curve, however it is sampled, as a damaged digit does."""
    if len(x) < 20:
        return []
    rows = np.arange(len(x))
    one = np.r_[1, rows[:-2], rows[-2]]
    other = np.r_[2, rows[2:], rows[-3]]
    misses = np.abs(y - y[one] - (y[other] - y[one]) * (x - x[one]) / (x[other] - x[one]))
    row = int(misses.argmax())
    is_alone = (misses[np.abs(rows - row) > 2] < 0.2 * misses[row]).all()
    return [row] if misses[row] > _SPIKE and is_alone else []
