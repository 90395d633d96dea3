"""Count the modes of a periodic box."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel


@kernel
def count_modes(squares: int, part: int, parts: int) -> Array:
    """One part of the integer wave vectors, by their squared length."""
    modes = np.zeros(squares, np.int64)
    reach = int(np.sqrt(squares)) + 1
    for x in range(part, reach, parts):
        for y in range(reach):
            for z in range(reach):
                square = x * x + y * y + z * z
                if square < squares:
                    modes[square] += (1 + (x > 0)) * (1 + (y > 0)) * (1 + (z > 0))
    return modes
