"""Sort particles and build their cells' trees on the device, without reading anything back.

The host never learns how many particles were sorted or how many nodes and groups there are.
Arrays have room for the most that there can be, and the kernels keep the counts.
"""

import functools
from dataclasses import dataclass
from typing import Any, Literal

import cupy
import numpy as np

from nbody.backends.cuda.launch import Kernels
from nbody.backends.cuda.source import STEPPER
from nbody.backends.interface import Ghosts
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow

_NONE: Any = None
_BUSY_THREADS = 32
_CROWDED_THREADS = 256
_BUSY_TREES = 32  # that one block grows at once
_SPARE_NODES = 2**16  # so a small box has room for the worst tree, of two nodes to a particle


@dataclass
class _Batch:
    """`Batch` of ordering.cu."""

    window: CellWindow
    count: int
    position: Array
    ids: Array | None
    is_target: Array | None
    is_reached: Array
    cell_counts: Array
    cell_ends: Array
    places: Array | None
    busy_cells: Array
    crowded_cells: Array
    words: Array | None
    scratch: Array | None


class Tree:
    """`Tree` of tree.cu, with a rank's own particles in it. Ghosts join when they are needed.

    Its pool has room for so many `nodes_per_particle`. Only a tree `for_forces` has pseudo-
    particles.
    """

    def __init__(
        self,
        kernels: Kernels,
        particles: tuple[Array, Array, Array],
        window: CellWindow,
        ghosts: Ghosts,
        overflowed: Array,
        nodes_per_particle: float,
        for_forces: bool,
    ) -> None:
        self.position, self._ids, self.is_target = particles
        self.window = window
        self.overflowed = overflowed
        self.inner_first = ghosts.inner_planes.start
        self.inner_stop = ghosts.inner_planes.stop
        self._kernels = kernels
        self._ghosts = functools.cache(ghosts.wait)
        self._for_forces = for_forces
        self._own = len(self.position)
        self.total = self._own + ghosts.size
        self.rows = cupy.empty(self.total, np.int32)
        self.points = cupy.empty((self.total, 4), np.float32)
        self.build(nodes_per_particle)

    def build(self, nodes_per_particle: float) -> None:
        """Build the own particles' trees, perhaps again."""
        kernels = self._kernels
        window = self.window
        cells = window.cell_count
        self.pool_size = min(2 * self.total, int(self.total * nodes_per_particle) + _SPARE_NODES)
        self.group_capacity = min(self._own, cells + self.pool_size // 2)  # each has a leaf
        self.links = self.lows = self.highs = self.centres = self.pseudo_points = self.groups = (
            _NONE
        )
        self.counters = cupy.zeros(5, np.int32)
        self.work = cupy.zeros((3, window.plane_count), np.uint64)
        self.cell_targets = cupy.zeros(cells, np.int32)
        self.is_sparse, self._is_reached = (cupy.empty(cells, bool) for _ in range(2))
        own = self._batch(self.position, self._ids, self.is_target)
        kernels.for_each(self._own, "count_targets", own, self.cell_targets)
        kernels.for_each(cells, "mark_reached_cells", window, self.cell_targets, self._is_reached)
        self._sort(own, first_slot=0)
        # Only now, so that the nodes take the memory that the sort has left.
        nodes = cells + self.pool_size
        if self._for_forces:
            dense_roots = self.total // STEPPER.constant("SPARSE_CELL") + 1
            self.pseudo_points = cupy.empty((4 * (self.pool_size + dense_roots), 4), np.float32)
        self.links = cupy.empty((nodes, 4), np.int32)
        self.links[:cells].fill(0)
        self.lows, self.highs, self.centres = (cupy.empty((nodes, 4), np.float32) for _ in range(3))
        self.groups = cupy.empty((self.group_capacity, 2), np.int32)
        self._grow(own, first_slot=0)
        self._own_sorted = own.cell_ends[-1:].copy()

    def sum_over_neighbours(
        self, kind: Literal["forces", "densities"], law: Any, out: Array
    ) -> None:
        """Run the kernels of pairs.cu, once: on the inner planes while the ghosts travel."""
        kernels = self._kernels
        walkers = STEPPER.constant("WALKERS")
        shape = (kernels.resident_blocks(walkers), STEPPER.constant("STACK_LENGTH"), 2)
        stacks = cupy.empty(shape, np.int32)

        def sum_planes(is_outer: bool) -> None:
            kernels.for_each(self.window.cell_count, "choose_methods", self, is_outer)
            kernels.for_each(
                self._own, f"sum_sparse_{kind}", self, law, is_outer, self._own_sorted, out
            )
            kernels.resident(walkers, f"sum_{kind}", self, law, is_outer, stacks, out)

        sum_planes(is_outer=False)
        if len(ghosts := self._ghosts()):
            batch = self._batch(ghosts, None, None)
            self._sort(batch, first_slot=self._own)
            self._grow(batch, first_slot=self._own)
        if self.inner_stop - self.inner_first < self.window.plane_count:
            sum_planes(is_outer=True)

    def _batch(self, position: Array, ids: Array | None, is_target: Array | None) -> _Batch:
        count = len(position)
        cells = self.window.cell_count
        return _Batch(
            self.window,
            count,
            position,
            ids,
            is_target,
            self._is_reached,
            cell_counts=cupy.zeros(cells, np.int32),
            cell_ends=cupy.empty(cells, np.int32),
            busy_cells=cupy.zeros(1 + count // STEPPER.constant("LEAF_SIZE"), np.int32),
            crowded_cells=cupy.zeros(1 + count // STEPPER.constant("CROWD"), np.int32),
            places=cupy.empty(count, np.int32),
            words=cupy.empty(count, np.uint64),
            scratch=cupy.empty(count, np.uint64),
        )

    def _sort(self, batch: _Batch, first_slot: int) -> None:
        """Sort particles into cells that are still empty."""
        kernels = self._kernels
        count = batch.count
        cells = self.window.cell_count
        if cells == 0:
            return
        kernels.for_each(count, "count_in_cells", batch)
        with kernels.timed("CuPy's cumsum"):
            cupy.cumsum(batch.cell_counts, dtype=np.int32, out=batch.cell_ends)
        kernels.for_each(count, "group_by_cell", batch)
        kernels.for_each(count, "sort_runs", batch)
        kernels.resident(_BUSY_THREADS, "merge_runs", batch, batch.busy_cells)
        kernels.resident(_CROWDED_THREADS, "merge_runs", batch, batch.crowded_cells)
        kernels.for_each(count, "copy_points", self, batch, first_slot)
        batch.places = batch.words = batch.scratch = None

    def _grow(self, batch: _Batch, first_slot: int) -> None:
        """Build those cells' trees."""
        kernels = self._kernels
        if cells := self.window.cell_count:
            kernels.for_each(cells, "plant_roots", self, batch, first_slot)
            kernels.resident(
                _BUSY_THREADS, "grow_trees", self, batch, batch.busy_cells, _BUSY_TREES
            )
            kernels.resident(_CROWDED_THREADS, "grow_trees", self, batch, batch.crowded_cells, 1)
