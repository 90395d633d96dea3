"""P³M forces on the particles of all ranks, and the slabs that share out the work."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nbody.backends.interface import Backend, Ghosts, ShortRange
from nbody.box import Box
from nbody.force_split import split_at
from nbody.gravity.accuracy import SPLINE_PER_PLUMMER, Accuracy, Grids
from nbody.gravity.pm import MeshForce, PowerMeter
from nbody.kernels.arrays import Array
from nbody.kernels.memory import return_freed_memory
from nbody.kernels.timing import Timings
from nbody.parallel.communicator import Communicator
from nbody.parallel.slabs import Slabs
from nbody.particles import Particles

# Costs in pair interactions, from profiles of the CPU backend. They only steer slab edges.
_COST_PER_TARGET = 300
_COST_PER_SORTED = 150
_COST_PER_MESH_NODE = 10

_FINEST_SPLINE = 2e-7  # cell sides: single precision resolves no less, and would overflow


class Gravity:
    """Fills the particles' `pair_force` and `mesh_force`. The methods are collective."""

    def __init__(
        self,
        communicator: Communicator,
        backend: Backend,
        box: Box,
        accuracy: Accuracy,
        grids: Grids,
        timings: Timings,
    ) -> None:
        self.slabs = Slabs.even(communicator, grids.cells)
        self.updates = 0
        """Forces evaluated on this rank so far."""
        self.pairs = 0
        """Interactions summed on this rank so far."""
        self._backend = backend
        self._accuracy = accuracy
        self._grids = grids
        self._timings = timings
        self._cell_size = box.size / grids.cells
        self._split = split_at(grids.mesh / grids.cells)
        self.mesh = MeshForce(communicator, backend, box.size, grids.mesh, self._split)
        self._work = np.zeros(grids.cells, np.int64)
        self._unread_counts: Array | None = None  # left on a device until the step ends

    def update_all(
        self, particles: Particles, softening: float, meter: PowerMeter | None = None
    ) -> None:
        """Move the slab edges, find both forces on everything, and restore canonical order.

        `softening` is the comoving Plummer-equivalent length, in Mpc/h.
        """
        with self._timings.phase("exchange"):
            self._record()
            self._work[self.slabs.planes] += (
                _COST_PER_MESH_NODE * self._grids.mesh**3 // self._grids.cells
            )
            self.slabs = self.slabs.balanced(self._work)
            self._work[:] = 0
        particles.drop_column("mesh_force")
        if not self._backend.mesh_comes_first:
            most = self._sort(particles, lambda: self._sum_pairs(particles, softening, 0))
            self._find_mesh_force(particles, most, meter)
            return
        particles.drop_column("pair_force")
        with self._timings.phase("exchange"):
            self.slabs.migrate(particles, self._backend)
        most = self._sort(particles, lambda: self._index(particles))
        self._find_mesh_force(particles, most, meter)
        particles.add_column("pair_force", (3,), np.float32)
        self._sum_pairs(particles, softening, 0, is_sorted=True)
        self._record()

    def _index(self, particles: Particles) -> Any:
        """The back end's tree of this rank's own particles."""
        position, window = particles["position"], self.slabs.window
        with self._timings.phase("sort"):
            return self._backend.build_tree(
                position,
                particles["id"],
                particles["rung"] >= 0,
                window,
                Ghosts.none(window, position),
            )

    def _sort(self, particles: Particles, make_tree: Callable[[], Any]) -> int:
        """Put the particles in the order of a tree. Returns the most in any cell of the box."""
        tree = make_tree()
        with self._timings.phase("sort"):
            order = self._backend.tree_order(tree, len(particles))
            most = self._backend.most_in_a_cell(tree)
            del tree
            for name in particles.names:
                self._backend.reorder(particles[name], order)
            self._record()
        with self._timings.phase("exchange"):
            return int(self.slabs.communicator.max(most))

    def _find_mesh_force(self, particles: Particles, most: int, meter: PowerMeter | None) -> None:
        with self._timings.phase("mesh"):
            return_freed_memory(len(particles))
            particles.add_column("mesh_force", (3,), np.float32)
            position, force = particles["position"], particles["mesh_force"]
            self.mesh.compute(position, self.slabs, most, force, meter, self._timings)

    def update_rungs(self, particles: Particles, softening: float, shallowest: int) -> None:
        """Find the pair force on the particles of rung `shallowest` or deeper."""
        self._sum_pairs(particles, softening, shallowest)

    def _sum_pairs(
        self, particles: Particles, softening: float, shallowest: int, is_sorted: bool = False
    ) -> Any:
        backend = self._backend
        slabs = self.slabs
        with self._timings.phase("exchange"):
            if is_sorted:
                ghosts = slabs.send_ghosts(particles["position"], backend)
            else:
                ghosts = slabs.migrate_and_send_ghosts(particles, backend)

        def wait() -> Array:
            with self._timings.phase("exchange"):
                return ghosts.wait()

        with self._timings.phase("sort"):
            is_target = particles["rung"] >= shallowest
            tree = backend.build_tree(
                particles["position"],
                particles["id"],
                is_target,
                slabs.window,
                ghosts._replace(wait=wait),
                is_sorted,
            )
        with self._timings.phase("pairs"):
            law = ShortRange(
                max(SPLINE_PER_PLUMMER * softening / self._cell_size, _FINEST_SPLINE),
                self._split.mesh_part,
                self._accuracy.node_tolerance,
                self._accuracy.refined,
                self._cell_size**-2,
            )
            counts = backend.pair_force(tree, is_target, law, particles["pair_force"])
            unread = self._unread_counts
            self._unread_counts = counts if unread is None else unread + counts
        return tree

    def _record(self) -> None:
        if self._unread_counts is None:
            return
        window = self.slabs.window
        pairs, targets, sorted_particles = self._backend.memory.download(self._unread_counts)
        self._unread_counts = None
        self.pairs += int(pairs.sum())
        self.updates += int(targets.sum())
        work = pairs + _COST_PER_TARGET * targets + _COST_PER_SORTED * sorted_particles
        owned = np.array(self.slabs.planes, np.int64)
        self._work[owned] += work[(owned - window.first_plane) % window.per_side]


def add_force_columns(particles: Particles) -> None:
    """Give particles the columns that `Gravity` needs. It adds `mesh_force` itself."""
    particles.add_column("pair_force", (3,), np.float32)
    particles.add_column("rung", (), np.uint8)


def total_forces(
    backend: Backend,
    position: Array,
    box: Box,
    softening: float,
    accuracy: Accuracy,
    communicator: Communicator | None = None,
) -> Array:
    """Both forces added up, in input order, on fixed-point positions.

    They are found in this process alone; or by the ranks of `communicator`, which must then all
    give the same positions, and all get the whole result.
    """
    communicator = communicator or Communicator()
    rows = np.arange(communicator.rank, len(position), communicator.size, dtype=np.uint64)
    particles = Particles({"position": position[rows], "id": rows})
    particles.move_to(backend.memory)
    add_force_columns(particles)
    grids = Grids.choose(box, accuracy, softening)
    Gravity(communicator, backend, box, accuracy, grids, Timings()).update_all(particles, softening)
    own = particles.fetch("id"), particles.fetch("pair_force") + particles.fetch("mesh_force")
    result = np.empty(position.shape)
    for ids, forces in communicator.gather_all(own):
        result[ids] = forces
    return result
