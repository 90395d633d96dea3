"""Products of fields that are held as Fourier planes, formed on a grid fine enough not to alias.

No whole field of the finer grid is ever held. Fields are padded along x alone as they pass between
the ranks, and along y and z a batch of planes at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array, even_edges
from nbody.parallel.fft import Batch, Planes, SlabTransform


class Family(NamedTuple):
    """Fields that differ by a function of ky and kz alone, so that one is enough to hold."""

    planes: Planes
    factors: Sequence[Array | None] = (None,)  # by ky and kz, for each field


def dealiased_products(
    transform: SlabTransform,
    fine: int,
    families: Sequence[Family],
    formula: Callable[..., list[Array]],
    count: int,
) -> list[Array]:
    """The modes of the `count` results of `formula` on the fields' values. Collective.

    It is called on real planes of a `fine`³ grid. `count` is at most the number of families.
    """
    grid = _FineGrid(transform, fine)
    sheets = [grid.spread(family.planes) for family in families]

    def work(batch: Batch) -> None:
        pairs = zip(sheets, families, strict=True)
        fields = [x for sheet, family in pairs for x in grid.values(sheet, batch, family.factors)]
        results = formula(*fields)
        for sheet, result in zip(sheets, results, strict=False):
            grid.store(sheet, batch, result)

    transform.each_batch(work, fine, grid.planes)
    del sheets[count:]
    return [grid.gather(sheets.pop(0)) for _ in range(count)]


def modes_of(transform: SlabTransform, field: Planes) -> Array:
    """This rank's Fourier planes of a real field, which is given by planes of x. Collective."""
    grid = _FineGrid(transform, transform.side)
    sheet = grid.new_sheet()
    transform.each_batch(lambda batch: grid.store(sheet, batch, field(batch.planes)))
    return grid.gather(sheet)


class _FineGrid:
    """A sheet is a field by x, ky and kz, with this rank's x: a block for each rank's ky."""

    def __init__(self, transform: SlabTransform, fine: int) -> None:
        side = transform.side
        communicator = transform.communicator
        self._transform = transform
        self._fine = fine
        self._length = side // 2 + 1
        self._spans = [slice(*ends) for ends in pairwise(even_edges(fine, communicator.size))]
        self.planes = range(fine)[self._spans[communicator.rank]]
        self._arrays = transform.memory.arrays
        signed = (np.arange(side) + side // 2) % side - side // 2
        self._places = transform.memory.upload(signed % fine)
        self._scale = np.float32((fine / side) ** 1.5)

    def spread(self, field: Planes) -> list[Array]:
        """Collective."""
        stack = self._new_stack()

        def begin(batch: Batch) -> None:
            lines = batch.fft(np.fft.ifft, self._padded(field(batch.planes)), axis=1)
            stack[:, batch.planes] = (lines * self._scale).swapaxes(0, 1)

        self._transform.each_batch(begin, self._fine)
        if self._transform.communicator.size == 1:
            return [stack]
        sheet = self.new_sheet()
        self._move([stack[span] for span in self._spans], sheet)
        return sheet

    def new_sheet(self) -> list[Array]:
        widths = np.diff(self._transform.edges).tolist()
        shapes = [(len(self.planes), width, self._length) for width in widths]
        return [self._arrays.empty(shape, np.complex64) for shape in shapes]

    def values(
        self, sheet: list[Array], batch: Batch, factors: Sequence[Array | None]
    ) -> Iterator[Array]:
        """The real planes at some x, of each field of a family."""
        modes = np.concatenate([block[batch.planes] for block in sheet], axis=1)
        for factor in factors:
            padded = self._padded(modes if factor is None else modes * factor)
            yield batch.fft(np.fft.irfft, batch.fft(np.fft.ifft, padded, axis=1), n=self._fine)

    def store(self, sheet: list[Array], batch: Batch, values: Array) -> None:
        """Replace those, leaving out the modes that the coarse grid lacks."""
        lines = batch.fft(np.fft.rfft, values)[..., : self._length]
        modes = batch.fft(np.fft.fft, lines, axis=1).take(self._places, axis=1)
        for block, (first, stop) in zip(sheet, pairwise(self._transform.edges), strict=True):
            block[batch.planes] = modes[:, first:stop]

    def gather(self, sheet: list[Array]) -> Array:
        """Collective."""
        stack = self._new_stack()
        self._move(sheet, [stack[span] for span in self._spans])
        shape = stack.shape[1], len(self._places), self._length
        modes: Array = self._arrays.empty(shape, np.complex64)

        def finish(batch: Batch) -> None:
            lines = batch.fft(np.fft.fft, stack[:, batch.planes].swapaxes(0, 1).copy(), axis=1)
            modes[batch.planes] = lines.take(self._places, axis=1) / self._scale

        self._transform.each_batch(finish, self._fine)
        return modes

    def _padded(self, modes: Array) -> Array:
        padded: Array = self._arrays.zeros((len(modes), self._fine, self._length), np.complex64)
        padded[:, self._places] = modes
        return padded

    def _new_stack(self) -> Array:
        shape = self._fine, len(self._transform.planes), self._length
        stack: Array = self._arrays.empty(shape, np.complex64)
        return stack

    def _move(self, leaving: list[Array], arriving: list[Array]) -> None:
        out, back = (list(enumerate(blocks)) for blocks in (leaving, arriving))
        self._transform.communicator.transfer(out, back, self._transform.memory)
