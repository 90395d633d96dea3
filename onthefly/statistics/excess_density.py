"""ΔΣ, the mean surface density within a radius less that at it, through the whole of a box."""

from itertools import pairwise

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array, even_edges, offsets_of
from nbody.kernels.compilation import kernel
from nbody.kernels.neighbours import cell_span, nearest_image
from onthefly.statistics.pairs import PARTS, Points, checked_edges, team

_FEW_PAIRS = 1e8  # which are quicker to count than a mesh is to make
_LARGEST_MESH = 4096
_CELLS_IN_A_RADIUS = 12


def excess_surface_density(
    centres: ArrayLike,
    matter: ArrayLike,
    box_size: float,
    edges: ArrayLike,
    density: float,
    *,
    weights: ArrayLike | None = None,
    axis: int = 2,
) -> Array:
    """The mean ΔΣ about some centres, which galaxy-galaxy lensing measures.

    A particle that is itself a centre, as a satellite's is, does not count for that centre.

    Parameters
    ----------
    centres : (N, 3) array_like
        Comoving positions in real space, in Mpc/h.
    matter : (M, 3) array_like
        Those of a fair sample of all the particles, such as a subsample.
    box_size : float
        The side of the box, in Mpc/h.
    edges : array_like
        The edges of the rings, in Mpc/h. ΔΣ is averaged over each ring's area.
    density : float
        The mean density of that matter, in (Msun/h) / (Mpc/h)³.
    weights : (N,) array_like, optional
        A weight for each centre.
    axis : int, default 2
        The axis of the box, 0, 1 or 2, that is the line of sight.

    Returns
    -------
    ndarray
        Comoving ΔΣ in each ring, in (Msun/h) / (Mpc/h)². 1e12 of those are one h Msun/pc².
    """
    about = Points.of(centres, box_size, weights, axis=axis)
    particles = Points.of(matter, box_size, axis=axis).position
    groups, rings = np.zeros(len(about.weight), np.int64), checked_edges(edges, "edges")
    sums: Array = summed_excess(about.position, about.weight, groups, 1, particles, box_size, rings)
    scale: float = density * box_size**3 / (len(particles) * about.weight.sum() or np.nan)
    return sums[:, 0] * scale


def summed_excess(
    centres: Array,
    weights: Array,
    groups: Array,
    count: int,
    matter: Array,
    size: float,
    edges: Array,
) -> Array:
    """By ring and by group of centres, the weighted sum of ΔΣ along z, in particles per area.

    Inner rings are summed pair by pair, and the outer ones on a mesh if they have many pairs.
    """
    if edges[-1] > size / 2:
        raise InputError(f"separations up to {edges[-1]:g} are over half the box of {size:g}")
    pairs = len(centres) * len(matter) * np.pi * (edges[1:] / size) ** 2
    is_meshed = (pairs > _FEW_PAIRS) & (edges[:-1] >= _CELLS_IN_A_RADIUS * size / _LARGEST_MESH)
    inner = int((~is_meshed).sum())
    sums = np.zeros((len(edges) - 1, count))
    if inner:
        sums[:inner] = _by_pairs(centres, weights, groups, count, matter, size, edges[: inner + 1])
    for ring, values in enumerate(_on_a_mesh(centres, matter, size, edges[inner:]), inner):
        sums[ring] = np.bincount(groups, weights * values, count)
    own = np.bincount(groups, weights * _is_among(centres, matter, size), count)
    sums -= np.outer(_from_within(edges), own)
    result: Array = sums / (np.pi * np.diff(edges**2))[:, None]
    return result


def _from_within(edges: Array) -> Array:
    """What a unit mass inside each ring adds to it: 2 ln(outer/inner), or 0 if it has no inside."""
    return 2 * np.log(edges[1:] / np.where(edges[:-1] > 0, edges[:-1], edges[1:]))


def _is_among(centres: Array, matter: Array, size: float) -> Array:
    from scipy.spatial import KDTree

    # A tree of the centres is the smaller, and rules out most particles at once.
    tree = KDTree(centres % size, boxsize=size, balanced_tree=False)
    found = tree.query(matter % size, distance_upper_bound=2e-7 * size, workers=team().count)[1]
    return np.bincount(found, minlength=len(centres) + 1)[:-1] > 0


