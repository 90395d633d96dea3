"""Find the files of a snapshot in several parts, and check that they belong together."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nbody.errors import InputError

# snap.3, snap.3.hdf5, snap_003.h5, and monofonIC's snap.hdf5.3
_NUMBERED = re.compile(r"(.*?)(\d+)((?:\.[A-Za-z]\w*)*)")
_AFTER_A_STEM = r"(?:[._-]\d+)?(?:\.(?:hdf5|h5|hdf|dat))?(?:\.\d+)?"


def visible_files(folder: Path) -> list[Path]:
    """Without hidden ones, such as the `._*` that a copy from a Mac leaves."""
    try:
        names = sorted(os.listdir(folder))
    except OSError:
        return []
    return [folder / name for name in names if name[0] != "." and (folder / name).is_file()]


def files_of_stem(stem: Path) -> list[Path]:
    """The files that `stem` names without their number, their ending, or both."""
    patterns = [re.escape(stem.name) + _AFTER_A_STEM]
    if stem.suffix in (".hdf5", ".h5"):  # MUSIC turns ics.hdf5 into ics.0.hdf5
        patterns.append(rf"{re.escape(stem.stem)}\.\d+{re.escape(stem.suffix)}")
    pattern = re.compile("|".join(patterns))
    return [path for path in visible_files(stem.parent) if pattern.fullmatch(path.name)]


def sibling_files(path: Path, count: int, key: str) -> tuple[Path, ...]:
    """All `count` parts, from 0 or from 1, with or without leading zeros. `key` gave the count."""
    if count <= 1:
        return (path,)
    name = _NUMBERED.fullmatch(path.name)
    if name is None:
        raise InputError(f"{key} is {count}, but the name has no part number, as snap.0.hdf5 has")
    before, own, after = name.groups()
    pattern = re.compile(rf"{re.escape(before)}(\d+){re.escape(after)}")
    matches = (pattern.fullmatch(file.name) for file in visible_files(path.parent))
    there = {int(match[1]): match[1] for match in matches if match} | {int(own): own}
    first = int(0 not in there and count in there)
    for number in range(first, first + count):
        if number not in there:
            absent = f"{before}{number:0{min(map(len, there.values()))}d}{after}"
            raise InputError(
                f"{path.with_name(absent)}: no such file, and {key} says that there are {count}"
            )
    if not first <= int(own) < first + count:
        raise InputError(f"{key} is {count}, but its name makes it part {int(own)}")
    return tuple(path.with_name(before + there[first + n] + after) for n in range(count))


def refuse_strangers(headers: Mapping[Path, Mapping[str, Any]]) -> None:
    """Check that all parts state the same of the snapshot."""
    (first, expected), *others = headers.items()
    for path, stated in others:
        for name in expected.keys() & stated.keys():
            one = expected[name]
            other = stated[name]
            if one != other and not (
                isinstance(one, float) and math.isclose(one, other, rel_tol=1e-6)
            ):
                raise InputError(
                    f"{path} is not of the same snapshot as {first.name}: its {name} is {other}, "
                    f"and not {one}. Copy it again from that snapshot"
                )
