"""The operations of `Backend` that select rows on the device, for the analyses."""

from pathlib import Path

import cupy
import numpy as np

from nbody.backends.cuda.device import Device
from nbody.backends.cuda.launch import Kernels
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow

SCAN_THREADS = 256


class RowSelection:
    """That part of `CudaBackend`."""

    def __init__(self, device: Device) -> None:
        self.memory = device
        self._kernels = device.kernels

    def cuda_kernels(self, path: Path) -> Kernels:
        return self._kernels.of_file(path)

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
        self._kernels.for_each(
            len(offsets), "find_cell_offsets", position, len(position), window, offsets
        )
        return offsets

    def fullest_cell(self, offsets: Array) -> int:
        greatest = cupy.zeros(1, np.int32)
        self._kernels.resident(SCAN_THREADS, "greatest_gap", offsets, len(offsets) - 1, greatest)
        return int(self.memory.download(greatest)[0])

    def _marked(self, kernel: str, values: Array, *bounds: float | Array) -> Array:
        marks = cupy.empty(len(values), bool)
        self._kernels.for_each(len(values), kernel, values, *bounds, len(values), marks)
        return self.rows_where(marks)

    def rows_where(self, marks: Array) -> Array:
        with self.memory.waiting(), self._kernels.timed("CuPy's flatnonzero"):
            rows: Array = cupy.flatnonzero(marks)  # it downloads their number
        return rows
