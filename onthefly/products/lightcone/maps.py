"""HEALPix count maps: counted on each rank, added up by pixel, and written as FITS."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nbody.backends.interface import Backend
from nbody.box import FIXED_POINT_RANGE
from nbody.hooks import Drift
from nbody.kernels.arrays import Array, Columns, even_edges, offsets_of
from nbody.parallel.communicator import Communicator
from nbody.parallel.shared_file import SharedFile, as_bytes
from nbody.queries import DriftQueries
from onthefly.products.lightcone.estimates import most_map_bytes
from onthefly.products.lightcone.kernels.counting import ConeKernels
from onthefly.products.lightcone.kernels.sky import Cone

_LISTED_AT_ONCE = 2**24  # images of particles
FITS_BLOCK = 2880  # bytes

Cards = Mapping[str, tuple[float | str, str]]
"""Header values and their comments, by keyword."""


class ConeCounter:
    """Counts by pixel the images that a cone sees, on one rank and with no message.

    A map that would be too large for the backend's memory is kept as lists on the host.
    """

    def __init__(self, drift: Drift, nside: int) -> None:
        self._backend: Backend = DriftQueries(drift).backend
        self._kernels = ConeKernels(self._backend)
        self.keeps_a_map = 4 * 12 * nside**2 <= most_map_bytes(
            drift.box.particle_count / drift.communicator.size
        )
        self._counts = self._backend.memory.arrays.zeros(
            12 * nside**2 * self.keeps_a_map, np.uint32
        )
        self._lists: list[tuple[Array, Array]] = []

    def travel(self, drift: Drift) -> float:
        """A bound on how far a particle of this rank will move, in box sides."""
        momentum = self._backend.greatest_length(DriftQueries(drift).particles["momentum"])
        return (1.001 * momentum * drift.fixed_point_factor + 1) / FIXED_POINT_RANGE

    def count(self, drift: Drift, shifts: Array, cone: Cone) -> Columns:
        """Count one drift's crossings. Returns, on the host, the sampled particles that cross.

        They have the stepper's columns, and `kicked`: the ∫dt/a, from the drift's start, to which
        the mesh force and the pair force are in their momenta.
        """
        particles = DriftQueries(drift).particles
        batch = (
            len(shifts) if self.keeps_a_map else max(1, _LISTED_AT_ONCE // max(1, len(particles)))
        )
        crossing = []
        for first in range(0, len(shifts), batch):
            rows, pixels = self._kernels.count(
                particles["position"],
                particles["momentum"],
                particles["id"],
                shifts[first : first + batch],
                cone,
                self._counts,
            )
            crossing.append(rows)
            if len(pixels):
                self._lists.append(np.unique(pixels, return_counts=True))
                if sum(len(places) for places, _ in self._lists[1:]) > len(self._lists[0][0]):
                    self._lists = [self.seen()]
        if len(crossing) > 1:
            memory = self._backend.memory
            rows = memory.upload(np.unique(np.concatenate([memory.download(r) for r in crossing])))
        columns = {name: self._backend.take(particles[name], rows) for name in particles.names}
        kicked = drift.cosmology.kick_factor(drift.start, DriftQueries(drift).midpoints)
        return columns | {"kicked": kicked[np.outer(columns.pop("rung"), [0, 1])]}

    def whole_map(self) -> Array:
        """Every pixel's count, on the host, if it `keeps_a_map`."""
        return self._backend.memory.download(self._counts)

    def seen(self) -> tuple[Array, Array]:
        """The ascending pixels that have a count, and those counts."""
        if not self._lists:
            places = self._backend.rows_where(self._counts)
            return self._backend.memory.download(places), self._backend.take(self._counts, places)
        pixels, counts = map(np.concatenate, zip(*self._lists, strict=True))
        pixels, places = np.unique(pixels, return_inverse=True)
        return pixels, np.bincount(places, counts).astype(np.int64)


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

    primary = fits.PrimaryHDU().header
    pixels = 12 * nside**2
    table = fits.Header()  # astropy's own kind of table takes 0.2 s to import
    table.update(XTENSION="BINTABLE", BITPIX=8, NAXIS=2, NAXIS1=width, NAXIS2=pixels)
    table.update(PCOUNT=0, GCOUNT=1, TFIELDS=1)
    table.update(TTYPE1="COUNT", TFORM1="J" if width == 4 else "K", TUNIT1="particles")
    table.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside)
    table.update(FIRSTPIX=0, LASTPIX=pixels - 1, INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    for header in (primary, table):
        header.update(cards)
    return str(primary.tostring() + table.tostring()).encode("ascii")
