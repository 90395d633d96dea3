"""Kernel densities of particles that are already in canonical order, with no sort and no tree.

The targets go in runs: a few sparse cells along z, or a compact part of a crowded cell. Each run
lists the sources within reach of its bounding box, in an order that depends on no slab or thread.
Two runs of one cell meet once, for both their sums.
"""

from typing import NamedTuple

import numpy as np

from nbody.backends.cpu.morton import cell_along, key_in_cell, place_in_cell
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
    total,
    triple_at,
    where_less,
)
from nbody.backends.cpu.simd_lists import (
    LANE_NUMBERS,
    keep_reals,
    lanes_less,
)
from nbody.backends.cpu.strips import SortedPlanes, strips_of
from nbody.kernels.arrays import Array, offsets_of
from nbody.kernels.cells import CellWindow
from nbody.kernels.compilation import as_float32, as_int, inlined, kernel, subroutine
from nbody.kernels.neighbours import wrapped
from nbody.kernels.sorting import bit_length
from nbody.kernels.threads import Threads

_RUN = 128  # the most rows of a run, and of a cell that is not crowded
_SHORTEST_CUT = 32  # sifting sources for shorter runs would cost more than summing them
_SPARSE_ROWS, _SPARSE_CELLS = 32, 16  # the most in a run of several cells
_ROWS_PER_SLOT = 16  # a crowded cell's runs are listed from its first row over this
_LIST = 1024
_FEWEST_EXPANDED, _WIDEST_EXPANDED = 128, 5.1  # sources; and the side of the box, in radii
_PAIR = 2 * LANES
_WIDTH = _LIST + _RUN + 2 * _PAIR
_FAR = 1e6

Point = tuple[Vector, Vector, Vector]
Shift = tuple[float, float, float]


class _Strip(NamedTuple):
    """Coordinates are float32, in cell sides from the cell's corner."""

    side: int
    radius: float
    cells: Array  # the offsets of their particles
    points: Array  # four padded rows: x, y, z, and the number of the cell along z
    run_counts: Array  # at a crowded cell's first slot
    edges: Array  # by slot, the first row of a run, and after the last its end
    boxes: Array  # six padded rows by slot: the low corner, and the high one
    sums: Array


class _Run(NamedTuple):
    first: int  # of its rows
    size: int
    height: int  # the cell along z from whose corner its box is
    low: Vector
    high: Vector


class _Work(NamedTuple):
    """Their shapes are fixed, so that the loops need few registers."""

    sources: Array  # rows of `_WIDTH`: x, y, z, and the row from the run's first
    targets: Array  # rows of `_RUN`: x, y, z, and their square less one
    lanes: Array  # a vector of sums for each target


def kernel_density(
    own: Array, ghosts: Array, window: CellWindow, radius: float, threads: Threads
) -> Array:
    """See `Backend.kernel_density`."""
    planes = SortedPlanes(own, ghosts, window)
    sums = np.empty(len(own), np.float32)
    for strip in strips_of(window, planes.sizes, len(own)):
        served = [p for p in strip.planes[strip.inner] if planes.is_own[p] and planes.sizes[p]]
        if served:
            positions = [planes.positions(plane) for plane in strip.planes]
            places = range(strip.planes.index(served[0]), strip.planes.index(served[-1]) + 1)
            out = sums[planes.first_rows[served[0]] :]
            _sum_planes(positions, places, window.per_side, radius, threads, out)
    return sums


