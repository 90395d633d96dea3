"""Which planes of the cell grid each rank owns, and the particle traffic that follows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nbody.arrays import Array, even_edges
from nbody.backends.interface import Backend, Ghosts
from nbody.cells import CellWindow, plane_start
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route
from nbody.particles import Particles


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
        return plane_start(first, self.per_side), plane_start(stop, self.per_side)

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

    def migrate(self, particles: Particles, backend: Backend) -> None:
        """Hand each particle to the rank whose slab it is in, however far away."""
        if self.communicator.size == 1:
            return
        leaving = backend.rows_outside(particles["position"], *self.bounds)
        owners = self.owner_of_plane(self.plane_of(particles.fetch("position", leaving)[:, 0]))
        route = Route(self.communicator, owners)
        particles.replace(leaving, route.send_columns(particles.take(leaving), particles.memory))

    def ghost_route(self, position: Array, backend: Backend) -> tuple[Array, Route]:
        """The rows in this slab's outer planes that other ranks need, and the route to them.

        `position` is in the backend's memory, and the rows are on the host.
        """
        first, last = self.planes.start, self.planes.stop - 1
        rows = [np.empty(0, np.int64)]
        destinations = [np.empty(0, np.int64)]
        if self.communicator.size > 1 and self.planes:
            inside = plane_start(first + 1, self.per_side), plane_start(last, self.per_side)
            outer = backend.rows_outside(position, *inside)
            x = backend.memory.download(backend.memory.take(position, outer)[:, 0])
            planes = self.plane_of(x)
            below, above = self.owner_of_plane(np.array([first - 1, last + 1]))
            for rank, plane in sorted({(below, first), (above, last)}):
                if rank != self.communicator.rank:
                    rows.append(outer[planes == plane])
                    destinations.append(np.full(len(rows[-1]), rank))
        return np.concatenate(rows), Route(self.communicator, np.concatenate(destinations))

    def send_ghosts(self, position: Array, backend: Backend) -> Ghosts:
        """Start to swap the positions in the outer planes with the slabs on either side."""
        window = self.window
        if self.communicator.size == 1:
            return Ghosts(0, range(window.plane_count), lambda: position[:0])
        rows, route = self.ghost_route(position, backend)
        wait = route.start_sending(backend.memory.take(position, rows), backend.memory)
        owned = len(self.planes)
        inner = range(owned) if owned == self.per_side else range(2, max(2, owned))
        return Ghosts(route.arrivals, inner, wait)
