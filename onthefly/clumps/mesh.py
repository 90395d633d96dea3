"""The dense leaves of an octree that is refined where the particles are, as RAMSES's is.

Level 0 has about one cell to a particle. A first descent finds the full cells of every level.
Those are padded from the finest level up, and a second descent measures the densities.
"""

from typing import NamedTuple

import numpy as np

from nbody.arrays import Array
from onthefly.clumps.octree import ONE, Descent, padded, parents_of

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
    position: Array, shape: Shape, planes: range, split_at: int, threshold: float, mean: float
) -> tuple[Leaves, Array]:
    """The leaves denser than `threshold`, and the level of each particle's leaf if it is one.

    `planes` of level 0, which may wrap, hold all the fixed-point positions and their clouds. A
    cell is full at a count of `split_at`. `mean` is the mean count of a level-0 cell.
    """
    splits = _cells_to_split(position, shape, planes, split_at)
    descent = Descent(position, shape.side, planes)
    leaf_levels, found = np.zeros(len(position), np.uint8), []
    descent.split(splits[0])
    for depth in range(1, shape.levels + 1):
        counts, unit = descent.counts(), 8.0**depth / (mean * ONE)
        children = descent.children_of(splits[depth])
        is_dense = (children < 0) & (counts > threshold / unit)
        cells = np.flatnonzero(is_dense)
        keys = descent.keys_of(cells) << shape.levels - depth
        found.append((keys, np.full(len(cells), depth, np.uint8), counts[cells] * unit))
        del counts
        leaf_levels[descent.rows[is_dense[descent.cells]]] = depth
        descent.go_down(children)
    return Leaves(*map(np.concatenate, zip(*found, strict=True))), leaf_levels


def _cells_to_split(position: Array, shape: Shape, planes: range, split_at: int) -> list[Array]:
    """By level: the full cells padded once, and those that hold split ones padded twice."""
    descent, full = Descent(position, shape.side, planes), []
    for depth in range(shape.levels):
        full.append(descent.keys_of(np.flatnonzero(descent.counts() >= split_at * ONE)))
        if depth + 1 < shape.levels:
            descent.split(padded(full[-1], shape.side << depth))
    splits = [np.empty(0, np.int64)]
    for depth in reversed(range(shape.levels)):
        side = shape.side << depth
        holders = padded(parents_of(splits[0]), side)
        splits.insert(0, padded(np.concatenate([full[depth], holders]), side))
    return splits
