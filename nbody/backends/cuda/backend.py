"""The operations of `nbody.backends.interface.Backend` on one GPU."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Literal, NamedTuple

import cupy
import numpy as np

from nbody.backends.cuda.device import Device
from nbody.backends.cuda.exchange import RowExchange
from nbody.backends.cuda.fourier import BatchedTransform
from nbody.backends.cuda.selection import SCAN_THREADS, RowSelection
from nbody.backends.cuda.source import STEPPER
from nbody.backends.cuda.tree import Tree
from nbody.backends.interface import (
    MESH_MARGIN,
    POINT_REACH,
    SMOOTHING,
    Ghosts,
    RungRule,
    ShortRange,
)
from nbody.errors import DeviceError
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.threads import Threads

_NODES_PER_PARTICLE = 0.2  # at first. Trees at z = 0 use 0.14
_ROOM = 1.3  # the pool of nodes is kept so much larger than a whole force needs


class _Law(NamedTuple):
    """`Law` of pairs.cu."""

    reach_squared: float
    spline_squared: float
    spline: tuple[float, ...]
    mesh_part: tuple[float, ...]
    node_tolerance: float
    point_reach: float
    smoothing: float
    unit: float


class _Kicks(NamedTuple):
    """`Kicks` of kick_drift.cu."""

    closing: Array
    opening: Array
    limits: Array
    shallowest: int
    last: int

    @classmethod
    def padded(cls, closing: Array, opening: Array, limits: Array, shallowest: int) -> "_Kicks":
        rows = (np.resize(row, STEPPER.constant("RUNGS")) for row in (closing, opening, limits))
        closing, opening, padded = rows
        return cls(closing, opening, padded, shallowest, len(limits) - 1)


class CudaBackend(RowExchange, RowSelection):
    """Queues each operation on the device's stream. `threads` serve the analysis on the host."""

    name = "cuda"
    mesh_comes_first = False

    def __init__(self, device: Device, threads: Threads) -> None:
        super().__init__(device)
        self.threads = threads
        self.array_threads = Threads()
        # Whether a tree has outgrown its pool, the nodes used, and the fullest cell: one download.
        self._status = cupy.zeros(3, np.int32)
        self._nodes_per_particle = _NODES_PER_PARTICLE
        self._most_seen = 0  # particles in a tree whose nodes have been counted

    def reusing_memory(self, particles: int) -> AbstractContextManager[None]:
        return nullcontext()  # CuPy's pool always does

    def order(self, position: Array, ids: Array, window: CellWindow) -> Array:
        none = Ghosts.none(window, position)
        return self.tree_order(self._plain_tree(position, ids, window, none), len(ids))

    def build_tree(
        self,
        position: Array,
        ids: Array,
        is_target: Array,
        window: CellWindow,
        ghosts: Ghosts,
        is_sorted: bool = False,
    ) -> Tree:
        particles = position, ids, is_target
        return Tree(
            self._kernels,
            particles,
            window,
            ghosts,
            self._status,
            self._nodes_per_particle,
            for_forces=True,
        )

    def tree_order(self, tree: Tree, count: int) -> Array:
        rows: Array = tree.rows[:count]
        return rows

    def reorder(self, values: Array, order: Array) -> None:
        self.unpack_rows([values], self.pack_rows([values], order))

    def most_in_a_cell(self, tree: Tree) -> int:
        self._status[2] = tree.cell_targets.max() if tree.window.cell_count else 0
        has_overflowed, most = self._read_status(tree)
        if has_overflowed:
            raise DeviceError(
                "the particles clustered so suddenly that their trees outgrew the GPU's pool of "
                "nodes; resume, which makes a larger one"
            )
        return most

    def pair_force(self, tree: Tree, is_target: Array, law: ShortRange, out: Array) -> Array:
        radius = law.spline_radius
        spline = (10 / radius**3, -15 / radius**4, 6 / radius**5)
        opening = law.node_tolerance, POINT_REACH, SMOOTHING * radius**2
        packed = _Law(1.0, radius**2, spline, law.mesh_part, *opening, law.unit)
        if tree.total > 2 * self._most_seen:  # nothing is known of these particles yet
            self._sum_until_it_fits(tree, "forces", packed, out)
        else:
            tree.sum_over_neighbours("forces", packed, out)
        work: Array = tree.work.view(np.int64)
        return work

    def kernel_density(
        self, position: Array, ids: Array, window: CellWindow, ghosts: Ghosts, radius: float
    ) -> Array:
        tree = self._plain_tree(position, ids, window, ghosts)
        sums: Array = cupy.empty(len(ids), np.float32)
        # With no tolerance, they are summed particle by particle.
        law = _Law(radius**2, 0.0, (0.0,) * 3, (0.0,) * 5, 0.0, POINT_REACH, 0.0, 1.0)
        self._sum_until_it_fits(tree, "densities", law, sums)
        return sums

    def new_mesh(self, planes: int, side: int) -> Array:
        mesh: Array = cupy.zeros((planes, side, side + 2 * MESH_MARGIN), np.int32)
        return mesh

    def deposit(
        self, position: Array, plane_starts: Array, first_plane: int, scale: float, mesh: Array
    ) -> None:
        count = len(position)
        side = mesh.shape[1]
        self._kernels.for_each(count, "deposit", position, count, first_plane, side, scale, mesh)

    def mesh_transform(self, side: int, planes: range) -> BatchedTransform:
        return BatchedTransform(self.memory, side, planes)

    def interpolate_gradient(
        self, position: Array, cells: int, first_plane: int, mesh: Array, out: Array
    ) -> None:
        self._kernels.for_each(
            len(position),
            "interpolate_gradient",
            position,
            len(position),
            first_plane,
            mesh.shape[1],
            mesh,
            out,
        )

    def kick(self, momentum: Array, force: Array, factor: float) -> None:
        self._kernels.for_each(momentum.size, "kick", momentum, force, momentum.size, factor)

    def kick_rungs(
        self,
        momentum: Array,
        force: Array,
        rung: Array,
        shallowest: int,
        closing: Array,
        opening: Array,
        limits: Array,
    ) -> int:
        kicks = _Kicks.padded(closing, opening, limits, shallowest)
        deepest = cupy.zeros(1, np.int32)
        self._kernels.resident(
            SCAN_THREADS, "kick_rungs", momentum, force, rung, len(rung), kicks, deepest
        )
        return int(self.memory.download(deepest)[0])

    def share_rungs(
        self,
        position: Array,
        momentum: Array,
        force: Array,
        window: CellWindow,
        rule: RungRule,
        rung: Array,
    ) -> int:
        cells = self.cell_offsets(position, *window)
        deepest = cupy.zeros(1, np.int32)
        self._kernels.resident(
            SCAN_THREADS,
            "share_rungs",
            position,
            cells,
            window,
            momentum,
            force,
            rung,
            len(rung),
            rule,
            deepest,
        )
        return int(self.memory.download(deepest)[0])

    def kick_by_rung(
        self, momentum: Array, force: Array, rung: Array, shallowest: int, factors: Array
    ) -> None:
        kicks = _Kicks.padded(factors, np.zeros(1), np.zeros(1), shallowest)
        self._kernels.for_each(len(rung), "kick_by_rung", momentum, force, rung, len(rung), kicks)

    def drift(self, position: Array, momentum: Array, factor: float) -> None:
        self._kernels.for_each(position.size, "drift", position, momentum, position.size, factor)

    def sum_of_squares(self, values: Array, unit: float) -> int:
        sums = cupy.zeros(2, np.uint64)
        self._kernels.resident(SCAN_THREADS, "sum_of_squares", values, values.size, 1 / unit, sums)
        total, not_finite = self.memory.download(sums)
        return -1 if not_finite else int(total)

    def greatest_length(self, vectors: Array) -> float:
        bits = cupy.zeros(1, np.int32)
        self._kernels.resident(SCAN_THREADS, "greatest_square", vectors, len(vectors), bits)
        return math.sqrt(self.memory.download(bits).view(np.float32)[0])

    def _plain_tree(self, position: Array, ids: Array, window: CellWindow, ghosts: Ghosts) -> Tree:
        particles = position, ids, cupy.ones(len(ids), bool)
        return Tree(
            self._kernels,
            particles,
            window,
            ghosts,
            self._status,
            self._nodes_per_particle,
            for_forces=False,
        )

    def _sum_until_it_fits(
        self, tree: Tree, kind: Literal["forces", "densities"], law: _Law, out: Array
    ) -> None:
        """It waits for the device, to learn whether the pool of nodes was large enough."""
        tree.sum_over_neighbours(kind, law, out)
        while self._read_status(tree)[0]:
            tree.build(self._nodes_per_particle)
            tree.sum_over_neighbours(kind, law, out)

    def _read_status(self, tree: Tree) -> tuple[bool, int]:
        """Whether a pool has overflowed since the last call, and the fullest cell.

        The pools of later trees are made to fit this one, with room to spare.
        """
        self._status[1:2] = tree.counters[:1]
        has_overflowed, used, most = self.memory.download(self._status).tolist()
        if has_overflowed:
            self._status.fill(0)
        self._nodes_per_particle = max(self._nodes_per_particle, _ROOM * used / max(1, tree.total))
        self._most_seen = max(self._most_seen, tree.total)
        return bool(has_overflowed), most
