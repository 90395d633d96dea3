"""Which planes of the cell grid each rank owns, and the particle traffic that follows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nbody.backends.interface import Backend, Ghosts
from nbody.kernels.arrays import Array, even_edges
from nbody.kernels.cells import CellWindow, plane_start
from nbody.kernels.memory import Memory
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route
from nbody.particles import Particles

_BOX = 2**32


@dataclass(frozen=True, eq=False)
class Slabs:
    """Rank r owns the planes from `edges[r]` up to `edges[r + 1]`, which may be none.

    Slabs ascend with rank, so that canonical order is the ranks' rows one after another.
    """

    communicator: Communicator
    edges: Array

    @classmethod
    def even(cls, communicator: Communicator, per_side: int) -> "Slabs":
        """Slabs of nearly equal thickness."""
        return cls(communicator, even_edges(per_side, communicator.size))

    @property
    def per_side(self) -> int:
        """The number of planes in the box."""
        return int(self.edges[-1])

    @property
    def planes(self) -> range:
        """This rank's planes."""
        return range(*self.edges[self.communicator.rank :][:2])

    @cached_property
    def window(self) -> CellWindow:
        """This rank's planes and its ghosts'."""
        return CellWindow.around(self.planes.start, self.planes.stop, self.per_side)

    @property
    def bounds(self) -> tuple[int, int]:
        """The fixed-point x at which this rank's slab starts and stops."""
        first, stop = self.planes.start, self.planes.stop
        return plane_start(int(first), self.per_side), plane_start(int(stop), self.per_side)

    def plane_of(self, x: Array) -> Array:
        """The plane of each fixed-point x."""
        return (x.astype(np.int64) * self.per_side) >> 32

    def owner_of_plane(self, planes: Array) -> Array:
        """The rank that owns each plane, wrapping round the box."""
        return np.searchsorted(self.edges, planes % self.per_side, side="right") - 1

    def balanced(self, work: Array) -> "Slabs":
        """The slabs that share out most evenly the `work` of each plane, summed over ranks."""
        before = np.concatenate([[0], np.cumsum(self.communicator.sum(work))])
        shares = np.linspace(0, before[-1], self.communicator.size + 1)[1:-1]
        inner = np.searchsorted((before[:-1] + before[1:]) / 2, shares)
        return Slabs(self.communicator, np.array([0, *inner, self.per_side], np.int64))

    def migrate(self, particles: Particles, backend: Backend) -> Array | None:
        """Hand each particle to the rank whose slab it is in, however far away.

        Returns ascending rows that include all those of the slab's outer planes, if it knows them.
        """
        if self.communicator.size == 1:
            return None
        communicator, memory, (low, high) = self.communicator, particles.memory, self.bounds
        # This is a sub-step's only scan of every position.
        rim = backend.rows_in(particles["position"], *self._rim)
        position = particles["position"].take(rim, axis=0)
        outside = backend.rows_in(position, high, _BOX - (high - low))
        leaving, position, left = rim.take(outside), position.take(outside, axis=0), len(outside)
        bound_for, size = {}, communicator.size
        # Nearest first, since in a step they seldom go farther.
        for step in sorted(range(1, size), key=lambda step: min(step, size - step)):
            rank = (communicator.rank + step) % size
            start, stop = (plane_start(int(p), self.per_side) for p in self.edges[rank : rank + 2])
            if left and start < stop:
                bound_for[rank] = leaving.take(backend.rows_in(position, start, stop - start))
                left -= len(bound_for[rank])
        rows, sent = _by_rank(bound_for, size, memory)
        received = communicator.swap_counts(sent)
        columns = [particles[name].take(rows, axis=0) for name in particles.names]
        arrivals = communicator.start_exchanges(columns, sent, received, memory)()
        kept = len(particles) - len(rows)
        last = particles["position"][kept:]
        stayers, before = backend.rows_in(last, low, high - low), len(rim)
        before -= len(backend.rows_in(last, *self._rim))
        particles.replace(leaving, stayers, dict(zip(particles.names, arrivals, strict=True)))
        # The holes that were filled are among the rim's rows.
        outer: Array = memory.arrays.empty(before + len(particles) - kept, np.int64)
        outer[:before], outer[before:] = rim[:before], memory.arrays.arange(kept, len(particles))
        return outer

    def ghost_route(self, position: Array, backend: Backend) -> tuple[Array, Route]:
        """The rows in this slab's outer planes that other ranks need, and the route to them.

        `position` and the rows are on the host.
        """
        rows, sent = self._lent(position, backend)
        return rows, Route(self.communicator, np.repeat(np.arange(len(sent)), sent))

    def send_ghosts(self, position: Array, backend: Backend, among: Array | None = None) -> Ghosts:
        """Start to swap the positions in the outer planes with the slabs on either side.

        They are sought only `among` the rows that `migrate` has just returned, if those are given.
        """
        window, communicator = self.window, self.communicator
        if communicator.size == 1:
            return Ghosts(0, range(window.plane_count), lambda: position[:0])
        position = position if among is None else position.take(among, axis=0)
        rows, sent = self._lent(position, backend)
        received = communicator.swap_counts(sent)
        wait = communicator.start_exchange(
            position.take(rows, axis=0), sent, received, backend.memory
        )
        owned = len(self.planes)
        inner = range(owned) if owned == self.per_side else range(2, max(2, owned))
        return Ghosts(int(received.sum()), inner, wait)

    @cached_property
    def _rim(self) -> tuple[int, int]:
        """The start and length in x of all that is not in this slab's inner planes."""
        first, last = int(self.planes.start), int(self.planes.stop) - 1
        if last <= first + 1:
            return 0, _BOX
        start = plane_start(last, self.per_side)
        return start, _BOX - (start - plane_start(first + 1, self.per_side))

    def _lent(self, position: Array, backend: Backend) -> tuple[Array, Array]:
        first, last = self.planes.start, self.planes.stop - 1
        below, above = self.owner_of_plane(np.array([first - 1, last + 1])).tolist()
        wanted = {}
        for rank, plane in sorted({(below, first), (above, last)}) if self.planes else ():
            if rank != self.communicator.rank:
                start, stop = (plane_start(int(plane) + more, self.per_side) for more in (0, 1))
                wanted[rank + plane / self.per_side] = backend.rows_in(
                    position, start, stop - start
                )
        return _by_rank(wanted, self.communicator.size, backend.memory)


def _by_rank(parts: Mapping[Any, Array], size: int, memory: Memory) -> tuple[Array, Array]:
    """Lists of rows, joined in order of their keys, whose whole part is a rank; and its count."""
    rows = memory.arrays.empty(sum(map(len, parts.values())), np.int64)
    counts = np.zeros(size, np.int64)
    for key in sorted(parts):
        first = int(counts.sum())
        rows[first : first + len(parts[key])] = parts[key]
        counts[int(key)] += len(parts[key])
    return rows, counts
