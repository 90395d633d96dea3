"""What an epoch asks of all the particles in canonical order: cells, spheres and a picture."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.neighbours import cell_span, separation

_BOX = 2.0**32


@inlined
def _cell_of(position: Array, row: int, side: int, first_plane: int) -> int:
    x, y = np.int64(position[row, 0]) * side >> 32, np.int64(position[row, 1]) * side >> 32
    plane = x - first_plane + (side if x < first_plane else 0)
    return (plane * side + y) * side + (np.int64(position[row, 2]) * side >> 32)  # type: ignore[return-value]


@kernel
def mark_cells(
    position: Array, first: int, stop: int, side: int, first_plane: int, offsets: Array
) -> None:
    """Set the offsets of the cells that start at these rows, or after the very last."""
    low = _cell_of(position, first - 1, side, first_plane) + 1 if first else 0
    high = (
        len(offsets)
        if stop == len(position)
        else _cell_of(position, stop - 1, side, first_plane) + 1
    )
    # Counting has no branch to mispredict. Cell `low - 1` starts before these rows.
    counts = np.zeros(high - low + 1, np.int32)
    for row in range(np.uint64(first), np.uint64(stop)):
        counts[np.uint64(_cell_of(position, row, side, first_plane) - low + 1)] += 1
    for cell in range(high - low):
        first += counts[cell]
        offsets[np.uint64(low + cell)] = first


@kernel
def radii_within(
    position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
) -> tuple[Array, Array]:
    """See `Backend.radii_within`."""
    side, counts = window.per_side, np.zeros(len(centres), np.int64)
    radii, found = np.empty(2**16, np.float32), 0
    for sphere in range(len(centres)):
        centre, reach, before = centres[sphere], reaches[sphere], found
        low_x, high_x = cell_span(centre[0], reach + 1, side, _BOX)
        low_y, high_y = cell_span(centre[1], reach + 1, side, _BOX)
        low_z, high_z = cell_span(centre[2], reach + 1, side, _BOX)
        for x in range(low_x, high_x):
            for y in range(low_y, high_y):
                line = ((x % side - window.first_plane) * side + y % side) * side
                for z in range(low_z, high_z if 0 <= line < len(cells) - 1 else low_z):
                    first, stop = cells[line + z % side], cells[line + z % side + 1]
                    if found + stop - first >= len(radii):
                        larger = np.empty(2 * (found + stop - first), np.float32)
                        for index in range(found):
                            larger[index] = radii[index]
                        radii = larger
                    found = _list_radii(position[first:stop], centre, reach, radii, found)
        counts[sphere] = found - before
    return radii[:found], counts


@inlined
def _list_radii(position: Array, centre: Array, reach: float, radii: Array, found: int) -> int:
    for row in range(len(position)):
        x = np.float64(separation(position[row, 0], centre[0]))
        y = np.float64(separation(position[row, 1], centre[1]))
        z = np.float64(separation(position[row, 2], centre[2]))
        radius = np.sqrt(x * x + y * y + z * z)
        radii[np.uint64(found)] = radius
        found += radius <= reach
    return found


@kernel
def count_slice(position: Array, depth: int, pixels: int) -> Array:
    """See `Backend.count_slice`."""
    counts = np.zeros(pixels * pixels, np.int32)
    for row in range(len(position)):
        if position[row, 2] < depth:
            x, y = (
                np.int64(position[row, 0]) * pixels >> 32,
                np.int64(position[row, 1]) * pixels >> 32,
            )
            counts[x * pixels + y] += 1
    return counts
