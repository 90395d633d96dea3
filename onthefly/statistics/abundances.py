"""Mass and velocity functions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.statistics.pairs import checked_edges


class Abundance(NamedTuple):
    """By bin: its geometric middle, dn/dlog10 with its Poisson error, and the count."""

    middles: Array
    density: Array
    error: Array
    counts: Array
    above: Array  # the number density at or above the bin's lower edge


def abundance(values: ArrayLike, box_size: float, edges: ArrayLike) -> Abundance:
    """The mass function of masses, the velocity function of `vcirc_max`, and so on."""
    edges = checked_edges(edges, "edges")
    if edges[0] == 0:
        raise InputError("edges must be positive")
    counts = np.histogram(values, np.append(edges, np.inf))[0]
    scale = 1 / (box_size**3 * np.diff(np.log10(edges)))
    above = np.cumsum(counts[::-1])[:0:-1] / box_size**3
    middles = np.sqrt(edges[:-1] * edges[1:])
    counts = counts[:-1]
    return Abundance(middles, counts * scale, np.sqrt(counts) * scale, counts, above)
