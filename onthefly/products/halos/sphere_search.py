"""All of a rank's particles within some spheres, and their distances, on CPUs."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.neighbours import cell_span, separation
from nbody.kernels.sorting import SORT_WORKSPACE, sort_words
from onthefly.products.halos.compaso import write_squares

_BOX = 2.0**32
_BLOCK = 256
# In these a float32 distance is whole, and fills a sort's buckets more evenly than its bits would.
_PARTS_OF_A_UNIT = 2.0**24


@kernel
def radii_within(
    position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
) -> tuple[Array, Array]:
    """See `HaloKernels.radii_within`."""
    counts = np.zeros(len(centres), np.int64)
    radii = np.empty(2**16, np.float32)
    squares = np.empty(_BLOCK)
    ranges = np.empty((2 * window.plane_count * window.per_side, 2), np.int64)
    found = 0
    for sphere in range(len(centres)):
        centre, reach, before = centres[sphere], reaches[sphere], found
        for index in range(_list_ranges(cells, window, centre, reach, ranges)):
            tried = position[ranges[index, 0] : ranges[index, 1]]
            if found + len(tried) >= len(radii):
                larger = np.empty(2 * (found + len(tried)), np.float32)
                for place in range(found):
                    larger[place] = radii[place]
                radii = larger
            found = _list_radii(tried, centre, reach, squares, radii, found)
        counts[sphere] = found - before
    return radii[:found], counts


@inlined
def _list_radii(
    position: Array, centre: Array, reach: float, squares: Array, radii: Array, found: int
) -> int:
    for start in range(0, len(position), _BLOCK):
        part = position[start : start + _BLOCK]
        write_squares(part, (centre[0], centre[1], centre[2]), 1.0, squares)
        count = 0
        for row in range(len(part)):
            square = squares[np.uint64(count)] = squares[row]
            count += square <= (reach + 1) ** 2
        for index in range(count):
            radius = np.sqrt(squares[index])
            radii[np.uint64(found)] = radius
            found += radius <= reach
    return found


@kernel
def rows_within(
    position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array, room: int
) -> tuple[Array, Array]:
    """The ascending rows within each sphere, and their counts.

    With no `room` for rows, the counts are of all the particles that would be tried.
    """
    counts = np.zeros(len(centres), np.int64)
    rows = np.empty(room + 1, np.int32)  # few pages get written
    ranges = np.empty((2 * window.plane_count * window.per_side, 2), np.int64)
    found = 0
    for sphere in range(len(centres)):
        centre, reach, before = centres[sphere], reaches[sphere], found
        for index in range(_list_ranges(cells, window, centre, reach, ranges)):
            first, stop = ranges[index, 0], ranges[index, 1]
            if room:
                found = _list_rows(position, first, stop, centre, reach, rows, found)
            else:
                found += stop - first
        counts[sphere] = found - before
    return rows[: min(room, found)], counts


@inlined
def _list_ranges(cells: Array, window: CellWindow, centre: Array, reach: float, out: Array) -> int:
    """Write the ascending ranges of rows whose cells a sphere may reach. Returns how many."""
    side = window.per_side
    along_x, along_y = _runs(centre[0], reach, side), _runs(centre[1], reach, side)
    along_z = _runs(centre[2], reach, side)
    count = 0
    for i in range(along_x[0] + along_x[2] - along_x[1]):
        plane = _in_runs(along_x, i) - window.first_plane
        if not 0 <= plane < window.plane_count:
            continue
        for j in range(along_y[0] + along_y[2] - along_y[1]):
            line = (plane * side + _in_runs(along_y, j)) * side
            for low, high in ((0, along_z[0]), (along_z[1], along_z[2])):
                out[count, 0], out[count, 1] = cells[line + low], cells[line + high]
                count += low < high
    return count


@inlined
def _runs(coordinate: int, reach: float, side: int) -> tuple[int, int, int]:
    """The cells that a sphere reaches along an axis are those before one, and between two more."""
    low, high = cell_span(coordinate, reach + 1, side, _BOX)
    first = low % side
    return max(0, first + high - low - side), first, min(side, first + high - low)


@inlined
def _in_runs(runs: tuple[int, int, int], index: int) -> int:
    return index if index < runs[0] else runs[1] + index - runs[0]


@inlined
def _list_rows(
    position: Array, first: int, stop: int, centre: Array, reach: float, rows: Array, found: int
) -> int:
    for row in range(np.uint64(first), np.uint64(stop)):
        x = np.float64(separation(position[row, 0], centre[0]))
        y = np.float64(separation(position[row, 1], centre[1]))
        z = np.float64(separation(position[row, 2], centre[2]))
        rows[np.uint64(found)] = row
        found += bool(x * x + y * y + z * z <= reach * reach)
    return found


@kernel
def separations(position: Array, centres: Array, offsets: Array, unit: float) -> Array:
    """See `HaloKernels.separations`."""
    out = np.empty(position.shape)
    for sphere in range(len(centres)):
        for row in range(np.uint64(offsets[sphere]), np.uint64(offsets[sphere + 1])):
            for axis in range(3):
                out[row, axis] = separation(position[row, axis], centres[sphere, axis]) * unit
    return out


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
def sorted_radii(radii: Array, spheres: Array, starts: Array, counts: Array) -> Array:
    """See `HaloKernels.sorted_radii`. The runs of one sphere are together."""
    ordered = np.empty(counts.sum(), np.float32)
    words, scratch = np.empty(len(ordered), np.int64), np.empty(len(ordered), np.int64)
    workspace = np.empty(SORT_WORKSPACE, np.int64)
    done = count = 0
    for part in range(len(spheres)):
        given, listed = radii[starts[part] : starts[part] + counts[part]], words[count:]
        for row in range(len(given)):
            listed[row] = np.int64(given[row] * _PARTS_OF_A_UNIT)
        count += len(given)
        if part + 1 == len(spheres) or spheres[part + 1] != spheres[part]:
            sort_words(words[:count], scratch, workspace)
            own = ordered[done:]
            for row in range(count):
                own[row] = words[row] * (1 / _PARTS_OF_A_UNIT)
            done, count = done + count, 0
    return ordered
