"""The distances of all of a rank's particles within some spheres, on CPUs."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.neighbours import cell_span, separation
from onthefly.products.halos.kinematics import radius_word

_BOX = 2.0**32


@kernel
def radii_within(
    position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
) -> tuple[Array, Array]:
    """See `HaloKernels.radii_within`."""
    side = window.per_side
    counts = np.zeros(len(centres), np.int64)
    radii = np.empty(2**16, np.float32)
    found = 0
    for sphere in range(len(centres)):
        centre = centres[sphere]
        reach = reaches[sphere]
        before = found
        low_x, high_x = cell_span(centre[0], reach + 1, side, _BOX)
        low_y, high_y = cell_span(centre[1], reach + 1, side, _BOX)
        low_z, high_z = cell_span(centre[2], reach + 1, side, _BOX)
        for x in range(low_x, high_x):
            for y in range(low_y, high_y):
                line = ((x % side - window.first_plane) * side + y % side) * side
                for z in range(low_z, high_z if 0 <= line < len(cells) - 1 else low_z):
                    first = cells[line + z % side]
                    stop = cells[line + z % side + 1]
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
def enclosed(radii: Array, starts: Array, stops: Array, need: float) -> Array:
    """For each run of ascending radii, the count of the widest sphere that has what it needs."""
    counts = stops - starts
    for run in range(len(counts)):
        while (
            counts[run]
            and counts[run] < need * np.float64(radii[starts[run] + counts[run] - 1]) ** 3
        ):
            counts[run] -= 1
    return counts


@kernel
def sphere_words(radii: Array, spheres: Array, starts: Array, counts: Array) -> Array:
    """A `radius_word` for each distance in some runs, each of which belongs to a sphere."""
    words = np.empty(counts.sum(), np.int64)
    place = 0
    for part in range(len(spheres)):
        for radius in radii[starts[part] : starts[part] + counts[part]]:
            words[np.uint64(place)] = radius_word(spheres[part], radius)
            place += 1
    return words
