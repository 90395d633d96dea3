"""The numba backend. `nbody.backends.interface.Backend` documents the operations."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from nbody.arrays import Array
from nbody.backends.cpu import assignment, cone, motion
from nbody.backends.cpu.hartley import HartleyPlanes
from nbody.backends.cpu.ordering import ROW_MASK, Sources, order_by_cell
from nbody.backends.cpu.pairs import PairLaw
from nbody.backends.cpu.scratch import Scratch
from nbody.backends.cpu.tree import Tree, build_tree
from nbody.backends.cpu.walk import sum_over_neighbours
from nbody.backends.interface import MESH_MARGIN, Ghosts, ShortRange
from nbody.cells import CellWindow
from nbody.gravity.splitting import ForceSplit
from nbody.memory import HOST, return_freed_memory
from nbody.threads import Threads

_DENSITY_OPENING_ANGLE = 1e-30  # densities are summed particle by particle
_SCRATCH_PER_PARTICLE = 80  # bytes: a tree and its workings, or the mesh and its transform


class CpuBackend:
    """Shares each operation among a team of threads."""

    name = "cpu"
    memory = HOST
    fft: Any = np.fft  # as fast as scipy's, which is slow to import

    def __init__(self, threads: Threads) -> None:
        self.threads = self.plane_threads = threads
        self._scratch = Scratch()

    def reusing_memory(self, particles: int) -> AbstractContextManager[None]:
        return_freed_memory(particles)  # what the hooks left would lie idle beside the block
        return self._scratch.holding(_SCRATCH_PER_PARTICLE * particles)

    def new_temporary(self, shape: tuple[int, ...], dtype: type) -> Array:
        return self._scratch.empty(shape, dtype)

    def order(self, position: Array, ids: Array, window: CellWindow) -> Array:
        sources, everything = Sources(position, position[:0]), np.ones(len(ids), bool)
        words = order_by_cell(sources, ids, everything, window, self.threads, self._scratch)[0]
        return words & ROW_MASK

    def build_tree(
        self, position: Array, ids: Array, is_target: Array, window: CellWindow, ghosts: Ghosts
    ) -> Tree:
        sources = Sources(position, ghosts.wait())
        return build_tree(sources, ids, is_target, window, self.threads, self._scratch)

    def tree_order(self, tree: Tree, count: int) -> Array:
        rows: Array = tree.rows[tree.rows < count]
        return rows

    def reorder(self, values: Array, order: Array) -> None:
        flat = values.view(np.uint32) if values.ndim == 2 else values
        moved = self._scratch.empty(flat.shape, flat.dtype)
        # numpy would copy each row of three by a call, and widen all the indices first.
        take = motion.take_triples if values.ndim == 2 else motion.take
        self.threads.over_rows(lambda rows: take(flat, order[rows], moved[rows]), len(order))
        self.threads.over_rows(lambda rows: np.copyto(flat[rows], moved[rows]), len(order))

    def most_in_a_cell(self, tree: Tree) -> int:
        return int(tree.cell_targets.max(initial=0))

    def pair_force(self, tree: Tree, is_target: Array, law: ShortRange, out: Array) -> Array:
        pairs = sum_over_neighbours(tree, is_target, PairLaw(False, 1.0, *law), self.threads, out)
        plane = tree.window.per_side**2
        targets = tree.cell_targets.reshape(-1, plane).sum(axis=1)
        return np.array([pairs, targets, np.diff(tree.cell_offsets[::plane])])

    def kernel_density(self, tree: Tree, count: int, radius: float) -> Array:
        no_mesh = (0.0, 0.0, 0.0, 0.0, 0.0)
        law = PairLaw(True, radius, 0.0, no_mesh, _DENSITY_OPENING_ANGLE, False, 1.0)
        sums = np.empty((count, 1), np.float32)
        sum_over_neighbours(tree, np.ones(count, bool), law, self.threads, sums)
        sums -= 1  # each particle met itself
        return sums[:, 0]

    def new_mesh(self, planes: int, side: int) -> Array:
        # Without a spare row, planes lie whole pages apart, and a stencil falls in one cache set.
        mesh = self._scratch.empty((planes, side + 1, side + 2 * MESH_MARGIN), np.int32)
        nodes = mesh.reshape(-1)
        self.threads.over_rows(lambda part: nodes[part].fill(0), len(nodes))
        return mesh[:, :side]

    def deposit(
        self, position: Array, plane_starts: Array, first_plane: int, scale: float, mesh: Array
    ) -> None:
        plane_offsets = np.append(np.searchsorted(position[:, 0], plane_starts), len(position))

        def add(plane: int) -> None:
            rows = slice(plane_offsets[plane], plane_offsets[plane + 1])
            assignment.deposit(position[rows], first_plane, scale, mesh)

        # A cell is wider than the stencil, so planes two apart share no node.
        for parity in (0, 1):
            self.threads.map(add, range(parity, len(plane_offsets) - 1, 2))

    def plane_transform(self, side: int) -> HartleyPlanes:
        return HartleyPlanes(side)

    def influence(self, split: ForceSplit, side: int, y: int, unit: float) -> Array:
        waves = np.arange(side // 2 + 1) * (2 * np.pi / side)
        return (unit * split.influence((waves[:, None], waves[y], waves))).astype(np.float32)

    def interpolate_gradient(
        self, position: Array, first_plane: int, mesh: Array, out: Array
    ) -> None:
        self.threads.over_rows(
            lambda rows: assignment.interpolate_gradient(
                position[rows], first_plane, mesh, out[rows]
            ),
            len(position),
        )

    def kick(self, momentum: Array, force: Array, factor: float) -> None:
        self.threads.over_rows(
            lambda rows: motion.kick(momentum[rows].ravel(), force[rows].ravel(), factor),
            len(momentum),
        )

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
        def work(rows: slice) -> int:
            return motion.kick_rungs(
                momentum[rows], force[rows], rung[rows], shallowest, closing, opening, limits
            )

        return max(self.threads.over_rows(work, len(rung)))

    def drift(self, position: Array, momentum: Array, factor: float) -> None:
        self.threads.over_rows(
            lambda rows: motion.drift(position[rows].ravel(), momentum[rows].ravel(), factor),
            len(position),
        )

    def sum_of_squares(self, values: Array, unit: float) -> int:
        return motion.sum_of_squares(values.ravel(), unit)

    def greatest_length(self, vectors: Array) -> float:
        return motion.greatest_length(vectors)

    def rows_outside(self, position: Array, low: int, high: int) -> Array:
        return motion.rows_outside(position, low, high)

    def cone_crossings(
        self,
        position: Array,
        momentum: Array,
        factor: float,
        shifts: Array,
        outer: float,
        inner: float,
    ) -> tuple[Array, Array]:
        def work(part: slice) -> tuple[Array, Array]:
            rows, images = cone.cone_crossings(
                position[part], momentum[part], factor, shifts, outer, inner
            )
            return rows + int(part.start), images

        rows, images = zip(*self.threads.over_rows(work, len(position)), strict=True)
        return np.concatenate(rows), np.concatenate(images)
