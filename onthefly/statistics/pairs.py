"""Sum over the pairs of two sets of points in a periodic box, by separation.

Corrfunc does this too, but has no wheel; the tests hold these sums against it.
"""

import functools
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array, even_edges, offsets_of
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.neighbours import cell_span, nearest_image
from nbody.kernels.threads import Threads, default_thread_count
from nbody.parallel.communicator import Communicator

PARTS = 16  # fixed, so that the order of the sums does not depend on the threads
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
        position = np.roll(checked_vectors(positions, "positions") % box_size, 2 - axis, axis=1)
        velocity = _NONE if velocities is None else checked_vectors(velocities, "velocities")
        weight = checked_weights(weights, len(position))
        if velocities is not None and len(velocity) != len(position):
            raise InputError(f"there must be one velocity for each of {len(position)} points")
        return cls(np.ascontiguousarray(position), weight, velocity)

    def in_order(self, order: Array) -> "Points":
        """The same points, rearranged."""
        return Points(*(column[order] if len(column) else column for column in self))


class Bins(NamedTuple):
    """Edges in r; or, with `along` (edges in |Δz|), in r across z.

    If `is_angular`, they are in s and in |μ| about z.
    """

    across: Array
    along: Array
    is_angular: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """How many there are each way."""
        return len(self.across) - 1, max(1, len(self.along) - 1)


def checked_edges(edges: ArrayLike, name: str) -> Array:
    """Bin edges, which must ascend from zero or more."""
    values = np.array(edges, np.float64)
    is_list = values.ndim == 1 and len(values) > 1 and np.isfinite(values).all()
    if not is_list or values[0] < 0 or (np.diff(values) <= 0).any():
        raise InputError(f"{name} must be two or more ascending numbers, none of them negative")
    return values


def angular_bins(s_edges: ArrayLike, mu_edges: ArrayLike) -> Bins:
    """Checked. A whole number in place of `mu_edges` gives so many equal bins."""
    given = mu_edges
    if isinstance(mu_edges, int | np.integer):
        given = np.linspace(0, 1, max(0, int(mu_edges)) + 1)
    bins = Bins(checked_edges(s_edges, "s_edges"), checked_edges(given, "mu_edges"), True)
    if bins.along[-1] > 1:
        raise InputError("mu_edges must end at 1 or less")
    return bins


def multipoles_of(values: Array, mu_edges: Array) -> Array:
    """ξ₀, ξ₂ and ξ₄ by s, as the last two axes, given ξ by s and μ."""
    if (mu_edges[0], mu_edges[-1]) != (0, 1):
        raise InputError("multipoles need bins of μ from 0 to 1")
    integrals = (
        np.polynomial.Legendre.basis(order).integ() * (2 * order + 1) for order in (0, 2, 4)
    )
    return np.stack([values @ np.diff(integral(mu_edges)) for integral in integrals], axis=-2)


def sum_pairs(
    first: Points, second: Points | None, box_size: float, bins: Bins, scales: Array | None = None
) -> Array:
    """By bin across and along: Σ w₁w₂, and that times the radial velocity of 2 from 1.

    With no `second`, each pair of different points of `first` counts in both orders. `scales`
    multiplies the edges across for each of `first`.
    """
    scales = np.ones(len(first.weight)) if scales is None else scales
    reach = max(
        bins.across[-1] * scales.max(initial=0), bins.along.max(initial=0) * (not bins.is_angular)
    )
    if reach > box_size / 2 * (1 + 1e-12):
        raise InputError(f"separations up to {reach:g} are over half the box of {box_size:g}")
    sources = first if second is None else second
    typical = bins.across[-1] * (np.median(scales) if len(scales) else 1)
    side = max(1, int(min(2 * box_size / typical, np.cbrt(len(sources.weight) / _POINTS_PER_CELL))))
    (order, _), (by_cell, offsets) = (
        sort_by_cell(p.position, box_size, side) for p in (first, sources)
    )
    targets = first.in_order(order)
    sources = sources.in_order(by_cell)
    scales = scales[order]

    def work(ends: tuple[int, int]) -> Array:
        sums = np.zeros((2, *bins.shape))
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

    parts = team().map(work, pairwise(even_edges(len(order), PARTS).tolist()))
    total: Array = np.sum(parts, axis=0) * (2 if second is None else 1)
    return total


