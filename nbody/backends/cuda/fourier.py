"""The mesh's convolution through cuFFT."""

import cupy
import numpy as np

from nbody.backends.cuda.launch import Kernels
from nbody.backends.interface import MESH_MARGIN, PowerBins
from nbody.kernels.arrays import Array


class FourierPlanes:
    """The GPU's `nbody.backends.interface.PlaneTransform`."""

    def __init__(self, kernels: Kernels, side: int) -> None:
        self._kernels = kernels
        self._length = side // 2 + 1  # of a row's modes, which its margins leave room for
        self._shape = side, side
        self._folded = cupy.asarray(np.minimum(np.arange(side), side - np.arange(side)))

    def forward(self, plane: Array) -> None:
        margin = MESH_MARGIN
        plane[:, -2 * margin : -margin] += plane[:, :margin]
        plane[:, margin : 2 * margin] += plane[:, -margin:]
        modes = cupy.fft.rfft2(plane[:, margin:-margin].astype(np.float32), norm="ortho")
        plane.view(np.complex64)[:, : self._length] = modes

    def filter(self, table: Array, rows: Array, octant: Array, scale: float) -> None:
        modes = self._modes(table, rows)
        modes *= octant.take(self._folded, axis=0) * np.float32(scale)
        table.view(np.complex64)[:, : self._length][rows] = cupy.fft.ifft(
            modes, axis=0, norm="ortho"
        )

    def power(self, table: Array, rows: Array) -> Array:
        modes = self._modes(table, rows)
        squares: Array = np.abs(cupy.asnumpy(modes).astype(np.complex128)) ** 2
        half = self._length - 1
        squares[:, 1:half] *= 2
        squares[1:half] += squares[:half:-1]
        return squares[: half + 1]

    def bin_power(self, table: Array, rows: Array, y: int, bins: PowerBins, out: Array) -> None:
        plane = cupy.ascontiguousarray(self._modes(table, rows)).view(np.float32), len(rows), y
        lookup, shape = (bins.of_square, len(bins.of_square)), (len(bins.weights), len(out))
        sums = cupy.zeros(shape, np.float64)
        self._kernels.for_each(shape[0], "bin_lines", *plane, *lookup, bins.weights, *shape, sums)
        self._kernels.for_each(shape[1], "add_lines", sums, *shape, out)

    def inverse(self, plane: Array) -> None:
        modes, margin = plane.view(np.complex64)[:, : self._length], MESH_MARGIN
        values = cupy.fft.irfft2(modes, self._shape, norm="ortho")
        plane[:, margin:-margin] = values
        plane[:, :margin] = values[:, -margin:]
        plane[:, -margin:] = values[:, :margin]

    def _modes(self, table: Array, rows: Array) -> Array:
        lines = table.view(np.complex64).take(rows, axis=0)[:, : self._length]
        modes: Array = cupy.fft.fft(lines, axis=0, norm="ortho")
        return modes
