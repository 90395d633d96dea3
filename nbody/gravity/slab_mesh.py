"""One array of planes that holds, in turn, a slab's counts, its modes and its potential."""

import numpy as np

from nbody.backends.interface import MESH_MARGIN, Backend, PlaneTransform
from nbody.kernels.arrays import Array
from nbody.kernels.cells import plane_start
from nbody.parallel.fft import SlabTransform
from nbody.parallel.slabs import Slabs


class SlabMesh:
    """The planes that a slab of particles reaches, and their traffic with the FFT's even slabs.

    After them come the other ranks' copies of this rank's FFT planes. The first copy of each FFT
    plane is transformed where it lies. The methods are collective.
    """

    def __init__(self, backend: Backend, slabs: Slabs, even: SlabTransform) -> None:
        communicator, side = slabs.communicator, even.side
        self._backend, self._slabs, self._even = backend, slabs, even
        self.transform: PlaneTransform = backend.plane_transform(side)
        self.reached = _reached_planes(slabs, side, communicator.rank)
        held = [(communicator.rank, x % side) for x in self.reached] + [
            (peer, x % side)
            for peer in range(communicator.size)
            for x in _reached_planes(slabs, side, peer)
            if peer != communicator.rank and x % side in even.planes
        ]
        storage = backend.new_mesh(len(held), side)
        self._planes = storage[:, :side]
        self._copies: list[list[int]] = [[] for _ in even.planes]
        self._foreign, self._visiting = [], []
        owners = np.repeat(np.arange(communicator.size), np.diff(even.edges))
        for place, (peer, x) in enumerate(held):
            if x in even.planes:
                self._copies[x - even.planes.start].append(place)
            else:
                self._foreign.append((int(owners[x]), self._planes[place]))
            if peer != communicator.rank:
                self._visiting.append((peer, self._planes[place]))

        self.table = storage.view(np.float32).reshape(-1, storage.shape[2])
        """All the planes' rows."""
        firsts = np.array([copies[0] for copies in self._copies], np.int64) * storage.shape[1]
        plane, row, by_x = even.swapped_rows
        self._swapped = backend.memory.upload(firsts).take(plane) + row, even.edges * len(firsts)
        self.rows = self._swapped[0].take(by_x)
        """Where, by x, the rows of each of this rank's Fourier planes lie in `table`."""

    def half_transform(self, position: Array, scale: float) -> None:
        """Deposit all ranks' particles, transform along y and z, and swap the cut for one in y."""
        slabs, planes, memory = self._slabs, self._planes, self._backend.memory
        starts = np.array([plane_start(plane, slabs.per_side) for plane in slabs.planes], np.uint32)
        own = planes[: len(self.reached)]
        self._backend.deposit(position, starts, self.reached.start, scale, own)
        slabs.communicator.transfer(self._foreign, self._visiting, memory)

        def add_up(index: int) -> None:
            first, *others = (planes[place] for place in self._copies[index])
            for other in others:
                first += other
            self.transform.forward(first)

        self._even.each_plane(add_up)
        slabs.communicator.swap_rows(self.table, *self._swapped, memory)

    def potential(self) -> Array:
        """Undo that for filtered modes, and return the planes that this slab reaches."""
        communicator, memory = self._slabs.communicator, self._backend.memory
        communicator.swap_rows(self.table, *self._swapped, memory)

        def fill(index: int) -> None:
            first, *others = (self._planes[place] for place in self._copies[index])
            self.transform.inverse(first.view(np.float32))
            for other in others:
                other[...] = first

        self._even.each_plane(fill)
        communicator.transfer(self._visiting, self._foreign, memory)
        return self._planes[: len(self.reached)].view(np.float32)


def _reached_planes(slabs: Slabs, side: int, rank: int) -> range:
    """The mesh planes that a slab's stencils reach, not wrapped."""
    low, high = (plane_start(int(edge), slabs.per_side) for edge in slabs.edges[rank : rank + 2])
    if low == high:
        return range(0)
    first, last = (low * side) >> 32, ((high - 1) * side) >> 32
    return range(first + 1 - MESH_MARGIN, last + 1 + MESH_MARGIN)
