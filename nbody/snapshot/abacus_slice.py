"""Abacus's full time slices in the pack9 format, which abacusutils unpacks."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from nbody.snapshot.description import Description, Rows, Units, blaming, flat_cosmology
from nbody.snapshot.parts import refuse_strangers

_KIND = "ASDF"
_GRID_BITS = np.uint64(0x7FFF_7FFF_7FFF)
_SHARED_BY_PARTS = ("SimName", "Redshift", "BoxSize", "NP", "Omega_M", "H0")
_COSMOLOGY = {"omega_m": "Omega_M", "w0": "w0", "wa": "wa", "n_s": "n_s"}


def recognises(path: Path) -> bool:
    """Whether this is a slice's folder, or something inside one."""
    return path.suffix == ".asdf" or (
        path.is_dir() and ("pack9" in path.name or any(path.glob("*pack9")))
    )


def describe(path: Path) -> Description:
    """A slice, given its folder (which holds field_pack9 and L0_pack9) or anything inside it."""
    folder = path.parent if path.suffix == ".asdf" else path
    folder = folder.parent if "pack9" in folder.name else folder
    files = tuple(sorted(folder.glob("[!.]*pack9/[!.]*.asdf")))
    if not files:
        raise InputError(f"{path} is neither a snapshot file nor a slice with *_pack9/*.asdf")
    counts = []
    shared = {}
    for file in files:
        with blaming(_id_file(file), _KIND), _open(_id_file(file)) as tree:
            counts.append(len(next(iter(tree["data"].values()))))
        for part in (file, _id_file(file)):
            with blaming(part, _KIND), _open(part) as tree:
                header = tree.tree.get("header", {})
                shared[part] = {name: header[name] for name in _SHARED_BY_PARTS if name in header}
    refuse_strangers(shared)
    with blaming(files[0], _KIND), _open(files[0]) as tree:
        header = dict(tree["header"])
        if missing := {"BoxSize", "NP", "Redshift", "H0", "ParticleMassHMsun"} - header.keys():
            raise InputError(f"the header has no {min(missing)}")
        given = {key: float(header[name]) for key, name in _COSMOLOGY.items() if name in header}
        cosmology = flat_cosmology(given | {"h": header["H0"] / 100}, header.get("Omega_DE"))
    if sum(counts) != header["NP"]:
        raise InputError(
            f"{folder}: the header counts {header['NP']} particles; the files, {sum(counts)}. "
            "A slice needs all its field and L0 files"
        )
    units = Units(1.0 if header.get("hMpc", 1) else cosmology["h"], 1.0, 1.0, has_h=True)
    numbers = (float(header[name]) for name in ("BoxSize", "ParticleMassHMsun", "Redshift"))
    size, mass, redshift = numbers
    return Description(
        files, tuple(counts), size, mass, redshift, cosmology, units, is_peculiar=True
    )


def read_rows(path: Path, rows: slice) -> Rows:
    """Some of one file's particles."""
    positions, velocities, ids = _unpacked(path, path.stat().st_mtime_ns)
    if rows.stop >= len(ids):
        _unpacked.cache_clear()
    return Rows(positions[rows], velocities[rows], ids[rows], None)


@functools.lru_cache(maxsize=1)
def _unpacked(path: Path, _: int) -> tuple[Array, Array, Array]:
    """A whole file, since cell headers lie among its particles."""
    from abacusnbody.data.pack9 import unpack_pack9

    with blaming(path, _KIND), _open(path) as tree, _open(_id_file(path)) as names:
        positions, velocities = unpack_pack9(
            tree["data"]["pack9"][:],
            tree["header"]["BoxSize"],
            tree["header"]["VelZSpace_to_kms"],
            float_dtype=np.float64,
        )
        ids = np.asarray(next(iter(names["data"].values()))).astype(np.uint64) & _GRID_BITS
        if len(ids) != len(positions):
            raise InputError(f"it has {len(positions)} particles, and its ID file {len(ids)}")
    return positions, velocities, ids


def _id_file(path: Path) -> Path:
    folder = path.parent.with_name(f"{path.parent.name}_pid")
    names = [folder / f"{path.stem}{joint}pid.asdf" for joint in "._"]
    return next((name for name in names if name.exists()), names[0])


def _open(path: Path) -> Any:
    try:
        import abacusnbody.data.asdf  # noqa: F401  (its compression)
        import asdf
    except ImportError:
        raise InputError(
            'Abacus\'s files need the "abacus" extra: pip install abacusutils'
        ) from None
    try:
        return asdf.open(path, lazy_load=True, memmap=False)
    except ValueError as error:
        raise InputError(f"not a readable {_KIND} file ({error})") from None
