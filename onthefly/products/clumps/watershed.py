"""Peak patches, the saddles between them, and their merging into clumps and halos."""

from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.hashing import empty_slots, slot_of
from nbody.kernels.memory import return_freed_memory
from nbody.kernels.threaded import joined
from nbody.kernels.threads import Threads
from onthefly.products.clumps.adjacency import AROUND, Adjacency, leaf_beside, root_of, unite
from onthefly.products.clumps.amr import Leaves
from onthefly.products.trees.pointers import chain_ends

_STEEPER = 1.0001  # how much denser a neighbour must be for a leaf not to be a peak


class Saddles(NamedTuple):
    """Pairs of touching peaks, and the greatest mean density of two leaves across the border.

    A pair may be listed again, with the density of another part of its border.
    """

    one: Array
    other: Array
    density: Array


class Merging(NamedTuple):
    """By peak: the one that absorbed it, or itself; in which round; and its last key saddle."""

    parent: Array
    round: Array
    saddle: Array  # 0 if it touched no other


class Watershed(NamedTuple):
    """The relevant peaks, highest first, and each leaf's peak, or -1."""

    peak_leaf: Array
    relevance: Array
    region: Array  # the least key of all the leaves that the peak is connected to
    saddles: Saddles
    leaf_peak: Array


def find_peaks(
    mesh: Adjacency, leaves: Leaves, threshold: float, relevance: float, threads: Threads
) -> Watershed:
    """The watershed, with patches of less than this relevance merged away as noise."""
    peaks, patch = _patches(mesh, leaves, threads)
    heights = leaves.density[peaks]
    return_freed_memory(len(patch))
    parts = threads.over_rows(
        lambda part: _find_saddles(mesh, leaves.density, patch, part, len(peaks)), len(patch)
    )
    saddles = Saddles(*(joined(list(column)) for column in zip(*parts, strict=True)))
    del parts
    regions = _regions(saddles, patch, leaves.key, len(peaks))

    noise = merge(saddles, np.arange(len(peaks)), heights / relevance)
    ratios = heights / np.where(noise.saddle > 0, noise.saddle, threshold)
    survivor = chain_ends(noise.parent)
    kept = (survivor == np.arange(len(peaks))) & ((noise.saddle > 0) | (ratios > relevance))
    renumbered = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)[survivor]
    one, other = renumbered[saddles.one], renumbered[saddles.other]
    left = Saddles(*(column[one != other] for column in (one, other, saddles.density)))
    return Watershed(peaks[kept], ratios[kept], regions[kept], left, renumbered[patch])


def _patches(mesh: Adjacency, leaves: Leaves, threads: Threads) -> tuple[Array, Array]:
    """The leaf of every peak, highest first, and the peak that each leaf climbs to."""
    densest = np.arange(len(leaves.key), dtype=np.int32)
    offers = threads.over_rows(
        lambda p: _look_around(mesh, leaves, int(p.start), int(p.stop), densest), len(densest)
    )
    while offers:
        _accept(leaves, densest, offers.pop())
    summit = _climb(leaves.density, densest)
    peaks = np.flatnonzero(summit == np.arange(len(summit), dtype=np.int32))
    peaks = peaks[np.lexsort((leaves.key[peaks], -leaves.density[peaks]))]
    number = np.empty(len(summit), np.int32)
    number[peaks] = np.arange(len(peaks))
    return peaks, number[summit]


@kernel
def merge(saddles: Saddles, rank: Array, limits: Array) -> Merging:
    """In rounds, attach each peak whose key saddle is over its limit to its key neighbour.

    It waits unless the neighbour has the lower `rank`. Equal saddles go to the lower rank too.
    """
    count = len(rank)
    result = Merging(np.arange(count), np.zeros(count, np.int64), np.zeros(count))
    survivor = np.arange(count)
    neighbour = np.empty(count, np.int64)
    saddle = result.saddle
    one = saddles.one.copy()
    other = saddles.other.copy()
    density = saddles.density.copy()
    living = np.arange(count)
    length = len(density)
    attached = 1
    turn = 0
    while attached:
        for peak in living:
            saddle[peak] = 0
        borders = length
        length = 0
        for border in range(borders):
            a = survivor[one[border]]
            b = survivor[other[border]]
            height = density[border]
            if a != b:
                one[length] = a
                other[length] = b
                density[length] = height
                length += 1
                for near, far in ((a, b), (b, a)):
                    is_tie = height == saddle[near] and rank[far] < rank[neighbour[near]]
                    if height > saddle[near] or is_tie:
                        saddle[near] = height
                        neighbour[near] = far
        for peak in living:
            if saddle[peak] > limits[peak] and rank[neighbour[peak]] < rank[peak]:
                survivor[peak] = neighbour[peak]
        left = 0
        for peak in living:
            survivor[peak] = root_of(survivor, int(peak))
            if survivor[peak] == peak:
                living[left] = peak
                left += 1
            else:
                result.parent[peak] = survivor[peak]
                result.round[peak] = turn
        living, attached, turn = living[:left], len(living) - left, turn + 1
    return result


