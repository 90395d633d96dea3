"""What each part of the page is made of."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from nbody.kernels.arrays import Array


class Estimate(NamedTuple):
    """A measurement with its standard error. Either may be NaN."""

    value: float
    error: float = math.nan


class Row(NamedTuple):
    """One of our figures, and the published one if there is one."""

    name: str
    ours: Estimate
    published: float = math.nan


class Comparison(NamedTuple):
    """A section of the page. `method` says what was measured, and what differs from the paper."""

    title: str
    method: str
    rows: Sequence[Row]
    figure: Figure | None = None


def share_of(flags: Array) -> Estimate:
    """The share that is true, with a binomial error that does not vanish at 0 or 1."""
    return binomial(float(flags.mean()) if len(flags) else math.nan, len(flags))


def binomial(share: float, count: int) -> Estimate:
    """A share of so many."""
    softened = (share * count + 1) / (count + 2)
    return Estimate(share, math.sqrt(softened * (1 - softened) / (count + 2)))


def mean_of(values: Array) -> Estimate:
    """The mean, and its error."""
    if len(values) < 2:
        return Estimate(float(values[0]) if len(values) else math.nan)
    return Estimate(float(np.mean(values)), float(np.std(values, ddof=1) / math.sqrt(len(values))))


def counted(count: int, scale: float) -> Estimate:
    """A count and its Poisson error, both scaled."""
    return Estimate(scale * count, scale * math.sqrt(max(1, count)))


def in_mass_bin(masses: Array, logarithm: float, half_width: float) -> Array:
    """Which masses are within `half_width` dex of 10^`logarithm`."""
    inside: Array = np.abs(np.log10(np.maximum(masses, 1)) - logarithm) < half_width
    return inside
