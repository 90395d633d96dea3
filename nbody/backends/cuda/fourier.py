"""The mesh's convolution through cuFFT, a batch of planes at a time.

cuFFT picks its algorithm by the shape of a batch, and does not promise the same bits at every place
in one. So the shape follows from the mesh's side alone, and plane x always takes place x mod the
batch's length, whichever rank holds it. `onthefly selftest` checks that this is enough.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cupy
import numpy as np
from cupy.cuda import cufft
from cupyx.scipy.fftpack import get_fft_plan

from nbody.backends.cuda.device import Device
from nbody.backends.cuda.source import STEPPER
from nbody.backends.interface import PowerBins, folded_range, planes_in_a_batch
from nbody.force_split import ForceSplit
from nbody.kernels.arrays import Array

_ROW_THREADS = 128


class _Planes(NamedTuple):
    """`Planes` of fourier.cu."""

    side: int
    most_copies: int
    copies: Array
    mesh: Array


class _FourierPlanes(NamedTuple):
    """`FourierPlanes` of fourier.cu."""

    side: int
    first_y: int
    own_first: int
    own_stop: int
    rows: Array
    mesh: Array


class _Bins(NamedTuple):
    """`Bins` of fourier.cu."""

    of_square: Array
    weights: Array
    squares: int
    lines: int
    bin_count: int


class BatchedTransform:
    """The GPU's `nbody.backends.interface.MeshTransform`."""

    def __init__(self, device: Device, side: int, planes: range) -> None:
        self._device = device
        self._kernels = device.kernels
        self._side = side
        self._planes = planes
        self._width = side // 2 + 1
        self._length = length = planes_in_a_batch(side)
        self._firsts = range(planes.start // length * length, planes.stop * bool(planes), length)
        self._waves = folded_range(planes, side)
        values, modes = self._buffers()
        self._real_forward = get_fft_plan(values, axes=(1, 2), value_type="R2C")
        self._real_inverse = get_fft_plan(modes, (side, side), axes=(1, 2), value_type="C2R")
        self._along_x = get_fft_plan(modes.reshape(-1, side), axes=1)

    def influence(self, split: ForceSplit, unit: float) -> Array:
        waves = self._waves
        width = self._width
        table: Array = cupy.empty((len(waves), width * (width + 1) // 2), np.float32)
        self._kernels.blocks(
            len(waves) * width,
            _ROW_THREADS,
            "tabulate_influence",
            self._device.upload(split.transform),
            len(split.transform),
            split.wavenumbers[1],
            self._side,
            waves.start,
            unit,
            table,
        )
        return table

    def forward(self, mesh: Array, copies: Array) -> None:
        values, modes = self._buffers()
        for planes in self._batches(mesh, copies):
            self._by_rows("load_counts", planes, values)
            self._transform(self._real_forward, values, modes, cufft.CUFFT_FORWARD)
            self._by_rows("store_modes", planes, modes)

    def filter(self, mesh: Array, rows: Array, influence: Array, scale: float) -> None:
        # cuFFT does not normalise
        modes = self._modes()
        factor = scale / self._side**3
        for planes in self._fourier_batches(mesh, rows):
            self._load_along_x(planes, modes)
            lines = self._length * self._width
            self._kernels.blocks(
                lines,
                _ROW_THREADS,
                "apply_influence",
                planes,
                influence,
                self._waves.start,
                factor,
                modes,
            )
            self._transform(self._along_x, modes, modes, cufft.CUFFT_INVERSE)
            self._by_squares("store_transposed", planes, modes)

    def bin_power(self, mesh: Array, rows: Array, bins: PowerBins) -> Array:
        of_square, weights = map(self._device.upload, bins)
        given = _Bins(of_square, weights, len(of_square), len(weights), bins.bin_count)
        modes = self._modes()
        places = self._length
        out = cupy.zeros((len(self._planes), given.bin_count), np.float64)
        for planes in self._fourier_batches(mesh, rows):
            batch = range(planes.first_y, min(planes.first_y + places, self._side))
            if folded_range(batch, self._side).start >= given.lines:
                continue
            self._load_along_x(planes, modes)
            sums = cupy.zeros((places, given.lines, given.bin_count), np.float64)
            for_each = self._kernels.for_each
            for_each(places * given.lines, "bin_lines", planes, places, modes, given, sums)
            for_each(places * given.bin_count, "add_lines", planes, places, given, sums, out)
        return self._device.download(out) / self._side**3

    def inverse(self, mesh: Array, copies: Array) -> None:
        values, modes = self._buffers()
        for planes in self._batches(mesh, copies):
            self._by_rows("load_modes", planes, modes)
            self._transform(self._real_inverse, modes, values, cufft.CUFFT_INVERSE)
            self._by_rows("store_values", planes, values)

    def _modes(self) -> Array:
        modes: Array = cupy.empty((self._length, self._side, self._width), np.complex64)
        return modes

    def _buffers(self) -> tuple[Array, Array]:
        return cupy.empty((self._length, self._side, self._side), np.float32), self._modes()

    def _batches(self, mesh: Array, copies: Array) -> Iterator[_Planes]:
        padded = np.full((len(self._firsts) * self._length, copies.shape[1]), -1, np.int32)
        padded[self._planes.start % self._length :][: len(copies)] = copies
        table = self._device.upload(padded)
        values = mesh.view(np.float32)
        for first in range(0, len(padded), self._length):
            yield _Planes(self._side, copies.shape[1], table[first:], values)

    def _fourier_batches(self, mesh: Array, rows: Array) -> Iterator[_FourierPlanes]:
        own = self._planes
        values = mesh.view(np.float32)
        for first in self._firsts:
            yield _FourierPlanes(self._side, first, own.start, own.stop, rows, values)

    def _load_along_x(self, planes: _FourierPlanes, modes: Array) -> None:
        self._by_squares("load_transposed", planes, modes)
        self._transform(self._along_x, modes, modes, cufft.CUFFT_FORWARD)

    def _by_rows(self, kernel: str, planes: _Planes, batch: Array) -> None:
        self._kernels.blocks(self._length * self._side, _ROW_THREADS, kernel, planes, batch)

    def _by_squares(self, kernel: str, planes: _FourierPlanes, modes: Array) -> None:
        square, threads = STEPPER.constant("SQUARE"), STEPPER.constant("SQUARE_THREADS")
        squares = self._length * -(-self._side // square) * -(-self._width // square)
        self._kernels.blocks(squares, threads, kernel, planes, modes)

    def _transform(self, plan: Any, given: Array, out: Array, direction: int) -> None:
        # `cupy.fft` would allocate each result, and scale it with a launch of its own.
        with self._kernels.timed("cuFFT"):
            plan.fft(given, out, direction)
