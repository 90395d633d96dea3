"""Sum over the pairs of two sets of points in a periodic box, by separation.

Corrfunc does this too, but has no wheel; the tests hold these sums against it.
"""

import functools
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.arrays import Array, even_edges, offsets_of
from nbody.compilation import inlined, kernel
from nbody.errors import InputError
from nbody.parallel.communicator import Communicator
from nbody.threads import Threads, default_thread_count
from onthefly.neighbours import cell_span, nearest_image

_PARTS = 16  # fixed, so that the order of the sums does not depend on the threads
_POINTS_PER_CELL = 4
_NONE = np.empty((0, 3))


class Points(NamedTuple):
    """Positions in [0, L], a weight for each, and velocities if radial ones are wanted."""

    position: Array
    weight: Array
    velocity: Array

    @classmethod
    def of(
        cls,
        positions: ArrayLike,
        box_size: float,
        weights: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
        axis: int = 2,
    ) -> "Points":
        """Checked and wrapped, with the line of sight's `axis` made the last."""
        if not 0 < box_size < np.inf:
            raise InputError(f"box_size must be positive, not {box_size}")
        if axis not in (0, 1, 2):
            raise InputError(f"axis must be 0, 1 or 2, not {axis!r}")
        position = np.roll(_vectors(positions, "positions") % box_size, 2 - axis, axis=1)
        weight = np.ones(len(position)) if weights is None else np.array(weights, np.float64)
        velocity = _NONE if velocities is None else _vectors(velocities, "velocities")
        if weight.shape != (len(position),) or not np.isfinite(weight).all():
            raise InputError(f"there must be one finite weight for each of {len(position)} points")
        if velocities is not None and len(velocity) != len(position):
            raise InputError(f"there must be one velocity for each of {len(position)} points")
        return cls(np.ascontiguousarray(position), weight, velocity)

    def in_order(self, order: Array) -> "Points":
        """The same points, rearranged."""
        return Points(*(column[order] if len(column) else column for column in self))


class Bins(NamedTuple):
    """Edges in r; or, with `along` (edges in |Δz|), in r across z."""

    across: Array
    along: Array


def checked_edges(edges: ArrayLike, name: str) -> Array:
    """Bin edges, which must ascend from zero or more."""
    values = np.array(edges, np.float64)
    is_list = values.ndim == 1 and len(values) > 1 and np.isfinite(values).all()
    if not is_list or values[0] < 0 or (np.diff(values) <= 0).any():
        raise InputError(f"{name} must be two or more ascending numbers, none of them negative")
    return values


def sum_pairs(
    first: Points, second: Points | None, box_size: float, bins: Bins, scales: Array | None = None
) -> Array:
    """By bin across and along: Σ w₁w₂, and that times the radial velocity of 2 from 1.

    With no `second`, each pair of different points of `first` counts in both orders. `scales`
    multiplies the edges across for each of `first`.
    """
    scales = np.ones(len(first.weight)) if scales is None else scales
    reach = max(bins.across[-1] * scales.max(initial=0), bins.along.max(initial=0))
    if reach > box_size / 2 * (1 + 1e-12):
        raise InputError(f"separations up to {reach:g} are over half the box of {box_size:g}")
    sources = first if second is None else second
    typical = bins.across[-1] * (np.median(scales) if len(scales) else 1)
    side = max(1, int(min(2 * box_size / typical, np.cbrt(len(sources.weight) / _POINTS_PER_CELL))))
    (order, _), (by_cell, offsets) = (
        _by_cell(p.position, box_size, side) for p in (first, sources)
    )
    targets, sources, scales = first.in_order(order), sources.in_order(by_cell), scales[order]

    def work(ends: tuple[int, int]) -> Array:
        sums = np.zeros((2, len(bins.across) - 1, max(1, len(bins.along) - 1)))
        _add_pairs(
            targets,
            sources,
            scales,
            *ends,
            offsets,
            side,
            float(box_size),
            bins,
            second is None,
            sums,
        )
        return sums

    parts = team().map(work, pairwise(even_edges(len(order), _PARTS).tolist()))
    total: Array = np.sum(parts, axis=0) * (2 if second is None else 1)
    return total


@functools.cache
def team() -> Threads:
    """The threads of work that is done outside a run."""
    return Threads(default_thread_count(Communicator().cores))


def _vectors(values: ArrayLike, name: str) -> Array:
    vectors = np.array(values, np.float64, order="C")
    vectors = vectors if vectors.size else _NONE
    if vectors.ndim != 2 or vectors.shape[1] != 3 or not np.isfinite(vectors).all():
        raise InputError(f"{name} must be finite and have shape (n, 3), not {vectors.shape}")
    return vectors


def _by_cell(position: Array, box_size: float, side: int) -> tuple[Array, Array]:
    x, y, z = np.minimum((position * (side / box_size)).astype(np.int64), side - 1).T
    cells = (x * side + y) * side + z
    return np.argsort(cells, kind="stable"), offsets_of(np.bincount(cells, minlength=side**3))


@kernel
def _add_pairs(
    targets: Points,
    sources: Points,
    scales: Array,
    first: int,
    stop: int,
    offsets: Array,
    side: int,
    size: float,
    bins: Bins,
    only_later: bool,
    sums: Array,
) -> None:
    squares = bins.across**2
    for target in range(first, stop):
        centre, reach = targets.position[target], bins.across[-1] * scales[target]
        low_x, high_x = cell_span(centre[0], reach, side, size)
        low_y, high_y = cell_span(centre[1], reach, side, size)
        low_z, high_z = cell_span(
            centre[2], bins.along[-1] if len(bins.along) else reach, side, size
        )
        for x in range(low_x, high_x):
            for y in range(low_y, high_y):
                line, z = (x % side * side + y % side) * side, low_z
                while z < high_z:  # cells along z are one run of points, or two across the edge
                    length = min(high_z - z, side - z % side)
                    start = max(offsets[line + z % side], target + 1 if only_later else 0)
                    rows = start, offsets[line + z % side + length]
                    _add_run(
                        targets, sources, target, rows, size, scales[target], squares, bins, sums
                    )
                    z += length


@inlined
def _add_run(
    targets: Points,
    sources: Points,
    target: int,
    rows: tuple[int, int],
    size: float,
    scale: float,
    squares: Array,
    bins: Bins,
    sums: Array,
) -> None:
    centre, along, shrink = targets.position[target], bins.along, 1 / scale**2
    for row in range(np.uint64(rows[0]), np.uint64(rows[1])):
        x = nearest_image(sources.position[row, 0] - centre[0], size)
        y = nearest_image(sources.position[row, 1] - centre[1], size)
        z = nearest_image(sources.position[row, 2] - centre[2], size)
        square = (x * x + y * y + (0 if len(along) else z * z)) * shrink
        if not squares[0] <= square < squares[-1] or (
            len(along) and not along[0] <= abs(z) < along[-1]
        ):
            continue
        i, j = len(squares) - 2, 0  # most pairs are in the last bins
        while square < squares[i]:
            i -= 1
        for edge in range(1, len(along) - 1):
            j += abs(z) >= along[edge]
        weight = targets.weight[target] * sources.weight[row]
        sums[0, i, j] += weight
        if len(sources.velocity) and square > 0:
            theirs, own = sources.velocity[row], targets.velocity[target]
            outward = x * (theirs[0] - own[0]) + y * (theirs[1] - own[1]) + z * (theirs[2] - own[2])
            sums[1, i, j] += weight * outward / np.sqrt(x * x + y * y + z * z)
