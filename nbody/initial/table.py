"""Read a table of the linear power spectrum, and tell it from what is often mistaken for one."""

import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nbody.errors import InputError, quoted
from nbody.files.text import read_text
from nbody.initial.spectrum import LinearSpectrum
from nbody.kernels.arrays import Array

MOST_BYTES, LONGEST_LINE = 16 * 10**6, 2000

# Inside quotes, or in a row whose columns are split by something else.
_COMMA_IN_A_NUMBER = re.compile(r'"\d+,\d[^"]*"|^\d+,\d\S*[;\s]+\d|^[\d.]+[;\s]+\d+,\d')
_NO_H = re.compile(r"\bk ?[\[(] ?(1 ?/ ?[Mk]pc|[Mk]pc ?\^? ?\{?-1\}?|h ?/ ?kpc) ?[\])]")
_REDSHIFT = re.compile(
    r"(?:\bz ?[=:]|\bredshift ?(?:[=:]|of|is)?) ?(\d+\.?\d*(?:e[+-]?\d+)?)", re.I
)
_SIGMA8_AT = re.compile(r"(sigma|σ)_?8 ?(\([^)]*\)|at z ?= ?[\d.]+)", re.I)
_TRANSFER_COLUMNS = re.compile(r"\b(d_cdm|d_b|CDM\W+baryon)\b")
_KEY = "initial.power_spectrum_format"
_SPIKE = math.log(2.0)


class SpectrumTable(NamedTuple):
    """What a file holds, at its own time; and the redshifts that its heading mentions."""

    spectrum: LinearSpectrum
    redshifts: set[float]


def read_table(path: Path, form: str | None = None) -> SpectrumTable:
    """The first two columns of a text file. `form` is "power", "log_power" or "log_delta2".

    With None they are k and P(k), and a table that seems to be anything else is refused.
    """
    # Titles and comments may be in any code page; the numbers are the same in all of them.
    lines = read_text(path, "replace", MOST_BYTES).split("\n")
    numbers: list[int] = []
    rows: list[tuple[float, float]] = []
    for number, line in enumerate(lines, start=1):
        try:
            row = _row_of(line, is_first=not rows)
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}: {quoted(line.strip())}") from None
        if row is not None:
            numbers.append(number)
            rows.append(row)
    if len(rows) < 2:
        raise InputError(f"{path}: expected rows of k (h/Mpc) and P(k) ((Mpc/h)^3)")
    heading = " ".join(lines[: numbers[0] - 1])[:20_000]
    if form is None and _TRANSFER_COLUMNS.search(heading):
        raise InputError(f"{path}: by its heading {_not_power('a transfer function')}")
    if numbers[-1] == len(lines) and _is_cut_short(lines[-4:]):
        raise InputError(f"{path}, line {len(lines)}: the file ends in the middle of a row")
    k, power = _converted(np.array(rows), form)
    for row in np.flatnonzero(~((k > 1e-30) & (k < 1e30) & (power > 0) & (power < 1e100)))[:1]:
        raise InputError(
            f"{path}, line {numbers[row]}: k and P(k) must be finite and positive, not logarithms "
            f'or a transfer function. For log k and log Δ², set {_KEY} = "log_delta2"'
        )
    if k[0] > k[-1]:
        k, power, numbers = k[::-1], power[::-1], numbers[::-1]
    for row in np.flatnonzero(np.diff(k) <= 0)[:1]:
        raise InputError(f"{path}: k must rise or fall throughout, but does not at {k[row + 1]:g}")
    for row in _spikes(np.log(k), np.log(power))[:1] if form is None else ():
        raise InputError(
            f"{path}, line {numbers[row]}: this row is far off the curve of the others. If that is "
            f'meant, set {_KEY} = "power"'
        )
    redshifts = {float(text) for text in _REDSHIFT.findall(_SIGMA8_AT.sub("", heading))}
    return SpectrumTable(LinearSpectrum(k, power), redshifts)


def refuse_other_quantities(path: Path, table: LinearSpectrum, usual: LinearSpectrum) -> None:
    """Refuse a table whose shape is far more like a relative of the `usual` P(k) than like it."""
    least, most = max(table.wavenumbers[0], 1e-4), min(table.wavenumbers[-1], 10.0)
    if most < 10 * least:
        return
    k = np.geomspace(least, most, 200)
    found, power = np.log(table(k)), np.log(usual(k))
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


def _not_power(name: str) -> str:
    return (
        f"this is {name}, and not P(k). Give the matter power spectrum, such as CAMB's "
        f'matterpower.dat or CLASS\'s pk.dat; or, if it is one, set {_KEY} = "power"'
    )


def _row_of(line: str, is_first: bool) -> tuple[float, float] | None:
    """None for a comment, a title or a header row."""
    if len(line) > LONGEST_LINE:
        raise InputError(f"a line may have at most {LONGEST_LINE} characters")
    if is_first and _NO_H.search(line):
        raise InputError("k must be in h/Mpc, and P(k) in (Mpc/h)^3")
    content = unicodedata.normalize("NFKC", line).partition("#")[0].strip(" \t,;")
    if not content:
        return None
    if _COMMA_IN_A_NUMBER.search(content):
        raise InputError("write decimals with a point, and no commas")
    content = content.replace('"', "").replace("\N{MINUS SIGN}", "-")
    fields = re.split(r"[\s,;]+", re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", content))  # Fortran's
    try:
        return float(fields[0]), float(fields[1])
    except (ValueError, IndexError):
        if not is_first or (re.match(r"[+-]?(\d*\.\d|\d\.?[eE])", content) and len(fields) > 1):
            raise InputError("expected k and P(k)") from None
        return None


def _converted(rows: Array, form: str | None) -> tuple[Array, Array]:
    first, second = rows.T
    if form in (None, "power"):
        return first, second
    with np.errstate(all="ignore"):  # what overflows is then refused
        k, values = 10**first, 10**second
        return k, values if form == "log_power" else 2 * np.pi**2 * values / k**3


def _is_cut_short(lines: list[str]) -> bool:
    """Whether a last row with no line end is only the start of the pattern of those before."""
    *before, last = (re.sub(r"\d", "0", re.sub("[+-]", "", line)).split() for line in lines)
    if len(before) < 3 or not before[0] == before[1] == before[2] or len(before[0]) < 2:
        return False
    usual = before[0][1]
    return len(last) == 2 and "e" in usual.lower() and len(last[1]) < len(usual)


def _spikes(x: Array, y: Array) -> Array:
    """The rows that alone leave a finely sampled curve, as a damaged digit or exponent does."""
    if len(x) < 20:
        return np.empty(0, int)
    steps = np.diff(y)
    is_jump = (np.abs(steps) > _SPIKE + 5 * np.diff(x)) | (np.diff(x) > 30 * np.median(np.diff(x)))
    is_jump[1:-1] &= np.abs(steps[1:-1]) > _SPIKE
    if is_jump.sum() > 2:  # a spectrum with features, such as a cut-off
        return np.empty(0, int)
    turns = np.concatenate([[True], steps[1:] * steps[:-1] < 0, [True]])
    padded = np.concatenate([[True], is_jump, [True]])
    return np.flatnonzero(padded[1:] & padded[:-1] & turns)
