"""The trees of a rank's particles, which are built and summed over one strip at a time."""

from abc import ABC, abstractmethod

import numpy as np

from nbody.backends.cpu.ordering import Cells, Sources, list_plane
from nbody.backends.cpu.pairs import PairLaw
from nbody.backends.cpu.scratch import Scratch
from nbody.backends.cpu.strips import SortedPlanes, Strip, strips_of
from nbody.backends.cpu.tree import build_tree
from nbody.backends.cpu.walk import sum_over_neighbours
from nbody.kernels.arrays import Array, offsets_of
from nbody.kernels.cells import CellWindow
from nbody.kernels.threads import Threads


class Forest(ABC):
    """`sizes` are how many particles each plane of the window gives to the trees."""

    def __init__(
        self, sources: Sources, window: CellWindow, sizes: Array, threads: Threads, scratch: Scratch
    ) -> None:
        self._sources = sources
        self._window = window
        self._sizes = sizes
        self._threads = threads
        self._scratch = scratch

    def sum_pairs(self, is_target: Array, law: PairLaw, out: Array) -> Array:
        """See `Backend.pair_force`."""
        work = np.zeros((3, self._window.plane_count), np.int64)
        work[2] = self._sizes
        for strip in strips_of(self._window, self._sizes, len(is_target)):
            cells = self._cells_of(strip)
            tree = build_tree(cells, self._sources, self._threads, self._scratch)
            work[0, strip.planes] += sum_over_neighbours(tree, is_target, law, self._threads, out)
            work[1, strip.planes] += cells.targets.reshape(-1, strip.window.per_side**2).sum(axis=1)
            del cells, tree  # so that the next strip has their memory
        return work

    def _cells_of(self, strip: Strip) -> Cells:
        starts = offsets_of(self._sizes[strip.planes])
        words = self._scratch.empty(starts[-1], np.int64)
        counts, targets = np.zeros((2, len(strip.planes), strip.window.per_side**2), np.int32)

        def fill(place: int) -> None:
            part = words[starts[place] : starts[place + 1]]
            found = self._list(strip.planes[place], part, counts[place])
            if strip.inner.start <= place < strip.inner.stop:
                targets[place] = found

        self._threads.map(fill, range(len(strip.planes)))
        return Cells(strip.window, words, offsets_of(counts.ravel()), targets.ravel())

    @abstractmethod
    def _list(self, plane: int, words: Array, counts: Array) -> Array | int:
        """Write a plane's words and the counts of its cells. Returns those of their targets."""


class ForestOfCells(Forest):
    """For rows in any order, which have been sorted into `cells`."""

    def __init__(self, sources: Sources, cells: Cells, threads: Threads, scratch: Scratch) -> None:
        self.cells = cells
        sizes = np.diff(cells.offsets[:: cells.window.per_side**2])
        super().__init__(sources, cells.window, sizes, threads, scratch)

    def _cells_of(self, strip: Strip) -> Cells:
        is_whole = strip.inner == slice(0, self._window.plane_count)
        return self.cells if is_whole else super()._cells_of(strip)

    def _list(self, plane: int, words: Array, counts: Array) -> Array:
        first = plane * len(counts)
        offsets = self.cells.offsets[first : first + len(counts) + 1]
        words[:] = self.cells.words[offsets[0] : offsets[-1]]
        counts[:] = np.diff(offsets)
        return self.cells.targets[first : first + len(counts)]


class ForestInOrder(Forest):
    """For rows in canonical order, of which all are targets."""

    def __init__(
        self, sources: Sources, window: CellWindow, threads: Threads, scratch: Scratch
    ) -> None:
        self._planes = SortedPlanes(*sources, window)
        super().__init__(sources, window, self._planes.sizes, threads, scratch)

    def _list(self, plane: int, words: Array, counts: Array) -> Array | int:
        planes = self._planes
        first_row = int(planes.first_rows[plane])
        list_plane(planes.positions(plane), first_row, self._window.per_side, words, counts)
        return counts if planes.is_own[plane] else 0
