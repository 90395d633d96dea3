"""Mass and velocity functions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.statistics.pairs import checked_edges


class Abundance(NamedTuple):
    """The result of `abundance`, with a value for each bin.

    Attributes
    ----------
    middles : ndarray
        The bin's geometric middle, in the unit of the values.
    density, error : ndarray
        dn/dlog10 and its Poisson error, in (h/Mpc)³.
    counts : ndarray
        The objects in the bin.
    above : ndarray
        The number density at or above the bin's lower edge, in (h/Mpc)³.
    """

    middles: Array
    density: Array
    error: Array
    counts: Array
    above: Array  # the number density at or above the bin's lower edge


def abundance(values: ArrayLike, box_size: float, edges: ArrayLike) -> Abundance:
    """The number density of objects by any positive property, such as the halo mass function.

    Parameters
    ----------
    values : (N,) array_like
        The property of each object in the box, such as `M200c` or `vcirc_max_L2com`.
    box_size : float
        The side of the box, in Mpc/h.
    edges : array_like
        The ascending, positive edges of the bins, in the unit of the values.

    Returns
    -------
    Abundance
        The differential and the cumulative density.

    Examples
    --------
    >>> abundance([2e12, 3e12, 5e13], 10.0, [1e12, 1e13, 1e14]).density
    array([0.002, 0.001])
    """
    edges = checked_edges(edges, "edges")
    if edges[0] == 0:
        raise InputError("edges must be positive")
    counts = np.histogram(values, np.append(edges, np.inf))[0]
    scale = 1 / (box_size**3 * np.diff(np.log10(edges)))
    above = np.cumsum(counts[::-1])[:0:-1] / box_size**3
    middles = np.sqrt(edges[:-1] * edges[1:])
    counts = counts[:-1]
    return Abundance(middles, counts * scale, np.sqrt(counts) * scale, counts, above)
