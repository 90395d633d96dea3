"""Sort particles and build their cells' trees on the device, without reading anything back.

The host never learns how many particles were sorted or how many nodes and groups there are.
Arrays have room for the most that there can be, and the kernels keep the counts.
"""

from dataclasses import dataclass
from typing import Any, Literal

import cupy
import numpy as np

from nbody.backends.cuda.launch import Kernels
from nbody.backends.cuda.source import STEPPER
from nbody.backends.interface import Ghosts
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow

_BUSY_THREADS = 32
_CROWDED_THREADS = 256
_BUSY_TREES = 32  # that one block grows at once
# A tree has about one node to five particles. The worst has two to each, which small boxes get.
_PARTICLES_PER_NODE = 3
_SPARE_NODES = 2**16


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
    places: Array
    busy_cells: Array
    crowded_cells: Array
    words: Array
    scratch: Array


class Tree:
    """`Tree` of tree.cu, with a rank's own particles in it. Ghosts join when they are needed."""

    def __init__(
        self,
        kernels: Kernels,
        particles: tuple[Array, Array, Array],
        window: CellWindow,
        ghosts: Ghosts,
        overflowed: Array,
    ) -> None:
        position, ids, self.is_target = particles
        self.position = position
        self.window = window
        self.overflowed = overflowed
        self.inner_first = ghosts.inner_planes.start
        self.inner_stop = ghosts.inner_planes.stop
        self._kernels = kernels
        self._ghosts = ghosts
        self._own = len(position)
        total = self._own + ghosts.size
        self.pool_size = min(2 * total, total // _PARTICLES_PER_NODE + _SPARE_NODES)
        nodes = window.cell_count + self.pool_size
        self.group_capacity = min(self._own, nodes)
        self.rows = cupy.empty(total, np.int32)
        self.points = cupy.empty((total, 4), np.float32)
        self.links = cupy.empty((nodes, 4), np.int32)
        self.links[: window.cell_count].fill(0)
        self.lows, self.highs, self.centres = (cupy.empty((nodes, 4), np.float32) for _ in range(3))
        self.pseudo_points = cupy.empty((4 * nodes, 4), np.float32)
        self.groups = cupy.empty((self.group_capacity, 2), np.int32)
        self.counters = cupy.zeros(5, np.int32)
        self.work = cupy.zeros((3, window.plane_count), np.uint64)
        self.cell_targets = cupy.zeros(window.cell_count, np.int32)
        self.is_sparse, self._is_reached = (cupy.empty(window.cell_count, bool) for _ in range(2))
        own = self._batch(position, ids, self.is_target)
        kernels.for_each(self._own, "count_targets", own, self.cell_targets)
        kernels.for_each(
            window.cell_count, "mark_reached_cells", window, self.cell_targets, self._is_reached
        )
        self._add(own, first_slot=0)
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
        if len(ghosts := self._ghosts.wait()):
            self._add(self._batch(ghosts, None, None), first_slot=self._own)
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
            places=cupy.empty(count, np.int32),
            busy_cells=cupy.zeros(1 + count // STEPPER.constant("LEAF_SIZE"), np.int32),
            crowded_cells=cupy.zeros(1 + count // STEPPER.constant("CROWD"), np.int32),
            words=cupy.empty(count, np.uint64),
            scratch=cupy.empty(count, np.uint64),
        )

    def _add(self, batch: _Batch, first_slot: int) -> None:
        """Sort particles into cells that are still empty, and build those cells' trees."""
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
        kernels.for_each(cells, "plant_roots", self, batch, first_slot)
        kernels.resident(
            _BUSY_THREADS, "grow_trees", self, batch, first_slot, batch.busy_cells, _BUSY_TREES
        )
        kernels.resident(
            _CROWDED_THREADS, "grow_trees", self, batch, first_slot, batch.crowded_cells, 1
        )
