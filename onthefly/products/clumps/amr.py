"""The dense leaves of an octree that is refined where the particles are, as RAMSES's is.

Level 0 has about one cell to a particle. A first descent finds the full cells of every level.
Those are padded from the finest level up, and a second descent measures the densities.
"""

from typing import NamedTuple

import numpy as np

from nbody.kernels import threaded
from nbody.kernels.arrays import Array
from nbody.kernels.memory import return_freed_memory
from nbody.kernels.threads import Threads
from onthefly.products.clumps.octree import ONE, Descent, padded, parents_of

REACH = 10
"""A leaf depends on particles under this many level-0 cells away: 4 for the first descent, 5 for
the padding, and 1 for its density."""


class Shape(NamedTuple):
    """Cells per side on level 0, and the number of finer levels."""

    side: int
    levels: int

    @property
    def finest(self) -> int:
        """Cells per side on the finest level."""
        return self.side << self.levels


class Leaves(NamedTuple):
    """Cells: the lowest corner's key on the finest level, the level, and density over the mean."""

    key: Array
    level: Array
    density: Array


def dense_leaves(
    position: Array,
    shape: Shape,
    planes: range,
    split_at: int,
    threshold: float,
    mean: float,
    threads: Threads,
) -> tuple[Leaves, Array]:
    """The leaves denser than `threshold`, and the level of each particle's leaf if it is one.

    `planes` of level 0, which may wrap, hold all the fixed-point positions and their clouds. A
    cell is full at a count of `split_at`. `mean` is the mean count of a level-0 cell.
    """
    splits = _cells_to_split(position, shape, planes, split_at, threads)
    return_freed_memory(len(position))
    descent = Descent(position, shape.side, planes, threads)
    leaf_levels = np.zeros(len(position), np.uint8)
    found = []
    descent.split(splits[0])
    for level in range(1, shape.levels + 1):
        unit = 8.0**level / (mean * ONE)
        children = descent.children_of(splits[level])
        cells, counts, rows = _dense_cells(descent, children, threshold / unit, threads)
        keys = descent.keys_of(cells) << shape.levels - level
        found.append((keys, np.full(len(cells), level, np.uint8), counts * unit))
        leaf_levels[rows] = level
        return_freed_memory(len(position))
        descent.go_down(children)
        return_freed_memory(len(position))
    return Leaves(*map(np.concatenate, zip(*found, strict=True))), leaf_levels


def _dense_cells(
    descent: Descent, children: Array, bound: float, threads: Threads
) -> tuple[Array, Array, Array]:
    """The cells of this level that are not refined and count more, their counts, and their rows."""
    counts = descent.counts()
    is_dense = np.empty(len(children), bool)
    cells = threaded.rows_where(
        threads,
        len(counts),
        lambda p: np.logical_and(children[p] < 0, counts[p] > bound, is_dense[p]),
    )
    inside = threaded.rows_where(threads, len(descent.rows), lambda p: is_dense[descent.cells[p]])
    return (
        cells,
        threaded.take(threads, counts, cells),
        threaded.take(threads, descent.rows, inside),
    )


def _cells_to_split(
    position: Array, shape: Shape, planes: range, split_at: int, threads: Threads
) -> list[Array]:
    """By level: the full cells padded once, and those that hold split ones padded twice."""
    descent = Descent(position, shape.side, planes, threads)
    full = []
    for level in range(shape.levels):
        full.append(descent.keys_of(_at_least(descent.counts(), split_at * ONE, threads)))
        if level + 1 < shape.levels:
            descent.split(padded(full[-1], shape.side << level, threads))
    splits = [np.empty(0, np.int64)]
    for level in reversed(range(shape.levels)):
        side = shape.side << level
        holders = padded(parents_of(splits[0]), side, threads)
        splits.insert(0, padded(np.concatenate([full[level], holders]), side, threads))
    return splits


def _at_least(counts: Array, bound: int, threads: Threads) -> Array:
    return threaded.rows_where(threads, len(counts), lambda part: counts[part] >= bound)