def _sum_planes(
    positions: list[Array], served: range, side: int, radius: float, threads: Threads, out: Array
) -> None:
    """For some of a window's planes, which are given one by one."""
    starts = offsets_of(np.array([len(plane) for plane in positions])).tolist()
    slots = starts[-1] // _ROWS_PER_SLOT + LANES
    strip = _Strip(
        side,
        float(radius),
        np.empty(len(positions) * side * side + 1, np.int32),
        np.empty((4, starts[-1] + LANES), np.float32),
        np.empty(slots, np.int32),
        np.empty(slots, np.int32),
        np.zeros((6, slots), np.float32),
        np.empty(starts[-1], np.float32),
    )
    strip.cells[-1], strip.points[:, starts[-1] :] = starts[-1], 0
    threads.map(lambda p: _fill(strip, positions[p], p, starts[p]), range(len(positions)))
    lines = strip.cells[::side][served.start * side : served.stop * side + 1]

    def work(first: int, stop: int) -> None:
        _sum_lines(strip, served.start * side + first, served.start * side + stop)
        own = strip.sums[lines[first] : lines[stop]]
        np.maximum(own, 0, out=out[lines[first] - lines[0] :][: len(own)])

    threads.over_runs(work, lines)


@kernel
def _fill(strip: _Strip, position: Array, plane: int, first_row: int) -> None:
    """Write all that the strip has of one plane."""
    side = strip.side
    points = strip.points
    x, y, z = points[0][first_row:], points[1][first_row:], points[2][first_row:]
    height = points[3][first_row:]
    places = strip.sums[first_row:].view(np.uint32)  # the rows' cells, until there are sums
    for row in range(len(position)):
        a, b, c = triple_at(position, row)
        x[row], y[row] = place_in_cell(a, side), place_in_cell(b, side)
        z[row] = place_in_cell(c, side)
        height[row] = np.int32(cell_along(c, side))
        places[row] = cell_along(b, side) * side + cell_along(c, side)
    cells = strip.cells[plane * side * side : (plane + 1) * side * side]
    stop = first_row + len(position)
    for cell in range(len(cells)):
        cells[cell] = stop
    for row in range(len(position) - 1, -1, -1):
        cells[places[np.uint64(row)]] = first_row + row
    for cell in range(len(cells) - 1, -1, -1):
        first = cells[np.uint64(cell)] = min(stop, cells[np.uint64(cell)])
        if stop - first > _RUN:
            _cut_into_runs(strip, position[first - first_row : stop - first_row], first)
        stop = first


@inlined
def _cut_into_runs(strip: _Strip, position: Array, first_row: int) -> None:
    """Each ends where the Morton curve makes its longest jump, which would widen its box."""
    slot = first_slot = first_row // _ROWS_PER_SLOT
    first = 0
    while first < len(position):
        stop = len(position)
        if stop - first > _RUN:
            before, stop = first + _SHORTEST_CUT - 1, first + _RUN
            last = as_int(key_in_cell(position, stop, strip.side))
            shift = bit_length((last ^ key_in_cell(position, before, strip.side)) >> 1)
            while stop - before > 1:
                middle = (before + stop) >> 1
                is_past = key_in_cell(position, middle, strip.side) >> shift == last >> shift
                before, stop = (before, middle) if is_past else (middle, stop)
        run = _run_of(strip, first_row + first, stop - first)
        for axis in range(3):
            strip.boxes[axis, slot] = lane(run.low, axis)
            strip.boxes[3 + axis, slot] = lane(run.high, axis)
        strip.edges[slot] = run.first
        first, slot = stop, slot + 1
    strip.edges[slot] = first_row + first
    strip.run_counts[first_slot] = slot - first_slot


@inlined
def _run_of(strip: _Strip, first: int, size: int) -> _Run:
    """Some rows of one line of cells."""
    height = as_int(strip.points[3, np.uint64(first)])
    low = high = filler = splat_point(strip.points, first)
    for offset in range(0, size, LANES):
        x, y, z = _points_from(strip, first + offset, _home(height))
        places, left = load(LANE_NUMBERS, 0, LANES), splat(as_float32(size - offset), LANES)
        x, y = where_less(places, left, x, filler[0]), where_less(places, left, y, filler[1])
        z = where_less(places, left, z, filler[2])
        low = smaller(low[0], x), smaller(low[1], y), smaller(low[2], z)
        high = larger(high[0], x), larger(high[1], y), larger(high[2], z)
    corners = minima(low[0], low[1], low[2]), maxima(high[0], high[1], high[2])
    return _Run(first, size, height, corners[0], corners[1])


