"""Parts of kernels that know the box to be periodic."""

import numpy as np

from nbody.kernels.compilation import inlined


@inlined
def separation(coordinate: int, origin: int) -> int:
    """Inside kernels: the signed fixed-point distance from `origin` to the nearest image."""
    return np.int32(coordinate - origin)  # type: ignore[return-value]


@inlined
def wrapped(index: int, side: int) -> int:
    """Inside kernels: a grid index that is at most one box outside, brought back in."""
    return index + side if index < 0 else index - side if index >= side else index
