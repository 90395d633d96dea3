"""HEALPix count maps: counted on each rank, added up by pixel, and written as FITS."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nbody.backends.interface import Backend
from nbody.hooks import Drift
from nbody.kernels.arrays import Array, Columns, even_edges, offsets_of, take_rows
from nbody.parallel.communicator import Communicator
from nbody.parallel.shared_file import BLOCK, Piece, SharedFile, as_bytes
from nbody.queries import DriftQueries
from onthefly.products.lightcone.kernels.counting import ConeKernels
from onthefly.products.lightcone.kernels.sky import Cone

_LISTED_AT_ONCE = 2**24  # images of particles
FITS_BLOCK = 2880  # bytes

Cards = Mapping[str, tuple[float | str, str]]
"""Header values and their comments, by keyword."""


class ConeCounter:
    """Counts the images that a cone sees in `depth` shells, on one rank and with no message.

    The shells' slots are numbered from the farthest, and each has only a range of `pixels`. Unless
    it `keeps_maps` in the backend's memory, it keeps lists on the host.
    """

    def __init__(self, drift: Drift, pixels: range, depth: int, keeps_maps: bool) -> None:
        self.depth = depth
        self.keeps_maps = keeps_maps
        self._pixels = pixels
        self._backend: Backend = DriftQueries(drift).backend
        self._kernels = ConeKernels(self._backend)
        self._counts = self._backend.memory.arrays.zeros(
            depth * len(pixels) * keeps_maps, np.uint32
        )
        self._lists: list[Columns] = []

    def count(self, drift: Drift, shifts: Array, cone: Cone) -> Array:
        """Count one drift's crossings. Returns the rows of the sampled particles among them."""
        particles = DriftQueries(drift).particles
        batch = len(shifts) if self.keeps_maps else _LISTED_AT_ONCE // max(1, len(particles))
        crossing = []
        for first in range(0, len(shifts), batch := max(1, batch)):
            rows, places = self._kernels.count(
                particles["position"],
                particles["momentum"],
                particles["id"],
                shifts[first : first + batch],
                cone,
                self._counts,
            )
            crossing.append(rows)
            if len(places):
                places, counts = np.unique(places, return_counts=True)
                self._lists.append({"pixel": places, "count": counts})
                if sum(len(part["pixel"]) for part in self._lists) > 2 * len(
                    self._lists[0]["pixel"]
                ):
                    self._lists = [added_up(self._lists)]
        return self.union(crossing)

    def union(self, parts: list[Array]) -> Array:
        """The ascending rows that are in any of several results of `count`."""
        if len(parts) == 1:
            return parts[0]
        memory = self._backend.memory
        rows = np.concatenate([np.empty(0, np.int64), *map(memory.download, parts)])
        return memory.upload(np.unique(rows))

    def whole_map(self, slot: int, more: Columns) -> Array:
        """Every pixel's count, on the host, with `more` of `listed` added. It spoils the slot."""
        counts = self._backend.memory.download(self._slot(slot))
        counts[more["pixel"] - self._pixels.start] += more["count"].astype(np.uint32)
        return counts

    def listed(self, slot: int) -> Columns:
        """Each ascending `pixel` that has a `count`."""
        if self.keeps_maps:
            places = self._backend.rows_where(self._slot(slot))
            counts = self._backend.take(self._slot(slot), places).astype(np.int64)
            pixels = self._backend.memory.download(places).astype(np.int64)
            return {"pixel": pixels + self._pixels.start, "count": counts}
        self._lists = [every := added_up(self._lists)]
        first = slot * len(self._pixels)
        ends = np.searchsorted(every["pixel"], [first, first + len(self._pixels)])
        own = take_rows(every, slice(*ends))
        return own | {"pixel": own["pixel"] - first + self._pixels.start}

    def _slot(self, slot: int) -> Array:
        counts: Array = self._counts[slot * len(self._pixels) : (slot + 1) * len(self._pixels)]
        return counts