@inlined
def _home(height: int) -> Shift:
    """For the rows of the origin's own line of cells."""
    return as_float32(0), as_float32(0), as_float32(-height)


@inlined
def _points_from(strip: _Strip, row: int, shift: Shift) -> Point:
    """A vector of rows. `shift` leads from the origin to the start of their line of cells."""
    points, rows = strip.points, strip.points.shape[1]
    x, y, z = _three_rows(points, row, rows)
    x, y, cell = _shifted((x, y, load(points, 3 * rows + row, LANES)), shift)
    return x, y, z + cell


@kernel
def _sum_lines(strip: _Strip, first_line: int, stop_line: int) -> None:
    side, cells = strip.side, strip.cells
    work = _Work(
        np.empty(4 * _WIDTH, np.float32),
        np.empty(4 * _RUN, np.float32),
        np.zeros(_RUN * LANES, np.float32),
    )
    for row in range(np.uint64(cells[first_line * side]), np.uint64(cells[stop_line * side])):
        strip.sums[row] = -1  # each particle meets itself
    for line in range(first_line, stop_line):
        _sum_line(strip, line, work)


@subroutine
def _sum_line(strip: _Strip, line: int, work: _Work) -> None:
    side = strip.side
    cells = strip.cells[line * side : (line + 1) * side + 1]
    x, y = divmod(line, side)
    first, slot = as_int(cells[0]), -1
    while first < cells[side]:
        z = as_int(strip.points[3, np.uint64(first)])
        stop = as_int(cells[np.uint64(z + 1)])
        later = 0, 0
        if stop - cells[np.uint64(z)] > _RUN:
            base = as_int(cells[np.uint64(z)]) // _ROWS_PER_SLOT
            slot = max(slot + 1, base)
            stop, later = as_int(strip.edges[slot + 1]), (slot + 1, base + strip.run_counts[base])
        else:
            for end in range(z + 2, z + _SPARSE_CELLS + 1):
                row = as_int(cells[np.uint64(min(end, side))])
                stop = row if row - first <= _SPARSE_ROWS else stop
        _sum_run(strip, _run_of(strip, first, stop - first), x, y, later, work)
        first = stop


@inlined
def _sum_run(strip: _Strip, run: _Run, x: int, y: int, later: tuple[int, int], work: _Work) -> None:
    """Add up a run of line (x, y). `later` are the slots after its own in a crowded cell."""
    side, cells = strip.side, strip.cells
    _place_targets(strip, run, work.targets)
    length = _meet_runs(strip, run, later, _home(run.height), as_float32(0), True, work, 0)
    length = _add(strip, run, True, work, length) if length else 0
    reach = np.float32(strip.radius * 1.0001)
    low = run.height - (lane(run.low, 2) < reach)
    high = run.height + 1 + as_int(lane(run.high, 2) + reach)
    for i in range(-as_int(lane(run.low, 0) < reach), 1 + (lane(run.high, 0) > 1 - reach)):
        for j in range(-as_int(lane(run.low, 1) < reach), 1 + (lane(run.high, 1) > 1 - reach)):
            line = (wrapped(x + i, side) * side + wrapped(y + j, side)) * side
            z = low
            while z < high:
                cell = wrapped(z, side)
                count = min(high - z, side - cell)
                first = as_int(cells[np.uint64(line + cell)])
                if cells[np.uint64(line + cell + count)] - first > _RUN:
                    count = 1  # or else sparse cells along z are sifted together
                stop = as_int(cells[np.uint64(line + cell + count)])
                shift = as_float32(i), as_float32(j), as_float32(z - cell - run.height)
                if stop - first > _RUN and i == 0 and j == 0 and z == run.height:
                    first, stop = run.first, run.first + run.size  # the others are mutual
                if stop - first > _RUN:
                    slot = first // _ROWS_PER_SLOT
                    slots = slot, slot + strip.run_counts[np.uint64(slot)]
                    rise = as_float32(z - run.height)
                    length = _meet_runs(strip, run, slots, shift, rise, False, work, length)
                else:
                    length = _sift(strip, run, first, stop, shift, False, work, length)
                z += count
    _add(strip, run, False, work, length)
    for target in range(run.size):
        strip.sums[np.uint64(run.first + target)] -= total(load(work.lanes, target * LANES, LANES))
        store(work.lanes, target * LANES, splat(0.0, LANES))


