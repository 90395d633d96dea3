"""The axes of symmetric 3 × 3 matrices."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel

_MOST_SWEEPS = 20
_DIAGONAL = 1e-11
_BLOCK = 32  # matrices are rotated side by side, since each rotation waits for two square roots
# Where the rows of a block's workings start. `_ACROSS` has each pair's element, by the third axis.
_VALUES, _ACROSS, _AXES, _SCALE, _END = (_BLOCK * row for row in (0, 3, 6, 15, 16))


@kernel
def diagonalise(tensors: Array) -> tuple[Array, Array]:
    """The roots of the eigenvalues (0 for a negative one), descending, and the axes as rows.

    It is by Jacobi's rotations, from the lower triangles. LAPACK's call costs five times as much.
    """
    roots = np.empty((len(tensors), 3))
    axes = np.empty((len(tensors), 3, 3))
    work = np.zeros(_END)
    for first in range(0, len(tensors), _BLOCK):
        count = min(_BLOCK, len(tensors) - first)
        for index in range(count):
            given = tensors[first + index]
            across = given[2, 1], given[2, 0], given[1, 0]
            work[_SCALE + index] = given[0, 0] + given[1, 1] + given[2, 2]
            for i in range(3):
                work[_VALUES + i * _BLOCK + index] = given[i, i]
                work[_ACROSS + i * _BLOCK + index] = across[i]
                for j in range(3):
                    work[_AXES + (3 * i + j) * _BLOCK + index] = i == j
        for _ in range(_MOST_SWEEPS):
            if not _rotate(work, 0, 1, 2) + _rotate(work, 1, 2, 0) + _rotate(work, 2, 0, 1):
                break
        for index in range(count):
            values, rows = roots[first + index], axes[first + index]
            for i in range(3):
                values[i] = work[_VALUES + i * _BLOCK + index]
                for j in range(3):
                    rows[i, j] = work[_AXES + (3 * i + j) * _BLOCK + index]
            _put_in_order(values, rows)
    return roots, axes


@inlined
def _rotate(work: Array, about: int, p: int, q: int) -> int:
    """Turn axes p and q of the matrices that are not yet diagonal. Returns how many they are."""
    turned = 0
    for index in range(_BLOCK):
        at_p, at_q = p * _BLOCK + index, q * _BLOCK + index
        element = work[_ACROSS + about * _BLOCK + index]
        one, other = work[_ACROSS + at_p], work[_ACROSS + at_q]
        is_diagonal = abs(element) + abs(one) + abs(other) <= _DIAGONAL * work[_SCALE + index]
        turned += not is_diagonal
        half = (work[_VALUES + at_q] - work[_VALUES + at_p]) / 2
        tangent = element / (half + np.copysign(np.sqrt(half**2 + element**2) + 1e-300, half))
        tangent = 0.0 if is_diagonal else tangent
        cosine = 1 / np.sqrt(1 + tangent**2)
        sine = tangent * cosine
        work[_VALUES + at_p] -= tangent * element
        work[_VALUES + at_q] += tangent * element
        work[_ACROSS + about * _BLOCK + index] = element if is_diagonal else 0.0
        _turn(work, _ACROSS + at_q, _ACROSS + at_p, cosine, sine)
        for j in range(3):
            start = _AXES + j * _BLOCK + index
            _turn(work, start + 3 * p * _BLOCK, start + 3 * q * _BLOCK, cosine, sine)
    return turned


@inlined
def _turn(work: Array, first: int, second: int, cosine: float, sine: float) -> None:
    one, other = work[first], work[second]
    work[first], work[second] = cosine * one - sine * other, sine * one + cosine * other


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
