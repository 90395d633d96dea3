"""Products of fields that are held as Fourier planes, formed on a grid fine enough not to alias.

No whole field of the finer grid is ever held. Fields are padded along x alone as they pass between
the ranks, and along y and z one plane at a time.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from nbody.kernels.arrays import Array, even_edges
from nbody.parallel.fft import SlabTransform

Planes = Callable[[int], Array]
"""Gives this rank's i-th Fourier plane of a field, whose Nyquist modes are 0."""


def dealiased_products(
    transform: SlabTransform,
    fine: int,
    fields: Sequence[Planes],
    formula: Callable[..., list[Array]],
    count: int,
) -> list[Array]:
    """The modes of the `count` results of `formula` on the fields' values. Collective.

    It is called on real planes of a `fine`³ grid. `count` is at most the number of fields.
    """
    grid = _FineGrid(transform, fine)
    sheets = [grid.spread(field) for field in fields]

    def work(index: int) -> None:
        results = formula(*(grid.plane(sheet, index) for sheet in sheets))
        for sheet, result in zip(sheets, results, strict=False):
            grid.store(sheet, index, result)

    transform.threads.map(work, range(grid.plane_count))
    del sheets[count:]
    return [grid.gather(sheets.pop(0)) for _ in range(count)]


class _FineGrid:
    """A sheet is a field by x, ky and kz, with this rank's x: a block for each rank's ky."""

    def __init__(self, transform: SlabTransform, fine: int) -> None:
        side = transform.side
        communicator = transform.communicator
        self._transform = transform
        self._fine = fine
        self._length = side // 2 + 1
        self._spans = [slice(*ends) for ends in pairwise(even_edges(fine, communicator.size))]
        self.plane_count = len(range(fine)[self._spans[communicator.rank]])
        self._places = ((np.arange(side) + side // 2) % side - side // 2) % fine
        self._scale = np.float32((fine / side) ** 1.5)

    def spread(self, field: Planes) -> list[Array]:
        """Collective."""
        stack = self._new_stack()

        def begin(index: int) -> None:
            padded = np.zeros((self._fine, self._length), np.complex64)
            padded[self._places] = field(index)
            stack[:, index] = np.fft.ifft(padded, axis=0, norm="ortho") * self._scale

        self._transform.each_plane(begin)
        widths = np.diff(self._transform.edges).tolist()
        sheet = [np.empty((self.plane_count, n, self._length), np.complex64) for n in widths]
        self._move([stack[span] for span in self._spans], sheet)
        return sheet

    def plane(self, sheet: list[Array], index: int) -> Array:
        """The values at one x."""
        padded = np.zeros((self._fine, self._length), np.complex64)
        padded[self._places] = np.concatenate([block[index] for block in sheet])
        return np.fft.irfft(np.fft.ifft(padded, axis=0, norm="ortho"), self._fine, norm="ortho")

    def store(self, sheet: list[Array], index: int, values: Array) -> None:
        """Replace those, leaving out the modes that the coarse grid lacks."""
        lines = np.fft.rfft(values, norm="ortho")[:, : self._length]
        modes = np.fft.fft(lines, axis=0, norm="ortho")[self._places]
        for block, rows in zip(sheet, np.split(modes, self._transform.edges[1:-1]), strict=True):
            block[index] = rows

    def gather(self, sheet: list[Array]) -> Array:
        """Collective."""
        stack = self._new_stack()
        self._move(sheet, [stack[span] for span in self._spans])
        modes = np.empty((stack.shape[1], len(self._places), self._length), np.complex64)

        def finish(index: int) -> None:
            lines = np.fft.fft(np.ascontiguousarray(stack[:, index]), axis=0, norm="ortho")
            modes[index] = lines[self._places] / self._scale

        self._transform.each_plane(finish)
        return modes

    def _new_stack(self) -> Array:
        return np.empty((self._fine, len(self._transform.planes), self._length), np.complex64)

    def _move(self, leaving: list[Array], arriving: list[Array]) -> None:
        communicator = self._transform.communicator
        arriving[communicator.rank][...] = leaving[communicator.rank]
        out, back = (
            [pair for pair in enumerate(blocks) if pair[0] != communicator.rank]
            for blocks in (leaving, arriving)
        )
        communicator.transfer(out, back)
