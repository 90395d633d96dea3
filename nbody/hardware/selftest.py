"""Run the same operations on two backends, and say how far apart their answers are."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nbody.backends.interface import Backend
from nbody.hardware.trials import TOLERANCES, Trials, sample_positions
from nbody.kernels.arrays import Array


class Outcome(NamedTuple):
    """One operation on both backends. `difference` is as `difference_between` gives it."""

    operation: str
    difference: float
    tolerance: float
    seconds: tuple[float, float]

    @property
    def passed(self) -> bool:
        """Whether the difference is a number, and within the tolerance."""
        return self.difference <= self.tolerance


def difference_between(expected: Array, found: Array) -> float:
    """The greatest difference in any row, over the length of that row plus the mean length."""
    if expected.shape != found.shape:
        return np.inf
    if np.array_equal(expected, found):
        return 0.0
    expected, found = (rows.reshape(len(rows), -1) * 1.0 for rows in (expected, found))
    lengths = np.linalg.norm(expected, axis=1)
    return float((np.linalg.norm(found - expected, axis=1) / (lengths + lengths.mean())).max())


def force_difference(reference: Backend, other: Backend, side: int = 16) -> float:
    """How far apart the whole forces on a small box are."""
    trials = (Trials(backend, sample_positions(side)) for backend in (reference, other))
    return difference_between(*(trial.whole_force()() for trial in trials))


def compare(reference: Backend, other: Backend, side: int) -> Iterator[Outcome]:
    """Each operation on `side`³ particles. It runs twice, and the second run is timed."""
    position = sample_positions(side)
    both = [Trials(backend, position) for backend in (reference, other)]
    for name, tolerance in TOLERANCES.items():
        (expected, first), (found, second) = (trials.run(name) for trials in both)
        difference = max(
            (difference_between(*pair) for pair in zip(expected, found, strict=True)),
            key=lambda value: np.inf if np.isnan(value) else value,
        )
        yield Outcome(name.replace("_", " "), difference, tolerance, (first, second))
