"""Spherical harmonic transforms of HEALPix maps in RING order, to ℓ = 3 nside - 1.

Each pixel is a point mass at its centre, so a transform is one sum and needs no iteration. Only
the rings that are wanted are worked on. No bit depends on the threads.
"""

import functools
from typing import Any

import numpy as np

from nbody.errors import require
from nbody.kernels.arrays import Array


def degrees_and_orders(nside: int) -> tuple[Array, Array]:
    """ℓ and m of each coefficient."""
    orders, degrees = np.triu_indices(3 * nside)
    return degrees, orders


def shear_of(kappa: Array, nside: int, wanted: range, threads: int = 1) -> Array:
    """Both components, as float32, in the `wanted` whole rings, from a whole map of convergence."""
    is_seen = kappa != 0
    first, stop = int(is_seen.argmax()), len(kappa) - int(is_seen[::-1].argmax())
    del is_seen
    modes = _sht().adjoint_synthesis(
        map=kappa.astype(np.float32, copy=False)[None],
        spin=0,
        **_rings(nside, range(first, stop), 0, threads),
    )
    degrees = np.arange(1.0, 3 * nside)
    factors = np.append(0, -np.sqrt((degrees + 2) * (degrees - 1) / (degrees * (degrees + 1))))
    factors = (factors * (4 * np.pi / len(kappa))).astype(np.float32)
    start = 0
    for order in range(3 * nside):  # one array of all the factors would be as large as a map
        modes[0, start : (start := start + 3 * nside - order)] *= factors[order:]
    shear: Array = _sht().synthesis(
        alm=modes, spin=2, mode="GRAD_ONLY", **_rings(nside, wanted, wanted.start, threads)
    )
    return shear


def map_of(modes: Array, nside: int, threads: int = 1) -> Array:
    """The float32 scalar field of these coefficients, which are by `degrees_and_orders`."""
    rings = _rings(nside, range(12 * nside**2), 0, threads)
    values: Array = _sht().synthesis(alm=modes.astype(np.complex64)[None], spin=0, **rings)[0]
    return values


def _rings(nside: int, pixels: range, origin: int, threads: int) -> dict[str, Any]:
    """ducc0's arguments for the rings that hold these pixels, in an array that starts at one."""
    every = _geometry(nside)
    starts = every["ringstart"].astype(np.int64)
    some = slice(
        np.searchsorted(starts, pixels.start, "right") - 1, np.searchsorted(starts, pixels.stop)
    )
    rings = {name: values[some] for name, values in every.items()}
    rings["ringstart"] = (starts[some] - origin).astype(np.uint64)
    return rings | {"lmax": 3 * nside - 1, "nthreads": threads}


@functools.lru_cache(2)
def _geometry(nside: int) -> dict[str, Array]:
    _sht()
    from ducc0.healpix import Healpix_Base

    return dict(Healpix_Base(nside, "RING").sht_info())


def _sht() -> Any:
    require("ducc0", "lensing")
    from ducc0 import sht

    return sht
