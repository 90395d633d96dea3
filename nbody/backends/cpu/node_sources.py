"""Turn the nodes that a walk has listed into sources for the pair loop, in the targets' cell."""

import numpy as np

from nbody.backends.cpu.neighbour_lists import sift
from nbody.backends.cpu.pairs import Triple
from nbody.backends.cpu.simd import LANES, load, splat, store
from nbody.backends.cpu.simd_lists import TAG_BITS
from nbody.backends.cpu.tree import COUNT, FIRST, LEAF_SIZE, SPARSE_CELL, SUMMARY, Tree
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_int, inlined

LIST_LENGTH = 1024  # it fits the level-1 cache
LIST_CAPACITY = max(LIST_LENGTH, 27 * SPARSE_CELL) + 48
TAG = (1 << TAG_BITS) - 1
# An entry's tag is its cell's offset from the targets' along each axis, plus 1.
SHIFTS = (((np.arange(TAG + 1)[:, None] >> [4, 2, 0]) & 3) - 1).astype(np.float32)


@inlined
def sift_leaves(
    tree: Tree, entries: Array, box: tuple[Triple, Triple], out: Array, length: int
) -> tuple[int, int]:
    """Append the particles that are within reach of the box. Also counts the others."""
    unsifted = length
    for index in range(len(entries)):
        node = np.uint64(entries[index] >> TAG_BITS)
        tag = np.uint64(entries[index] & TAG)
        first, size = tree.links[node, FIRST], tree.links[node, COUNT]
        x, y = splat(SHIFTS[tag, 0], LANES), splat(SHIFTS[tag, 1], LANES)
        shift = x, y, splat(SHIFTS[tag, 2], LANES)
        for offset in range(0, size, LANES):
            length = sift(tree.points, first + offset, size - offset, shift, box, out, length)[0]
        unsifted += size
    return length, unsifted - length


@inlined
def append_leaves(tree: Tree, entries: Array, out: Array, length: int) -> int:
    """Append these nodes' particles. Returns the list's length."""
    # A whole leaf's width is copied; the next entry overwrites the excess.
    for index in range(len(entries)):
        node = np.uint64(entries[index] >> TAG_BITS)
        tag = np.uint64(entries[index] & TAG)
        first, size = tree.links[node, FIRST], tree.links[node, COUNT]
        for axis in range(3):
            points = load(tree.points, axis * tree.points.shape[1] + first, LEAF_SIZE)
            shift = splat(SHIFTS[tag, axis], LEAF_SIZE)
            store(out, axis * LIST_CAPACITY + length, points + shift)
        length += size
    return length


@inlined
def append_summaries(tree: Tree, entries: Array, out: Array, length: int) -> int:
    """The same with their pseudo-particles."""
    for index in range(len(entries)):
        node = as_int(entries[index]) >> TAG_BITS
        tag = np.uint64(entries[index] & TAG)
        mass = np.float32(0.25) * np.float32(tree.links[np.uint64(node), COUNT])
        for axis in range(3):
            points = load(
                tree.pseudo_points, 12 * as_int(tree.links[np.uint64(node), SUMMARY]) + 4 * axis, 4
            )
            store(out, axis * LIST_CAPACITY + length, points + splat(SHIFTS[tag, axis], 4))
        store(out, 3 * LIST_CAPACITY + length, splat(mass, 4))
        length += 4
    return length


@inlined
def append_points(tree: Tree, entries: Array, out: Array, length: int) -> int:
    """The same with one point for each."""
    for index in range(len(entries)):
        node = np.uint64(entries[index] >> TAG_BITS)
        tag = np.uint64(entries[index] & TAG)
        for axis in range(3):
            out[axis, np.uint64(length + index)] = tree.centres[node, axis] + SHIFTS[tag, axis]
        out[3, np.uint64(length + index)] = tree.centres[node, 3]
    return length + len(entries)
