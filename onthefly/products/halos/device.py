"""The halo finder's kernels on a GPU. `kernels.HaloKernels` documents the operations.

A halo's rows are cut into tiles, so that a large one is shared among many blocks. Sums are taken
tile by tile from the halo's own first row, so their bits do not depend on the ranks or the batches.
"""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from nbody.backends.interface import Backend
from nbody.box import FIXED_POINT_RANGE
from nbody.kernels.arrays import Array, offsets_of
from nbody.kernels.cells import CellWindow
from onthefly.products.halos import fof, properties
from onthefly.products.halos.compaso import Assignment, Rules
from onthefly.products.halos.kernels import HaloKernels, Result
from onthefly.products.halos.properties import Sums

_BATCHES = 2  # their workings then take less memory than a step's trees
_FEWEST_IN_A_BATCH = 2**22  # rows
_WIDEST_FOR_A_WARP = 2**13  # particles in a sphere. Finding one takes some ten passes over them
_LINES_IN_A_TILE = 4


def kernels_for(backend: Backend) -> HaloKernels:
    """Those that work where this back end's particles are."""
    return DeviceKernels(backend) if backend.name == "cuda" else HaloKernels(backend.threads)


class DeviceKernels(HaloKernels):
    """Launches the kernels of this folder's .cu files. Sorts and scans are CuPy's."""

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend.threads)
        self.memory = backend.memory
        self._backend = backend
        self._arrays = backend.memory.arrays

    def alone(self) -> "DeviceKernels":
        return self

    def parts_for(self, particles: int) -> int:
        return 1

    def over_batches(self, work: Callable[[int, int], Result], offsets: Array) -> list[Result]:
        count = min(_BATCHES, 1 + int(offsets[-1] - offsets[0]) // _FEWEST_IN_A_BATCH)
        marks = np.linspace(offsets[0], offsets[-1], count + 1)[1:-1]
        edges = np.unique([0, *np.searchsorted(offsets, marks), len(offsets) - 1]).tolist()
        return [work(*ends) for ends in list(pairwise(edges)) or [(0, 0)]]

    def take(self, values: Array, rows: Array) -> Array:
        with self._module("fof").timed("CuPy's take"):
            return values.take(rows, axis=0) if len(rows) else values[:0]

    def rows_where(self, flags: Array) -> Array:
        return self._backend.rows_where(flags)

    def fof_labels(self, position: Array, linking_length: float) -> Array:
        gpu = self._module("fof")
        empty = self._arrays.empty
        count = len(position)
        side, has_cliques = fof.grid_for(linking_length)
        keys = empty(count, np.int64)
        gpu.for_each(count, "octant_keys", position, count, side, keys)
        order = self._argsort(keys)
        del keys
        position = self.take(position, order)
        marks = empty(count + 1, bool)
        gpu.for_each(count + 1, "mark_cliques", position, count, side, has_cliques, marks)
        starts = self.rows_where(marks)
        total = len(starts) - 1
        cliques = SimpleNamespace(
            position=position,
            starts=starts,
            keys=empty(total, np.int64),
            count=total,
            side=side,
            square=(linking_length * FIXED_POINT_RANGE) ** 2,
            parent=empty(total, np.int32),
            is_unsettled=empty(total, bool),
        )
        firsts = empty(total, np.int32)
        labels: Array = empty(count, np.int32)
        gpu.for_each(total, "begin_cliques", cliques, cliques.keys, firsts)
        for trials in fof.TRIALS:
            gpu.for_each(total, "join_cliques", cliques, trials)
        gpu.for_each(total, "find_first_members", cliques, order, firsts)
        gpu.for_each(total, "label_cliques", cliques, order, firsts, labels)
        return labels

    def count_labels(self, labels: Array) -> Array:
        gpu = self._module("fof")
        sizes: Array = self._arrays.zeros(len(labels), np.int32)
        threads = -(-len(labels) // gpu.source.constant("LABELS_AT_ONCE"))
        gpu.for_each(threads, "count_labels", labels, len(labels), sizes)
        return sizes

    def group_by_label(self, labels: Array, fewest: int) -> tuple[Array, Array]:
        count = len(labels)
        sizes = self.count_labels(labels)
        kept = self.rows_where(sizes >= np.int32(fewest))
        offsets = offsets_of(self.memory.download(self.take(sizes, kept)))
        words = self._arrays.empty(count, np.int64)
        self._module("fof").for_each(count, "label_words", labels, count, sizes, fewest, words)
        self._sort(words)
        return words[: int(offsets[-1])].astype(np.int32), offsets

    def compaso(self, position: Array, density: Array, offsets: Array, rules: Rules) -> Assignment:
        gpu = self._module("compaso")
        contest = self._new_contest(position, density, offsets, rules)
        # The largest groups take longest, so they start first.
        waiting = np.argsort(-np.diff(offsets), kind="stable").astype(np.int32)
        queue = None
        while len(waiting):
            tiles = gpu.tiles(offsets[waiting], offsets[waiting + 1], names=waiting)
            if queue is None:
                tiles.run("find_densest", contest)
            counts = self._arrays.zeros(len(density), np.int32)
            tiles.run("count_by_filling", contest, counts)
            with gpu.timed("CuPy's cumsum"):
                counts = self._arrays.cumsum(counts, dtype=np.int32)
            tiles.run("count_inside", contest, counts)
            tiles.run("find_edges", contest)
            tiles.run("claim_spheres", contest)
            if queue is None:  # only now, when the first sphere has ruled out most
                queue = self._queue(contest)
            waits = self._arrays.empty(len(waiting), bool)
            gpu.blocks(
                len(waiting),
                gpu.source.constant("WARP"),
                "take_candidates",
                contest,
                self.memory.upload(waiting),
                queue,
                len(queue),
                _WIDEST_FOR_A_WARP,
                waits,
            )
            waiting = waiting[self.memory.download(waits)]
        return Assignment(contest.owner, contest.nucleus, contest.radius)

    def rank_members(
        self, density: Array, ids: Array, offsets: Array, leading: int
    ) -> tuple[Array, Array]:
        count = len(ids)
        edges = self._upload_offsets(offsets)
        keys = self._density_keys(density, None, edges)
        order = self._argsort(keys)
        ranked = self._arrays.empty(count, np.int32)
        is_leading = self._arrays.empty(count, bool)
        self._module("compaso").for_each(
            count, "rank_members", keys, order, ids, count, edges, leading, ranked, is_leading
        )
        return ranked, is_leading

    def sum_halos(
        self, position: Array, velocity: Array, defines_centre: Array, offsets: Array
    ) -> Sums:
        gpu = self._module("properties")
        count = len(offsets) - 1
        tiles = gpu.tiles(offsets[:-1], offsets[1:])
        members = SimpleNamespace(
            position=position,
            velocity=velocity,
            offsets=self._upload_offsets(offsets),
            centres=None,
            words=self._arrays.empty(len(position), np.int64),
        )
        width = gpu.source.constant
        members.centres = tiles.sums("sum_centres", width("CENTRE_SUMS"), members, defines_centre)
        tiles.run("member_words", members)
        self._sort(members.words)
        peaks = self._arrays.zeros(count, np.uint64)
        tiles.run("find_peaks", members, properties.MOST_SKIPPED, peaks)
        moments = tiles.sums("sum_inner_moments", width("MOMENT_SUMS"), members)
        sums = Sums.zeros(count, self._arrays, np.float32)
        fractions = self.memory.upload(properties.FRACTIONS)
        gpu.for_each(
            count, "finish_sums", members, count, moments, peaks, fractions, len(fractions), sums
        )
        return Sums(*(self.memory.download(values).astype(np.float64) for values in sums))

    def angular_momenta(
        self, position: Array, velocity: Array, offsets: Array, centres: Array, frames: Array
    ) -> Array:
        gpu = self._module("properties")
        sums = gpu.tiles(offsets[:-1], offsets[1:]).sums(
            "sum_angular_momenta",
            gpu.source.constant("MOTION_SUMS"),
            position,
            velocity,
            self.memory.upload(centres),
            self.memory.upload(frames),
        )
        means: Array = self.memory.download(sums) / np.diff(offsets)[:, None]
        return means

    def radii_within(
        self, position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
    ) -> tuple[Array, Array]:
        search = self._search("list_radii", position, cells, window, centres, reaches)
        counts = self.memory.download(search(None, np.float32)[1]).astype(np.int64)
        return search(counts, np.float32)[0], counts

    def most_within(
        self, position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
    ) -> Array:
        search = self._search("list_rows", position, cells, window, centres, reaches)
        return self.memory.download(search(None, np.int64)[1]).astype(np.int64)

    def rows_within(
        self, position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
    ) -> tuple[Array, Array]:
        given = position, cells, window, centres, reaches
        counts = self.most_within(*given)
        words = self._search("list_rows", *given)(counts, np.int64)[0]
        self._sort(words)
        return words.astype(np.int32), counts

    def separations(self, position: Array, centres: Array, offsets: Array, unit: float) -> Array:
        out: Array = self._arrays.empty(position.shape, np.float64)
        tiles = self._module("spheres").tiles(offsets[:-1], offsets[1:])
        tiles.run("separate", position, self.memory.upload(centres), unit, out)
        return out

    def sorted_radii(self, radii: Array, spheres: Array, starts: Array, counts: Array) -> Array:
        upload = self.memory.upload
        offsets = offsets_of(counts)
        words = self._arrays.empty(int(offsets[-1]), np.int64)
        tiles = self._module("spheres").tiles(offsets[:-1], offsets[1:])
        tiles.run("sphere_words", radii, upload(starts - offsets[:-1]), upload(spheres), words)
        self._sort(words)
        ordered: Array = words.astype(np.int32).view(np.float32)
        return ordered

    def enclosed(self, radii: Array, starts: Array, stops: Array, need: float) -> Array:
        counts = self._arrays.zeros(len(starts), np.uint64)
        tiles = self._module("spheres").tiles(starts, stops)
        tiles.run("find_enclosed", radii, self.memory.upload(starts), need, counts)
        return self.memory.download(counts).astype(np.int64)

    def nfw_sums(self, radii: Array, starts: Array, counts: Array, inverse_scales: Array) -> Array:
        tiles = self._module("spheres").tiles(starts, starts + counts)
        sums = tiles.sums("sum_nfw_terms", 2, radii, self.memory.upload(inverse_scales))
        return self.memory.download(sums)

    def _search(
        self,
        kernel: str,
        position: Array,
        cells: Array,
        window: CellWindow,
        centres: Array,
        reaches: Array,
    ) -> Callable[[Array | None, type], tuple[Array, Array]]:
        """Given the spheres' counts, the result lists what they hold. Without, it counts them."""
        memory = self.memory
        scale = window.per_side / FIXED_POINT_RANGE
        margins = np.minimum(reaches, FIXED_POINT_RANGE / 2)[:, None] + 2
        lows = np.floor((centres - margins) * scale).astype(np.int32)
        highs = np.floor((centres + margins) * scale).astype(np.int32)
        spans = np.minimum(highs + 1 - lows, window.per_side)
        lines = spans[:, 0] * spans[:, 1]
        tiles = self._module("spheres").tiles(0 * lines, lines, length=_LINES_IN_A_TILE)
        given = [memory.upload(x) for x in (centres, reaches.astype(np.float64), lows, spans)]
        spheres = SimpleNamespace(
            **dict(zip(("centres", "reaches", "lows", "spans"), given, strict=True)),
            position=position,
            cells=cells,
            window=window,
        )

        def search(counts: Array | None, kind: type) -> tuple[Array, Array]:
            offsets = offsets_of(0 * lines if counts is None else counts)
            cursors = memory.upload(offsets[:-1].astype(np.uint64))
            found = self._arrays.empty(int(offsets[-1]), kind)
            tiles.run(kernel, spheres, cursors, len(found), found)
            return found, cursors

        return search

    def _module(self, name: str) -> Any:
        return self._backend.cuda_kernels(Path(__file__).with_name(f"{name}.cu"))

    def _upload_offsets(self, offsets: Array) -> Array:
        return self.memory.upload(offsets.astype(np.int32))

    def _sort(self, words: Array) -> None:
        if len(words):
            with self.memory.waiting(), self._module("fof").timed("CuPy's sort"):
                words.sort()

    def _argsort(self, keys: Array) -> Array:
        """CuPy's is stable."""
        with self.memory.waiting(), self._module("fof").timed("CuPy's sort"):
            return keys.argsort() if len(keys) else keys

    def _new_contest(self, position: Array, density: Array, offsets: Array, rules: Rules) -> Any:
        """`Contest` of compaso.cu."""
        gpu = self._module("compaso")
        arrays = self._arrays
        count = len(density)
        groups = len(offsets) - 1
        levels = [position]
        for _ in range(gpu.source.constant("BOX_LEVELS")):
            parts = levels[-1]
            boxes = arrays.empty((-(-len(parts) // gpu.source.constant("WARP")), 6), np.uint32)
            gpu.for_each(len(boxes), "bound_rows", parts, len(parts), parts.shape[1], boxes)
            levels.append(boxes)
        return SimpleNamespace(
            rules=rules,
            position=position,
            density=density,
            offsets=self._upload_offsets(offsets),
            boxes=levels[1:],
            is_ruled_out=arrays.zeros(count, bool),
            weakness=arrays.empty(count, np.float64),
            owner=arrays.full(count, -1, np.int32),
            nucleus=arrays.zeros(count, np.int32),
            radius=arrays.zeros(count, np.float32),
            extremes=arrays.zeros((groups, gpu.source.constant("EXTREMES")), np.uint64),
            sphere_counts=arrays.zeros(groups, np.int32),
            heads=arrays.zeros(groups, np.int32),
        )

    def _queue(self, contest: Any) -> Array:
        """The rows that may still become nuclei, by group and from the densest down."""
        count = len(contest.density)
        marks = self._arrays.empty(count, bool)
        self._module("compaso").for_each(count, "mark_candidates", contest, count, marks)
        rows = self.rows_where(marks)
        keys = self._density_keys(contest.density, rows, contest.offsets)
        return self.take(rows, self._argsort(keys))

    def _density_keys(self, density: Array, rows: Array | None, offsets: Array) -> Array:
        count = len(density if rows is None else rows)
        keys: Array = self._arrays.empty(count, np.int64)
        self._module("compaso").for_each(
            count, "density_keys", density, rows, count, offsets, len(offsets) - 1, keys
        )
        return keys
