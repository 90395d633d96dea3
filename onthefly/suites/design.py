"""The points of a suite: from its `[suite]` table, and from the suite that is there already."""

import csv
import functools
import itertools
import math
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any, get_args

import numpy as np

from nbody.errors import InputError, quoted
from nbody.io import read_text
from onthefly.config.schema import SuiteParameters
from onthefly.io.provenance import flatten, parse_toml
from onthefly.io.suite import Point
from onthefly.parameters.reader import BUILT_IN_DESIGNS, known_keys
from onthefly.parameters.schema import all_tables

_SET_BY_THE_SUITE = {
    "initial.seed": "suite.seeds",
    "initial.invert_phases": "suite.paired",
    "output.directory": "the suite",
}
SAMPLED = ("sobol", "latin")


def varied(suite: SuiteParameters) -> dict[str, Any]:
    """`vary` by dotted key, whether the file has the keys in quotes or not."""
    return {_checked_key(key, "suite.vary"): value for key, value in flatten(suite.vary)}


def points_of(suite: SuiteParameters, fiducial: Point, earlier: list[Point]) -> list[Point]:
    """The `earlier` ones, and after them the design's that are new."""
    design, vary = suite.design, varied(suite)
    if bool(vary) != (design in BUILT_IN_DESIGNS):
        names = ", ".join(BUILT_IN_DESIGNS)
        raise InputError(f"[suite.vary] goes with a suite.design of {names}; and each needs it")
    if (suite.points is None) == (design in SAMPLED):
        raise InputError(
            "suite.points goes with a Sobol or Latin design, and each of them needs it"
        )
    if design in SAMPLED:
        return earlier + _sampled(suite, vary, len(earlier))
    if design is None:
        found: list[Point] = [{}]
    elif design == "grid":
        lists = [each if isinstance(each, list) else [each] for each in vary.values()]
        found = [dict(zip(vary, row, strict=True)) for row in itertools.product(*lists)]
        if not found:
            raise InputError("suite.vary: a grid needs one value or more of each key")
    elif design == "steps":
        sides = {key: _sides(key, given, fiducial.get(key)) for key, given in vary.items()}
        found = [{}, *({key: value} for key, values in sides.items() for value in values)]
    else:
        found = read_design(Path(design))
    return list({repr(sorted(point.items())): point for point in [*earlier, *found]}.values())


def read_design(path: Path) -> list[Point]:
    """A row of keys, and a row for each point. Cells are TOML or plain text, as with `--set`."""
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\N{MINUS SIGN}", "-")
    lines = text.splitlines()
    numbered = [(n, line.strip()) for n, line in enumerate(lines, 1) if line.strip(" \t,;#")]
    bare = [n for n, line in numbered if not line.startswith("#")]
    # numpy writes the titles as a comment, and pandas an index that has none.
    start = rf"\W*({'|'.join(all_tables())})\.[\w.]+"
    titled = [(n, line.lstrip("# ").lower()) for n, line in numbered if re.match(start, line, re.I)]
    titled = [each for each in titled if each[0] in bare][:1] or titled[:1]
    if not titled:
        raise InputError(f"{path}: it must start with a row of keys, such as cosmology.omega_m")
    first, heading = titled[0]
    separator = next((mark for mark in "\t;," if mark in heading), " ")
    keys = _cells(heading, separator)
    for key in filter(None, keys):
        _checked_key(key, str(path))
        if keys.count(key) > 1:
            raise InputError(f"{path} has the column {key} twice")
    points = []
    for number in (n for n in bare if n > first):
        cells = _cells(lines[number - 1].strip(" "), separator)
        while len(cells) > len(keys) and not cells[-1]:
            cells.pop()
        point = {key: cell for key, cell in zip(keys, cells, strict=False) if key}
        if len(cells) != len(keys) or not all(point.values()):
            raise InputError(
                f"{path}, line {number}: expected {len(point)} values, with any that has a space "
                f"or a comma in quotes: {quoted(lines[number - 1])}"
            )
        points.append({key: _value(key, cell) for key, cell in point.items()})
    if not points:
        raise InputError(f"{path} has no points under its row of keys")
    return points


def _cells(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    row = next(csv.reader([line.partition(" #")[0]], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in row]


def _value(key: str, cell: str) -> Any:
    kinds = _types_of(key)
    if kinds & {int, float} and re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", cell):
        return int(cell) if cell.isdecimal() and int in kinds else float(cell.replace(",", "."))
    if kinds <= {str, type(None)}:
        return cell
    try:
        return parse_toml(f"value = {cell.lower() if bool in kinds else cell}", key)["value"]
    except InputError:
        return cell


def _checked_key(key: str, origin: str) -> str:
    if key in _SET_BY_THE_SUITE or key.startswith("suite."):
        raise InputError(f"{origin}: {key} is set by {_SET_BY_THE_SUITE.get(key, 'the suite')}")
    known = [name for name in known_keys() if name not in all_tables()]
    if _unnumbered(key) not in known:
        close = [name for name in known if name.endswith(f".{key}")]
        hint = f" (did you mean {close[0]}?)" if close else ""
        raise InputError(f"{origin}: unknown key {quoted(key)}{hint}")
    return key


def _unnumbered(key: str) -> str:
    return re.sub(r"\.\d+\.", ".", key)


@functools.cache
def _types_of(key: str) -> set[Any]:
    section, _, name = _unnumbered(key).rpartition(".")
    waiting, found = [all_tables()[section].model_fields[name].annotation], set()
    while waiting:
        kind = waiting.pop()
        waiting += get_args(kind)
        found |= {kind} if isinstance(kind, type) else set()
    return found


def _pair(key: str, given: Any) -> list[float]:
    is_pair = isinstance(given, list) and [type(x) in (int, float) for x in given] == [True] * 2
    if not (is_pair and -math.inf < given[0] < given[1] < math.inf):
        raise InputError(f"suite.vary: {key} must be two numbers that ascend, not {quoted(given)}")
    return list(given)


def _sides(key: str, given: Any, middle: Any) -> list[float]:
    if type(given) not in (int, float):
        return _pair(key, given)
    if type(middle) not in (int, float):
        raise InputError(f"suite.vary: a step in {key} needs its fiducial value; set that too")
    return _pair(key, [type(middle + given)(f"{middle + way * given:.14g}") for way in (-1, 1)])


def _sampled(suite: SuiteParameters, vary: dict[str, Any], begun: int) -> list[Point]:
    """Sobol's sequence goes on. A Latin hypercube cannot, so new points are one of their own."""
    from scipy.stats import qmc  # slow to import

    ranges = {key: _pair(key, given) for key, given in vary.items()}
    if (count := (suite.points or 0) - begun) <= 0:
        return []
    if suite.design == "sobol":
        with warnings.catch_warnings(action="ignore"):  # that a power of two is more even
            random = np.random.default_rng(suite.design_seed)
            unit = qmc.Sobol(len(vary), seed=random).random(begun + count)[begun:]
    else:
        random = np.random.default_rng([suite.design_seed, begun])
        unit = qmc.LatinHypercube(len(vary), seed=random).random(count)

    def value(key: str, share: float) -> float:
        low, high = ranges[key]
        if float not in _types_of(key):
            return math.floor(low + share * (high + 1 - low))
        return low + share * (high - low)

    return [dict(zip(vary, map(value, vary, row), strict=True)) for row in unit.tolist()]
