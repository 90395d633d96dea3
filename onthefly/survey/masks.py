"""Read a HEALPix map of completeness, in the forms in which people save one."""

import math
import warnings
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from astropy.io import fits

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.io.tables import FITS_DAMAGE

_FINEST = 4096
_PIXELS_AT_ONCE = 2**20
_PIXEL_COLUMNS = ("PIXEL", "PIXELS", "HPXPIXEL", "HEALPIX", "HPIX", "PIX", "IPIX")
_VALUE_COLUMNS = ("COMPLETENESS", "COMP", "FRACAREA", "FRACGOOD", "FRACDET", "MASK", "SIGNAL")
_RINGING = 0.15  # the most by which a smoothed edge overshoots


def read_mask(path: Path, ordering: str | None, column: str | None) -> Array:
    """Float32 from 0 to 1, NESTED and equatorial. `ordering` is needed if the file has none."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "File may have been truncated")
            is_array = path.suffix.lower() == ".npy"
            values, header = (np.load(path, "r"), {}) if is_array else _from_fits(path, column)
            if values.squeeze().ndim > 1:
                raise InputError(
                    f"{path} holds an array of shape {values.shape}, and not one HEALPix map; "
                    "save the map that is meant on its own"
                )
            _check_length(path, values.size)
            values = np.array(values, np.float32).ravel()
    except InputError:
        raise
    except (*FITS_DAMAGE, fits.VerifyError) as error:
        cause = getattr(error, "strerror", None) or f"not a HEALPix map in FITS or .npy ({error})"
        raise InputError(f"{path}: {cause}") from None
    values[np.isnan(values) | (values < -1e29)] = 0  # healpy's UNSEEN
    ripple = max(0.0, -float(values.min()))
    if not (ripple < _RINGING * values.max() and values.max() <= 1.01 + _RINGING * (ripple > 0)):
        raise InputError(
            f"{path}: a mask is a completeness from 0 to 1, and not everywhere 0; this runs from "
            f"{values.min():g} to {values.max():g}"
        )
    # A smoothed map ripples about 0 all over the sky, which is no part of the survey.
    values = np.where(values > (ripple and max(1.5 * ripple, 0.01)), np.minimum(values, 1), 0)
    values = values if _is_nested(path, header, ordering) else healpy.reorder(values, r2n=True)
    frame = str(header.get("COORDSYS", "")).strip().upper()
    if frame.startswith("G") or frame == "E" or frame.startswith("ECL"):
        return _equatorial(values, frame[0])
    return values


def _equatorial(values: Array, frame: str) -> Array:
    """From a NESTED map in the Galactic ("G") or ecliptic ("E") frame. A coarse one gets finer."""
    nside = healpy.npix2nside(len(values))
    finer = max(nside, min(8 * nside, 1024))
    turn = healpy.Rotator(coord=["C", frame]).mat
    turned = np.empty(12 * finer**2, np.float32)
    for first in range(0, len(turned), _PIXELS_AT_ONCE):
        pixels = np.arange(first, min(len(turned), first + _PIXELS_AT_ONCE))
        ways = turn @ healpy.pix2vec(finer, pixels, nest=True)
        turned[pixels] = values[healpy.vec2pix(nside, *ways, nest=True)]
    return turned


def _check_length(path: Path, count: int) -> None:
    nside = math.isqrt(count // 12)
    if count != 12 * nside**2 or nside & (nside - 1) or not 0 < nside <= _FINEST:
        raise InputError(
            f"{path}: a mask has 12 nside² pixels, for a power of two up to {_FINEST}; "
            f"this has {count}"
        )


def _is_nested(path: Path, header: Any, given: str | None) -> bool:
    flag = next((header[key] for key in ("HPXNEST", "NEST", "NESTED") if key in header), None)
    stated = str(header.get("ORDERING", ("ring", "nest")[flag] if isinstance(flag, int) else ""))
    orders = {word.strip().lower()[:4] for word in (stated, given) if word}
    if len(orders) > 1:
        raise InputError(f"{path} says that its ordering is {stated}, and not {given}")
    if not orders & {"ring", "nest"}:
        raise InputError(f"{path} does not state its ordering; pass --mask-ordering ring or nested")
    return orders == {"nest"}


def _from_fits(path: Path, column: str | None) -> tuple[Array, Any]:
    with path.open("rb") as stream, fits.open(stream, memmap=False) as file:
        part = next(part for part in [*file, None] if part is None or part.size)
        if part is None:
            raise InputError(f"{path} holds no map")
        header = {**file[0].header, **part.header}
        if "HEALSPARSE" in str(header.get("PIXTYPE", "")).upper():
            raise InputError(f"{path} is a HealSparse map; save its generate_healpix_map() instead")
        if isinstance(nside := header.get("NSIDE", header.get("HPXNSIDE")), int):
            _check_length(path, 12 * nside**2)  # before it fills the memory
        if part.is_image:
            return part.data, header
        names = {name.upper(): name for name in part.columns.names}
        is_explicit = str(header.get("INDXSCHM", "")).upper() == "EXPLICIT"
        index = next((n for n in (*_PIXEL_COLUMNS, *list(names)[:is_explicit]) if n in names), None)
        others = [name for name in names if name != index]
        wanted = [column.upper()] if column else others if len(others) == 1 else _VALUE_COLUMNS
        if (name := next((name for name in wanted if name in others), None)) is not None:
            values = part.data[names[name]].ravel()
        elif others:
            raise InputError(f"{path}: choose one of {', '.join(others)} with --mask-column")
        else:  # a footprint that only lists its pixels
            values = np.float32(1)
        if index is None:
            return values, header
        pixels = part.data[names[index]].ravel().astype(np.int64)
    if not isinstance(nside, int):
        raise InputError(f"{path} lists its pixels, so its header needs an NSIDE up to {_FINEST}")
    if ((pixels < 0) | (pixels >= 12 * nside**2)).any() or len(np.unique(pixels)) < len(pixels):
        raise InputError(f"{path} lists a pixel twice, or one that NSIDE {nside} does not have")
    whole = np.zeros(12 * nside**2, np.float32)
    whole[pixels] = values
    return whole, header
