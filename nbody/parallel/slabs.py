"""Which planes of the cell grid each rank owns, and the particle traffic that follows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nbody.backends.interface import Backend, Ghosts
from nbody.kernels.arrays import Array, even_edges, offsets_of
from nbody.kernels.cells import CellWindow, plane_start
from nbody.parallel.communicator import Communicator, blocks_by_rank
from nbody.parallel.routing import Route
from nbody.particles import Particles


class _Rim(NamedTuple):
    """The rows that are not in a slab's inner planes, by plane, and where each plane's start."""

    rows: Array
    starts: Array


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
        return range(*self.edges[self.communicator.rank :][:2].tolist())

    @cached_property
    def window(self) -> CellWindow:
        """This rank's planes and its ghosts'."""
        return CellWindow.around(self.planes.start, self.planes.stop, self.per_side)

    @property
    def bounds(self) -> tuple[int, int]:
        """The fixed-point x at which this rank's slab starts and stops."""
        first = self.planes.start
        stop = self.planes.stop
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

    def migrate(self, particles: Particles, backend: Backend) -> None:
        """Hand each particle to the rank whose slab it is in, however far away."""
        if self.communicator.size > 1:
            rim = self._rim(particles["position"], backend)
            sent = self._emigrants(rim)
            self._move(particles, backend, rim, sent, self.communicator.alltoall(sent))

    def send_ghosts(self, position: Array, backend: Backend) -> Ghosts:
        """Start to swap the positions in the outer planes with the slabs on either side."""
        if self.communicator.size == 1:
            return Ghosts.none(self.window, position)
        rim = self._rim(position, backend)
        received = self.communicator.alltoall(self._lent(rim))
        return self._start_ghosts(backend.pack_rows([position], rim.rows), backend, rim, received)

    def migrate_and_send_ghosts(self, particles: Particles, backend: Backend) -> Ghosts:
        """Both, from one scan of the positions and one message of counts.

        A particle that is about to migrate is sent as a ghost by the rank that it leaves.
        """
        if self.communicator.size == 1:
            return Ghosts.none(self.window, particles["position"])
        rim = self._rim(particles["position"], backend)
        sent = self._emigrants(rim)
        received = self.communicator.alltoall(np.column_stack([sent, self._lent(rim)]))
        lent = backend.pack_rows([particles["position"]], rim.rows)
        self._move(particles, backend, rim, sent, received[:, 0])
        return self._start_ghosts(lent, backend, rim, received[:, 1:])

    def ghost_route(self, position: Array, backend: Backend) -> tuple[Array, Route]:
        """The rows in this slab's outer planes that other ranks need, and the route to them.

        `position` and the rows are on the host.
        """
        rows, ranks = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        if self.communicator.size > 1:
            rim = self._rim(position, backend)
            for rank, plane in self._wanted_planes():
                if plane in self.planes:
                    rows.append(rim.rows[rim.starts[plane] : rim.starts[plane + 1]])
                    ranks.append(np.full(len(rows[-1]), rank))
        return np.concatenate(rows), Route(self.communicator, np.concatenate(ranks))

    @cached_property
    def _ghost_planes(self) -> Array:
        """For each rank the two planes that border its slab, ascending; -1 where it needs none."""
        first = self.edges[:-1]
        stop = self.edges[1:]
        planes = np.sort(np.column_stack([first - 1, stop]) % self.per_side)
        planes[planes[:, 0] == planes[:, 1], 1] = -1
        planes[(stop == first) | (stop - first == self.per_side)] = -1
        return planes

    def _wanted_planes(self) -> list[tuple[int, int]]:
        """The same, as pairs of a rank and a plane."""
        listed = enumerate(self._ghost_planes.tolist())
        return [(rank, plane) for rank, planes in listed for plane in planes if plane >= 0]

    def _rim(self, position: Array, backend: Backend) -> _Rim:
        rows, counts = backend.rim_rows(position, self.per_side, self.planes)
        return _Rim(rows, offsets_of(counts))

    def _emigrants(self, rim: _Rim) -> Array:
        """How many go to each rank."""
        counts = np.diff(rim.starts[self.edges])
        counts[self.communicator.rank] = 0
        return counts

    def _lent(self, rim: _Rim) -> Array:
        """How many are in each of the `_ghost_planes`."""
        return np.where(self._ghost_planes < 0, 0, np.diff(rim.starts)[self._ghost_planes])

    def _move(
        self, particles: Particles, backend: Backend, rim: _Rim, sent: Array, received: Array
    ) -> None:
        memory = particles.memory
        (first, stop) = rim.starts[[self.planes.start, self.planes.stop]]
        leaving = memory.arrays.empty(int(sent.sum()), np.int32)
        leaving[:first], leaving[first:] = rim.rows[:first], rim.rows[stop:]
        records = backend.pack_rows(particles.columns, leaving)
        arrivals = memory.arrays.empty((int(received.sum()), records.shape[1]), records.dtype)
        blocks = blocks_by_rank(records, sent), blocks_by_rank(arrivals, received)
        finish = self.communicator.start_transfer(*blocks, memory)
        backend.remove_rows(particles.columns, leaving)
        kept = len(particles) - len(leaving)
        finish()
        del records, blocks, finish  # at the start nearly all may have left
        particles.resize(kept, kept + len(arrivals))
        backend.unpack_rows([values[kept:] for values in particles.columns], arrivals)

    def _start_ghosts(self, lent: Array, backend: Backend, rim: _Rim, received: Array) -> Ghosts:
        """`lent` are the positions of the rim's rows, and `received` is by rank and plane."""
        starts = rim.starts.tolist()
        memory = backend.memory
        leaving = [
            (rank, lent[starts[plane] : starts[plane + 1]])
            for rank, plane in self._wanted_planes()
            if starts[plane] < starts[plane + 1]
        ]
        ghosts = memory.arrays.empty((int(received.sum()), 3), np.uint32)
        arriving = [
            (place // 2, block) for place, block in blocks_by_rank(ghosts, received.ravel())
        ]
        finish = self.communicator.start_transfer(leaving, arriving, memory)

        def wait() -> Array:
            finish()
            arrived: Array = ghosts
            return arrived

        owned = len(self.planes)
        inner = range(owned) if owned == self.per_side else range(2, max(2, owned))
        return Ghosts(len(ghosts), inner, wait)