@inlined
def _is_near(strip: _Strip, run: _Run, low: Point, high: Point) -> int:
    """The mask of the boxes that are within reach of the run's."""
    zero = squares = splat(0.0, LANES)
    for axis in range(3):
        above = low[axis] - splat(lane(run.high, axis), LANES)
        below = splat(lane(run.low, axis), LANES) - high[axis]
        gap = larger(larger(above, below), zero)
        squares = multiply_add(gap, gap, squares)
    mask: int = lanes_less(squares, splat(1.0001 * strip.radius**2, LANES))
    return mask


@inlined
def _three_rows(table: Array, index: int, width: int) -> Point:
    x, y = load(table, index, LANES), load(table, width + index, LANES)
    return x, y, load(table, 2 * width + index, LANES)


@inlined
def _shifted(point: Point, shift: Shift) -> Point:
    x, y = point[0] + splat(shift[0], LANES), point[1] + splat(shift[1], LANES)
    return x, y, point[2] + splat(shift[2], LANES)


@inlined
def _meet_runs(
    strip: _Strip,
    run: _Run,
    slots: tuple[int, int],
    shift: Shift,
    rise: float,
    is_mutual: bool,
    work: _Work,
    length: int,
) -> int:
    """`_sift` those in a range of one cell's slots that are within reach. The cell is `rise` up."""
    to_cell, width = (shift[0], shift[1], rise), strip.boxes.shape[1]
    for base in range(slots[0], slots[1], LANES):
        low = _shifted(_three_rows(strip.boxes, base, width), to_cell)
        high = _shifted(_three_rows(strip.boxes, 3 * width + base, width), to_cell)
        near = _is_near(strip, run, low, high) & (1 << min(LANES, slots[1] - base)) - 1
        while near:
            slot = base + bit_length(near & -near)
            first, stop = strip.edges[np.uint64(slot - 1)], strip.edges[np.uint64(slot)]
            near = near & near - 1
            length = _sift(strip, run, as_int(first), as_int(stop), shift, is_mutual, work, length)
    return length


@inlined
def _sift(
    strip: _Strip,
    run: _Run,
    first: int,
    stop: int,
    shift: Shift,
    is_mutual: bool,
    work: _Work,
    length: int,
) -> int:
    """List those of some rows that are within reach of a run's box. Returns the list's length."""
    for row in range(first, stop, LANES):
        point = _points_from(strip, row, shift)
        kept = _is_near(strip, run, point, point) & (1 << min(LANES, stop - row)) - 1
        if is_mutual:
            rows = load(LANE_NUMBERS, 0, LANES) + splat(as_float32(row - run.first), LANES)
            keep_reals(work.sources, 3 * _WIDTH + length, rows, kept)
        keep_reals(work.sources, 2 * _WIDTH + length, point[2], kept)
        keep_reals(work.sources, _WIDTH + length, point[1], kept)
        length = keep_reals(work.sources, length, point[0], kept)
    return _add(strip, run, is_mutual, work, length) if length > _LIST else length


@inlined
def _dot(a: Point, b: Point, start: Vector) -> Vector:
    return multiply_add(a[0], b[0], multiply_add(a[1], b[1], multiply_add(a[2], b[2], start)))


