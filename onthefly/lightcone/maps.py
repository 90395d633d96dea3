"""HEALPix count maps, spread over the ranks by pixel, and their FITS files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nbody.kernels.arrays import Array, even_edges, offsets_of
from nbody.parallel.communicator import Communicator
from nbody.parallel.shared_file import SharedFile, as_bytes

FITS_BLOCK = 2880  # bytes

Cards = Mapping[str, tuple[float | str, str]]
"""Header values and their comments, by keyword."""


def write_map(
    communicator: Communicator, path: Path, nside: int, pixels: Array, counts: Array, cards: Cards
) -> None:
    """Write the sum of all ranks' counts in their ascending RING pixels, for healpy. Collective.

    `cards` go into both headers.
    """
    edges = even_edges(12 * nside**2, communicator.size)
    first, stop = edges[communicator.rank :][:2].tolist()
    sent = np.diff(np.searchsorted(pixels, edges))
    received = communicator.swap_counts(sent)
    pixels, counts = (
        communicator.exchange(v.astype(np.int64, copy=False), sent, received)
        for v in (pixels, counts)
    )
    most = communicator.sum(counts.max(initial=0)) * communicator.size
    sums = np.zeros(stop - first, ">i4" if most < 2**31 else ">i8")
    for part in map(slice, offsets_of(received)[:-1], offsets_of(received)[1:]):
        sums[pixels[part] - first] += counts[part]
    fits_in_32_bits = most < 2**31 or communicator.max(sums.max(initial=0)) < 2**31
    code, dtype = ("J", np.dtype(">i4")) if fits_in_32_bits else ("K", np.dtype(">i8"))
    headers = communicator.on_first(lambda: _headers(nside, code, cards))
    pieces = [(len(headers) + first * dtype.itemsize, as_bytes(sums.astype(dtype, copy=False)))]
    if communicator.rank == 0:
        end = len(headers) + int(edges[-1]) * dtype.itemsize
        pieces += [(0, as_bytes(headers)), (end, np.zeros(-end % FITS_BLOCK, np.uint8))]
    with SharedFile(communicator, path) as file:
        file.write(pieces, may_change=False)


def _headers(nside: int, code: str, cards: Cards) -> bytes:
    from astropy.io import fits  # slow to import, and only one rank needs it

    primary, pixels = fits.PrimaryHDU().header, 12 * nside**2
    table = fits.BinTableHDU.from_columns([fits.Column("COUNT", code, "particles")]).header
    table.update(NAXIS2=pixels, PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside)
    table.update(FIRSTPIX=0, LASTPIX=pixels - 1, INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    for header in (primary, table):
        header.update(cards)
    return str(primary.tostring() + table.tostring()).encode("ascii")
