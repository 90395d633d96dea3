"""A three-dimensional real FFT over slabs, in single precision on the host.

Real space is cut along x and Fourier space along y, both evenly. Every transform is of one
whole plane, so its bits do not depend on which rank or thread does it. Both directions are
scaled by side^-3/2: with no scale, numpy would compute in double precision.
"""

from collections.abc import Callable

import numpy as np

from nbody.kernels.arrays import Array, even_edges
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.rounds import peers_in_turn

_SMALLEST_THREADED = 64


class SlabTransform:
    """Transforms of a `side`³ mesh. A Fourier plane is side × (side/2 + 1), by kx and kz.

    Between the two halves of a transform the data is a stack of rows, in one block for each rank
    that it came from or goes to.
    """

    def __init__(self, communicator: Communicator, threads: Threads, side: int) -> None:
        self.side = side
        self.edges = even_edges(side, communicator.size)
        self.planes = range(*self.edges[communicator.rank :][:2])
        """This rank's indices: along x in real space, and along y in Fourier space."""
        self.communicator = communicator
        # Small planes hold the interpreter lock for longer than they release it.
        self.threads = threads if side >= _SMALLEST_THREADED else Threads()
        self._row_length = side // 2 + 1
        widths = np.diff(self.edges)
        starts = np.repeat(self.edges[:-1] * (len(self.planes) - 1), widths)
        shifts = np.outer(np.arange(len(self.planes)), np.repeat(widths, widths))
        # Where, by x, the rows of each Fourier plane lie in a transposed stack, taken flat.
        self._rows = starts + shifts + np.arange(side)

    def forward(self, field: Array) -> Array:
        """This rank's Fourier planes, from its real ones."""
        stack = self._new_stack()

        def begin(index: int) -> None:
            stack[:, index] = np.fft.rfft2(
                field[index].astype(np.float32, copy=False), norm="ortho"
            )

        self.each_plane(begin)
        self._transpose(stack)
        flat = stack.reshape(-1, self._row_length)
        modes = np.empty((len(self.planes), self.side, self._row_length), np.complex64)

        def finish(index: int) -> None:
            modes[index] = np.fft.fft(flat.take(self._rows[index], axis=0), axis=0, norm="ortho")

        self.each_plane(finish)
        return modes

    def inverse(self, modes: Callable[[int], Array]) -> Array:
        """This rank's real planes, from a function that gives its i-th Fourier plane."""
        stack = self._new_stack()
        flat = stack.reshape(-1, self._row_length)

        def begin(index: int) -> None:
            plane = modes(index).astype(np.complex64)
            flat[self._rows[index]] = np.fft.ifft(plane, axis=0, norm="ortho")

        self.each_plane(begin)
        self._transpose(stack)
        field = np.empty((len(self.planes), self.side, self.side), np.float32)

        def finish(index: int) -> None:
            field[index] = np.fft.irfft2(stack[:, index], field.shape[1:], norm="ortho")

        self.each_plane(finish)
        return field

    def _new_stack(self) -> Array:
        """Room for `side` rows from each of this rank's planes, as `stack[:, index]`."""
        return np.empty((self.side, len(self.planes), self._row_length), np.complex64)

    def _transpose(self, stack: Array) -> None:
        """Swap, in place, the cut along x for the cut along y, or back."""
        communicator = self.communicator
        flat = stack.reshape(-1, stack.shape[2])
        blocks = np.split(np.arange(len(flat)), self.edges[1:-1] * len(self.planes))
        peers = peers_in_turn(communicator.rank, communicator.size)
        rows = np.concatenate([np.empty(0, np.int64), *(blocks[peer] for peer in peers)])
        communicator.swap_rows(flat, rows, np.diff(self.edges) * len(self.planes))

    def each_plane(self, work: Callable[[int], None]) -> None:
        """Call `work` with the index of each of this rank's planes, on its threads."""
        self.threads.map(work, range(len(self.planes)))
