"""The numba backend. `nbody.backends.interface.Backend` documents the operations."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from nbody.backends.cpu import assignment, density, exchange, kick_drift, ordering, rungs
from nbody.backends.cpu.forest import Forest, ForestInOrder, ForestOfCells
from nbody.backends.cpu.hartley import HartleyTransform
from nbody.backends.cpu.ordering import Sources, rows_below, sort_into_cells
from nbody.backends.cpu.pairs import PairLaw
from nbody.backends.cpu.scratch import Scratch
from nbody.backends.cpu.strips import first_rows
from nbody.backends.interface import MESH_MARGIN, Ghosts, RungRule, ShortRange
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, even_edges, read_only
from nbody.kernels.cells import CellWindow
from nbody.kernels.hashing import as_keys, find_rows, index_of
from nbody.kernels.memory import HOST, discard, return_freed_memory
from nbody.kernels.random import murmur_hash
from nbody.kernels.threads import Threads

_SCRATCH_PER_PARTICLE = 80  # bytes: more than a tree and its workings need
_MOST_PARTS, _FEWEST_IN_A_PART = 32, 200_000  # of the rows that read the mesh as it is given back
_BLOCKS = 8  # of planes, for each thread, in which particles are deposited


class CpuBackend:
    """Shares each operation among a team of threads."""

    name = "cpu"
    memory = HOST
    mesh_comes_first = True

    def __init__(self, threads: Threads) -> None:
        self.threads = self.array_threads = threads
        self._words, self._scratch = Scratch(), Scratch()

    @contextmanager
    def reusing_memory(self, particles: int) -> Iterator[None]:
        return_freed_memory(particles)  # what the hooks left would lie idle beside the blocks
        size = _SCRATCH_PER_PARTICLE * particles
        with self._words.holding(size // 4), self._scratch.holding(size):
            yield

    def order(self, position: Array, ids: Array, window: CellWindow) -> Array:
        none = Ghosts.none(window, position)
        tree = self.build_tree(position, ids, np.ones(len(ids), bool), window, none)
        return self.tree_order(tree, len(ids))

    def build_tree(
        self,
        position: Array,
        ids: Array,
        is_target: Array,
        window: CellWindow,
        ghosts: Ghosts,
        is_sorted: bool = False,
    ) -> Any:
        sources = Sources(position, ghosts.wait())
        if is_sorted:
            return ForestInOrder(sources, window, self.threads, self._scratch)
        scratches = self._words, self._scratch
        cells = sort_into_cells(sources, ids, is_target, window, self.threads, scratches)
        return ForestOfCells(sources, cells, self.threads, self._scratch)

    def tree_order(self, tree: ForestOfCells, count: int) -> Array:
        words = tree.cells.words
        return threaded.joined(
            self.threads.over_rows(lambda p: rows_below(words[p], count), len(words)), self.threads
        )

    def reorder(self, values: Array, order: Array) -> None:
        moved = threaded.take(
            self.threads, values, order, self._scratch.empty(values.shape, values.dtype)
        )
        self.threads.over_rows(lambda rows: np.copyto(values[rows], moved[rows]), len(order))

    def most_in_a_cell(self, tree: ForestOfCells) -> int:
        return int(tree.cells.targets.max(initial=0))

    def pair_force(self, tree: Forest, is_target: Array, law: ShortRange, out: Array) -> Array:
        return tree.sum_pairs(is_target, PairLaw(*law), out)

    def kernel_density(
        self, position: Array, ids: Array, window: CellWindow, ghosts: Ghosts, radius: float
    ) -> Array:
        return density.kernel_density(position, ghosts.wait(), window, radius, self.threads)

    def new_mesh(self, planes: int, side: int) -> Array:
        self._words.renew()
        self._scratch.renew()
        # Without a spare row, planes lie whole pages apart, and a stencil falls in one cache set.
        return np.empty((planes, side + 1, side + 2 * MESH_MARGIN), np.int32)

    def deposit(
        self, position: Array, plane_starts: Array, first_plane: int, scale: float, mesh: Array
    ) -> None:
        starts = plane_starts[:: max(1, len(plane_starts) // (_BLOCKS * self.threads.count))]
        rows = [*first_rows(position, starts).tolist(), len(position)]
        # A cell is wider than the stencil, so blocks two apart share no node. Each clears its
        # planes when it needs them, which brings them into the cache. The even blocks go first.
        side = mesh.shape[1]
        edges = [0]
        for block, start in enumerate(starts[1:].tolist(), 1):
            plane = ((start - 1) * side >> 32) + 3 if block % 2 else (start * side >> 32) - 1
            edges.append(plane - first_plane)
        edges.append(len(mesh))

        def add(block: int) -> None:
            mesh[edges[block] : edges[block + 1]].fill(0)
            assignment.deposit(position[rows[block] : rows[block + 1]], first_plane, scale, mesh)

        for parity in (0, 1):
            self.threads.map(add, range(parity, len(starts), 2))

    def mesh_transform(self, side: int, planes: range) -> HartleyTransform:
        return HartleyTransform(side, planes, self.threads)

    def interpolate_gradient(
        self, position: Array, cells: int, first_plane: int, mesh: Array, out: Array
    ) -> None:
        count = min(_MOST_PARTS, len(position) // (_FEWEST_IN_A_PART * self.threads.count))
        parts = [slice(*ends) for ends in pairwise(even_edges(len(position), max(1, count)))]

        def read(points: Array, forces: Array) -> None:
            def work(rows: slice) -> None:
                assignment.interpolate_gradient(
                    points[rows], cells, first_plane, mesh, forces[rows]
                )

            self.threads.over_rows(work, len(points))

        # The planes that no later row reaches are given back as the forces take up memory.
        lowest = self.threads.map(lambda part: int(position[part, 0].min()), parts[1:])
        for number, part in enumerate(parts):
            read(position[part], out[part])
            if later := lowest[number:]:
                reached = (min(later) * mesh.shape[1] >> 32) + 1 - MESH_MARGIN
                discard(mesh[: reached - first_plane])

    def kick(self, momentum: Array, force: Array, factor: float) -> None:
        self.threads.over_rows(
            lambda rows: kick_drift.kick(momentum[rows].ravel(), force[rows].ravel(), factor),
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
            return kick_drift.kick_rungs(
                momentum[rows], force[rows], rung[rows], shallowest, closing, opening, limits
            )

        return max(self.threads.over_rows(work, len(rung)))

    def share_rungs(
        self,
        position: Array,
        momentum: Array,
        force: Array,
        window: CellWindow,
        rule: RungRule,
        rung: Array,
    ) -> int:
        offsets = self.cell_offsets(position, *window)

        def work(first: int, stop: int) -> int:
            return rungs.share_rungs(momentum, force, offsets[first : stop + 1], rule, rung)

        return max(self.threads.over_runs(work, offsets), default=0)

    def kick_by_rung(
        self, momentum: Array, force: Array, rung: Array, shallowest: int, factors: Array
    ) -> None:
        def work(rows: slice) -> None:
            kick_drift.kick_by_rung(momentum[rows], force[rows], rung[rows], shallowest, factors)

        self.threads.over_rows(work, len(rung))

    def drift(self, position: Array, momentum: Array, factor: float) -> None:
        self.threads.over_rows(
            lambda rows: kick_drift.drift(position[rows].ravel(), momentum[rows].ravel(), factor),
            len(position),
        )

    def sum_of_squares(self, values: Array, unit: float) -> int:
        flat = values.ravel()
        sums = self.threads.over_rows(lambda p: kick_drift.sum_of_squares(flat[p], unit), len(flat))
        return sum(sums) if min(sums) >= 0 else -1

    def greatest_length(self, vectors: Array) -> float:
        return max(
            self.threads.over_rows(lambda p: kick_drift.greatest_length(vectors[p]), len(vectors))
        )

    def rim_rows(self, position: Array, per_side: int, planes: range) -> tuple[Array, Array]:
        return exchange.rim_rows(position, per_side, planes, self.threads)

    def pack_rows(self, columns: Sequence[Array], rows: Array) -> Array:
        return exchange.pack_rows(columns, rows, self.threads)

    def unpack_rows(self, columns: Sequence[Array], records: Array) -> None:
        exchange.unpack_rows(columns, records)

    def remove_rows(self, columns: Sequence[Array], rows: Array) -> None:
        exchange.remove_rows(columns, rows)

    def cuda_kernels(self, path: Path) -> None:
        return None

    def rows_where(self, marks: Array) -> Array:
        return threaded.rows_where(self.threads, len(marks), lambda part: marks[part] != 0)

    def rows_above(self, values: Array, bound: float) -> Array:
        return threaded.rows_where(
            self.threads, len(values), lambda p: values[p] > np.float32(bound)
        )

    def rows_sampled(self, ids: Array, bound: int) -> Array:
        return threaded.rows_where(
            self.threads, len(ids), lambda part: murmur_hash(read_only(ids[part])) < bound
        )

    def rows_among(self, ids: Array, wanted: Array) -> Array:
        known, given = as_keys(wanted), as_keys(ids)
        slots = index_of(known)

        def is_wanted(part: slice) -> Array:
            found = np.empty(part.stop - part.start, bool)
            find_rows(slots, known, given[part], found)
            return found

        return threaded.rows_where(self.threads, len(ids), is_wanted)

    def take(self, values: Array, rows: Array) -> Array:
        return threaded.take(self.threads, values, rows)

    def cell_offsets(self, position: Array, side: int, first_plane: int, planes: int) -> Array:
        offsets = np.empty(planes * side * side + 1, np.int32)
        self.threads.over_rows(
            lambda p: ordering.mark_cells(
                position, int(p.start), int(p.stop), side, first_plane, offsets
            ),
            len(position),
        )
        return offsets

    def fullest_cell(self, offsets: Array) -> int:
        return int(np.diff(offsets).max(initial=0))
