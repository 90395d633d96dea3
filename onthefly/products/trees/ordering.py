"""Depth-first order for whole trees, and the pointers that go with it."""

import numpy as np

from nbody.kernels.arrays import Array, Columns
from nbody.kernels.compilation import kernel


def depth_first(descendant: Array, siblings_order: Array) -> tuple[Array, Columns]:
    """The nodes in depth-first order, and their pointers as places in that order, or -1.

    `descendant` holds a row, or -1 for a root. `siblings_order` lists all nodes, with
    the roots, and the progenitors of any one node, each in the order that they should keep.
    """
    order, first, sibling, last, leaf = _traverse(descendant, siblings_order)
    place = np.full(len(order) + 1, -1)  # the extra entry turns -1 into -1
    place[order] = np.arange(len(order))
    pointers = {
        "DescendantIndex": descendant,
        "FirstProgenitorIndex": first,
        "NextSiblingIndex": sibling,
        "LastProgenitorIndex": last,
        "EndMainBranchIndex": leaf,
    }
    return order, {name: place[rows[order]] for name, rows in pointers.items()}


def preorder(parent: Array, siblings_order: Array) -> tuple[Array, Array, Array]:
    """The nodes in depth-first order; each node's place in it, and then -1; each subtree's size."""
    order, _, _, last, _ = _traverse(parent, siblings_order)
    place = np.full(len(order) + 1, -1)
    place[order] = np.arange(len(order))
    return order, place, np.where(last < 0, 1, place[last] - place[:-1] + 1)


@kernel
def _traverse(descendant: Array, siblings_order: Array) -> tuple[Array, Array, Array, Array, Array]:
    count = len(descendant)
    first, sibling = np.full(count, -1), np.full(count, -1)
    for node in siblings_order[::-1]:
        if descendant[node] >= 0:
            sibling[node] = first[descendant[node]]
            first[descendant[node]] = node
    order = np.empty(count, np.int64)
    last = np.full(count, -1)
    leaf = np.arange(count)
    visited = 0
    for root in siblings_order:
        node = root if descendant[root] < 0 else -1
        while node >= 0:
            order[visited] = node
            visited += 1
            if first[node] >= 0:
                node = first[node]
                continue
            while node != root and sibling[node] < 0:
                node = descendant[node]
                last[node], leaf[node] = order[visited - 1], leaf[first[node]]
            node = sibling[node]
    return order, first, sibling, last, leaf
