"""The concentration of the NFW profile that is likeliest to have given some radii."""

from collections.abc import Callable

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel

FEWEST_FITTED = 10
_LEAST = 0.1
_MOST = 100.0
_STEPS = 30
_CONVERGED = 1e-5  # in ln c


@kernel
def nfw_sums(radii: Array, starts: Array, counts: Array, inverse_scales: Array) -> Array:
    """For each run of radii, the sums of u and of u (1 - u), where u = 1 / (1 + r / r_s)."""
    sums = np.empty((len(starts), 2))
    for run in range(len(starts)):
        first = second = 0.0
        for radius in radii[starts[run] : starts[run] + counts[run]]:
            outer = 1 / (1 + inverse_scales[run] * radius)
            first = first + outer
            second = second + outer * (1 - outer)
        sums[run, 0] = first
        sums[run, 1] = second
    return sums


def concentrations(
    radii: Array, starts: Array, counts: Array, edges: Array, sums: Callable[..., Array] = nfw_sums
) -> Array:
    """For each run of radii, drawn from a profile that ends at its edge: edge / scale radius.

    It is kept between 0.1 and 100, and is 0 for a run of fewer than `FEWEST_FITTED`. `sums` stands
    in for `nfw_sums` where the radii are on a GPU.
    """
    is_fitted = (counts >= FEWEST_FITTED) & (edges > 0)
    runs = np.flatnonzero(is_fitted)
    logs = np.repeat(np.log([[_LEAST], [5.0], [_MOST]]), len(starts), axis=1)
    for _ in range(_STEPS):
        if not len(runs):
            break
        own = counts[runs]
        means = sums(radii, starts[runs], own, np.exp(logs[1, runs]) / edges[runs]) / own[:, None]
        runs = _improve(runs, means, logs)
    found: Array = (np.exp(logs[1]) * is_fitted).astype(np.float32)
    return found


@kernel
def _improve(runs: Array, means: Array, logs: Array) -> Array:
    """One step of Newton's method, or else of bisection. Returns the runs that need another.

    The rows of `logs` are a lower bound of ln c, the guess, and an upper bound.
    """
    left = np.empty(len(runs), np.int64)
    count = 0
    for index, run in enumerate(runs):
        log = logs[1, run]
        c = np.exp(log)
        # The first two derivatives in ln c of the mean of ln[c² x / ((1 + cx)² m(c))].
        inner = c / (1 + c)
        growth = inner**2 / (np.log1p(c) - inner)  # d ln m / d ln c
        slope = 2 * means[index, 0] - growth
        curvature = growth * (growth - 2 + 2 * inner) - 2 * means[index, 1]
        logs[0 if slope > 0 else 2, run] = log
        low, guess, high = logs[0, run], log - slope / curvature, logs[2, run]
        logs[1, run] = guess if low <= guess <= high else (low + high) / 2
        left[count] = run
        count += abs(logs[1, run] - log) >= _CONVERGED
    return left[:count]
