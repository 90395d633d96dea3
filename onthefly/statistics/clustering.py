"""Two-point correlation functions: DD/RR - 1, with the exact RR of a periodic box."""

import numpy as np
from numpy.typing import ArrayLike

from nbody.kernels.arrays import Array
from onthefly.statistics.pairs import (
    Bins,
    Points,
    angular_bins,
    checked_edges,
    multipoles_of,
    sum_pairs,
)


def correlation(
    positions: ArrayLike,
    box_size: float,
    edges: ArrayLike,
    others: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    other_weights: ArrayLike | None = None,
) -> Array:
    """The two-point correlation function ξ(r) of points in a periodic box.

    Pairs are counted exactly, and the estimator is DD/RR - 1 with the analytic RR.

    Parameters
    ----------
    positions : (N, 3) array_like
        Comoving positions in the periodic box, in Mpc/h. Put them in redshift space first if that
        is wanted.
    box_size : float
        The side of the box, in Mpc/h.
    edges : array_like
        The ascending edges of the bins in separation, in Mpc/h.
    others : (M, 3) array_like, optional
        A second set of positions, for a cross-correlation.
    weights : (N,) array_like, optional
        A weight for each of the first points. The default is 1.
    other_weights : (M,) array_like, optional
        A weight for each of `others`.

    Returns
    -------
    ndarray
        ξ in each bin. It is NaN if there are no pairs to count.

    Examples
    --------
    >>> points = np.random.default_rng(1).uniform(0, 100, (5000, 3))
    >>> bool(abs(correlation(points, 100, [5, 10, 20])).max() < 0.02)
    True
    """
    bins = Bins(checked_edges(edges, "edges"), np.empty(0))
    volumes = 4 * np.pi / 3 * np.diff(bins.across**3)[:, None]
    second = None if others is None else Points.of(others, box_size, other_weights)
    return _excess(Points.of(positions, box_size, weights), second, box_size, bins, volumes)[:, 0]


def correlation_rp_pi(
    positions: ArrayLike,
    box_size: float,
    rp_edges: ArrayLike,
    pi_edges: ArrayLike,
    others: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    other_weights: ArrayLike | None = None,
    axis: int = 2,
) -> Array:
    """The correlation function ξ(rp, π) of points in a periodic box.

    Parameters
    ----------
    positions : (N, 3) array_like
        Comoving positions in the periodic box, in Mpc/h. Put them in redshift space first if that
        is wanted.
    box_size : float
        The side of the box, in Mpc/h.
    rp_edges : array_like
        The edges of the bins across the line of sight, in Mpc/h.
    pi_edges : array_like
        The edges of the bins along the line of sight, in Mpc/h, from 0 or more.
    others : (M, 3) array_like, optional
        A second set of positions, for a cross-correlation.
    weights : (N,) array_like, optional
        A weight for each of the first points. The default is 1.
    other_weights : (M,) array_like, optional
        A weight for each of `others`.
    axis : int, default 2
        The axis of the box, 0, 1 or 2, that is the line of sight.

    Returns
    -------
    ndarray
        ξ, with a row for each bin in rp and a column for each in π.
    """
    bins = Bins(checked_edges(rp_edges, "rp_edges"), checked_edges(pi_edges, "pi_edges"))
    volumes = 2 * np.pi * np.outer(np.diff(bins.across**2), np.diff(bins.along))
    second = None if others is None else Points.of(others, box_size, other_weights, axis=axis)
    return _excess(
        Points.of(positions, box_size, weights, axis=axis), second, box_size, bins, volumes
    )


