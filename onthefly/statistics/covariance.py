"""Covariances that are estimated from mocks, and their inverses."""

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array


def hartlap_factor(mocks: int, bins: int) -> float:
    """What makes the inverse of a sample covariance unbiased (Hartlap et al. 2007).

    Parameters
    ----------
    mocks : int
        The independent samples that it came from.
    bins : int
        The length of each.

    Returns
    -------
    float
        (mocks - bins - 2) / (mocks - 1), which multiplies the inverse.

    Examples
    --------
    >>> hartlap_factor(101, 9)
    0.9
    """
    if mocks <= bins + 2:
        raise InputError(f"a covariance of {bins} bins needs over {bins + 2} mocks, not {mocks}")
    return (mocks - bins - 2) / (mocks - 1)


def whitening(covariance: ArrayLike, bins: int, mocks: int | None) -> Array:
    """The matrix that turns residuals into independent numbers of unit variance."""
    matrix = np.array(covariance, np.float64, ndmin=2)
    if matrix.shape != (bins, bins):
        raise InputError(
            f"for these data the covariance must have shape {(bins, bins)}, not {matrix.shape}"
        )
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        raise InputError("the covariance must be finite, symmetric and positive definite")
    errors = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(errors, errors)
    # A table in a text file has only a few digits.
    if (
        np.abs(correlation - correlation.T).max() > 1e-4
        or np.linalg.eigvalsh(correlation)[0] < 1e-12
    ):
        raise InputError("the covariance must be symmetric and positive definite")
    factor = 1.0 if mocks is None else hartlap_factor(mocks, bins)
    result: Array = np.linalg.inv(np.linalg.cholesky(correlation)) / errors * np.sqrt(factor)
    return result