@inlined
def _scaled(point: Point, centre: Vector, scale: float) -> Point:
    factor = splat(scale, LANES)
    return (
        (point[0] - splat(lane(centre, 0), LANES)) * factor,
        (point[1] - splat(lane(centre, 1), LANES)) * factor,
        (point[2] - splat(lane(centre, 2), LANES)) * factor,
    )


@inlined
def _centre_of(run: _Run) -> Vector:
    return (run.low + run.high) * splat(0.5, 4)


@inlined
def _place_targets(strip: _Strip, run: _Run, targets: Array) -> None:
    """In units of the radius, from the middle of their box."""
    for row in range(0, run.size, LANES):
        point = _points_from(strip, run.first + row, _home(run.height))
        point = _scaled(point, _centre_of(run), 1 / strip.radius)
        for axis in range(3):
            store(targets, axis * _RUN + row, point[axis])
        store(targets, 3 * _RUN + row, _dot(point, point, splat(-1.0, LANES)))


@inlined
def _add(strip: _Strip, run: _Run, is_mutual: bool, work: _Work, length: int) -> int:
    """Add up the list, two vectors of sources at a time. Returns its new length."""
    sources = work.sources
    sides = run.high - run.low
    # |s|² - 2 s·t + |t|² is quicker. It loses some 1e-5, and only where the sums are large.
    is_compact = (
        max(lane(sides, 0), lane(sides, 1), lane(sides, 2)) < _WIDEST_EXPANDED * strip.radius
    )
    is_expanded = is_compact and length >= _FEWEST_EXPANDED
    scale = as_float32((-2 if is_expanded else 1) / strip.radius)
    for axis in range(3):
        store(sources, axis * _WIDTH + length, splat(_FAR, _PAIR))
    for start in range(0, length, _PAIR):
        one = _scaled(_three_rows(sources, start, _WIDTH), _centre_of(run), scale)
        other = _scaled(_three_rows(sources, start + LANES, _WIDTH), _centre_of(run), scale)
        if is_expanded:
            sums = _meet_targets(work, run.size, one, other, True)
        else:
            sums = _meet_targets(work, run.size, one, other, False)
        if is_mutual:
            store(sources, start, sums[0])
            store(sources, start + LANES, sums[1])
    for index in range(length if is_mutual else 0):
        row = run.first + as_int(sources[np.uint64(3 * _WIDTH + index)])
        strip.sums[np.uint64(row)] -= sources[index]
    return 0


@inlined
def _meet_targets(
    work: _Work, size: int, one: Point, other: Point, is_expanded: bool
) -> tuple[Vector, Vector]:
    """Add the kernel's negative to the targets' lanes, and return the sources' sums of it."""
    targets = work.targets
    left = right = zero = splat(0.0, LANES)
    quarter = splat(0.25, LANES)
    squares = _dot(one, one, zero) * quarter, _dot(other, other, zero) * quarter
    for index in range(size):
        x, y = splat(targets[index], LANES), splat(targets[np.uint64(_RUN + index)], LANES)
        z = splat(targets[np.uint64(2 * _RUN + index)], LANES)
        if is_expanded:
            limit = splat(targets[np.uint64(3 * _RUN + index)], LANES)
            a = _dot(one, (x, y, z), squares[0] + limit)
            b = _dot(other, (x, y, z), squares[1] + limit)
        else:
            step = one[0] - x, one[1] - y, one[2] - z
            a = _dot(step, step, splat(-1.0, LANES))
            step = other[0] - x, other[1] - y, other[2] - z
            b = _dot(step, step, splat(-1.0, LANES))
        a, b = smaller(a, zero), smaller(b, zero)
        left, right = left + a, right + b
        store(work.lanes, index * LANES, load(work.lanes, index * LANES, LANES) + (a + b))
    return left, right
