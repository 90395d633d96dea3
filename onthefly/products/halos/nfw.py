"""The concentration of the NFW profile that is likeliest to have given some radii."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel

FEWEST_FITTED = 10
_LEAST = 0.1
_MOST = 100.0
_STEPS = 30
_CONVERGED = 1e-5  # in ln c


@kernel
def concentrations(radii: Array, starts: Array, counts: Array, edges: Array) -> Array:
    """For each run of radii, drawn from a profile that ends at its edge: edge / scale radius.

    It is kept between 0.1 and 100, and is 0 for a run of fewer than `FEWEST_FITTED`.
    """
    found = np.zeros(len(starts), np.float32)
    for run in range(len(starts)):
        if counts[run] < FEWEST_FITTED or edges[run] <= 0:
            continue
        inside = radii[starts[run] : starts[run] + counts[run]]
        low, high, log = np.log(_LEAST), np.log(_MOST), np.log(5.0)
        for _ in range(_STEPS):  # Newton's method, falling back on bisection
            slope, curvature = _likelihood_slopes(inside, np.exp(log), edges[run])
            low, high = (log, high) if slope > 0 else (low, log)
            guess = log - slope / curvature
            previous = log
            log = guess if low <= guess <= high else (low + high) / 2
            if abs(log - previous) < _CONVERGED:
                break
        found[run] = np.exp(log)
    return found


@inlined
def _likelihood_slopes(radii: Array, concentration: float, edge: float) -> tuple[float, float]:
    """The first two derivatives in ln c of the mean of ln[c² x / ((1 + cx)² m(c))]."""
    first = second = 0.0
    for radius in radii:
        outer = 1 / (1 + concentration / edge * radius)
        first = first + outer
        second = second + outer * (1 - outer)
    inner = concentration / (1 + concentration)
    growth = inner**2 / (np.log1p(concentration) - inner)  # d ln m / d ln c
    return 2 * first / len(radii) - growth, growth * (growth - 2 + 2 * inner) - 2 * second / len(
        radii
    )
