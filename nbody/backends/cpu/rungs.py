"""Choose the rungs that neighbours share. `nbody.backends.interface.RungRule` gives the rule."""

import numpy as np

from nbody.backends.interface import (
    FEWEST_STRETCHING,
    LEAST_GAP,
    MOST_SHIFT,
    MOST_STRETCH,
    PARTNERS,
    WARM,
    RungRule,
)
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_float32, inlined, kernel

_Vector = tuple[float, float, float]


@kernel
def share_rungs(momentum: Array, force: Array, offsets: Array, rule: RungRule, rung: Array) -> int:
    """See `Backend.share_rungs`, for the cells that start at these offsets."""
    deepest = 0
    _set_all(rung[offsets[0] : offsets[-1]], 0)
    for cell in range(len(offsets) - 1):
        start = np.int64(offsets[cell])
        count = np.int64(offsets[cell + 1] - offsets[cell])
        blocks = (count + rule.block - 1) // rule.block if count > rule.block else 1
        first = start
        for block in range(1, blocks + 1):
            stop = start + (count if block == blocks else block * count // blocks)
            rows = slice(first, stop)
            deepest = max(deepest, _choose(momentum[rows], force[rows], rule, rung[rows]))
            first = stop
    return deepest


@inlined
def _choose(momentum: Array, force: Array, rule: RungRule, rung: Array) -> int:
    """Set one block's rungs, which are 0. Returns the deepest."""
    total = 0.0
    for row in range(len(rung)):
        x, y, z = force[row, 0], force[row, 1], force[row, 2]
        total += x * x + y * y + z * z
    if 16 * total <= len(rung) * rule.limit**2:  # most blocks, which need no root
        return 0
    rms = np.sqrt(total / len(rung))
    steps = np.sqrt(rms / rule.limit)
    if len(rung) >= FEWEST_STRETCHING and rule.hot < np.inf:
        square = _encounter_square(momentum, as_float32(LEAST_GAP * rule.hot))
        if square > rule.hot:
            orbital = rms * rule.kick / (rule.orbit * np.sqrt(square))
            fewest = steps * max(1 / MOST_STRETCH, rule.hot / square)
            steps = min(steps, max(fewest, orbital))
            share = square / (square + WARM * rule.hot)
            return _look_ahead(momentum, force, rule, steps, share, rung)
    return _set_all(rung, _rung_for(steps, rule))


@inlined
def _set_all(rung: Array, chosen: int) -> int:
    for row in range(len(rung)):
        rung[row] = chosen
    return chosen


@inlined
def _rung_for(steps: float, rule: RungRule) -> int:
    chosen = 0
    for level in range(rule.last):
        chosen += steps > 1 << level
    return chosen


@inlined
def _encounter_square(momentum: Array, floor: float) -> float:
    """The harmonic mean of the squared differences of momentum between near rows."""
    total = np.float32(0)
    pairs = 0
    for gap in range(1, PARTNERS + 1):
        others = momentum[gap:]
        pairs += len(others)
        for row in range(len(others)):
            x = momentum[row, 0] - others[row, 0]
            y = momentum[row, 1] - others[row, 1]
            z = momentum[row, 2] - others[row, 2]
            total += np.float32(1) / (x * x + y * y + z * z + floor)
    return float(pairs / np.float64(total))


@inlined
def _mean(vectors: Array) -> _Vector:
    x = y = z = np.float32(0)
    for row in range(len(vectors)):
        x, y, z = x + vectors[row, 0], y + vectors[row, 1], z + vectors[row, 2]
    count = np.float32(len(vectors))
    return as_float32(x / count), as_float32(y / count), as_float32(z / count)


@inlined
def _dot_about(vectors: Array, row: int, mean: _Vector, other: _Vector) -> tuple[float, float]:
    """A row's difference from the mean: its square, and its product with another vector."""
    x, y, z = vectors[row, 0] - mean[0], vectors[row, 1] - mean[1], vectors[row, 2] - mean[2]
    return x * x + y * y + z * z, x * other[0] + y * other[1] + z * other[2]


@inlined
def _look_ahead(
    momentum: Array, force: Array, rule: RungRule, steps: float, share: float, rung: Array
) -> int:
    flow, pull = _mean(momentum), _mean(force)
    scatter = np.float32(0)
    for row in range(len(rung)):
        scatter += _dot_about(momentum, row, flow, pull)[0]
    slope = float(0.75 * share * rule.kick * len(rung) / scatter)
    deepest = 0
    for row in range(len(rung)):
        shift = min(max(slope * _dot_about(momentum, row, flow, pull)[1], -MOST_SHIFT), MOST_SHIFT)
        rung[row] = chosen = _rung_for(steps * (2 + shift) / (2 - shift), rule)
        deepest = max(deepest, chosen)
    return deepest