def added_up(lists: list[Columns]) -> Columns:
    """Lists of `pixel` and `count` as one, whose pixels ascend."""
    none = {"pixel": np.empty(0, np.int64), "count": np.empty(0, np.int64)}
    pixels, counts = (np.concatenate([each[name] for each in (none, *lists)]) for name in none)
    if (pixels[1:] > pixels[:-1]).all():
        return {"pixel": pixels, "count": counts}
    pixels, places = np.unique(pixels, return_inverse=True)
    return {"pixel": pixels, "count": np.bincount(places, counts).astype(np.int64)}


def share_of_lists(communicator: Communicator, pixels: range, listed: Columns) -> Array:
    """This rank's even share of a range of pixels, summed over all ranks' lists. Collective."""
    edges = pixels.start + even_edges(len(pixels), communicator.size)
    first, stop = edges[communicator.rank :][:2].tolist()
    sent = np.diff(np.searchsorted(listed["pixel"], edges))
    received = communicator.alltoall(sent)
    places, counts = (communicator.alltoallv(listed[n], sent, received) for n in ("pixel", "count"))
    sums = np.zeros(stop - first, _wide_enough(communicator, counts))
    for part in map(slice, offsets_of(received)[:-1], offsets_of(received)[1:]):
        sums[places[part] - first] += counts[part]
    return sums


def share_of_maps(communicator: Communicator, counts: Array) -> Array:
    """The same from every rank's map of that range: less to send if most pixels have a count."""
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
    communicator: Communicator, path: Path, nside: int, pixels: range, sums: Array, cards: Cards
) -> None:
    """Write a map in RING order, for healpy, from the ranks' shares of some `pixels`. Collective.

    The others are 0, and take no room on most file systems. `cards` go into both headers.
    """
    first = pixels.start + int(even_edges(len(pixels), communicator.size)[communicator.rank])
    fits_in_32_bits = sums.itemsize == 4 or communicator.max(sums.max(initial=0)) < 2**31
    dtype = np.dtype(">i4" if fits_in_32_bits else ">i8")
    headers = communicator.on_root(lambda: _headers(nside, dtype.itemsize, cards))
    start, own, stop, end = (
        len(headers) + pixel * dtype.itemsize
        for pixel in (pixels.start, first, pixels.stop, 12 * nside**2)
    )
    pieces = [(own, as_bytes(sums.astype(dtype, copy=False)))]
    if communicator.rank == 0:
        pieces += [(0, as_bytes(headers)), *_zeros(len(headers), start)]
        pieces += _zeros(stop, end + -end % FITS_BLOCK)
    with SharedFile(communicator, path) as file:
        file.write(pieces, may_change=False)


def _zeros(start: int, stop: int) -> list[Piece]:
    """Pieces for those bytes. The whole blocks before the last are left as a hole."""
    head = min(stop, start + -start % BLOCK)
    tail = max(head, (stop - 1) // BLOCK * BLOCK)
    return [(a, np.zeros(b - a, np.uint8)) for a, b in ((start, head), (tail, stop)) if a < b]


def _headers(nside: int, width: int, cards: Cards) -> bytes:
    from astropy.io import fits  # slow to import, and only one rank needs it

    primary = fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True})
    pixels = 12 * nside**2
    table = fits.Header()  # astropy's own kind of table takes 0.2 s to import
    table.update(XTENSION="BINTABLE", BITPIX=8, NAXIS=2, NAXIS1=width, NAXIS2=pixels)
    table.update(PCOUNT=0, GCOUNT=1, TFIELDS=1)
    table.update(TTYPE1="COUNT", TFORM1="J" if width == 4 else "K", TUNIT1="particles")
    table.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside)
    table.update(FIRSTPIX=0, LASTPIX=pixels - 1, INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    own = "".join(_card(key, value, comment) for key, (value, comment) in cards.items())
    texts = (header.tostring(endcard=False, padding=False) + own for header in (primary, table))
    ended = (text + "END".ljust(80) for text in texts)
    return "".join(text + " " * (-len(text) % FITS_BLOCK) for text in ended).encode("ascii")


@functools.lru_cache(maxsize=16)
def _card(key: str, value: float | str, comment: str) -> str:
    """Setting a run's parameters takes astropy longer than the rest of a small map."""
    from astropy.io import fits

    return str(fits.Card(key, value, comment).image)
