"""Where a clump's peak is, and how far off its nearest border. Lengths are in finest cells."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_int, inlined, kernel
from nbody.kernels.neighbours import nearest_image
from nbody.kernels.threads import Threads
from onthefly.products.clumps.adjacency import AROUND, Adjacency, leaf_at, leaf_beside
from onthefly.products.clumps.amr import Leaves
from onthefly.products.clumps.octree import corner_of
from onthefly.products.clumps.watershed import Watershed

_FARTHEST_SHIFT = 0.499999  # of a cell: the peak stays inside its leaf


def peak_positions(
    mesh: Adjacency, leaves: Leaves, watershed: Watershed, threshold: float
) -> Array:
    """The top of a quadratic through the 27 densities about each peak."""
    peaks = watershed.peak_leaf
    regions = np.append(watershed.region, -1)
    centres, widths, cubes = _cubes(mesh, leaves, peaks, watershed.leaf_peak, regions, threshold)
    axes = np.eye(3, dtype=int)

    def at(offset: Array) -> Array:
        values: Array = cubes[:, 13 + int(offset @ (9, 3, 1))]
        return values

    slope = np.stack([at(a) - at(-a) for a in axes], axis=-1) / 2
    curvature = np.empty((len(peaks), 3, 3))
    for i, a in enumerate(axes):
        for j, b in enumerate(axes):
            if i == j:
                curvature[:, i, j] = at(a) + at(-a) - 2 * cubes[:, 13]
            else:
                curvature[:, i, j] = (at(a + b) + at(-a - b) - at(a - b) - at(b - a)) / 4
    cofactors = np.cross(curvature[:, [1, 2, 0]], curvature[:, [2, 0, 1]])
    determinant = (curvature[:, 0] * cofactors[:, 0]).sum(axis=1)
    shift = -(cofactors * slope[:, None]).sum(axis=2)
    shift /= np.where(determinant == 0, np.inf, determinant)[:, None]
    shift /= np.maximum(1, np.abs(shift).max(axis=1, keepdims=True) / _FARTHEST_SHIFT)
    positions: Array = centres + shift * widths[:, None]
    return positions


@inlined
def _centre(mesh: Adjacency, leaves: Leaves, leaf: int) -> tuple[float, float, float]:
    x, y, z = corner_of(leaves.key[leaf])
    half = 0.5 * (1 << mesh.shape.levels - leaves.level[leaf])
    return x + half, y + half, z + half


@kernel
def _cubes(
    mesh: Adjacency,
    leaves: Leaves,
    peaks: Array,
    leaf_peak: Array,
    regions: Array,
    threshold: float,
) -> tuple[Array, Array, Array]:
    """A place that is refined has the mean of its children, and one with no leaf the threshold."""
    centres = np.empty((len(peaks), 3))
    widths = np.empty(len(peaks))
    cubes = np.zeros((len(peaks), 27))
    for peak, leaf in enumerate(peaks):
        level = as_int(leaves.level[leaf])
        shift = mesh.shape.levels - level
        centres[peak, 0], centres[peak, 1], centres[peak, 2] = _centre(mesh, leaves, leaf)
        widths[peak] = 1 << shift
        x, y, z = corner_of(leaves.key[leaf])
        for way in range(27):
            other = mesh.blocks[mesh.places[leaf] + AROUND[way]]
            i = (x >> shift) + way // 9 - 1
            j = (y >> shift) + way // 3 % 3 - 1
            k = (z >> shift) + way % 3 - 1
            for child in range(8):
                part = other
                if other < 0 and shift:
                    a = 2 * i + (child >> 2)
                    b = 2 * j + (child >> 1 & 1)
                    c = 2 * k + (child & 1)
                    part = leaf_at(mesh, a, b, c, level + 1)
                    if part >= 0 and regions[leaf_peak[part]] != regions[peak]:
                        part = -1  # another region is here or not as the ranks fall
                cubes[peak, way] += (leaves.density[part] if part >= 0 else threshold) / 8
    return centres, widths, cubes


def border_distances(
    mesh: Adjacency, leaves: Leaves, leaf_clump: Array, centres: Array, threads: Threads
) -> Array:
    """From each centre to the nearest midpoint of a leaf of its clump and one of another."""
    parts = threads.over_rows(
        lambda p: _border_squares(mesh, leaves, leaf_clump, centres, int(p.start), int(p.stop)),
        len(leaf_clump),
    )
    distances: Array = np.sqrt(np.min(parts, axis=0))
    return distances


@kernel
def _border_squares(
    mesh: Adjacency, leaves: Leaves, leaf_clump: Array, centres: Array, first: int, stop: int
) -> Array:
    squares = np.full(len(centres), np.inf)
    size = np.float64(mesh.shape.side << mesh.shape.levels)
    blocks = mesh.blocks
    places = mesh.places
    for leaf in range(first, stop):
        for step in AROUND:
            other = leaf_beside(blocks, places[leaf], step, leaf)
            if leaf_clump[other] == leaf_clump[leaf]:
                continue
            here, there = _centre(mesh, leaves, leaf), _centre(mesh, leaves, other)
            for clump in (leaf_clump[leaf], leaf_clump[other]):
                square = 0.0
                for axis in range(3):
                    middle = here[axis] + nearest_image(there[axis] - here[axis], size) / 2
                    square += nearest_image(middle - centres[clump, axis], size) ** 2
                squares[clump] = min(squares[clump], square)
    return squares
