"""Find the points near a place in the periodic box, from inside kernels."""

from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, subroutine

_MOST_CELLS = 2**20


@inlined
def separation(coordinate: int, origin: int) -> int:
    """Inside kernels: the signed fixed-point distance from `origin` to the nearest image."""
    return np.int32(coordinate - origin)  # type: ignore[return-value]


@inlined
def wrapped(index: int, side: int) -> int:
    """Inside kernels: a grid index that is at most one box outside, brought back in."""
    return index + side if index < 0 else index - side if index >= side else index


class Grid(NamedTuple):
    """Points in order of their cells. Empty cells take no room, so a thin slab costs no more."""

    box_size: float
    side: int
    cells: Array
    rows: Array
    points: Array

    @classmethod
    def of(cls, points: Array, box_size: float, reach: float) -> "Grid":
        """The grid of points in [0, `box_size`], for searches about as far as `reach`."""
        side = max(1, min(int(box_size / reach), _MOST_CELLS))
        points = points.astype(np.float64)
        x, y, z = np.minimum((points * (side / box_size)).astype(np.int64), side - 1).T
        cells = (x * side + y) * side + z
        rows = np.argsort(cells, kind="stable")
        return cls(float(box_size), side, cells[rows], rows, points.take(rows, axis=0))


@inlined
def nearest_image(separation: float, box_size: float) -> float:
    """A separation of under one box, brought within half a box."""
    if abs(separation) <= box_size / 2:
        return separation
    return separation - box_size if separation > 0 else separation + box_size


@inlined
def squared_distance(one: Array, other: Array, box_size: float) -> float:
    """Between the nearest images of two points."""
    square = 0.0
    for axis in range(3):
        square += nearest_image(np.float64(one[axis]) - np.float64(other[axis]), box_size) ** 2
    return square


@inlined
def cell_span(coordinate: float, radius: float, side: int, box_size: float) -> tuple[int, int]:
    """The cells along one axis that a sphere reaches: not wrapped, and none twice."""
    scale = side / box_size
    first = int(np.floor((coordinate - radius) * scale - 1e-9))
    return first, min(int(np.floor((coordinate + radius) * scale + 1e-9)) + 1, first + side)


@inlined
def first_at_least(values: Array, bound: int) -> int:
    """The first place in ascending `values` that is not below `bound`."""
    low = 0
    high = len(values)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if values[middle] < bound else (low, middle)
    return low


@subroutine
def find_within(grid: Grid, centre: Array, radius: float, rows: Array, squares: Array) -> int:
    """List the rows no farther than `radius`, and their squared distances. Returns the count."""
    side = grid.side
    size = grid.box_size
    count = 0
    low_x, high_x = cell_span(centre[0], radius, side, size)
    low_y, high_y = cell_span(centre[1], radius, side, size)
    low_z, high_z = cell_span(centre[2], radius, side, size)
    for x in range(low_x, high_x):
        for y in range(low_y, high_y):
            for z in range(low_z, high_z):
                cell = (x % side * side + y % side) * side + z % side
                place = first_at_least(grid.cells, cell)
                while place < len(grid.cells) and grid.cells[place] == cell:
                    square = squared_distance(grid.points[place], centre, size)
                    if square <= radius * radius:
                        rows[count] = grid.rows[place]
                        squares[count] = square
                        count += 1
                    place += 1
    return count