@functools.cache
def team() -> Threads:
    """The threads of work that is done outside a run."""
    return Threads(default_thread_count(Communicator().cores))


def checked_vectors(values: ArrayLike, name: str) -> Array:
    """As n × 3 float64."""
    vectors = np.array(values, np.float64, order="C")
    vectors = vectors if vectors.size else _NONE
    if vectors.ndim != 2 or vectors.shape[1] != 3 or not np.isfinite(vectors).all():
        raise InputError(f"{name} must be finite and have shape (n, 3), not {vectors.shape}")
    return vectors


def checked_weights(weights: ArrayLike | None, count: int) -> Array:
    """One for each of `count` points; by default, ones."""
    values = np.ones(count) if weights is None else np.array(weights, np.float64)
    if values.shape != (count,) or not np.isfinite(values).all():
        raise InputError(f"there must be one finite weight for each of {count} points")
    return values


def sort_by_cell(position: Array, box_size: float, side: int) -> tuple[Array, Array]:
    """The rows by cell, and each cell's offset."""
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
        centre = targets.position[target]
        reach = bins.across[-1] * scales[target]
        low_x, high_x = cell_span(centre[0], reach, side, size)
        low_y, high_y = cell_span(centre[1], reach, side, size)
        low_z, high_z = cell_span(
            centre[2],
            bins.along[-1] if len(bins.along) and not bins.is_angular else reach,
            side,
            size,
        )
        for x in range(low_x, high_x):
            for y in range(low_y, high_y):
                line = (x % side * side + y % side) * side
                z = low_z
                while z < high_z:  # cells along z are one run of points, or two across the edge
                    length = min(high_z - z, side - z % side)
                    start = max(offsets[line + z % side], target + 1 if only_later else 0)
                    rows = start, offsets[line + z % side + length]
                    _add_run(
                        targets, sources, target, rows, size, scales[target], squares, bins, sums
                    )
                    z += length


@inlined
def bin_of(across: float, z: float, shrink: float, squares: Array, bins: Bins) -> tuple[int, int]:
    """Of a pair that is √`across` and `z` apart; the first is -1 if it has none.

    `squares` are of the edges across, and `shrink` multiplies z² where that counts towards them.
    """
    along = bins.along
    is_round = bins.is_angular or len(bins.along) == 0
    square = across + (z * z * shrink if is_round else 0)
    if not squares[0] <= square < squares[-1]:
        return -1, 0
    value = min(abs(z) / np.sqrt(square + 1e-300), 1 - 1e-16) if bins.is_angular else abs(z)
    if len(along) and not along[0] <= value < along[-1]:
        return -1, 0
    # most pairs are in the last bins
    i = len(squares) - 2
    j = 0
    while square < squares[i]:
        i -= 1
    for edge in range(1, len(along) - 1):
        j += value >= along[edge]
    return i, j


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
    centre = targets.position[target]
    shrink = 1 / scale**2
    for row in range(np.uint64(rows[0]), np.uint64(rows[1])):
        x = nearest_image(sources.position[row, 0] - centre[0], size)
        y = nearest_image(sources.position[row, 1] - centre[1], size)
        z = nearest_image(sources.position[row, 2] - centre[2], size)
        i, j = bin_of((x * x + y * y) * shrink, z, shrink, squares, bins)
        if i < 0:
            continue
        weight = targets.weight[target] * sources.weight[row]
        sums[0, i, j] += weight
        if len(sources.velocity) and x * x + y * y + z * z > 0:
            theirs = sources.velocity[row]
            own = targets.velocity[target]
            outward = x * (theirs[0] - own[0]) + y * (theirs[1] - own[1]) + z * (theirs[2] - own[2])
            sums[1, i, j] += weight * outward / np.sqrt(x * x + y * y + z * z)