def projected_correlation(
    positions: ArrayLike,
    box_size: float,
    rp_edges: ArrayLike,
    pi_max: float,
    others: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    other_weights: ArrayLike | None = None,
    axis: int = 2,
) -> Array:
    """The projected correlation function wp(rp) of points in a periodic box.

    Parameters
    ----------
    positions : (N, 3) array_like
        Comoving positions in the periodic box, in Mpc/h. Put them in redshift space first if that
        is wanted.
    box_size : float
        The side of the box, in Mpc/h.
    rp_edges : array_like
        The edges of the bins across the line of sight, in Mpc/h.
    pi_max : float
        ξ(rp, π) is integrated from minus this to plus this, in Mpc/h.
    others : (M, 3) array_like, optional
        A second set of positions, for a cross-correlation.
    weights : (N,) array_like, optional
        A weight for each of the first points. The default is 1.
    other_weights : (M,) array_like, optional
        A weight for each of `others`.
    axis : int, default 2
        The axis of the box, 0, 1 or 2, that is the line of sight.

    Returns
    -------
    ndarray
        wp in each bin, in Mpc/h.

    Examples
    --------
    >>> galaxies = onthefly.open("out").galaxies(0.0, "hod")
    >>> points = galaxies["redshift_space_position"]
    >>> projected_correlation(points, 16.0, [0.2, 1, 3], pi_max=5).shape
    (2,)
    """
    excess = correlation_rp_pi(
        positions, box_size, rp_edges, [0, pi_max], others,
        weights=weights, other_weights=other_weights, axis=axis,
    )  # fmt: skip
    return 2 * pi_max * excess[:, 0]


def correlation_s_mu(
    positions: ArrayLike,
    box_size: float,
    s_edges: ArrayLike,
    mu_edges: ArrayLike,
    others: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    other_weights: ArrayLike | None = None,
    axis: int = 2,
) -> Array:
    """The correlation function ξ(s, μ) of points in a periodic box.

    Parameters
    ----------
    positions : (N, 3) array_like
        Comoving positions in the periodic box, in Mpc/h. Put them in redshift space first if that
        is wanted.
    box_size : float
        The side of the box, in Mpc/h.
    s_edges : array_like
        The edges of the bins in separation, in Mpc/h.
    mu_edges : int or array_like
        The edges of the bins in the absolute cosine to the line of sight, or the number of equal
        bins from 0 to 1.
    others : (M, 3) array_like, optional
        A second set of positions, for a cross-correlation.
    weights : (N,) array_like, optional
        A weight for each of the first points. The default is 1.
    other_weights : (M,) array_like, optional
        A weight for each of `others`.
    axis : int, default 2
        The axis of the box, 0, 1 or 2, that is the line of sight.

    Returns
    -------
    ndarray
        ξ, with a row for each bin in s and a column for each in μ.
    """
    bins = angular_bins(s_edges, mu_edges)
    volumes = 4 * np.pi / 3 * np.outer(np.diff(bins.across**3), np.diff(bins.along))
    second = None if others is None else Points.of(others, box_size, other_weights, axis=axis)
    first = Points.of(positions, box_size, weights, axis=axis)
    return _excess(first, second, box_size, bins, volumes)


def correlation_multipoles(
    positions: ArrayLike,
    box_size: float,
    s_edges: ArrayLike,
    others: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    other_weights: ArrayLike | None = None,
    axis: int = 2,
    mu_bins: int = 50,
) -> Array:
    """The monopole, quadrupole and hexadecapole of the correlation function in a periodic box.

    Parameters
    ----------
    positions : (N, 3) array_like
        Comoving positions in the periodic box, in Mpc/h. Put them in redshift space first if that
        is wanted.
    box_size : float
        The side of the box, in Mpc/h.
    s_edges : array_like
        The edges of the bins in separation, in Mpc/h.
    others : (M, 3) array_like, optional
        A second set of positions, for a cross-correlation.
    weights : (N,) array_like, optional
        A weight for each of the first points. The default is 1.
    other_weights : (M,) array_like, optional
        A weight for each of `others`.
    axis : int, default 2
        The axis of the box, 0, 1 or 2, that is the line of sight.
    mu_bins : int, default 50
        The number of bins in μ from which the multipoles are summed.

    Returns
    -------
    ndarray
        Three rows: ξ₀(s), ξ₂(s) and ξ₄(s).
    """
    excess = correlation_s_mu(
        positions, box_size, s_edges, mu_bins, others,
        weights=weights, other_weights=other_weights, axis=axis,
    )  # fmt: skip
    return multipoles_of(excess, np.linspace(0, 1, mu_bins + 1))


def _excess(
    first: Points, second: Points | None, box_size: float, bins: Bins, volumes: Array
) -> Array:
    pairs = sum_pairs(first, second, box_size, bins)[0]
    total = first.weight.sum()
    everywhere = (
        total**2 - (first.weight**2).sum() if second is None else total * second.weight.sum()
    )
    excess: Array = pairs * box_size**3 / ((everywhere or np.nan) * volumes) - 1
    return excess
