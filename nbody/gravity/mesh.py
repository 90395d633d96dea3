"""The long-range force: deposit, convolve, and read the gradient back."""

import math

import numpy as np

from nbody.arrays import Array
from nbody.backends.interface import MESH_MARGIN, Backend
from nbody.cells import plane_start
from nbody.gravity.splitting import ForceSplit
from nbody.memory import Memory
from nbody.parallel.communicator import Communicator
from nbody.parallel.fft import SlabTransform
from nbody.parallel.routing import Route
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
        self._transform = SlabTransform(communicator, backend, side)
        # The influence function is even, so only one octant is kept.
        folded = np.minimum(np.arange(side), side - np.arange(side))
        self._folded = backend.memory.upload(folded)
        planes, unit = folded[self._transform.planes].tolist(), (side / box_size) ** 2
        octants = {y: backend.influence(split, side, y, unit) for y in set(planes)}
        self._influence = [octants[y] for y in planes]

    def compute(self, position: Array, slabs: Slabs, most_in_a_cell: int, out: Array) -> None:
        """Write the force on particles in canonical order to `out`. Collective."""
        scale = _integer_mass(most_in_a_cell)
        transform, reached = self._transform, _reached_planes(slabs, self._transform.side)
        planes = _PlaneTraffic(slabs.communicator, self._backend.memory, transform, reached)

        def influence(index: int) -> Array:
            octant = self._influence[index]
            multiplier: Array = octant.take(self._folded, axis=0) * np.float32(1 / scale)
            return multiplier

        # One name throughout, so that each stage frees the one before.
        field = _deposit(self._backend, position, slabs, transform.side, reached, scale)
        field = planes.add_up(field)
        field = transform.from_real(field)
        field = transform.transpose(field)
        transform.filter(field, influence)
        field = transform.transpose(field)
        field = transform.to_real(field)
        field = planes.hand_out(field)
        self._backend.interpolate_gradient(position, reached.start, field, out)


def density_modes(
    backend: Backend, position: Array, slabs: Slabs, side: int, most_in_a_cell: int
) -> tuple[range, Array]:
    """This rank's Fourier planes, by ky, of the counts of particles in canonical order. Collective.

    They are those of `SlabTransform.forward`, and still carry the cubic B-spline's window.
    """
    scale, reached = _integer_mass(most_in_a_cell), _reached_planes(slabs, side)
    transform = SlabTransform(slabs.communicator, backend, side)
    planes = _PlaneTraffic(slabs.communicator, backend.memory, transform, reached)
    modes = transform.forward(
        planes.add_up(_deposit(backend, position, slabs, side, reached, scale))
    )
    modes *= np.float32(1 / scale)
    return transform.planes, modes


def _integer_mass(most_in_a_cell: int) -> float:
    """Integer masses add up the same in any order. They are as fine as int32 allows."""
    return 2.0 ** min(24, int(31 - math.log2(_NODE_MASS_PER_CELL_MASS * most_in_a_cell)))


def _reached_planes(slabs: Slabs, side: int) -> range:
    """The mesh planes that this slab's stencils reach, not wrapped."""
    if not slabs.planes:
        return range(0)
    low, high = slabs.bounds
    first, last = (low * side) >> 32, ((high - 1) * side) >> 32
    return range(first + 1 - MESH_MARGIN, last + 1 + MESH_MARGIN)


def _deposit(
    backend: Backend, position: Array, slabs: Slabs, side: int, reached: range, scale: float
) -> Array:
    """This slab's counts on the planes that it reaches."""
    margin = MESH_MARGIN
    shape = (len(reached), side, side + 2 * margin)
    mesh: Array = backend.memory.arrays.zeros(shape, np.int32)
    starts = np.array([plane_start(plane, slabs.per_side) for plane in slabs.planes], np.uint32)
    backend.deposit(position, starts, reached.start, scale, mesh)
    mesh[:, :, side : side + margin] += mesh[:, :, :margin]
    mesh[:, :, margin : 2 * margin] += mesh[:, :, side + margin :]
    return mesh[:, :, margin:-margin]


class _PlaneTraffic:
    """Moves mesh planes between the particles' slabs, which follow the work, and the FFT's."""

    def __init__(
        self, communicator: Communicator, memory: Memory, transform: SlabTransform, reached: range
    ) -> None:
        self._memory = memory
        self._reached = reached
        self._shape = (len(transform.planes), transform.side, transform.side)
        wrapped = np.array(reached, np.int64) % transform.side
        owners = np.searchsorted(transform.edges, wrapped, side="right") - 1
        places = wrapped - transform.edges[owners]
        is_own = owners == communicator.rank
        self._own = list(zip(np.flatnonzero(is_own).tolist(), places[is_own].tolist(), strict=True))
        self._foreign = np.flatnonzero(~is_own)
        self._route = Route(communicator, owners[self._foreign])
        self._visiting = self._route.send(places[self._foreign])

    def add_up(self, counts: Array) -> Array:
        """All ranks' counts on this rank's FFT planes."""
        memory = self._memory
        total: Array = memory.arrays.zeros(self._shape, np.int32)
        for index, place in self._own:
            total[place] += counts[index]
        arrived = self._route.send(memory.take(counts, self._foreign), memory)
        for index, place in enumerate(self._visiting.tolist()):
            total[place] += arrived[index]
        return total

    def hand_out(self, potential: Array) -> Array:
        """The potential on the planes that this slab reaches, with rows that repeat their ends."""
        side, margin, memory = self._shape[1], MESH_MARGIN, self._memory
        arrived = self._route.reply(memory.take(potential, self._visiting), memory)
        mesh: Array = memory.arrays.empty((len(self._reached), side, side + 2 * margin), np.float32)
        planes = [(index, potential[place]) for index, place in self._own]
        planes += [(index, arrived[row]) for row, index in enumerate(self._foreign.tolist())]
        for index, plane in planes:
            mesh[index, :, margin:-margin] = plane
            mesh[index, :, :margin] = plane[:, -margin:]
            mesh[index, :, -margin:] = plane[:, :margin]
        return mesh
