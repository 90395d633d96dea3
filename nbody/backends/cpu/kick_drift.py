"""Kicks, drifts, and the scans over particles that go with them."""

import numpy as np

from nbody.backends.cpu.simd import load, splat, store
from nbody.backends.interface import SHARING_A_RUNG
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel

_BLOCK = 512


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
    active = np.empty(_BLOCK + 1, np.uint64)
    squares = limits * limits
    for first in range(0, len(rung), _BLOCK):
        count = 0  # they are listed first, since a branch on each could not be predicted
        for row in range(np.uint64(first), np.uint64(min(len(rung), first + _BLOCK))):
            active[np.uint64(count)] = row
            count += rung[row] >= shallowest
        for index in range(count):
            row = active[index]
            x, y, z = force[row, 0], force[row, 1], force[row, 2]
            square = x * x + y * y + z * z
            new = shallowest
            for level in range(np.uint64(shallowest), np.uint64(len(limits) - 1)):
                new += square > squares[level]
            factor = np.float32(closing[rung[row]] + opening[np.uint64(new)])
            for axis, pull in enumerate((x, y, z)):
                momentum[row, axis] += factor * pull
            rung[row] = new
    deepest = np.uint8(0)
    for row in range(len(rung)):
        deepest = max(deepest, rung[row])
    return int(deepest)


@kernel
def share_rungs(force: Array, offsets: Array, limits: Array, rung: Array) -> int:
    """See `Backend.share_rungs`, for the cells that start at these offsets."""
    squares = limits[:-1] * limits[:-1]
    deepest = 0
    for cell in range(len(offsets) - 1):
        start = np.int64(offsets[cell])
        count = np.int64(offsets[cell + 1] - offsets[cell])
        blocks = (count + SHARING_A_RUNG - 1) // SHARING_A_RUNG
        first = start
        for block in range(1, blocks + 1):
            stop = start + (count if block == blocks else block * count // blocks)
            total = 0.0
            chosen = 0
            for row in range(np.uint64(first), np.uint64(stop)):
                x, y, z = force[row, 0], force[row, 1], force[row, 2]
                total += x * x + y * y + z * z
            for square in squares:
                chosen += total > square * (stop - first)
            for row in range(np.uint64(first), np.uint64(stop)):
                rung[row] = chosen
            first = stop
            deepest = max(deepest, chosen)
    return deepest


@kernel
def kick_by_rung(
    momentum: Array, force: Array, rung: Array, shallowest: int, factors: Array
) -> None:
    """See `Backend.kick_by_rung`."""
    rounded = factors.astype(np.float32)
    pushed = momentum.ravel()
    forces = force.ravel()
    # Neighbours mostly share a rung, so eight are read as one word, and kicked as vectors.
    words = rung[: len(rung) & -8].view(np.uint64)
    ones = np.uint64(0x0101010101010101)
    carry = ones * np.uint64(128 - shallowest)
    for block in range(len(words)):
        word = words[block]
        first = 8 * block
        if not (word + carry) & ones << np.uint64(7):
            continue
        if word == ones * np.uint64(rung[first]):
            factor = splat(rounded[rung[first]], 8)
            for index in range(3 * first, 3 * first + 24, 8):
                store(pushed, index, load(pushed, index, 8) + factor * load(forces, index, 8))
        else:
            _kick_each(pushed, forces, rung, first, first + 8, shallowest, rounded)
    _kick_each(pushed, forces, rung, 8 * len(words), len(rung), shallowest, rounded)


@inlined
def _kick_each(
    momentum: Array, force: Array, rung: Array, first: int, stop: int, least: int, factors: Array
) -> None:
    for row in range(np.uint64(first), np.uint64(stop)):
        is_active = rung[row] >= least
        factor = factors[rung[row]]
        for axis in range(np.uint64(3)):
            index = np.uint64(3) * row + axis
            kicked = momentum[index] + factor * force[index]
            momentum[index] = kicked if is_active else momentum[index]


@kernel
def take(values: Array, rows: Array, out: Array) -> None:
    """Copy some values of a flat array."""
    for index in range(len(rows)):
        out[index] = values[np.uint64(rows[index])]


@kernel
def take_triples(values: Array, rows: Array, out: Array) -> None:
    """Copy some rows of an n × 3 array."""
    for index in range(len(rows)):
        for axis in range(3):
            out[index, axis] = values[np.uint64(rows[index]), axis]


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
