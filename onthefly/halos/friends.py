"""Friends-of-friends in a periodic box.

Particles are binned in cells one linking length wide. The particles of one octant of a cell are
all friends, so only octants need joining, and one close pair joins two of them. Dense cores then
cost no more than their surroundings.
"""

import numpy as np

from nbody.arrays import Array, run_offsets
from nbody.box import FIXED_POINT_RANGE, separation, wrapped
from nbody.compilation import inlined, kernel

_QUICK_TRIALS = 64


def link_friends(position: Array, linking_length: float) -> Array:
    """A label for each fixed-point position, shared by all that chains of friends connect.

    `linking_length` is a fraction of the box side. Labels are less than the number of positions.
    """
    side = max(1, int(1 / linking_length))
    # In a box only a few links wide, octants are too large to be cliques.
    has_cliques = np.sqrt(3) / (2 * side) < linking_length
    keys = _octant_keys(position, side)
    order = np.argsort(keys)
    keys = keys[order]
    cliques = run_offsets(keys) if has_cliques else np.arange(len(keys) + 1)
    cell_of_clique = keys[cliques[:-1]] >> 3
    cells = run_offsets(cell_of_clique)
    roots = _join(
        position.take(order, axis=0),
        cliques,
        cells,
        cell_of_clique[cells[:-1]],
        side,
        (linking_length * FIXED_POINT_RANGE) ** 2,
    )
    labels = np.empty(len(position), np.int64)
    labels[order] = np.repeat(roots, np.diff(cliques))
    return labels


@kernel
def _octant_keys(position: Array, side: int) -> Array:
    keys = np.empty(len(position), np.int64)
    for row in range(len(position)):
        cell = octant = 0
        for axis in range(3):
            half = (position[row, axis] * side) >> 31
            cell, octant = cell * side + (half >> 1), 2 * octant + (half & 1)
        keys[row] = 8 * cell + octant
    return keys


@kernel
def _join(
    position: Array, cliques: Array, cells: Array, cell_keys: Array, side: int, square: float
) -> Array:
    parent = np.arange(len(cliques) - 1)
    # Two large octants that are not friends take long to rule out, and by the second pass
    # they have nearly always been joined through others.
    unsettled = np.ones(len(cell_keys), np.bool_)
    hints = np.zeros(14, np.int64)
    for trials in (_QUICK_TRIALS, 1 << 62):
        for cell in range(len(cell_keys)):
            if not unsettled[cell]:
                continue
            unsettled[cell] = False
            key = cell_keys[cell]
            x, y, z = key // side**2, key // side % side, key % side
            for direction in range(14):  # itself, and one of each opposite pair of neighbours
                step = 13 + direction
                wanted = wrapped(x + step // 9 - 1, side) * side + wrapped(
                    y + step // 3 % 3 - 1, side
                )
                wanted = wanted * side + wrapped(z + step % 3 - 1, side)
                other = hints[direction] = _search(cell_keys, wanted, hints[direction])
                if cell_keys[other] != wanted:
                    continue
                for a in range(cells[cell], cells[cell + 1]):
                    for b in range(a + 1 if other == cell else cells[other], cells[other + 1]):
                        if not _settle(position, cliques, parent, a, b, square, trials):
                            unsettled[cell] = True
    for clique in range(len(parent)):
        parent[clique] = _root(parent, clique)
    return parent


@inlined
def _search(keys: Array, wanted: int, hint: int) -> int:
    """Where `wanted` is in the ascending keys, if it is there. It is usually just past `hint`."""
    low, high = 0, len(keys) - 1
    if keys[hint] <= wanted:
        low = hint
        if wanted <= keys[min(hint + 8, high)]:
            high = min(hint + 8, high)
    while low < high:
        middle = (low + high + 1) >> 1
        low, high = (middle, high) if keys[np.uint64(middle)] <= wanted else (low, middle - 1)
    return low


@inlined
def _root(parent: Array, node: int) -> int:
    while parent[np.uint64(node)] != node:
        above = parent[np.uint64(parent[np.uint64(node)])]
        parent[np.uint64(node)] = above
        node = above
    return node


@inlined
def _settle(
    position: Array, cliques: Array, parent: Array, a: int, b: int, square: float, trials: int
) -> bool:
    """Join two cliques if they hold a pair of friends. False if the trials ran out first."""
    root_a, root_b = _root(parent, a), _root(parent, b)
    if root_a == root_b:
        return True
    for i in range(cliques[a], cliques[a + 1]):
        for j in range(cliques[b], cliques[b + 1]):
            distance = 0.0
            for axis in range(3):
                distance += float(separation(position[i, axis], position[j, axis])) ** 2
            if distance < square:
                parent[max(root_a, root_b)] = min(root_a, root_b)
                return True
        trials -= cliques[b + 1] - cliques[b]
        if trials < 0:
            return False
    return True
