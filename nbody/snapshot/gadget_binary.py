"""GADGET's binary formats 1 and 2, in either byte order and either precision."""

import os
import re
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from nbody.arrays import Array
from nbody.errors import InputError
from nbody.snapshot.description import (
    Description,
    Rows,
    blaming,
    flat_cosmology,
    refuse_other_kinds,
)

_KIND = "GADGET binary"
_HEADER_BYTES, _LABEL_BYTES = 256, 8
_HEADER = [
    ("counts", "6u4"), ("masses", "6f8"), ("time", "f8"), ("redshift", "f8"), ("flags", "2i4"),
    ("totals", "6u4"), ("cooling", "i4"), ("files", "i4"), ("size", "f8"), ("omega_m", "f8"),
    ("dark_energy", "f8"), ("h", "f8"),
]  # fmt: skip
_BLOCKS = {"POS": ("f", 3), "VEL": ("f", 3), "ID": ("u", 1), "MASS": ("f", 1)}


class _Layout(NamedTuple):
    header: Any
    blocks: dict[str, tuple[int, np.dtype[Any]]]  # each one's first byte, and the type of a row


def recognises(path: Path) -> bool:
    """Whether the file starts with the marker of a header, or of a block's label."""
    with blaming(path, _KIND), path.open("rb") as file:
        return _byte_order(file.read(4)) is not None


def describe(path: Path) -> Description:
    """A snapshot, given its one file or any of its numbered ones."""
    header, files = _layout(path).header, (path,)
    if header["files"] > 1:
        if (name := re.fullmatch(r"(.*\.)\d+", path.name)) is None:
            raise InputError(
                f"{path}: it is one of {header['files']} files, but is not named like ics.0"
            )
        files = tuple(path.with_name(f"{name[1]}{index}") for index in range(header["files"]))  # type: ignore[assignment]
    # Totals are only checked: N-GenIC keeps their high word where type 2's count should be.
    counts = tuple(int(_layout(part).header["counts"][1]) for part in files)
    with blaming(path, _KIND):
        refuse_other_kinds([int(header["totals"][0]), sum(counts)])
        if (len(files) > 1 or header["totals"][1]) and sum(counts) % 2**32 != header["totals"][1]:
            raise InputError(
                f"the header counts {header['totals'][1]} particles; the files, {sum(counts)}"
            )
        cosmology = flat_cosmology(
            {key: float(header[key]) for key in ("omega_m", "h")}, header["dark_energy"]
        )
    mass = float(header["masses"][1])
    if mass == 0:
        masses = read_rows(files[np.flatnonzero(counts)[0]], slice(0, 1)).masses
        mass = 0.0 if masses is None else float(masses[0])
    if not 0 < mass < np.inf:
        raise InputError(f"{path}: neither the header nor the MASS block gives a positive mass")
    return Description(
        files, counts, float(header["size"]), mass, float(header["redshift"]), cosmology, None
    )


def read_rows(path: Path, rows: slice) -> Rows:
    """Some of one file's particles."""
    blocks = _layout(path).blocks

    def read(name: str) -> Array:
        start, row = blocks[name]
        return np.fromfile(
            path, row, rows.stop - rows.start, offset=start + rows.start * row.itemsize
        )

    return Rows(read("POS"), read("VEL"), read("ID"), read("MASS") if "MASS" in blocks else None)


def _byte_order(marker: bytes) -> str | None:
    if int.from_bytes(marker, "little") in (_HEADER_BYTES, _LABEL_BYTES):
        return "<"
    return ">" if int.from_bytes(marker, "big") in (_HEADER_BYTES, _LABEL_BYTES) else None


def _layout(path: Path) -> _Layout:
    with blaming(path, _KIND), path.open("rb") as file:
        order = _byte_order(file.read(4))
        if order is None:
            raise InputError("it does not start as a GADGET binary file does")
        has_labels = _marker(file, 0, order) == _LABEL_BYTES
        label = 16 * has_labels
        if (_marker(file, label, order), _marker(file, label + 260, order)) != (_HEADER_BYTES,) * 2:
            raise InputError("its header is not 256 bytes long")
        kind = np.dtype(_HEADER).newbyteorder("<" if order == "<" else ">")
        header = np.frombuffer(os.pread(file.fileno(), kind.itemsize, label + 4), kind)[0]
        counts = header["counts"].tolist()
        if any(counts):
            refuse_other_kinds(counts)
        wanted = [
            name for name in _BLOCKS if counts[1] and (name != "MASS" or not header["masses"][1])
        ]
        blocks, place = {}, label + 264
        while wanted:
            name, length = wanted[0], _marker(file, place + label, order)
            if has_labels:
                name = os.pread(file.fileno(), 4, place + 4).decode("latin-1").strip(" \0")
            if name in wanted:
                row = _row_type(name, counts[1], length, order)
                blocks[name], length = (place + label + 4, row), counts[1] * row.itemsize
                wanted.remove(name)
            place += label + length + 8
            if _marker(file, place - 4, order) != length % 2**32:
                raise InputError(f"its {name} block does not end where its marker says")
    return _Layout(header, blocks)


def _marker(file: BinaryIO, place: int, order: str) -> int:
    data = os.pread(file.fileno(), 4, place)
    if len(data) < 4:
        raise InputError(
            "it ends before all of its header, POS, VEL, ID and any MASS; is it cut short?"
        )
    return int(np.frombuffer(data, f"{order}u4")[0])


def _row_type(name: str, count: int, marker: int, order: str) -> np.dtype[Any]:
    """Single or double width, by the block's length. Markers wrap at 4 GB."""
    kind, width = _BLOCKS[name]
    for size in (4, 8):
        if count * width * size % 2**32 == marker:
            return np.dtype((f"{order}{kind}{size}", (3,) if width == 3 else ()))
    raise InputError(f"its {name} block has {marker} bytes, which does not fit {count} particles")
