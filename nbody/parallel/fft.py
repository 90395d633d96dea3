"""A three-dimensional inverse FFT over slabs, in single precision, in any back end's memory.

Real space is cut along x and Fourier space along y, both evenly. Planes are taken in batches: one
at a time on CPUs, and several on a GPU. A plane always has the same place in a batch of the same
shape, so its bits do not depend on which rank or thread has it. The transform is scaled by
side^-3/2: with no scale, numpy would compute in double precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nbody.kernels.arrays import Array, even_edges
from nbody.kernels.memory import HOST, Memory
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.rounds import peers_in_turn

Planes = Callable[[slice], Array]
"""Gives some of this rank's Fourier planes of a field, whose Nyquist modes are 0."""

_SMALLEST_THREADED = 64
_NODES_IN_A_BATCH = 2**23  # on a GPU


class Batch(NamedTuple):
    """Some of a rank's planes, which take the `places` in a batch of so many."""

    planes: slice
    places: slice
    length: int

    def fft(self, function: Callable[..., Array], values: Array, **options: Any) -> Array:
        """One of numpy's transforms, which hands a GPU's arrays on to CuPy's."""
        if len(values) < self.length:
            whole = np.zeros_like(values, shape=(self.length, *values.shape[1:]))
            whole[self.places] = values
            values = whole
        return function(values, norm="ortho", **options)[self.places]


class SlabTransform:
    """Of a `side`³ mesh. A Fourier plane is side × (side/2 + 1), by kx and kz.

    Between the two halves of a transform the data is a stack of rows, in one block for each rank
    that it came from or goes to.
    """

    def __init__(
        self, communicator: Communicator, threads: Threads, side: int, memory: Memory = HOST
    ) -> None:
        self.side = side
        self.edges = even_edges(side, communicator.size)
        self.planes = range(*self.edges[communicator.rank :][:2].tolist())
        """This rank's indices: along x in real space, and along y in Fourier space."""
        self.communicator = communicator
        self.memory = memory
        # Small planes hold the interpreter lock for longer than they release it.
        self._threads = threads if side >= _SMALLEST_THREADED and memory is HOST else Threads()
        widths = np.diff(self.edges)
        starts = np.repeat(self.edges[:-1] * (len(self.planes) - 1), widths)
        shifts = np.outer(np.arange(len(self.planes)), np.repeat(widths, widths))
        # Where, by x, the rows of each Fourier plane lie in a transposed stack, taken flat.
        self._rows = memory.upload(starts + shifts + np.arange(side))

    def inverse(self, modes: Planes) -> Array:
        """This rank's real planes, from its Fourier planes. Collective."""
        empty = self.memory.arrays.empty
        stack = empty((self.side, len(self.planes), self.side // 2 + 1), np.complex64)
        flat = stack.reshape(-1, stack.shape[2])

        def begin(batch: Batch) -> None:
            values = modes(batch.planes).astype(np.complex64, copy=False)
            flat[self._rows[batch.planes]] = batch.fft(np.fft.ifft, values, axis=1)

        self.each_batch(begin)
        self._transpose(flat)
        field: Array = empty((len(self.planes), self.side, self.side), np.float32)

        def finish(batch: Batch) -> None:
            lines = batch.fft(np.fft.ifft, stack[:, batch.planes].swapaxes(0, 1), axis=1)
            field[batch.planes] = batch.fft(np.fft.irfft, lines, n=self.side)

        self.each_batch(finish)
        return field

    def each_batch(
        self, work: Callable[[Batch], None], side: int | None = None, planes: range | None = None
    ) -> None:
        """Call `work` on this rank's threads, for its planes or for those of another grid."""
        side = side or self.side
        planes = self.planes if planes is None else planes
        length = 1 if self.memory is HOST else max(1, min(_NODES_IN_A_BATCH // side**2, side // 2))
        batches = []
        for first in range(planes.start // length * length, planes.stop * bool(planes), length):
            start = max(first, planes.start)
            stop = min(first + length, planes.stop)
            own = slice(start - planes.start, stop - planes.start)
            batches.append(Batch(own, slice(start - first, stop - first), length))
        self._threads.map(work, batches)

    def _transpose(self, flat: Array) -> None:
        """Swap, in place, the cut along y for the cut along x."""
        communicator = self.communicator
        blocks = np.split(np.arange(len(flat)), self.edges[1:-1] * len(self.planes))
        peers = peers_in_turn(communicator.rank, communicator.size)
        rows = np.concatenate([np.empty(0, np.int64), *(blocks[peer] for peer in peers)])
        counts = np.diff(self.edges) * len(self.planes)
        if len(rows):
            table = flat.view(np.float32)
            communicator.swap_rows(table, self.memory.upload(rows), counts, self.memory)
