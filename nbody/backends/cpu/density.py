"""Kernel densities of particles that are already in canonical order, with no sort and no tree.

A cell's rows are cut into runs, each with a bounding box. Each run meets the runs within reach in
a fixed order, so no sum depends on slabs or threads.
"""

from typing import NamedTuple

import numpy as np

from nbody.backends.cpu.morton import cell_along, place_in_cell
from nbody.backends.cpu.ordering import mark_cells
from nbody.backends.cpu.pairs import splat_point
from nbody.backends.cpu.simd import (
    LANES,
    Vector,
    lane,
    larger,
    load,
    maxima,
    minima,
    multiply_add,
    smaller,
    splat,
    store,
    triple_at,
    where_less,
)
from nbody.backends.cpu.simd_lists import LANE_NUMBERS, keep_reals, lanes_less
from nbody.backends.cpu.strips import SortedPlanes, strips_of
from nbody.kernels import threaded
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.compilation import as_float32, as_int, inlined, kernel, subroutine
from nbody.kernels.neighbours import wrapped
from nbody.kernels.sorting import bit_length
from nbody.kernels.threads import Threads

_RUN = 64  # sifting sources for shorter runs would cost more than summing them
_LIST = 1024
_SHORT = 64
_FEWEST_EXPANDED = 128

Point = tuple[Vector, Vector, Vector]
Shift = tuple[float, float, float]


class _Runs(NamedTuple):
    """Coordinates are float32, in cell sides from the cell's corner."""

    side: int
    cells: Array  # the offsets of their particles
    runs: Array  # and of their runs
    points: Array  # four padded rows: x, y, z, and the number of the cell along z
    boxes: Array  # six rows likewise, by run: the low corner, and the high one


class _Targets(NamedTuple):
    run: int
    first: int  # of its rows
    size: int
    radius: float
    low: Point  # the corners of its box
    high: Point
    reach: Vector  # a little over the squared radius


def kernel_density(
    own: Array, ghosts: Array, window: CellWindow, radius: float, threads: Threads
) -> Array:
    """See `Backend.kernel_density`."""
    planes = SortedPlanes(own, ghosts, window)
    sums = np.empty(len(own), np.float32)
    for strip in strips_of(window, planes.sizes, len(own)):
        served = [p for p in strip.planes[strip.inner] if planes.is_own[p] and planes.sizes[p]]
        if not served:
            continue
        before = planes.sizes[strip.planes[: strip.planes.index(served[0])]].sum()
        first, count = planes.first_rows[served[0]], planes.sizes[served].sum()
        position = threaded.joined([planes.positions(plane) for plane in strip.planes], threads)
        rows = slice(before, before + count)
        sums[first : first + count] = _sum_rows(position, rows, strip.window, radius, threads)
    return sums


def _sum_rows(
    position: Array, rows: slice, window: CellWindow, radius: float, threads: Threads
) -> Array:
    """For some whole planes, among particles that are in the order of the window's cells."""
    side = window.per_side
    cells = np.empty(window.cell_count + 1, np.int32)
    count = len(position)
    threads.over_rows(
        lambda p: mark_cells(position, int(p.start), int(p.stop), side, window.first_plane, cells),
        count,
    )
    runs = _run_offsets(cells)
    given = _Runs(
        side,
        cells,
        runs,
        np.empty((4, count + _RUN), np.float32),
        np.empty((6, runs[-1] + LANES), np.float32),
    )
    given.points[:, count:] = 0
    given.boxes[:, runs[-1] :] = 0
    threads.over_runs(lambda first, stop: _fill(given, position, first, stop), cells)
    low, high = np.searchsorted(cells, np.array([rows.start, rows.stop], np.int32)).tolist()
    sums = np.empty(count, np.float32)
    threads.over_runs(
        lambda first, stop: _sum_cells(given, low + first, low + stop, radius, sums),
        cells[low : high + 1],
    )
    return sums[rows]


@kernel
def _run_offsets(cells: Array) -> Array:
    runs = np.empty(len(cells), np.int64)
    total = 0
    for cell in range(len(cells) - 1):
        runs[cell] = total
        total += (as_int(cells[cell + 1] - cells[cell]) + _RUN - 1) // _RUN
    runs[-1] = total
    return runs


@kernel
def _fill(given: _Runs, position: Array, first_cell: int, stop_cell: int) -> None:
    side = given.side
    rows = slice(given.cells[first_cell], given.cells[stop_cell])
    own, points = position[rows], given.points
    x, y, z, height = points[0][rows], points[1][rows], points[2][rows], points[3][rows]
    for row in range(len(own)):
        a, b, c = triple_at(own, row)
        x[row], y[row] = place_in_cell(a, side), place_in_cell(b, side)
        z[row] = place_in_cell(c, side)
        height[row] = np.int32(cell_along(c, side))
    for cell in range(np.uint64(first_cell), np.uint64(stop_cell)):
        first = as_int(given.cells[cell])
        for run in range(np.uint64(given.runs[cell]), np.uint64(given.runs[cell + np.uint64(1)])):
            count = min(_RUN, given.cells[cell + np.uint64(1)] - first)
            low, high = _box_of(points, first, count)
            for axis in range(3):
                given.boxes[axis, run] = lane(low, axis)
                given.boxes[3 + axis, run] = lane(high, axis)
            first += _RUN


