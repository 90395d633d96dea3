"""The long-range force: deposit, convolve, and read the gradient back."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from nbody.arrays import Array
from nbody.backends.interface import MESH_MARGIN, Backend, PlaneTransform
from nbody.cells import plane_start
from nbody.gravity.splitting import ForceSplit
from nbody.parallel.communicator import Communicator
from nbody.parallel.fft import SlabTransform
from nbody.parallel.slabs import Slabs

# A node draws on at most 8 cells, and takes at most (2/3)³ of any particle.
_NODE_MASS_PER_CELL_MASS = 2.4


class MeshForce:
    """The mesh's part of the sum of Δx/|Δx|³, in (Mpc/h)⁻²."""

    def __init__(
        self,
        communicator: Communicator,
        backend: Backend,
        box_size: float,
        side: int,
        split: ForceSplit,
    ) -> None:
        self._backend = backend
        self._slabs = SlabTransform(communicator, backend, side)
        self._transform = backend.plane_transform(side)
        # The influence function is even, so only one octant is kept.
        planes, unit = [min(y, side - y) for y in self._slabs.planes], (side / box_size) ** 2
        octants = {y: backend.influence(split, side, y, unit) for y in set(planes)}
        self._influence = [octants[y] for y in planes]

    def compute(self, position: Array, slabs: Slabs, most_in_a_cell: int, out: Array) -> None:
        """Write the force on particles in canonical order to `out`. Collective."""
        scale, even, transform = _integer_mass(most_in_a_cell), self._slabs, self._transform
        mesh = _Mesh(self._backend, slabs, even)
        stack = mesh.half_transformed(position, scale, transform)
        flat = stack.reshape(-1, transform.row_length)
        even.each_plane(
            lambda i: transform.filter(flat, even.rows[i], self._influence[i], 1 / scale)
        )
        even.transpose(stack)
        potential = mesh.hand_out(lambda i, plane: transform.inverse(stack, i, plane))
        self._backend.interpolate_gradient(position, mesh.reached.start, potential, out)


def density_power(
    backend: Backend, position: Array, slabs: Slabs, side: int, most_in_a_cell: int, reach: int
) -> Iterator[tuple[int, Array]]:
    """The squared modes of the counts of particles in canonical order. Collective.

    It gives this rank's planes of `PlaneTransform.power` with their |ky|, as far as `reach` along
    each axis. They still carry the cubic B-spline's window.
    """
    scale, transform = _integer_mass(most_in_a_cell), backend.plane_transform(side)
    even = SlabTransform(slabs.communicator, backend, side)
    stack = _Mesh(backend, slabs, even).half_transformed(position, scale, transform)
    flat, kept = stack.reshape(-1, transform.row_length), slice(reach + 1)
    return (
        (min(y, side - y), transform.power(flat, even.rows[index])[kept, kept] / scale**2)
        for index, y in enumerate(even.planes)
        if min(y, side - y) <= reach
    )


def _integer_mass(most_in_a_cell: int) -> float:
    """Integer masses add up the same in any order. They are as fine as int32 allows."""
    return 2.0 ** min(24, int(31 - math.log2(_NODE_MASS_PER_CELL_MASS * most_in_a_cell)))


def _reached_planes(slabs: Slabs, side: int, rank: int) -> range:
    """The mesh planes that a slab's stencils reach, not wrapped."""
    low, high = (plane_start(int(edge), slabs.per_side) for edge in slabs.edges[rank : rank + 2])
    if low == high:
        return range(0)
    first, last = (low * side) >> 32, ((high - 1) * side) >> 32
    return range(first + 1 - MESH_MARGIN, last + 1 + MESH_MARGIN)


class _Mesh:
    """The planes that a slab of particles reaches, and their traffic with the FFT's even slabs.

    The counts and then the potential share one array.
    """

    def __init__(self, backend: Backend, slabs: Slabs, even: SlabTransform) -> None:
        communicator, side, arrays = slabs.communicator, even.side, backend.memory.arrays
        self._backend, self._slabs, self._even = backend, slabs, even
        self.reached = _reached_planes(slabs, side, communicator.rank)
        self._counts = backend.new_mesh(len(self.reached), side)
        self._copies: list[list[Array]] = [[] for _ in even.planes]  # of each FFT plane, here
        self._foreign = []
        owners = np.repeat(np.arange(communicator.size), np.diff(even.edges)).tolist()
        for index, x in enumerate(self.reached):
            if owners[x % side] == communicator.rank:
                self._copies[x % side - even.planes.start].append(self._counts[index])
            else:
                self._foreign.append((owners[x % side], self._counts[index]))
        visitors = [
            (peer, x % side - even.planes.start)
            for peer in range(communicator.size)
            for x in _reached_planes(slabs, side, peer)
            if peer != communicator.rank and x % side in even.planes
        ]
        room = arrays.empty((len(visitors), side, side + 2 * MESH_MARGIN), np.int32)
        self._visiting = [(peer, room[index]) for index, (peer, _) in enumerate(visitors)]
        for index, (_, place) in enumerate(visitors):
            self._copies[place].append(room[index])

    def half_transformed(self, position: Array, scale: float, transform: PlaneTransform) -> Array:
        """The transposed stack of all ranks' counts, transformed along y and z."""
        slabs, mesh, side, margin = self._slabs, self._counts, self._even.side, MESH_MARGIN
        starts = np.array([plane_start(plane, slabs.per_side) for plane in slabs.planes], np.uint32)
        self._backend.deposit(position, starts, self.reached.start, scale, mesh)
        mesh[:, :, side : side + margin] += mesh[:, :, :margin]
        mesh[:, :, margin : 2 * margin] += mesh[:, :, side + margin :]
        slabs.communicator.start_transfers(self._foreign, self._visiting, self._backend.memory)()
        stack = self._even.new_stack(transform.row_length, transform.row_type)

        def add_up(index: int) -> None:
            first, *others = self._copies[index]
            for other in others:
                first += other
            transform.forward(first, stack, index)

        self._even.each_plane(add_up)
        self._even.transpose(stack)
        return stack

    def hand_out(self, write: Callable[[int, Array], None]) -> Array:
        """The potential on the planes that this slab reaches; `write` fills an FFT plane."""

        def fill(index: int) -> None:
            first, *others = self._copies[index]
            write(index, first.view(np.float32))
            for other in others:
                other[...] = first

        self._even.each_plane(fill)
        memory = self._backend.memory
        self._slabs.communicator.start_transfers(self._visiting, self._foreign, memory)()
        return self._counts.view(np.float32)
