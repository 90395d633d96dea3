"""Count the pairs of sites between halos, and within them."""

import math
from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.neighbours import cell_span, nearest_image
from onthefly.galaxies.tabulation.cells import TERMS
from onthefly.galaxies.tabulation.sites import Members

_KICKS = 8  # that a central is given for each satellite


class Rings(NamedTuple):
    """Bins in rp and π; or if `cosines` is not 0, in s and in so many even bins of μ.

    `scales` turn the box's separations, across and along the line of sight, into those of the bins.
    """

    squares: Array  # of the edges in rp or s
    along: Array  # the edges in π
    cosines: int
    scales: tuple[float, float]


class Grid(NamedTuple):
    """Points by cell of a periodic grid, which has `sides` cells across and along."""

    positions: Array
    halos: Array
    bins: Array
    terms: Array  # with the weights in them
    offsets: Array
    sides: tuple[int, int]
    size: float


@inlined
def _slot(across: float, z: float, rings: Rings) -> int:
    """Of a pair that is √`across` and `z` apart in the box; or -1."""
    squares = rings.squares
    z = abs(z) * rings.scales[1]
    square = across * rings.scales[0] ** 2 + (z * z if rings.cosines else 0.0)
    if not squares[0] <= square < squares[-1]:
        return -1
    ring = 0
    for edge in range(1, len(squares) - 1):
        ring += square >= squares[edge]
    if rings.cosines:
        column = int(z * rings.cosines / math.sqrt(square + 1e-300))
        return ring * rings.cosines + min(column, rings.cosines - 1)
    if not rings.along[0] <= z < rings.along[-1]:
        return -1
    column = 0
    for edge in range(1, len(rings.along) - 1):
        column += z >= rings.along[edge]
    return ring * (len(rings.along) - 1) + column


@kernel
def add_between(
    targets: Grid, rows: Array, sources: Grid, only_later: bool, rings: Rings, sums: Array
) -> None:
    """Add to `sums`, by slot and the source's bin, the target's term and the source's."""
    size = sources.size
    wide, deep = sources.sides
    bins = sums.shape[1]
    reach = math.sqrt(rings.squares[-1])
    depth = (reach if rings.cosines else rings.along[-1]) / rings.scales[1]
    reach /= rings.scales[0]
    flat = sums.reshape(-1, TERMS, TERMS)
    own = np.zeros((len(flat), TERMS))
    touched = np.empty(len(flat) + 1, np.int64)
    is_touched = np.zeros(len(flat), np.bool_)
    points = sources.positions
    near = np.empty(len(points) + 1, np.uint32)  # few get written
    for target in rows:
        x, y, z = targets.positions[target]
        low_x, high_x = cell_span(x, reach, wide, size)
        low_y, high_y = cell_span(y, reach, wide, size)
        low_z, high_z = cell_span(z, depth, deep, size)
        found = 0
        for i in range(low_x, high_x):
            for j in range(low_y, high_y):
                line = (i % wide * wide + j % wide) * deep
                k = low_z
                while k < high_z:  # one run of points, or two across the edge
                    length = min(high_z - k, deep - k % deep)
                    start = max(sources.offsets[line + k % deep], target + 1 if only_later else 0)
                    stop = sources.offsets[line + k % deep + length]
                    for row in range(np.uint64(start), np.uint64(stop)):  # with no branch
                        u, v, w = (
                            abs(points[row, 0] - x),
                            abs(points[row, 1] - y),
                            abs(points[row, 2] - z),
                        )
                        near[np.uint64(found)] = row
                        is_near = min(u, size - u) ** 2 + min(v, size - v) ** 2 <= reach * reach
                        found += is_near & (min(w, size - w) <= depth)
                    k += length
        count = 0
        for row in near[:found]:
            u, v, w = abs(points[row, 0] - x), abs(points[row, 1] - y), abs(points[row, 2] - z)
            slot = _slot(min(u, size - u) ** 2 + min(v, size - v) ** 2, min(w, size - w), rings)
            if slot < 0 or sources.halos[row] == targets.halos[target]:
                continue
            place = np.uint64(slot * bins + sources.bins[row])
            touched[np.uint64(count)] = place
            count += not is_touched[place]
            is_touched[place] = True
            for term in range(TERMS):
                own[place, term] += sources.terms[row, term]
        for listed in touched[:count]:
            place = np.uint64(listed)
            is_touched[place] = False
            for term in range(TERMS):
                for mine in range(TERMS):
                    flat[place, mine, term] += targets.terms[target, mine] * own[place, term]
                own[place, term] = 0


@kernel
def add_about_centrals(
    members: Members, bias: float, halos: Array, widths: Array, quantiles: Array,
    places: Array, size: float, rings: Rings, sums: Array,
) -> None:  # fmt: skip
    """Add to `sums`, by each halo's place and the slot, its members' shares about its central.

    A central's shift is its halo's width times one of a normal distribution's `quantiles`.
    """
    for halo, width, place in zip(halos, widths, places):  # noqa: B905
        first, stop = members.offsets[halo], members.offsets[halo + 1]
        kicks = _KICKS if width else 1
        for row in range(first, stop):
            x, y, z = members.separations[row]
            z += bias * members.shifts[row]
            start = int(row * 0.6180339887498949 % 1 * (len(quantiles) // _KICKS))
            for kick in range(kicks):
                shift = width * quantiles[start + kick * (len(quantiles) // _KICKS)]
                slot = _slot(x * x + y * y, nearest_image((z - shift) % size, size), rings)
                if slot >= 0:
                    sums[place, slot] += 1 / (kicks * (stop - first))


@kernel
def add_among_members(
    one: Members, other: Members, biases: tuple[float, float], is_same: bool, halos: Array,
    most: Array, places: Array, size: float, rings: Rings, sums: Array,
) -> None:  # fmt: skip
    """The same for the pairs of two members, from at `most` so many of each halo's."""
    for halo, limit, place in zip(halos, most, places):  # noqa: B905
        first, second = one.offsets[halo], other.offsets[halo]
        count = min(limit, one.offsets[halo + 1] - first)
        theirs = min(limit, other.offsets[halo + 1] - second)
        pairs = count * (count - 1) // 2 if is_same else count * theirs
        weight = 1 / max(1, pairs)
        for row in range(first, first + count):
            x, y, z = one.separations[row]
            z += biases[0] * one.shifts[row]
            for mate in range(row + 1 if is_same else second, second + theirs):
                across = (other.separations[mate, 0] - x) ** 2 + (
                    other.separations[mate, 1] - y
                ) ** 2
                along = abs(other.separations[mate, 2] + biases[1] * other.shifts[mate] - z)
                slot = _slot(across, along - size * np.rint(along / size), rings)
                if slot >= 0:
                    sums[place, slot] += weight
