"""Kicks, drifts, and the scans over particles that go with them."""

import numpy as np

from nbody.backends.cpu.simd import load, splat, store, triple_at
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_int, inlined, kernel

_BLOCK = 512
# Adding this leaves a whole number in the low bits, which unlike a conversion has a vector form.
_ROUNDER = 1.5 * 2.0**52


@inlined
def _nearest(value: float) -> int:
    """The nearest whole number, of one that is under 2⁵¹ in size."""
    rounded, zero = np.float64(value + _ROUNDER), np.float64(_ROUNDER)
    return as_int(rounded.view(np.int64) - zero.view(np.int64))


@inlined
def displacement(momentum: float, factor: float) -> int:
    """One coordinate's move in a drift, in fixed-point units."""
    return _nearest(np.float64(momentum) * factor)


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
def sum_of_squares(values: Array, unit: float) -> int:
    """See `Backend.sum_of_squares`; `values` is flat."""
    total = 0
    finite = True
    for index in range(len(values)):
        square = (np.float64(values[index]) * (1 / unit)) ** 2
        finite &= bool(square < np.inf)
        total += _nearest(np.floor(square if square < 2.0**32 else 2.0**32))
    return total if finite else -1


@kernel
def greatest_length(vectors: Array) -> float:
    """See `Backend.greatest_length`."""
    bits = np.int32(0)  # reals that are not negative are in the order of their bits
    for row in range(len(vectors)):
        x, y, z = triple_at(vectors, row)
        bits = max(bits, np.float32(x * x + y * y + z * z).view(np.int32))
    return float(np.sqrt(np.float64(np.int32(bits).view(np.float32))))
