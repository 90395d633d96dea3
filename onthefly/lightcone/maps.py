"""HEALPix count maps, spread over the ranks by pixel, and their FITS files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nbody.arrays import Array, even_edges
from nbody.parallel.communicator import Communicator
from nbody.parallel.files import opened_for_rows, whole_file
from nbody.parallel.routing import Route
from onthefly.lightcone.pixels import ring_pixels

_FITS_BLOCK = 2880  # bytes

Cards = Mapping[str, tuple[float | str, str]]
"""Header values and their comments, by keyword."""


class CountMap:
    """Particles per pixel, in RING order. `add` and `write` are collective."""

    def __init__(self, communicator: Communicator, nside: int) -> None:
        self._communicator = communicator
        self._nside = nside
        self._edges = even_edges(12 * nside**2, communicator.size)
        self._first, stop = self._edges[communicator.rank :][:2]
        self._counts = np.zeros(stop - self._first, np.int64)

    def pixels_of(self, points: Array) -> Array:
        """The pixel of each point, n × 3 from the observer."""
        return ring_pixels(self._nside, points)

    def add(self, pixels: Array) -> None:
        """Count one particle in each of these pixels."""
        owners = np.searchsorted(self._edges, pixels, side="right") - 1
        np.add.at(self._counts, Route(self._communicator, owners).send(pixels) - self._first, 1)

    def write(self, path: Path, cards: Cards) -> None:
        """Write the map as healpy reads it, with `cards` in both headers."""
        communicator, pixels = self._communicator, int(self._edges[-1])
        fits_in_32_bits = communicator.max(self._counts.max(initial=0)) < 2**31
        code, dtype = ("J", np.dtype(">i4")) if fits_in_32_bits else ("K", np.dtype(">i8"))
        headers = communicator.on_first(lambda: self._headers(code, cards))
        with whole_file(communicator, path) as partial:
            if communicator.rank == 0:
                with partial.open("wb") as new:
                    new.write(headers)
                    blocks = -(-pixels * dtype.itemsize // _FITS_BLOCK)
                    new.truncate(len(headers) + blocks * _FITS_BLOCK)
            communicator.barrier()
            with opened_for_rows(partial) as file:
                file.seek(len(headers) + int(self._first) * dtype.itemsize)
                file.write(self._counts.astype(dtype).tobytes())

    def _headers(self, code: str, cards: Cards) -> bytes:
        from astropy.io import fits  # slow to import, and only one rank needs it

        primary = fits.PrimaryHDU().header
        table = fits.BinTableHDU.from_columns([fits.Column("COUNT", code, "particles")]).header
        pixels = int(self._edges[-1])
        table.update(NAXIS2=pixels, PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=self._nside)
        table.update(FIRSTPIX=0, LASTPIX=pixels - 1, INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
        for header in (primary, table):
            header.update(cards)
        return str(primary.tostring() + table.tostring()).encode("ascii")
