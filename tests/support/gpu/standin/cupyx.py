"""The stand-in's pinned host memory."""

import numpy as np
from cupy import _ledger


class Pinned(np.ndarray):
    """Marks a host array as page-locked."""


def empty_pinned(shape, dtype=float):
    values = np.empty(shape, dtype).view(Pinned)
    _ledger.events.append(("pin", values.nbytes))
    return values
