"""The global cell grid, as one rank sees it."""

from typing import NamedTuple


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
