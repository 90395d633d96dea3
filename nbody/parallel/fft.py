"""A three-dimensional real FFT over slabs, in single precision.

Real space is cut along x and Fourier space along y, both evenly. Every transform is of one
whole plane, so its bits do not depend on which rank or thread does it. Both directions are
scaled by side^-3/2: with no scale, numpy would compute in double precision.
"""

from collections.abc import Callable

import numpy as np

from nbody.arrays import Array, even_edges, offsets_of
from nbody.backends.interface import Backend
from nbody.parallel.communicator import Communicator
from nbody.threads import Threads

_SMALLEST_THREADED = 64


class SlabTransform:
    """Transforms of a `side`³ mesh. A Fourier plane is side × (side/2 + 1), by kx and kz.

    Between the two halves of a transform the data is a flat stack of kz rows, in one block
    for each rank that it came from or goes to. Callers pass that on without looking inside.
    All arrays are in the backend's memory.
    """

    def __init__(self, communicator: Communicator, backend: Backend, side: int) -> None:
        self.side = side
        self.edges = even_edges(side, communicator.size)
        self.planes = range(*self.edges[communicator.rank :][:2])
        """This rank's indices: along x in real space, and along y in Fourier space."""
        self._communicator = communicator
        self._backend = backend
        self._empty: Callable[..., Array] = backend.memory.arrays.empty
        self._row_length = side // 2 + 1
        widths = np.diff(self.edges)
        self._block_rows = widths * len(self.planes)
        # Where the rows of each Fourier plane lie in the stack, by x.
        starts = np.repeat(offsets_of(self._block_rows)[:-1] - self.edges[:-1], widths)
        shifts = np.outer(np.arange(len(self.planes)), np.repeat(widths, widths))
        self._rows = backend.memory.upload(starts + shifts + np.arange(side))

    def forward(self, field: Array) -> Array:
        """This rank's Fourier planes, from its real ones."""
        field = self.from_real(field)  # one name, so that each stage can free the one before
        stack = self.transpose(field)
        del field
        modes = self._empty((len(self.planes), self.side, self._row_length), np.complex64)

        def finish(index: int) -> None:
            modes[index] = self._backend.fft.fft(self._read(stack, index), axis=0, norm="ortho")

        self._each_plane(finish)
        return modes

    def inverse(self, modes: Callable[[int], Array]) -> Array:
        """This rank's real planes, from a function that gives its i-th Fourier plane."""
        stack = self._empty((int(self._block_rows.sum()), self._row_length), np.complex64)
        self._each_plane(lambda i: self._write_inverse(stack, i, modes(i).astype(np.complex64)))
        stack = self.transpose(stack)
        return self.to_real(stack)

    def from_real(self, field: Array) -> Array:
        """The first half of a forward transform: y and z of each real plane."""
        stack = self._empty((self.side, len(self.planes), self._row_length), np.complex64)

        def transform(index: int) -> None:
            plane = field[index].astype(np.float32, copy=False)
            stack[:, index] = self._backend.fft.rfft2(plane, norm="ortho")

        self._each_plane(transform)
        return stack.reshape(-1, self._row_length)

    def transpose(self, stack: Array) -> Array:
        """Swap the cut along x for the cut along y, or back."""
        blocks = self._block_rows
        return self._communicator.exchange(stack, blocks, blocks, self._backend.memory)

    def filter(self, stack: Array, multiplier: Callable[[int], Array]) -> None:
        """Transform along x, multiply the i-th Fourier plane by `multiplier(i)`, and go back."""

        def apply(index: int) -> None:
            modes = self._backend.fft.fft(self._read(stack, index), axis=0, norm="ortho")
            modes *= multiplier(index)
            self._write_inverse(stack, index, modes)

        self._each_plane(apply)

    def to_real(self, stack: Array) -> Array:
        """The second half of an inverse transform."""
        shaped = stack.reshape(self.side, len(self.planes), self._row_length)
        field = self._empty((len(self.planes), self.side, self.side), np.float32)

        def transform(index: int) -> None:
            field[index] = self._backend.fft.irfft2(shaped[:, index], field.shape[1:], norm="ortho")

        self._each_plane(transform)
        return field

    def _each_plane(self, work: Callable[[int], None]) -> None:
        # Small planes hold the interpreter lock for longer than they release it.
        threads = self._backend.plane_threads if self.side >= _SMALLEST_THREADED else Threads()
        threads.map(work, range(len(self.planes)))

    def _read(self, stack: Array, index: int) -> Array:
        rows: Array = stack.take(self._rows[index], axis=0)
        return rows

    def _write_inverse(self, stack: Array, index: int, modes: Array) -> None:
        stack[self._rows[index]] = self._backend.fft.ifft(modes, axis=0, norm="ortho")
