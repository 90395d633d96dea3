"""The stand-in's pinned host memory."""

import numpy as np


class Pinned(np.ndarray):
    """Marks a host array as page-locked."""


def empty_pinned(shape, dtype=float):
    return np.empty(shape, dtype).view(Pinned)
