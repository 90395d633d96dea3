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
    """ξ(r) of a set of points, or of it with `others`. Masses as weights make it mass-weighted."""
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
    """ξ(rp, π), by bin across the line of sight and then along it. That is the box's `axis`."""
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
    """wp(rp), the integral of ξ(rp, π) from -`pi_max` to `pi_max`."""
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
    """ξ(s, μ), by separation and then |μ| about the box's `axis`. `mu_edges` may be a count."""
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
    """ξ₀(s), ξ₂(s) and ξ₄(s), as three rows."""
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
