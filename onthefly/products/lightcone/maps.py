"""HEALPix count maps, spread over the ranks by pixel, and their FITS files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nbody.kernels.arrays import Array, even_edges, offsets_of
from nbody.parallel.communicator import Communicator
from nbody.parallel.shared_file import SharedFile, as_bytes

FITS_BLOCK = 2880  # bytes

Cards = Mapping[str, tuple[float | str, str]]
"""Header values and their comments, by keyword."""


def share_of_lists(communicator: Communicator, nside: int, pixels: Array, counts: Array) -> Array:
    """This rank's part of the sum of all ranks' counts in their ascending pixels. Collective."""
    edges = even_edges(12 * nside**2, communicator.size)
    first, stop = edges[communicator.rank :][:2].tolist()
    sent = np.diff(np.searchsorted(pixels, edges))
    received = communicator.alltoall(sent)
    pixels, counts = (
        communicator.alltoallv(v.astype(np.int64, copy=False), sent, received)
        for v in (pixels, counts)
    )
    sums = np.zeros(stop - first, _wide_enough(communicator, counts))
    for part in map(slice, offsets_of(received)[:-1], offsets_of(received)[1:]):
        sums[pixels[part] - first] += counts[part]
    return sums


def share_of_maps(communicator: Communicator, counts: Array) -> Array:
    """The same from every rank's whole map, which is less to send if most pixels have a count."""
    sent = np.diff(even_edges(len(counts), communicator.size))
    shape = communicator.size, int(sent[communicator.rank])
    parts = communicator.alltoallv(counts, sent, np.full(*shape)).reshape(shape)
    kind = _wide_enough(communicator, counts)
    sums: Array = parts.sum(axis=0, dtype=kind.newbyteorder("=")).astype(kind)
    return sums


def _wide_enough(communicator: Communicator, counts: Array) -> np.dtype[Any]:
    most = communicator.sum(counts.max(initial=0)) * communicator.size
    return np.dtype(">i4" if most < 2**31 else ">i8")


def write_map(
    communicator: Communicator, path: Path, nside: int, sums: Array, cards: Cards
) -> None:
    """Write the ranks' parts of a map in RING order, for healpy. Collective.

    `cards` go into both headers.
    """
    edges = even_edges(12 * nside**2, communicator.size)
    first = int(edges[communicator.rank])
    fits_in_32_bits = sums.itemsize == 4 or communicator.max(sums.max(initial=0)) < 2**31
    dtype = np.dtype(">i4" if fits_in_32_bits else ">i8")
    headers = communicator.on_root(lambda: _headers(nside, dtype.itemsize, cards))
    pieces = [(len(headers) + first * dtype.itemsize, as_bytes(sums.astype(dtype, copy=False)))]
    if communicator.rank == 0:
        end = len(headers) + int(edges[-1]) * dtype.itemsize
        pieces += [(0, as_bytes(headers)), (end, np.zeros(-end % FITS_BLOCK, np.uint8))]
    with SharedFile(communicator, path) as file:
        file.write(pieces, may_change=False)


def _headers(nside: int, width: int, cards: Cards) -> bytes:
    from astropy.io import fits  # slow to import, and only one rank needs it

    primary, pixels = fits.PrimaryHDU().header, 12 * nside**2
    table = fits.Header()  # astropy's own kind of table takes 0.2 s to import
    table.update(XTENSION="BINTABLE", BITPIX=8, NAXIS=2, NAXIS1=width, NAXIS2=pixels)
    table.update(PCOUNT=0, GCOUNT=1, TFIELDS=1)
    table.update(TTYPE1="COUNT", TFORM1="J" if width == 4 else "K", TUNIT1="particles")
    table.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside)
    table.update(FIRSTPIX=0, LASTPIX=pixels - 1, INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    for header in (primary, table):
        header.update(cards)
    return str(primary.tostring() + table.tostring()).encode("ascii")
