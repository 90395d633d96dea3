"""Sort particles and build their cells' trees on the device, without reading anything back.

The host never learns how many particles were sorted or how many nodes and groups there are.
Arrays have room for the most that there can be, and the kernels keep the counts.
"""

from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from nbody.backends.cuda import source
from nbody.backends.cuda.launch import Kernels
from nbody.backends.interface import Ghosts
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow

_CELL_THREADS, _CROWDED_TREE_THREADS = 64, 256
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
    cell_counts: Array
    cell_ends: Array | None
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
        self.window, self.overflowed = window, overflowed
        self.inner_first, self.inner_stop = ghosts.inner_planes.start, ghosts.inner_planes.stop
        self._kernels = kernels
        self._ghosts: Ghosts | None = ghosts
        self._own = len(position)
        total = self._own + ghosts.size
        self.pool_size = min(2 * total, total // _PARTICLES_PER_NODE + _SPARE_NODES)
        nodes = window.cell_count + self.pool_size
        self.group_capacity = min(self._own, nodes)
        self.rows = cupy.empty(total, np.int32)
        self.points = cupy.empty((total, 4), np.float32)
        self.links = cupy.empty((nodes, 4), np.int32)
        self.links[: window.cell_count] = 0
        self.lows, self.highs, self.centres = (cupy.empty((nodes, 4), np.float32) for _ in range(3))
        self.pseudo_points = cupy.empty((4 * nodes, 4), np.float32)
        self.groups = cupy.empty((self.group_capacity, 2), np.int32)
        self.counters = cupy.zeros(5, np.int32)
        self.work = cupy.zeros((3, window.plane_count), np.uint64)
        self.cell_targets = cupy.zeros(window.cell_count, np.int32)
        self._add(position, ids, self.is_target, first_slot=0)

    def sum_over_neighbours(self, kernel: str, law: Any, out: Array) -> None:
        """Run a kernel of pairs.cu. The device sums the inner planes while the ghosts travel."""
        kernels, walkers = self._kernels, source.constant("WALKERS")
        shape = (kernels.resident_blocks(walkers), source.constant("STACK_LENGTH"), 2)
        stacks = cupy.empty(shape, np.int32)
        self.counters[3:] = 0
        self.work[:2] = 0
        kernels.resident(walkers, kernel, self, law, 0, stacks, out)
        if self._ghosts is not None:
            self._add(self._ghosts.wait(), None, None, first_slot=self._own)
            self._ghosts = None
        if self.inner_stop - self.inner_first < self.window.plane_count:
            kernels.resident(walkers, kernel, self, law, 1, stacks, out)

    def _add(
        self, position: Array, ids: Array | None, is_target: Array | None, first_slot: int
    ) -> None:
        """Sort particles into cells that are still empty, and build those cells' trees."""
        kernels, count, cells = self._kernels, len(position), self.window.cell_count
        if count == 0:
            return
        crowd = source.constant("CROWD")
        busy = cupy.zeros(1 + count // source.constant("LEAF_SIZE"), np.int32)
        crowded = cupy.zeros(1 + count // crowd, np.int32)
        words, scratch = (cupy.empty(count, np.uint64) for _ in range(2))
        counts = cupy.zeros(cells, np.int32)
        batch = _Batch(
            self.window,
            count,
            position,
            ids,
            is_target,
            counts,
            None,
            busy,
            crowded,
            words,
            scratch,
        )
        kernels.for_each(count, "count_in_cells", batch, self.cell_targets)
        kernels.for_each(cells, "drop_unreached_cells", batch, self.cell_targets)
        batch.cell_ends = cupy.cumsum(counts, dtype=np.int32)
        kernels.for_each(count, "group_by_cell", batch, cupy.zeros(cells, np.int32))
        kernels.for_each(count, "sort_runs", batch)
        kernels.resident(_CELL_THREADS, "merge_runs", batch, busy)
        kernels.resident(crowd, "merge_runs", batch, crowded)
        kernels.for_each(count, "copy_points", self, batch, first_slot)
        kernels.for_each(cells, "plant_roots", self, batch, first_slot)
        kernels.resident(_CELL_THREADS, "grow_trees", self, batch, first_slot, busy)
        kernels.resident(_CROWDED_TREE_THREADS, "grow_trees", self, batch, first_slot, crowded)
