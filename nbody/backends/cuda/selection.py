"""The operations of `Backend` that select and count on the device, for the analyses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cupy
import numpy as np

from nbody.backends.cuda import source
from nbody.backends.cuda.device import Device
from nbody.kernels.arrays import Array, offsets_of
from nbody.kernels.cells import CellWindow
from nbody.kernels.sky import Cone

SCAN_THREADS = 256
_SPHERE_THREADS = 32
_FEWEST_CROSSINGS = 2**16


class _Tally(NamedTuple):
    """`Tally` of sky.cu."""

    counts: Array | None
    capacity: int
    found: Array | None
    pixels: Array | None


class RowSelection:
    """That part of `CudaBackend`."""

    def __init__(self, device: Device) -> None:
        self.memory = device
        self._kernels = device.kernels
        self._capacity = _FEWEST_CROSSINGS

    def rows_above(self, values: Array, bound: float) -> Array:
        return self._marked("mark_above", values, bound)

    def rows_sampled(self, ids: Array, bound: int) -> Array:
        return self._marked("mark_sampled", ids, bound)

    def rows_among(self, ids: Array, wanted: Array) -> Array:
        return self._marked("mark_among", ids, self.memory.upload(wanted), len(wanted))

    def take(self, values: Array, rows: Array) -> Array:
        with self._kernels.timed("CuPy's take"):
            taken = values.take(rows, axis=0)
        return self.memory.download(taken)

    def cell_offsets(self, position: Array, side: int, first_plane: int, planes: int) -> Array:
        window = CellWindow(side, first_plane, planes)
        offsets: Array = cupy.empty(window.cell_count + 1, np.int32)
        arguments = position, len(position), window, offsets
        self._kernels.for_each(len(offsets), "find_cell_offsets", *arguments)
        return offsets

    def fullest_cell(self, offsets: Array) -> int:
        greatest = cupy.zeros(1, np.int32)
        self._kernels.resident(SCAN_THREADS, "greatest_gap", offsets, len(offsets) - 1, greatest)
        return int(self.memory.download(greatest)[0])

    def radii_within(
        self, position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
    ) -> tuple[Array, Array]:
        memory = self.memory
        spheres = memory.upload(centres), memory.upload(reaches.astype(np.float64)), len(centres)

        def search(offsets: Array) -> tuple[Array, Array]:
            cursors = memory.upload(offsets[:-1].astype(np.uint64))
            radii = cupy.empty(int(offsets[-1]), np.float32)
            arguments = position, cells, window, *spheres, cursors, len(radii), radii
            self._kernels.resident(_SPHERE_THREADS, "list_radii", *arguments)
            return radii, cursors

        counts = memory.download(search(np.zeros(len(centres) + 1, np.int64))[1]).astype(np.int64)
        return memory.download(search(offsets_of(counts))[0]), counts

    def count_slice(self, position: Array, depth: int, pixels: int) -> Array:
        picture, count = cupy.zeros(pixels * pixels, np.int32), len(position)
        self._kernels.for_each(count, "count_slice", position, count, depth, pixels, picture)
        return self.memory.download(picture)

    def count_on_cone(
        self, position: Array, momentum: Array, ids: Array, shifts: Array, sky: Cone, counts: Array
    ) -> tuple[Array, Array]:
        marks, threads = cupy.zeros(len(ids), bool), source.constant("CONE_THREADS")
        given = position, momentum, ids, len(ids), self.memory.upload(shifts), len(shifts), sky

        def count(*listing: Any) -> None:
            tally = _Tally(counts if len(counts) else None, *listing)
            if len(shifts):
                self._kernels.resident(threads, "count_on_cone", *given, tally, marks)

        if len(counts):
            count(0, None, None)
            return self._rows_of(marks), np.empty(0, np.int64)
        pixels = self._listed(count)
        return self._rows_of(marks), pixels

    def nonzero(self, counts: Array) -> tuple[Array, Array]:
        places = self._rows_of(counts)
        return self.memory.download(places), self.take(counts, places)

    def _marked(self, kernel: str, values: Array, *bounds: float | Array) -> Array:
        marks = cupy.empty(len(values), bool)
        self._kernels.for_each(len(values), kernel, values, *bounds, len(values), marks)
        return self._rows_of(marks)

    def _rows_of(self, marks: Array) -> Array:
        with self.memory.waiting(), self._kernels.timed("CuPy's flatnonzero"):
            rows: Array = cupy.flatnonzero(marks)  # it downloads their number
        return rows

    def _listed(self, launch: Callable[[int, Array, Array], None]) -> Array:
        """On the host, what a kernel lists, given a capacity, a counter and the list."""
        while True:
            found, listed = cupy.zeros(1, np.uint64), cupy.empty(self._capacity, np.int64)
            launch(len(listed), found, listed)
            count = int(self.memory.download(found)[0])
            if count <= len(listed):
                return self.memory.download(listed[:count])
            self._capacity = count + count // 4
