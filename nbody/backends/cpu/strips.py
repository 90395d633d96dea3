"""Cut a rank's planes into strips, so that only a part of its particles has trees at a time.

A strip is worked on as a slab is, with a plane of neighbours on either side. No result depends on
slabs, and so none depends on strips.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array, read_only
from nbody.kernels.cells import CellWindow, plane_start
from nbody.kernels.compilation import kernel
from nbody.kernels.neighbours import first_at_least

_MOST_STRIPS = 6  # the planes between them are worked on twice
_FEWEST_PLANES = 4
FEWEST_PARTICLES = 400_000
_MOST_PARTICLES = 2**25  # a walk can number 2²⁶ nodes, and there are far fewer than particles


class Strip(NamedTuple):
    """Some planes of a rank's window."""

    window: CellWindow
    planes: list[int]  # the numbers that its window's planes have in the rank's
    inner: slice  # those of its window's that are its own


def strips_of(window: CellWindow, sizes: Array, particles: int) -> list[Strip]:
    """Strips with like shares of the planes' `sizes`, on a rank that has so many particles."""
    planes = window.plane_count
    whole = [Strip(window, list(range(planes)), slice(0, planes))]
    room = max(FEWEST_PARTICLES, min(_MOST_PARTICLES, -(-particles // _MOST_STRIPS)))
    count = min(-(-int(sizes.sum()) // room), planes // _FEWEST_PLANES)
    if count < 2:
        return whole
    before = np.cumsum(sizes)
    cuts = np.searchsorted(before, [before[-1] * part / count for part in range(1, count)])
    edges = sorted({0, *cuts.tolist(), planes})
    if len(edges) < 3 or np.diff(edges).max() + 2 > window.per_side:
        return whole
    strips = []
    for first, stop in pairwise(edges):
        low, high = first - 1, stop + 1
        if planes < window.per_side:  # or else its ends meet
            low, high = max(low, 0), min(high, planes)
        part = CellWindow(window.per_side, (window.first_plane + low) % window.per_side, high - low)
        numbers = [plane % planes for plane in range(low, high)]
        strips.append(Strip(part, numbers, slice(first - low, stop - low)))
    return strips


class SortedPlanes:
    """A rank's particles and its ghosts, both in canonical order, by the planes of its window."""

    def __init__(self, own: Array, ghosts: Array, window: CellWindow) -> None:
        side = window.per_side
        planes = (window.first_plane + np.arange(window.plane_count)) % side
        self._positions = own, ghosts
        firsts, sizes = np.stack([_rows_by_plane(x, side)[:, planes] for x in (own, ghosts)], 1)
        self.is_own = sizes[1] == 0
        self.sizes = sizes.sum(axis=0)
        self.first_rows = np.where(self.is_own, firsts[0], firsts[1] + len(own))
        """The ghosts' rows count on from the rank's own."""

    def positions(self, plane: int) -> Array:
        """Those of one plane."""
        own, ghosts = self._positions
        first = self.first_rows[plane] - (0 if self.is_own[plane] else len(own))
        return (own if self.is_own[plane] else ghosts)[first : first + self.sizes[plane]]


def first_rows(position: Array, starts: Array) -> Array:
    """For rows in canonical order, the first in each of the planes that start at these x."""
    return _first_rows(read_only(position), starts)


@kernel
def _first_rows(position: Array, starts: Array) -> Array:
    """numpy would copy the whole column to search it."""
    rows = np.empty(len(starts), np.int64)
    for plane in range(len(starts)):
        rows[plane] = first_at_least(position[:, 0], starts[plane])
    return rows


def _rows_by_plane(position: Array, side: int) -> Array:
    """The first row in each plane of the box, and the number of rows."""
    starts = np.array([plane_start(plane, side) for plane in range(side)], np.uint32)
    firsts = first_rows(position, starts)
    return np.array([firsts, np.diff(firsts, append=len(position))])
