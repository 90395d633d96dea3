"""GADGET's binary formats 1 and 2, in either byte order and precision, with either header."""

import os
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from nbody.snapshot.description import (
    Description,
    Rows,
    blaming,
    flat_cosmology,
    refuse_other_kinds,
)
from nbody.snapshot.parts import refuse_strangers, sibling_files

_KIND = "GADGET binary"
_LABEL_BYTES = 8
_MOST_BLOCKS = 64
_BLOCKS = {"POS": ("f", 3), "VEL": ("f", 3), "ID": ("u", 1), "MASS": ("f", 1)}
_HEADERS: dict[int, list[tuple[str, str]]] = {
    # GADGET-4's own, for each number of particle types. It has no cosmology.
    24 * kinds + 48: [
        ("counts", f"{kinds}u8"), ("totals", f"{kinds}u8"), ("masses", f"{kinds}f8"),
        ("time", "f8"), ("redshift", "f8"), ("size", "f8"), ("files", "i4"),
    ]
    for kinds in range(2, 17)
} | {
    256: [
        ("counts", "6u4"), ("masses", "6f8"), ("time", "f8"), ("redshift", "f8"), ("flags", "2i4"),
        ("totals", "6u4"), ("cooling", "i4"), ("files", "i4"), ("size", "f8"), ("omega_m", "f8"),
        ("dark_energy", "f8"), ("h", "f8"),
    ]
}  # fmt: skip
"""By their length in bytes."""


class _Layout(NamedTuple):
    header: dict[str, Any]
    blocks: dict[str, tuple[int, np.dtype[Any]]]  # each one's first byte, and the type of a row


def recognises(path: Path) -> bool:
    """Whether the file starts with the marker of a header, or of a block's label."""
    with blaming(path, _KIND), path.open("rb") as file:
        return _byte_order(file.read(4)) is not None


def describe(path: Path) -> Description:
    """A snapshot, given its one file or any of its numbered ones."""
    header = _layout(path).header
    with blaming(path, _KIND):
        files = sibling_files(path, header["files"], "the header's number of files")
    headers = {part: _layout(part).header for part in files}
    counts = tuple(stated["counts"][1] for stated in headers.values())
    refuse_strangers({part: _shared(stated) for part, stated in headers.items()})
    with blaming(path, _KIND):
        # Only the low word: N-GenIC keeps the high one where type 2's count should be.
        refuse_other_kinds([header["totals"][0], sum(counts)])
        total = header["totals"][1]
        if (len(files) > 1 or total) and total not in (sum(counts), sum(counts) % 2**32):
            raise InputError(f"the header counts {total} particles; the files, {sum(counts)}")
        stated = {key: header[key] for key in header.keys() & {"omega_m", "h"}}
        cosmology = flat_cosmology(stated, header.get("dark_energy"))
    mass = header["masses"][1]
    if mass == 0:
        masses = read_rows(files[np.flatnonzero(counts)[0]], slice(0, 1)).masses
        mass = 0.0 if masses is None else float(masses[0])
    if not 0 < mass < np.inf:
        raise InputError(f"{path}: neither the header nor the MASS block gives a positive mass")
    return Description(
        files,
        counts,
        header["size"],
        mass,
        header["redshift"],
        cosmology,
        None,
        scale_factor=header["time"],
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


def _shared(header: dict[str, Any]) -> dict[str, Any]:
    names = ("redshift", "size", "files", "omega_m", "h")
    own = {"particle count": header["totals"][1], "particle mass": header["masses"][1]}
    return own | {name: header[name] for name in names if name in header}


def _byte_order(marker: bytes) -> str | None:
    known = (*_HEADERS, _LABEL_BYTES)
    if int.from_bytes(marker, "little") in known:
        return "<"
    return ">" if int.from_bytes(marker, "big") in known else None


def _layout(path: Path) -> _Layout:
    with blaming(path, _KIND), path.open("rb") as file:
        order = _byte_order(file.read(4))
        if order is None:
            raise InputError("it does not start as a GADGET binary file does")
        label = 16 * (_marker(file, 0, order) == _LABEL_BYTES)
        size = _marker(file, label, order)
        if size not in _HEADERS or _marker(file, label + 4 + size, order) != size:
            raise InputError("its header is neither GADGET-2's, of 256 bytes, nor GADGET-4's")
        kind = np.dtype(_HEADERS[size]).newbyteorder("<" if order == "<" else ">")
        record = np.frombuffer(os.pread(file.fileno(), kind.itemsize, label + 4), kind)[0]
        header = {name: record[name].tolist() for name, _ in _HEADERS[size]}
        counts = header["counts"]
        if any(counts):
            refuse_other_kinds(counts)
        wanted = [
            name for name in _BLOCKS if counts[1] and (name != "MASS" or not header["masses"][1])
        ]
        blocks: dict[str, tuple[int, np.dtype[Any]]] = {}
        place = label + size + 8
        for _ in range(_MOST_BLOCKS):
            if not wanted:
                return _Layout(header, blocks)
            name = wanted[0]
            length = _marker(file, place + label, order)
            if label:
                name = os.pread(file.fileno(), 4, place + 4).decode("latin-1").strip(" \0")
            if name in wanted:
                row = _row_type(name, counts[1], length, order)
                blocks[name], length = (place + label + 4, row), counts[1] * row.itemsize
                wanted.remove(name)
            place += label + length + 8
            if _marker(file, place - 4, order) != length % 2**32:
                raise InputError(f"its {name!r} block does not end where its marker says")
        raise InputError(f"none of its first {_MOST_BLOCKS} blocks is {wanted[0]}")


def _marker(file: BinaryIO, place: int, order: str) -> int:
    data = os.pread(file.fileno(), 4, min(place, 2**62))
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
