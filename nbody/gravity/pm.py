"""The particle-mesh (PM) force, of long range: deposit, convolve, and read the gradient back."""

import math

import numpy as np

from nbody.backends.interface import Backend, PowerBins, folded_range
from nbody.force_split import ForceSplit
from nbody.gravity.lattice import LatticeForce, Shares
from nbody.gravity.slab_mesh import FftSlabs, SlabMesh
from nbody.kernels.arrays import Array
from nbody.kernels.timing import Timings
from nbody.parallel.communicator import Communicator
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
        self._slabs = FftSlabs(communicator, backend, side)
        self._unit = (side / box_size) ** 2
        self._influence = self._slabs.transform.influence(split, self._unit)
        self._lattice_tables: tuple[Array, Array] | None = None

    def correct(self, lattice: LatticeForce, shares: Shares) -> None:
        """From now on, add these shares of the lattice's term to the influence function."""
        if not shares.acting and self._lattice_tables is None:
            return
        plain, parts = self._lattice_tables or self._tabulate(lattice)
        term = np.float32(shares.acting) * (parts[0] + np.float32(shares.on_nodes) * parts[1])
        self._influence[: len(term), : term.shape[1]] = plain + term
        self._lattice_tables = (plain, parts) if shares.acting else None

    def _tabulate(self, lattice: LatticeForce) -> tuple[Array, Array]:
        """The corner of the influence table that has the lattice's waves, and the term there."""
        count = (lattice.side + 1) // 2
        own = folded_range(self._slabs.planes, self._slabs.side)
        waves = range(own.start, min(own.stop, count))
        lower = np.tril_indices(count)
        term = np.empty((2, len(waves), len(lower[0])), np.float32)

        def fill(y: int) -> None:
            for part in range(2):
                term[part, y - waves.start] = self._unit * lattice.influence(part, y)[lower]

        self._backend.threads.map(fill, waves)
        plain = self._influence[: len(waves), : term.shape[2]].copy()
        return plain, self._backend.memory.upload(term)

    def compute(
        self,
        position: Array,
        slabs: Slabs,
        most_in_a_cell: int,
        out: Array,
        meter: "PowerMeter | None",
        timings: Timings,
    ) -> None:
        """Write the force on particles in canonical order to `out`. Collective.

        A `meter` reads the density's modes on their way, which spares it a transform of its own.
        """
        scale = _integer_mass(most_in_a_cell)
        even = self._slabs
        mesh = SlabMesh(self._backend, slabs, even)
        mesh.half_transform(position, scale)
        if meter is not None and meter.side == even.side:
            with timings.phase(type(meter).__name__):
                meter.read(even, mesh, scale)
        even.transform.filter(mesh.planes, mesh.rows, self._influence, 1 / scale)
        first, potential = mesh.reached.start, mesh.potential()
        self._backend.interpolate_gradient(position, slabs.per_side, first, potential, out)


class PowerMeter:
    """Sums the squared modes of the particles' counts on a mesh, by bin, window divided out.

    `of_square` is the bin of each squared integer wavenumber, or -1.
    """

    def __init__(self, side: int, of_square: Array) -> None:
        self.side = side
        self._of_square = of_square
        self.sums: Array | None = None
        """The same on every rank, once it has read them."""

    def measure(self, backend: Backend, position: Array, slabs: Slabs, most_in_a_cell: int) -> None:
        """Read particles in canonical order through a transform of its own. Collective."""
        even = FftSlabs(slabs.communicator, backend, self.side)
        scale = _integer_mass(most_in_a_cell)
        mesh = SlabMesh(backend, slabs, even)
        mesh.half_transform(position, scale)
        self.read(even, mesh, scale)

    def read(self, even: FftSlabs, mesh: SlabMesh, scale: float) -> None:
        """Read a half-transformed mesh of particles of integer mass `scale`. Collective."""
        reach = math.isqrt(len(self._of_square) - 1)
        weights = np.sinc(np.arange(reach + 1) / self.side) ** -8
        sums = even.transform.bin_power(mesh.planes, mesh.rows, PowerBins(self._of_square, weights))
        # Added plane by plane in order, so that the sum does not depend on the ranks.
        planes = np.concatenate(even.communicator.gather_all(sums))
        self.sums = planes.sum(axis=0) / scale**2


def _integer_mass(most_in_a_cell: int) -> float:
    """Integer masses add up the same in any order. They are as fine as int32 allows."""
    return 2.0 ** min(24, int(31 - math.log2(_NODE_MASS_PER_CELL_MASS * most_in_a_cell)))