@inlined
def _box_of(points: Array, first: int, count: int) -> tuple[Vector, Vector]:
    """The corners of some rows."""
    low = high = filler = splat_point(points, first)
    for offset in range(0, count, LANES):
        x, y, z = _shifted(points, first + offset, (as_float32(0), as_float32(0), as_float32(0)))
        places, left = load(LANE_NUMBERS, 0, LANES), splat(as_float32(count - offset), LANES)
        x, y = where_less(places, left, x, filler[0]), where_less(places, left, y, filler[1])
        z = where_less(places, left, z, filler[2])
        low = smaller(low[0], x), smaller(low[1], y), smaller(low[2], z)
        high = larger(high[0], x), larger(high[1], y), larger(high[2], z)
    return minima(low[0], low[1], low[2]), maxima(high[0], high[1], high[2])


@kernel
def _sum_cells(given: _Runs, first_cell: int, stop_cell: int, radius: float, out: Array) -> None:
    side = given.side
    cells = given.cells
    reach = splat(1.0001 * radius**2, LANES)
    sources = np.empty((4, _LIST + 2 * _SHORT), np.float32)
    sums = np.empty(_RUN, np.float32)
    for line in range(first_cell // side, -(-stop_cell // side)):
        plane, row = divmod(line, side)
        for cell in range(max(first_cell, line * side), min(stop_cell, (line + 1) * side)):
            first = as_int(cells[cell])
            stop = cells[cell + 1]
            for run in range(given.runs[cell], given.runs[cell + 1]):
                low, high = _corner(given, run, 0), _corner(given, run, 3)
                targets = _Targets(run, first, min(_RUN, stop - first), radius, low, high, reach)
                for place in range(0, _RUN, LANES):
                    store(sums, place, splat(-1.0, LANES))  # each particle meets itself
                _meet_around(given, targets, (plane, row, cell - line * side), sources, sums)
                for place in range(targets.size):
                    out[np.uint64(first + place)] = sums[place]
                first += _RUN


@inlined
def _steps(given: _Runs, targets: _Targets, axis: int) -> tuple[int, int]:
    """The range of cells that a run reaches along an axis, from its own."""
    run = np.uint64(targets.run)
    reach = np.float32(targets.radius * 1.0001)
    return -as_int(given.boxes[axis, run] < reach), 1 + (given.boxes[3 + axis, run] > 1 - reach)


@inlined
def _meet_around(
    given: _Runs, targets: _Targets, home: tuple[int, int, int], sources: Array, sums: Array
) -> None:
    side = given.side
    cells = given.cells
    (x, y, z) = home
    length = 0
    (low_x, high_x), (low_y, high_y) = _steps(given, targets, 0), _steps(given, targets, 1)
    low, high = _steps(given, targets, 2)
    for i in range(low_x, high_x):
        for j in range(low_y, high_y):
            start = (wrapped(x + i, side) * side + wrapped(y + j, side)) * side
            first = 0
            stop = _SHORT + 1
            if z + low >= 0 and z + high <= side:
                first, stop = cells[np.uint64(start + z + low)], cells[np.uint64(start + z + high)]
            if stop - first <= _SHORT:  # sparse cells along z are sifted together
                shift = as_float32(i), as_float32(j), as_float32(-z)
                length = _sift(given, targets, first, stop, shift, sources, length)
                length = _add_if_long(given, targets, sources, length, sums)
                continue
            for k in range(low, high):
                other = wrapped(z + k, side)
                shift = (as_float32(i), as_float32(j), as_float32(k))
                length = _meet_cell(given, targets, start, other, shift, sources, length, sums)
    _add(given, targets.first, targets.size, targets.radius, sources, length, sums)


@inlined
def _corner(given: _Runs, run: int, row: int) -> Point:
    boxes = given.boxes
    own = np.uint64(run)
    x = boxes[row, own]
    y = boxes[row + 1, own]
    z = boxes[row + 2, own]
    return splat(x, LANES), splat(y, LANES), splat(z, LANES)


@inlined
def _is_near(targets: _Targets, low: Point, high: Point) -> int:
    """The mask of the boxes that are within reach of the run's."""
    zero = squares = splat(0.0, LANES)
    for axis in range(3):
        gap = larger(larger(low[axis] - targets.high[axis], targets.low[axis] - high[axis]), zero)
        squares = multiply_add(gap, gap, squares)
    mask: int = lanes_less(squares, targets.reach)
    return mask


@inlined
def _shifted(rows: Array, index: int, shift: Shift) -> Point:
    """Some columns of three rows."""
    width = rows.shape[1]
    return (
        load(rows, index, LANES) + splat(shift[0], LANES),
        load(rows, width + index, LANES) + splat(shift[1], LANES),
        load(rows, 2 * width + index, LANES) + splat(shift[2], LANES),
    )


@inlined
def _meet_cell(
    given: _Runs,
    targets: _Targets,
    line: int,
    height: int,
    shift: Shift,
    sources: Array,
    length: int,
    sums: Array,
) -> int:
    """`_sift` those of a cell's runs that are within reach."""
    boxes = given.boxes
    here = np.uint64(line + height)
    runs = given.boxes.shape[1]
    first_run = given.runs[here]
    stop_run = given.runs[here + np.uint64(1)]
    from_line = shift[0], shift[1], shift[2] - as_float32(height)
    for base in range(first_run, stop_run, LANES):
        low = _shifted(boxes, base, shift)
        high = _shifted(boxes, 3 * runs + base, shift)
        near = _is_near(targets, low, high) & (1 << min(LANES, stop_run - base)) - 1
        while near:
            first = given.cells[here] + (base + bit_length(near & -near) - 1 - first_run) * _RUN
            stop = min(given.cells[here + np.uint64(1)], first + _RUN)
            near = near & near - 1
            length = _sift(given, targets, first, stop, from_line, sources, length)
            length = _add_if_long(given, targets, sources, length, sums)
    return length


@inlined
def _sift(
    given: _Runs,
    targets: _Targets,
    first: int,
    stop: int,
    shift: Shift,
    sources: Array,
    length: int,
) -> int:
    """List those of some rows that are within reach of a run's box. Returns the list's length.

    `shift` leads from the run's cell to the start of their line of cells.
    """
    points = given.points
    rows = given.points.shape[1]
    width = sources.shape[1]
    for row in range(first, stop, LANES):
        x = load(points, row, LANES) + splat(shift[0], LANES)
        y = load(points, rows + row, LANES) + splat(shift[1], LANES)
        cell = load(points, 3 * rows + row, LANES) + splat(shift[2], LANES)
        z = load(points, 2 * rows + row, LANES) + cell
        kept = _is_near(targets, (x, y, z), (x, y, z)) & (1 << min(LANES, stop - row)) - 1
        keep_reals(sources, 2 * width + length, z, kept)
        keep_reals(sources, width + length, y, kept)
        length = keep_reals(sources, length, x, kept)
    return length


@inlined
def _add_if_long(given: _Runs, targets: _Targets, sources: Array, length: int, sums: Array) -> int:
    if length <= _LIST:
        return length
    _add(given, targets.first, targets.size, targets.radius, sources, length, sums)
    return 0


@inlined
def _scaled(rows: Array, index: int, centre: tuple[float, float, float], scale: float) -> Point:
    """Some columns of three rows, from a centre."""
    width = rows.shape[1]
    factor = splat(scale, LANES)
    return (
        (load(rows, index, LANES) - splat(centre[0], LANES)) * factor,
        (load(rows, width + index, LANES) - splat(centre[1], LANES)) * factor,
        (load(rows, 2 * width + index, LANES) - splat(centre[2], LANES)) * factor,
    )


@inlined
def _dot(a: Point, b: Point, start: Vector) -> Vector:
    return multiply_add(a[0], b[0], multiply_add(a[1], b[1], multiply_add(a[2], b[2], start)))


@subroutine
def _add(
    given: _Runs, first: int, count: int, radius: float, sources: Array, length: int, sums: Array
) -> None:
    """The targets lie along the vectors, so nothing is summed across one."""
    points = given.points
    width = sources.shape[1]
    zero = splat(0.0, LANES)
    scale = as_float32(1 / radius)
    middle = first + count // 2
    centre = points[0, middle], points[1, middle], points[2, middle]
    # |s|² - 2 s·t + |t|² is quicker. It loses some 1e-5, and only where the sums are large.
    is_compact = count > LANES and length >= _FEWEST_EXPANDED
    for index in range(0, length, LANES):
        x, y, z = _scaled(sources, index, centre, -2 * scale if is_compact else scale)
        store(sources, index, x)
        store(sources, width + index, y)
        store(sources, 2 * width + index, z)
        store(sources, 3 * width + index, _dot((x, y, z), (x, y, z), zero) * splat(0.25, LANES))
    if is_compact:
        for start in range(0, count, 2 * LANES):
            one = _scaled(points, first + start, centre, scale)
            other = _scaled(points, first + start + LANES, centre, scale)
            limits = _dot(one, one, splat(-1.0, LANES)), _dot(other, other, splat(-1.0, LANES))
            left = right = zero
            for index in range(np.uint64(length)):
                source = splat_point(sources, index)
                square = splat(sources[3, index], LANES)
                left = left + smaller(_dot(source, one, square + limits[0]), zero)
                right = right + smaller(_dot(source, other, square + limits[1]), zero)
            store(sums, start, load(sums, start, LANES) - left)
            store(sums, start + LANES, load(sums, start + LANES, LANES) - right)
        return
    for start in range(0, count, LANES):
        (x, y, z) = _scaled(points, first + start, centre, scale)
        total = zero
        for index in range(np.uint64(length)):
            source = splat_point(sources, index)
            step = source[0] - x, source[1] - y, source[2] - z
            total = total + smaller(_dot(step, step, splat(-1.0, LANES)), zero)
        store(sums, start, load(sums, start, LANES) - total)
