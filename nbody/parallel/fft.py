"""A three-dimensional real FFT over slabs, in single precision.

Real space is cut along x and Fourier space along y, both evenly. Every transform is of one
whole plane, so its bits do not depend on which rank or thread does it. Both directions are
scaled by side^-3/2: with no scale, numpy would compute in double precision.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from nbody.arrays import Array, even_edges
from nbody.backends.interface import Backend
from nbody.parallel.communicator import Communicator
from nbody.threads import Threads

_SMALLEST_THREADED = 64
_ROUNDS, _SMALLEST_IN_ROUNDS = 8, 256  # of a transpose, so that it needs little room


class SlabTransform:
    """Transforms of a `side`³ mesh. A Fourier plane is side × (side/2 + 1), by kx and kz.

    Between the two halves of a transform the data is a stack of rows, in one block for each rank
    that it came from or goes to. All arrays are in the backend's memory.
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
        starts = np.repeat(self.edges[:-1] * (len(self.planes) - 1), widths)
        shifts = np.outer(np.arange(len(self.planes)), np.repeat(widths, widths))
        self.rows = backend.memory.upload(starts + shifts + np.arange(side))
        """Where, by x, the rows of each Fourier plane lie in a transposed stack, taken flat."""

    def forward(self, field: Array) -> Array:
        """This rank's Fourier planes, from its real ones."""
        stack, fft = self.new_stack(self._row_length, np.complex64), self._backend.fft

        def begin(index: int) -> None:
            stack[:, index] = fft.rfft2(field[index].astype(np.float32, copy=False), norm="ortho")

        self.each_plane(begin)
        self.transpose(stack)
        flat = stack.reshape(-1, self._row_length)
        modes = self._empty((len(self.planes), self.side, self._row_length), np.complex64)

        def finish(index: int) -> None:
            modes[index] = fft.fft(flat.take(self.rows[index], axis=0), axis=0, norm="ortho")

        self.each_plane(finish)
        return modes

    def inverse(self, modes: Callable[[int], Array]) -> Array:
        """This rank's real planes, from a function that gives its i-th Fourier plane."""
        stack, fft = self.new_stack(self._row_length, np.complex64), self._backend.fft
        flat = stack.reshape(-1, self._row_length)

        def begin(index: int) -> None:
            plane = modes(index).astype(np.complex64)
            flat[self.rows[index]] = fft.ifft(plane, axis=0, norm="ortho")

        self.each_plane(begin)
        self.transpose(stack)
        field = self._empty((len(self.planes), self.side, self.side), np.float32)

        def finish(index: int) -> None:
            field[index] = fft.irfft2(stack[:, index], field.shape[1:], norm="ortho")

        self.each_plane(finish)
        return field

    def new_stack(self, row_length: int, row_type: type) -> Array:
        """Room for `side` rows from each of this rank's planes, as `stack[:, index]`."""
        return self._backend.new_temporary((self.side, len(self.planes), row_length), row_type)

    def transpose(self, stack: Array) -> None:
        """Swap, in place, the cut along x for the cut along y, or back."""
        communicator, flat = self._communicator, stack.reshape(-1, stack.shape[2])
        starts = (self.edges * len(self.planes)).tolist()
        rounds = _ROUNDS if self.side >= _SMALLEST_IN_ROUNDS else 1
        for part in range(rounds if communicator.size > 1 else 0):
            leaving = []
            for peer, (first, stop) in enumerate(pairwise(starts)):
                ends = (first + (stop - first) * end // rounds for end in (part, part + 1))
                leaving += [(peer, flat[slice(*ends)])] * (peer != communicator.rank)
            arriving = [(peer, self._empty(block.shape, block.dtype)) for peer, block in leaving]
            communicator.start_transfers(leaving, arriving, self._backend.memory)()
            for (_, block), (_, arrived) in zip(leaving, arriving, strict=True):
                block[...] = arrived

    def each_plane(self, work: Callable[[int], None]) -> None:
        """Call `work` with the index of each of this rank's planes, on its threads."""
        # Small planes hold the interpreter lock for longer than they release it.
        threads = self._backend.plane_threads if self.side >= _SMALLEST_THREADED else Threads()
        threads.map(work, range(len(self.planes)))
