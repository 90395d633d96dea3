"""Which leaves touch at a face, an edge or a corner, and which leaf a particle is in.

Leaves are grouped by oct. Each oct has a block of 4 × 4 × 4 places, its own cells in the middle,
that name the leaf of its level or the next coarser there. Pairs across levels are thus seen only
from the finer leaf, and pairs on one level from both.
"""

from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array, offsets_of
from nbody.kernels.compilation import as_int, inlined, kernel
from nbody.kernels.hashing import empty_slots, index_of, row_of, slot_of
from nbody.kernels.neighbours import wrapped
from nbody.kernels.threaded import joined
from nbody.kernels.threads import Threads
from onthefly.products.clumps.amr import Leaves, Shape
from onthefly.products.clumps.octree import cell_of, corner_of, key_of

AROUND = np.array([16 * i + 4 * j + k for i in (-1, 0, 1) for j in (-1, 0, 1) for k in (-1, 0, 1)])
"""From a place in a block to the 27 around it, itself in the middle."""


# The places of a block, by which of the 27 octs around it covers them.
_COVERED_BY = ((np.indices((4, 4, 4)).reshape(3, -1).T + 1) // 2) @ (9, 3, 1)
_RIM = np.argsort(_COVERED_BY, kind="stable")
_RIM_OFFSETS = offsets_of(np.bincount(_COVERED_BY))


class Adjacency(NamedTuple):
    """`blocks` is flat, with 64 leaves (or -1) for each oct; `places` is each leaf's own there."""

    shape: Shape
    centres: Array  # the key of each oct's centre, which no oct of another level shares
    slots: Array
    blocks: Array
    places: Array


@inlined
def _oct_and_place(x: int, y: int, z: int, shift: int) -> tuple[int, int]:
    """The key of the oct of a cell that is 2^shift wide, and the cell's place in its block."""
    centre = key_of((x | 1) << shift, (y | 1) << shift, (z | 1) << shift)
    return centre, 21 + 16 * (x & 1) + 4 * (y & 1) + (z & 1)


@inlined
def leaf_at(mesh: Adjacency, x: int, y: int, z: int, level: int) -> int:
    """The leaf that is this cell of this level, or -1. The cell may be just outside the box."""
    side = mesh.shape.side << level
    shift = mesh.shape.levels - level
    centre, place = _oct_and_place(wrapped(x, side), wrapped(y, side), wrapped(z, side), shift)
    oct = row_of(mesh.slots, mesh.centres, centre)
    return mesh.blocks[64 * np.int64(oct) + place] if oct >= 0 else -1


@inlined
def leaf_beside(blocks: Array, place: int, step: int, leaf: int) -> int:
    """The leaf a step from this one's place; this one itself if there is none."""
    other = blocks[np.uint64(place + step)]
    return np.uint32(other if other >= 0 else leaf)  # type: ignore[return-value]


def connect(leaves: Leaves, shape: Shape, threads: Threads) -> Adjacency:
    """The adjacency of leaves of level 1 or finer, where those that touch differ by one at most."""
    mesh, levels = _group_by_oct(leaves, shape)
    threads.over_rows(lambda p: _fill_rims(mesh, int(p.start), levels[p]), len(levels))
    return mesh


@kernel
def _group_by_oct(leaves: Leaves, shape: Shape) -> tuple[Adjacency, Array]:
    count = len(leaves.key)
    total = 0
    slots = empty_slots(count)
    centres = np.empty(count, np.int64)
    places, levels = np.empty(count, np.int64), np.empty(count, np.uint8)
    for leaf in range(count):
        x, y, z = corner_of(leaves.key[leaf])
        shift = shape.levels - leaves.level[leaf]
        centre, place = _oct_and_place(x >> shift, y >> shift, z >> shift, shift)
        slot = slot_of(slots, centres, centre)
        if slots[slot] < 0:
            slots[slot], centres[total], levels[total] = total, centre, leaves.level[leaf]
            total += 1
        places[leaf] = 64 * np.int64(slots[slot]) + place
    centres = centres[:total].copy()
    blocks = np.full(64 * total, -1, np.int32)
    mesh = Adjacency(shape, centres, index_of(centres), blocks, places)
    for leaf in range(count):
        blocks[places[leaf]] = leaf
    return mesh, levels[:total]


@kernel
def _fill_rims(mesh: Adjacency, first: int, levels: Array) -> None:
    for index in range(len(levels)):
        _fill_rim(mesh, first + index, as_int(levels[index]))


@inlined
def _fill_rim(mesh: Adjacency, oct: int, level: int) -> None:
    shift = mesh.shape.levels - level
    side = mesh.shape.side << level - 1
    x, y, z = corner_of(mesh.centres[oct])
    x, y, z = x >> shift + 1, y >> shift + 1, z >> shift + 1
    for way in range(27):
        if way == 13:
            continue
        i = way // 9 - 1
        j = way // 3 % 3 - 1
        k = way % 3 - 1
        a, b, c = wrapped(x + i, side), wrapped(y + j, side), wrapped(z + k, side)
        other = row_of(mesh.slots, mesh.centres, _oct_and_place(2 * a, 2 * b, 2 * c, shift)[0])
        coarse = leaf_at(mesh, a, b, c, level - 1) if other < 0 and level > 1 else -1
        if other < 0 and coarse < 0:
            continue
        for place in _RIM[_RIM_OFFSETS[way] : _RIM_OFFSETS[way + 1]]:
            theirs = np.uint64(64 * max(other, 0) + place - 2 * AROUND[way])
            mesh.blocks[np.uint64(64 * oct + place)] = mesh.blocks[theirs] if other >= 0 else coarse


def locate(mesh: Adjacency, position: Array, levels: Array, threads: Threads) -> Array:
    """The leaf of each fixed-point position, given its level; -1 if there is none."""
    return joined(threads.over_rows(lambda p: _locate(mesh, position[p], levels[p]), len(levels)))


@kernel
def _locate(mesh: Adjacency, position: Array, levels: Array) -> Array:
    found = np.empty(len(position), np.int32)
    for row in range(len(position)):
        level = as_int(levels[row])
        side = mesh.shape.side << level
        x, y = cell_of(position[row, 0], side), cell_of(position[row, 1], side)
        found[row] = leaf_at(mesh, x, y, cell_of(position[row, 2], side), level)
    return found


@inlined
def root_of(parents: Array, item: int) -> int:
    """Follow `parents` to an item that is its own, shortening the way."""
    while parents[item] != item:
        parents[item] = parents[parents[item]]
        item = parents[item]
    return item


@inlined
def unite(parents: Array, one: int, other: int) -> None:
    """Join two items' sets, under the lower root."""
    one, other = root_of(parents, one), root_of(parents, other)
    parents[max(one, other)] = min(one, other)


@kernel
def components(mesh: Adjacency) -> Array:
    """For each leaf, the first of those that it is connected to."""
    parents = np.arange(len(mesh.places), dtype=np.int32)
    blocks = mesh.blocks
    places = mesh.places
    for leaf in range(len(parents)):
        for step in AROUND:
            other = leaf_beside(blocks, places[leaf], step, leaf)
            if parents[other] != parents[leaf]:
                unite(parents, leaf, as_int(other))
    for leaf in range(len(parents)):
        parents[leaf] = parents[parents[leaf]]
    return parents
