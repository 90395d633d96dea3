"""Choose the halo that each flagged halo is merged into, by Abacus's rules."""

from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.neighbours import Grid, find_within

REACH = 3.0
"""How far off a host may be, in Mpc/h."""


class Flagged(NamedTuple):
    """The halos that may be merged away. Branches go back in time, with key -1 where absent."""

    key: Array
    position: Array
    size: Array
    main_progenitor: Array
    branch_keys: Array
    branch_sizes: Array
    former_host: Array  # what the main progenitor was merged into, if that is to last; or -1
    is_split: Array  # a potential split, if those are to be merged


class Around(NamedTuple):
    """The halos near them, themselves included, in order of key."""

    key: Array
    size: Array
    main_progenitor: Array
    branch_keys: Array
    offsets: Array
    progenitors: Array


@kernel
def choose_hosts(
    flagged: Flagged, around: Around, grid: Grid, kappa: float, to_nearest: bool
) -> Array:
    """The key of each halo's host, or -1 if it stays.

    `to_nearest` takes the last resort of Bose et al. in place of Abacus's heaviest neighbour.
    """
    hosts = np.full(len(flagged.key), -1)
    rows = np.empty(len(around.key), np.int64)
    squares = np.empty(len(around.key))
    for halo in range(len(hosts)):
        near = rows[: find_within(grid, flagged.position[halo], REACH, rows, squares)]
        own = flagged.key[halo]
        size = flagged.size[halo]
        main = flagged.main_progenitor[halo]
        receiver = _first_receiver(around, near, main, own)
        host = -1
        peak = size
        for back in range(flagged.branch_sizes.shape[1]):
            then = flagged.branch_sizes[halo, back]
            if then <= peak or then < kappa * size:
                continue
            found = _heaviest(around, near, back, flagged.branch_keys[halo, back])
            if around.key[found] == own and to_nearest:
                found = receiver
                if found < 0:
                    found = _nearest(around, near, squares, then - size, own)
            elif around.key[found] == own:
                found = receiver
                heaviest = _heaviest(around, near, -1, -1)
                if around.size[heaviest] >= peak - size and not 0 <= receiver < heaviest:
                    found = heaviest
            host = found if found >= 0 else host
            peak = then
        if (host < 0 or around.key[host] == own) and flagged.is_split[halo]:
            host = _heaviest(around, near, -1, main)
            host = receiver if around.key[host] == own else host
        if (host < 0 or around.key[host] == own) and flagged.former_host[halo] >= 0:
            host = _heaviest(around, near, -1, flagged.former_host[halo])
        if host >= 0 and around.key[host] != own:
            hosts[halo] = around.key[host]
    return hosts


@inlined
def _heaviest(around: Around, near: Array, back: int, ancestor: int) -> int:
    """Of those whose branch has `ancestor` at `back`; of equals the first, and with none -1.

    With `back` -1 the ancestor is the main progenitor, and any will do if it is -1 too.
    """
    best = -1
    for row in near:
        theirs = around.branch_keys[row, back] if back >= 0 else around.main_progenitor[row]
        is_better = best < 0 or (around.size[row], best) > (around.size[best], row)
        if (ancestor < 0 or theirs == ancestor) and is_better:
            best = row
    return best


@inlined
def _nearest(around: Around, near: Array, squares: Array, fewest: int, own: int) -> int:
    """The nearest other halo of so many particles; of equals the first, and with none -1."""
    best = -1
    least = np.inf
    for place, row in enumerate(near):
        is_nearer = (squares[place], row) < (least, best)
        if is_nearer and around.size[row] >= fewest and around.key[row] != own:
            best = row
            least = squares[place]
    return best


@inlined
def _first_receiver(around: Around, near: Array, progenitor: int, own: int) -> int:
    """The first other halo that lists this progenitor, or -1."""
    first = -1
    for row in near:
        for entry in range(around.offsets[row], around.offsets[row + 1]):
            lists_it = around.progenitors[entry] == progenitor and around.key[row] != own
            if lists_it and not 0 <= first < row:
                first = row
    return first
