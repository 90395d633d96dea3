"""Where and when, inside a drift, a particle meets the light cone."""

from typing import NamedTuple

import numpy as np

from nbody.arrays import Array
from nbody.compilation import inlined, kernel
from nbody.cosmology import Cosmology

_KNOTS = 33
_MOST_ITERATIONS = 30  # each shrinks the error by v/c, so three or four are usual
_CONVERGED = 1e-7  # of the drift


class Sweep(NamedTuple):
    """The cone during one drift, tabulated at equal steps of its radius (Mpc/h)."""

    outer: float
    inner: float
    fractions: Array  # of the drift that is done
    scale_factors: Array

    @classmethod
    def between(cls, cosmology: Cosmology, start: float, end: float) -> "Sweep":
        """The sweep from scale factor `start` to `end`."""
        outer, inner = (float(cosmology.comoving_distance(a)) for a in (start, end))
        trial = np.linspace(start, end, 4 * _KNOTS)
        light = cosmology.kick_factor(start, trial)  # light too covers ∫dt/a
        scale_factors = np.interp(np.linspace(0, light[-1], _KNOTS), light, trial)
        drifts = cosmology.drift_factor(start, scale_factors)
        return cls(outer, inner, drifts / drifts[-1], scale_factors)


@kernel
def meet(starts: Array, moves: Array, unit: float, sweep: Sweep) -> tuple[Array, Array, Array]:
    """The positions, distances and scale factors at which straight paths cross the cone.

    `starts` (from the observer) and `moves` are n × 3 integers, of `unit` Mpc/h each.
    """
    positions = np.empty((len(starts), 3))
    distances, scale_factors = np.empty(len(starts)), np.empty(len(starts))
    for row in range(len(starts)):
        fraction = 0.5
        for _ in range(_MOST_ITERATIONS):
            square = 0.0
            for axis in range(3):
                positions[row, axis] = (starts[row, axis] + fraction * moves[row, axis]) * unit
                square += positions[row, axis] ** 2
            distances[row] = np.sqrt(square)
            progress = (sweep.outer - distances[row]) / (sweep.outer - sweep.inner)
            previous, fraction = fraction, _look_up(sweep.fractions, progress)
            if abs(fraction - previous) < _CONVERGED:
                break
        scale_factors[row] = _look_up(sweep.scale_factors, progress)
    return positions, distances, scale_factors


@inlined
def _look_up(table: Array, progress: float) -> float:
    place = min(max(progress, 0.0), 1.0) * (len(table) - 1)
    knot = min(int(place), len(table) - 2)
    value: float = table[knot] + (place - knot) * (table[knot + 1] - table[knot])
    return value
