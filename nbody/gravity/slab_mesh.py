"""One array of planes that holds, in turn, a slab's counts, its modes and its potential."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from nbody.backends.interface import MESH_MARGIN, Backend
from nbody.kernels.arrays import Array, even_edges, places_in_runs
from nbody.kernels.cells import plane_start
from nbody.parallel.communicator import Communicator
from nbody.parallel.rounds import peers_in_turn
from nbody.parallel.slabs import Slabs


class FftSlabs:
    """The even slabs in which a mesh is transformed: along x in real space, and y in Fourier space.

    Planes are transposed where they lie. Each rank swaps with each other the rows of its own planes
    that lie in the other's range.
    """

    def __init__(self, communicator: Communicator, backend: Backend, side: int) -> None:
        self.communicator = communicator
        self.side = side
        self.edges = even_edges(side, communicator.size)
        self.planes = self.planes_of(communicator.rank)
        self.transform = backend.mesh_transform(side, self.planes)
        count = len(self.planes)
        widths = np.diff(self.edges)
        self.swapped_counts = widths * count
        """How many rows are swapped with each rank."""
        blocks = [
            np.mgrid[:count, first:stop].reshape(2, -1) for first, stop in pairwise(self.edges)
        ]
        # What arrives from a rank goes by x, and then by this rank's y.
        by_x = np.hstack(blocks).reshape(2, side, count).transpose(0, 2, 1)
        peers = peers_in_turn(communicator.rank, communicator.size)
        swapped = np.hstack([np.empty((2, 0), np.int64), *(blocks[peer] for peer in peers)])
        self._memory = memory = backend.memory
        self._by_x, self._swapped = (
            memory.upload(np.ascontiguousarray(x)) for x in (by_x, swapped)
        )

    def planes_of(self, rank: int) -> range:
        """A rank's indices."""
        return range(int(self.edges[rank]), int(self.edges[rank + 1]))

    def rows(self, first_rows: Array) -> tuple[Array, Array]:
        """Given the row at which each own plane starts, two lists in the backend's memory.

        They are the rows that `Communicator.swap_rows` swaps; and where afterwards those of each
        Fourier plane lie, by x.
        """
        firsts = self._memory.upload(first_rows)
        swapped, by_x = (firsts.take(pair[0]) + pair[1] for pair in (self._swapped, self._by_x))
        return swapped, by_x


class SlabMesh:
    """The planes that a slab of particles reaches, and their traffic with the FFT's even slabs.

    After them come the other ranks' copies of this rank's FFT planes. The first copy of each FFT
    plane is transformed where it lies. The methods are collective.
    """

    def __init__(self, backend: Backend, slabs: Slabs, even: FftSlabs) -> None:
        communicator = slabs.communicator
        side = even.side
        self._backend = backend
        self._slabs = slabs
        self._even = even
        self.reached = reached = _reached_planes(slabs, side, communicator.rank)
        held = [reached]
        foreign = []
        visiting = []
        for peer in peers_in_turn(communicator.rank, communicator.size):
            for run in _overlaps(reached, even.planes_of(peer), side):
                foreign.append((peer, slice(run.start - reached.start, run.stop - reached.start)))
            for run in _overlaps(_reached_planes(slabs, side, peer), even.planes, side):
                first = sum(map(len, held))
                visiting.append((peer, slice(first, first + len(run))))
                held.append(run)
        planes = np.concatenate([np.arange(run.start, run.stop) for run in held]) % side
        self._copies = _places_of(even.planes, planes)
        self.planes = mesh = backend.new_mesh(len(planes), side)
        self._foreign = [(peer, mesh[places]) for peer, places in foreign]
        self._visiting = [(peer, mesh[places]) for peer, places in visiting]
        self._swapped, self.rows = even.rows(self._copies[:, 0].astype(np.int64) * mesh.shape[1])
        """Where, by x, the rows of each of this rank's Fourier planes lie among all the rows."""

    def half_transform(self, position: Array, scale: float) -> None:
        """Deposit all ranks' particles, transform along y and z, and swap the cut for one in y."""
        slabs = self._slabs
        memory = self._backend.memory
        starts = np.array([plane_start(plane, slabs.per_side) for plane in slabs.planes], np.uint32)
        self._backend.deposit(position, starts, self.reached.start, scale, self._own())
        slabs.communicator.transfer(self._foreign, self._visiting, memory)
        self._even.transform.forward(self.planes, self._copies)
        self._transpose()

    def potential(self) -> Array:
        """Undo that for filtered modes, and return the planes that this slab reaches."""
        self._transpose()
        self._even.transform.inverse(self.planes, self._copies)
        self._slabs.communicator.transfer(self._visiting, self._foreign, self._backend.memory)
        return self._own().view(np.float32)

    def _own(self) -> Array:
        return self.planes[: len(self.reached), : self._even.side]

    def _transpose(self) -> None:
        table = self.planes.view(np.float32).reshape(-1, self.planes.shape[2])
        counts = self._even.swapped_counts
        memory = self._backend.memory
        self._slabs.communicator.swap_rows(table, self._swapped, counts, memory)


def _reached_planes(slabs: Slabs, side: int, rank: int) -> range:
    """The mesh planes that a slab's stencils reach, not wrapped."""
    low, high = (plane_start(int(edge), slabs.per_side) for edge in slabs.edges[rank : rank + 2])
    if low == high:
        return range(0)
    first = (low * side) >> 32
    last = ((high - 1) * side) >> 32
    return range(first + 1 - MESH_MARGIN, last + 1 + MESH_MARGIN)


def _overlaps(reached: range, planes: range, side: int) -> Iterator[range]:
    """The runs of `reached` that are periodic images of `planes`."""
    for shift in (-side, 0, side):
        if run := range(
            max(reached.start, planes.start + shift), min(reached.stop, planes.stop + shift)
        ):
            yield run


def _places_of(wanted: range, planes: Array) -> Array:
    """For each wanted plane, a row of the ascending places that hold it, padded with -1."""
    places = np.flatnonzero((planes >= wanted.start) & (planes < wanted.stop))
    places = places[np.argsort(planes[places], kind="stable")]
    rows = planes[places] - wanted.start
    columns = places_in_runs(rows)
    table = np.full((len(wanted), columns.max(initial=0) + 1), -1, np.int32)
    table[rows, columns] = places
    return table
