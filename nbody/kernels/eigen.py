"""The axes of symmetric 3 × 3 matrices."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel

_MOST_ROTATIONS = 60
_DIAGONAL = 1e-11


@kernel
def diagonalise(tensors: Array) -> tuple[Array, Array]:
    """The roots of the eigenvalues (0 for a negative one), descending, and the axes as rows.

    It is by Jacobi's rotations, from the lower triangles. LAPACK's call costs five times as much.
    """
    roots = np.empty((len(tensors), 3))
    axes = np.empty((len(tensors), 3, 3))
    for index in range(len(tensors)):
        given = tensors[index]
        values = roots[index]
        rows = axes[index]
        # Each pair's element, by the axis that is left out.
        across = (given[2, 1], given[2, 0], given[1, 0])
        scale = 0.0
        for i in range(3):
            values[i], scale = given[i, i], scale + given[i, i]
            for j in range(3):
                rows[i, j] = i == j
        for turn in range(_MOST_ROTATIONS):
            if abs(across[0]) + abs(across[1]) + abs(across[2]) <= _DIAGONAL * scale:
                break
            p, q = (turn + 1) % 3, (turn + 2) % 3
            half = (values[q] - values[p]) / 2
            element = across[0]
            tangent = element / (half + np.copysign(np.sqrt(half**2 + element**2) + 1e-300, half))
            cosine = 1 / np.sqrt(1 + tangent**2)
            sine = tangent * cosine
            values[p], values[q] = values[p] - tangent * element, values[q] + tangent * element
            across = (
                sine * across[2] + cosine * across[1],
                cosine * across[2] - sine * across[1],
                0.0,
            )
            for j in range(3):
                one, other = rows[p, j], rows[q, j]
                rows[p, j] = cosine * one - sine * other
                rows[q, j] = sine * one + cosine * other
        _put_in_order(values, rows)
    return roots, axes


@inlined
def _put_in_order(values: Array, rows: Array) -> None:
    """Signs mean nothing. The largest component is made positive, and the triad right-handed."""
    for p, q in ((0, 1), (1, 2), (0, 1)):
        if values[p] < values[q]:
            values[p], values[q] = values[q], values[p]
            for j in range(3):
                rows[p, j], rows[q, j] = rows[q, j], rows[p, j]
    for i in range(3):
        values[i] = np.sqrt(max(values[i], 0.0))
        largest = 0.0
        for j in range(3):
            largest = rows[i, j] if abs(rows[i, j]) > abs(largest) else largest
        for j in range(3):
            rows[i, j] *= 1 if largest > 0 else -1
    for j in range(3):
        p, q = (j + 1) % 3, (j + 2) % 3
        rows[1, j] = rows[2, p] * rows[0, q] - rows[2, q] * rows[0, p]
