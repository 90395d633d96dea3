"""The mesh's convolution through cuFFT."""

import cupy
import numpy as np

from nbody.arrays import Array
from nbody.backends.interface import MESH_MARGIN


class FourierPlanes:
    """The GPU's `nbody.backends.interface.PlaneTransform`."""

    row_type: type = np.complex64

    def __init__(self, side: int) -> None:
        self.row_length = side // 2 + 1
        self._shape = side, side
        self._folded = cupy.asarray(np.minimum(np.arange(side), side - np.arange(side)))

    def forward(self, counts: Array, stack: Array, index: int) -> None:
        plane = counts[:, MESH_MARGIN:-MESH_MARGIN].astype(np.float32)
        stack[:, index] = cupy.fft.rfft2(plane, norm="ortho")

    def filter(self, stack: Array, rows: Array, octant: Array, scale: float) -> None:
        modes = cupy.fft.fft(stack.take(rows, axis=0), axis=0, norm="ortho")
        modes *= octant.take(self._folded, axis=0) * np.float32(scale)
        stack[rows] = cupy.fft.ifft(modes, axis=0, norm="ortho")

    def power(self, stack: Array, rows: Array) -> Array:
        modes = cupy.fft.fft(stack.take(rows, axis=0), axis=0, norm="ortho")
        squares: Array = np.abs(cupy.asnumpy(modes).astype(np.complex128)) ** 2
        half = self.row_length - 1
        squares[:, 1:half] *= 2
        squares[1:half] += squares[:half:-1]
        return squares[: half + 1]

    def inverse(self, stack: Array, index: int, potential: Array) -> None:
        plane, margin = cupy.fft.irfft2(stack[:, index], self._shape, norm="ortho"), MESH_MARGIN
        potential[:, margin:-margin] = plane
        potential[:, :margin] = plane[:, -margin:]
        potential[:, -margin:] = plane[:, :margin]
