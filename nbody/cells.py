"""The global cell grid, as one rank sees it."""

from typing import NamedTuple

import numpy as np

from nbody.arrays import Array
from nbody.compilation import kernel


class CellWindow(NamedTuple):
    """The planes of cells that a rank holds: its slab, and one of ghosts on either side.

    Cells are numbered (plane · per_side + y) · per_side + z, with planes counted along x from
    `first_plane` and wrapping round the box.
    """

    per_side: int
    first_plane: int
    plane_count: int

    @classmethod
    def around(cls, first: int, stop: int, per_side: int) -> "CellWindow":
        """The window of the slab of planes from `first` up to `stop`."""
        if stop - first in (0, per_side):
            return cls(per_side, 0, stop - first)
        return cls(per_side, (first - 1) % per_side, min(per_side, stop - first + 2))

    @property
    def cell_count(self) -> int:
        """The number of cells in the window."""
        return self.plane_count * self.per_side**2


def plane_start(plane: int, per_side: int) -> int:
    """The least fixed-point coordinate that lies in a plane."""
    return -(-(plane << 32) // per_side)


@kernel
def cell_offsets(position: Array, side: int, first_plane: int, planes: int) -> Array:
    """The offsets of the cells of some planes, among particles that are all inside them."""
    offsets = np.zeros(planes * side * side + 1, np.int32)
    for row in range(len(position)):
        cell = -first_plane * side * side
        for axis in range(3):
            cell += (np.int64(position[row, axis]) * side >> 32) * side ** (2 - axis)
        offsets[cell + 1] += 1
    for cell in range(len(offsets) - 1):
        offsets[cell + 1] += offsets[cell]
    return offsets
