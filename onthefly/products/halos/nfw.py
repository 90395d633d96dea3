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
    found = np.zeros(len(starts), np.float32)
    runs = np.flatnonzero((counts >= FEWEST_FITTED) & (edges > 0))
    low, high, log = (np.full(len(runs), np.log(value)) for value in (_LEAST, _MOST, 5.0))
    for _ in range(_STEPS):  # Newton's method, falling back on bisection
        if not len(runs):
            break
        c = np.exp(log)
        first, second = sums(radii, starts[runs], counts[runs], c / edges[runs]).T
        # The first two derivatives in ln c of the mean of ln[c² x / ((1 + cx)² m(c))].
        inner = c / (1 + c)
        growth = inner**2 / (np.log1p(c) - inner)  # d ln m / d ln c
        slope = 2 * first / counts[runs] - growth
        curvature = growth * (growth - 2 + 2 * inner) - 2 * second / counts[runs]
        low = np.where(slope > 0, log, low)
        high = np.where(slope > 0, high, log)
        guess = log - slope / curvature
        guess = np.where((low <= guess) & (guess <= high), guess, (low + high) / 2)
        found[runs] = np.exp(guess)
        goes_on = np.abs(guess - log) >= _CONVERGED
        runs, low, high, log = (values[goes_on] for values in (runs, low, high, guess))
    return found
