"""Select the particle images that a light cone passes during a drift."""

import numpy as np

from nbody.arrays import Array
from nbody.backends.cpu.motion import displacement
from nbody.compilation import inlined, kernel

_BLOCK = 64  # rows that are near in memory are near in space, so whole blocks can be ruled out


@inlined
def _square(x: int, y: int, z: int) -> float:
    """The squared distance from exact integers: the end of one drift and the start of the next
    give the same bits, also across the periodic edge. Hence no image is lost or met twice."""
    return float(x) * float(x) + float(y) * float(y) + float(z) * float(z)


@inlined
def _block_may_cross(bounds: Array, shift: Array, outer: float, inner: float) -> bool:
    nearest = farthest = 0.0
    for axis in range(3):
        low, high = float(bounds[0, axis] + shift[axis]), float(bounds[1, axis] + shift[axis])
        nearest += max(low, -high, 0.0) ** 2
        farthest += max(-low, high) ** 2
    return nearest <= outer * (1 + 1e-12) and farthest >= inner * (1 - 1e-12)


@kernel
def cone_crossings(
    position: Array, momentum: Array, factor: float, shifts: Array, outer: float, inner: float
) -> tuple[Array, Array]:
    """See `Backend.cone_crossings`."""
    # Only the pages that get written take up memory.
    rows = np.empty(len(position) * len(shifts) + 1, np.int32)
    images = np.empty(len(rows), np.int32)
    start, end = np.empty((3, _BLOCK), np.int64), np.empty((3, _BLOCK), np.int64)
    bounds = np.empty((2, 3), np.int64)
    outer, inner = max(outer, 0.0) ** 2, max(inner, 0.0) ** 2
    count = 0
    for first in range(0, len(position), _BLOCK):
        length = min(_BLOCK, len(position) - first)
        for axis in range(3):
            low = high = np.int64(position[first, axis])
            for row in range(length):
                start[axis, row] = position[first + row, axis]
                move = displacement(momentum[first + row, axis], factor)
                end[axis, row] = start[axis, row] + move
                low = min(low, start[axis, row], end[axis, row])
                high = max(high, start[axis, row], end[axis, row])
            bounds[0, axis], bounds[1, axis] = low, high
        for image in range(len(shifts)):
            if _block_may_cross(bounds, shifts[image], outer, inner):
                x, y, z = shifts[image, 0], shifts[image, 1], shifts[image, 2]
                for row in range(length):
                    before = _square(start[0, row] + x, start[1, row] + y, start[2, row] + z)
                    after = _square(end[0, row] + x, end[1, row] + y, end[2, row] + z)
                    rows[np.uint64(count)], images[np.uint64(count)] = first + row, image
                    count += (before < outer) & (after >= inner)
    return rows[:count].copy(), images[:count].copy()
