"""Kicks, drifts, and the scans over particles that go with them."""

import numpy as np

from nbody.arrays import Array
from nbody.compilation import inlined, kernel


@inlined
def displacement(momentum: float, factor: float) -> int:
    """One coordinate's move in a drift, in fixed-point units."""
    return np.int64(np.rint(np.float64(momentum) * factor))  # type: ignore[return-value]


@kernel
def drift(position: Array, momentum: Array, factor: float) -> None:
    """Move flat arrays of coordinates; overflow wraps them round the box."""
    for index in range(len(position)):
        position[index] += displacement(momentum[index], factor)


@kernel
def kick(momentum: Array, force: Array, factor: float) -> None:
    """Add `factor` · force to flat arrays of momenta."""
    for index in range(len(momentum)):
        momentum[index] += np.float32(factor) * force[index]


@kernel
def kick_rungs(
    momentum: Array,
    force: Array,
    rung: Array,
    shallowest: int,
    closing: Array,
    opening: Array,
    limits: Array,
) -> int:
    """See `Backend.kick_rungs`."""
    deepest = 0
    for row in range(len(rung)):
        if rung[row] >= shallowest:
            square = force[row, 0] ** 2 + force[row, 1] ** 2 + force[row, 2] ** 2
            new = shallowest
            while new < len(limits) - 1 and square > limits[new] ** 2:
                new += 1
            factor = np.float32(closing[rung[row]] + opening[new])
            for axis in range(3):
                momentum[row, axis] += factor * force[row, axis]
            rung[row] = new
        deepest = max(deepest, rung[row])
    return deepest


@kernel
def sum_of_squares(values: Array, unit: float) -> int:
    """See `Backend.sum_of_squares`; `values` is flat."""
    total = 0
    finite = True
    for index in range(len(values)):
        square = (np.float64(values[index]) * (1 / unit)) ** 2
        finite &= bool(square < np.inf)
        total += int(square) if square < 2**32 else 2**32
    return total if finite else -1


@kernel
def greatest_length(vectors: Array) -> float:
    """See `Backend.greatest_length`."""
    square = 0.0
    for row in range(len(vectors)):
        square = max(square, vectors[row, 0] ** 2 + vectors[row, 1] ** 2 + vectors[row, 2] ** 2)
    return float(np.sqrt(square))


@kernel
def rows_outside(position: Array, low: int, high: int) -> Array:
    """The rows whose x is not in [low, high)."""
    rows = np.empty(len(position), np.int64)
    count = 0
    for row in range(len(position)):
        if np.uint64(np.int64(position[row, 0]) - low) >= np.uint64(max(0, high - low)):
            rows[np.uint64(count)] = row
            count += 1
    return rows[:count].copy()
