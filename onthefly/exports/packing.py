"""Abacus's packed columns, and the ASDF files that hold them."""

import contextlib
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns
from onthefly.products.halos.thresholds import PERCENTILES

GRID_BITS = np.uint64(0x7FFF_7FFF_7FFF)
"""The bits of a packed ID that are the ID."""

_RATIO_UNIT = 32000
_FASTEST = 6000.0  # km/s

Read = Callable[[str], Array]
"""Gives a column of our catalogue."""

ROWS_PER_PIECE = 2**17


def centred(positions: Array, box_size: float) -> Array:
    """The same places in Abacus's box, as fractions of it."""
    fractions = positions.astype(np.float64) / box_size
    return fractions - (fractions >= 0.5)


def about_centre(read: Read, centre: str, box_size: float, velocity_unit: float) -> Columns:
    """The columns that end in "com" or "L2com"."""

    def own(name: str) -> Array:
        return read(f"{name}_{centre}")

    def ratio(values: Array, whole: Array | float) -> Array:
        scaled = np.rint(_RATIO_UNIT * values.T / np.where(whole == 0, np.inf, whole)).T
        packed: Array = np.clip(scaled, 0, np.iinfo(np.int16).max).astype(np.int16)
        return packed

    speeds = ("v", "sigmav3d", "meanSpeed", "sigmav3d_r50", "meanSpeed_r50", "vcirc_max")
    radius, dispersion = own("r100"), own("sigmav3d")
    reals = {"x": centred(own("x"), box_size), "r100": radius / box_size}
    reals |= {name: own(name) / velocity_unit for name in speeds}
    ratios = {
        name: ratio(own(name), radius)
        for name in (*(f"r{part}" for part in PERCENTILES), "rvcirc_max", "sigmar")
    }
    ratios["sigman"] = ratio(own("sigman"), 1.0)
    for theirs, ours in {"Min": "Min", "Max": "Maj", "rad": "rad", "tan": "tan"}.items():
        ratios[f"sigmav{theirs}_to_sigmav3d"] = ratio(own(f"sigmav{ours}"), dispersion)
    columns = {f"{name}_{centre}": values.astype(np.float32) for name, values in reals.items()}
    columns |= {f"{name}_{centre}_i16": values for name, values in ratios.items()}
    for tensor in ("sigmar", "sigman", "sigmav"):
        columns[f"{tensor}_eigenvecs_{centre}_u16"] = euler16(
            own(f"{tensor}_eigenvecsMaj"), own(f"{tensor}_eigenvecsMin")
        )
    return columns


def sphere(read: Read, prefix: str, box_size: float) -> Columns:
    """The columns that start with "SO" or "SO_L2max"."""
    return {
        f"{prefix}_central_particle": centred(read(f"{prefix}_central_particle"), box_size).astype(
            np.float32
        ),
        f"{prefix}_central_density": read(f"{prefix}_central_density"),
        f"{prefix}_radius": read(f"{prefix}_radius") / np.float32(box_size),
    }


def euler16(major: Array, minor: Array) -> Array:
    """The 16-bit code of two perpendicular unit axes, which is good to a few degrees."""
    largest = np.abs(major).argmax(axis=1)
    turned = (largest[:, None] + np.arange(3)) % 3
    z, p, q = np.take_along_axis(major.astype(np.float64), turned, axis=1).T
    z, p, q = np.abs(z), p * np.sign(z), q * np.sign(z)
    p_leads = np.abs(p) > np.abs(q)
    y, x = np.where(p_leads, p, q), np.where(p_leads, q, p)
    sector = 2 * ~p_leads + (y <= 0)
    y = np.maximum(np.abs(y), 1e-30)
    tilt = np.sqrt((1 - z / np.hypot(z, y)) / (1 - np.sqrt(0.5)))
    ring = np.minimum(np.floor(11 * tilt), 10)
    slot = np.minimum(np.floor((x / y + 1) * (2 * ring + 1) / 2), 2 * ring)
    _, u, v = np.take_along_axis(minor.astype(np.float64), turned, axis=1).T
    azimuth = np.floor(45 * (np.arctan2(v, u) % np.pi) / np.pi) % 45
    codes: Array = 45 * (121 * (4 * largest + sector) + ring**2 + slot) + azimuth
    return codes.astype(np.uint16)


def rvint(positions: Array, velocities: Array, box_size: float) -> Array:
    """A millionth of the box in the upper 20 bits, and ±6000 km/s in the lower 12."""
    speeds = np.clip(np.rint(velocities * (2048 / _FASTEST)) + 2048, 0, 4095)
    words: Array = 4096 * np.rint(1e6 * centred(positions, box_size)) + speeds
    return words.astype(np.int32)


def spread_ids(ids: Array) -> Array:
    """IDs under 2⁴⁵, with each 15 bits moved into one of the three fields of `GRID_BITS`."""
    spread: Array = sum(
        (ids >> np.uint64(15 * part) & np.uint64(0x7FFF)) << np.uint64(16 * part)
        for part in range(3)
    )  # type: ignore[assignment]
    return spread


def packed_ids(grid_ids: Array, tagged: Array, density: Array) -> Array:
    """With the tag in bit 48, and the root of the density in the next ten."""
    code = np.minimum(np.rint(np.sqrt(np.maximum(density, 0))), 1023).astype(np.uint64)
    packed: Array = grid_ids | tagged.astype(np.uint64) << np.uint64(48) | code << np.uint64(49)
    return packed


def pieces_of(first: int, stop: int) -> Iterator[slice]:
    """Slices that cover these rows; at least one."""
    for start in range(first, max(stop, first + 1), ROWS_PER_PIECE):
        yield slice(start, min(stop, start + ROWS_PER_PIECE))


def write_asdf(path: Path, header: dict[str, Any], pieces: Iterable[Columns]) -> None:
    """Write the mappings `header` and `data`, uncompressed."""
    try:
        import asdf
    except ImportError:
        raise InputError('the abacus format needs the "abacus" extra: pip install asdf') from None
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        spools: dict[str, Any] = {}
        data: Columns = {}
        for piece in pieces:
            for name, values in piece.items():
                if name not in spools:
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                    data[name] = values[:0].copy()
                spools[name].write(np.ascontiguousarray(values).reshape(-1).view(np.uint8))
        for name, spool in spools.items():
            if spool.tell():
                spool.flush()
                mapped = np.asarray(np.memmap(spool, data[name].dtype, "r"))
                data[name] = mapped.reshape(-1, *data[name].shape[1:])
        # Given a path, asdf takes it for a URL, and ends it at a # or a ?.
        file = stack.enter_context(path.open("w+b"))
        asdf.AsdfFile({"header": header, "data": data}).write_to(file)