@inlined
def _is_higher(density: Array, keys: Array, leaf: int, other: int) -> bool:
    is_tie = density[leaf] == density[other] and keys[leaf] < keys[other]
    return bool(density[leaf] > density[other] or is_tie)


@kernel
def _look_around(mesh: Adjacency, leaves: Leaves, first: int, stop: int, densest: Array) -> Array:
    """Set some leaves' densest neighbours. Returns them paired with the coarser leaves below them,
    which cannot see them."""
    blocks = mesh.blocks
    places = mesh.places
    (keys, levels, density) = leaves
    # few pages get written
    offers = np.empty((7 * (stop - first), 2), np.int32)
    count = 0
    for leaf in range(first, stop):
        before = count
        for step in AROUND:
            other = leaf_beside(blocks, places[leaf], step, leaf)
            if _is_higher(density, keys, other, densest[leaf]):
                densest[leaf] = other
            if levels[other] != levels[leaf] and _is_higher(density, keys, leaf, other):
                is_new = True
                for earlier in range(before, count):
                    is_new &= offers[earlier, 1] != other
                if is_new:
                    offers[count, 0] = leaf
                    offers[count, 1] = other
                    count += 1
    return offers[:count]


@kernel
def _accept(leaves: Leaves, densest: Array, offers: Array) -> None:
    keys = leaves.key
    density = leaves.density
    for index in range(len(offers)):
        if _is_higher(density, keys, offers[index, 0], densest[offers[index, 1]]):
            densest[offers[index, 1]] = offers[index, 0]


@kernel
def _climb(density: Array, densest: Array) -> Array:
    """The peak that the steepest way up from each leaf ends in."""
    for leaf in range(len(densest)):
        if density[densest[leaf]] <= _STEEPER * density[leaf]:
            densest[leaf] = leaf
    for leaf in range(len(densest)):
        densest[leaf] = root_of(densest, leaf)
    return densest


def _find_saddles(
    mesh: Adjacency, density: Array, patch: Array, part: slice, peaks: int
) -> Saddles:
    capacity = 10 * peaks  # a patch has about 14 neighbours, and shares each border
    while True:
        pairs = np.empty(capacity, np.int64)
        heights = np.zeros(capacity)
        found = _collect_saddles(
            mesh, density, patch, int(part.start), int(part.stop), pairs, heights
        )
        if found >= 0:
            ends = pairs[:found].view(np.int32).reshape(-1, 2)
            return Saddles(ends[:, 0].copy(), ends[:, 1].copy(), heights[:found])
        capacity *= 2


@kernel
def _collect_saddles(
    mesh: Adjacency,
    density: Array,
    patch: Array,
    first: int,
    stop: int,
    pairs: Array,
    heights: Array,
) -> int:
    """Returns the number of borders, or -1 if there is no room for them."""
    blocks = mesh.blocks
    places = mesh.places
    slots = empty_slots(len(pairs))
    found = 0
    for leaf in range(first, stop):
        last = -1
        border = 0
        for step in AROUND:
            other = leaf_beside(blocks, places[leaf], step, leaf)
            if patch[other] == patch[leaf]:
                continue
            if patch[other] != last:
                last = patch[other]
                pair = np.int64(min(last, patch[leaf])) << 32 | max(last, patch[leaf])
                slot = slot_of(slots, pairs, pair)
                if slots[slot] < 0:
                    if found == len(pairs):
                        return -1
                    slots[slot] = found
                    pairs[found] = pair
                    found += 1
                border = slots[slot]
            heights[border] = max(heights[border], (density[leaf] + density[other]) / 2)
    return found


@kernel
def _regions(saddles: Saddles, patch: Array, keys: Array, peaks: int) -> Array:
    parents = np.arange(peaks)
    least = np.full(peaks, np.iinfo(np.int64).max)
    for border in range(len(saddles.one)):
        unite(parents, saddles.one[border], saddles.other[border])
    for peak in range(peaks):
        parents[peak] = parents[parents[peak]]
    for leaf in range(len(patch)):
        least[parents[patch[leaf]]] = min(least[parents[patch[leaf]]], keys[leaf])
    for peak in range(peaks):
        least[peak] = least[parents[peak]]
    return least