def _by_pairs(
    centres: Array,
    weights: Array,
    groups: Array,
    count: int,
    matter: Array,
    size: float,
    edges: Array,
) -> Array:
    side = max(1, int(min(2 * size / edges[-1], np.sqrt(len(matter) / 4))))
    cells = [
        np.minimum((p[:, :2] * (side / size)).astype(int), side - 1) @ [side, 1]
        for p in (centres, matter)
    ]
    order, offsets = (
        np.argsort(cells[0], kind="stable"),
        offsets_of(np.bincount(cells[1], minlength=side**2)),
    )
    sources = matter[np.argsort(cells[1], kind="stable"), :2].astype(np.float64, order="C")

    def work(ends: tuple[int, int]) -> Array:
        rows, sums = order[slice(*ends)], np.zeros((count, 2, len(edges)))
        _add(
            centres[rows],
            weights[rows],
            groups[rows],
            sources,
            offsets,
            side,
            float(size),
            edges,
            sums,
        )
        return sums

    parts = team().map(work, pairwise(even_edges(len(order), PARTS).tolist()))
    numbers, logs = np.sum(parts, axis=0).transpose(1, 2, 0)
    # A unit mass at R adds 2 ln(outer/R) - 1 to its own ring.
    spans = _from_within(edges)
    sums: Array = logs[1:] - numbers[1:] + spans[:, None] * np.cumsum(numbers, axis=0)[:-1]
    return sums


@kernel
def _add(
    centres: Array, weights: Array, groups: Array, sources: Array, offsets: Array, side: int,
    size: float, edges: Array, sums: Array,
) -> None:  # fmt: skip
    """By group: the particles within the first edge and in each ring, and their 2 ln(outer/R)."""
    squares = edges**2
    squares[0] = max(squares[0], (1e-6 * size) ** 2)
    for centre, group in enumerate(groups):
        x, y = centres[centre, 0], centres[centre, 1]
        low_x, high_x = cell_span(x, edges[-1], side, size)
        low_y, high_y = cell_span(y, edges[-1], side, size)
        for i in range(low_x, high_x):
            for j in range(low_y, high_y):
                cell = i % side * side + j % side
                for row in range(np.uint64(offsets[cell]), np.uint64(offsets[cell + 1])):
                    square = nearest_image(sources[row, 0] - x, size) ** 2
                    square += nearest_image(sources[row, 1] - y, size) ** 2
                    if square < squares[-1]:
                        ring = 0
                        for edge in squares:
                            ring += square >= edge
                        sums[group, 0, ring] += weights[centre]
                        if ring:
                            sums[group, 1, ring] += weights[centre] * np.log(squares[ring] / square)


def _on_a_mesh(centres: Array, matter: Array, size: float, edges: Array) -> list[Array]:
    """For each ring, the same sum about every centre, as a convolution."""
    from scipy.ndimage import map_coordinates
    from scipy.special import j0, j1

    if len(edges) < 2:
        return []
    side = scipy.fft.next_fast_len(
        int(np.clip(4 * _CELLS_IN_A_RADIUS * size / edges[0], 64, _LARGEST_MESH)), True
    )
    corners, shares = np.divmod(matter[:, :2] * (side / size), 1)
    mesh = np.zeros(side**2)
    for step in np.ndindex(2, 2):  # cloud in cell
        weights = np.where(step, shares, 1 - shares).prod(axis=1)
        mesh += np.bincount((corners.astype(int) + step) % side @ [side, 1], weights, side**2)
    modes = scipy.fft.rfft2(
        (mesh - mesh.mean()).reshape(side, side).astype(np.float32), workers=team().count
    )
    x, y = np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)
    modes /= ((np.sinc(x) * np.sinc(y)) ** 4).astype(np.float32)
    k = (2 * np.pi * side / size * np.maximum(np.hypot(x, y), 1e-9)).astype(np.float32)

    def integral(radius: float) -> Array:
        """That of 2π R J₂(kR) dR, over the area of a cell."""
        values: Array = (
            -2 * np.pi * (side / size / k) ** 2 * (2 * j0(k * radius) + k * radius * j1(k * radius))
        )
        return values

    found, inner = [], integral(float(edges[0]))
    for radius in edges[1:].tolist():
        outer = integral(radius)
        response = outer - inner
        response[0, 0], inner = 0, outer
        field = scipy.fft.irfft2(modes * response, (side, side), workers=team().count)
        found.append(
            map_coordinates(field, centres[:, :2].T * (side / size), order=1, mode="grid-wrap")
        )
    return found
