"""Agree on one label for each connected set of items, across any number of ranks."""

import numpy as np

from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route


def least_labels(
    communicator: Communicator, parts: Array, offers: Array, lent: Array, route: Route
) -> Array:
    """By part, the least of the `offers` of all the items, on any rank, that it is connected to.

    `parts` numbers the connected part of each of this rank's items, and then of each ghost:
    the items `lent` by other ranks along `route`. Collective.
    """
    own, ghosts = parts[: len(offers)], parts[len(offers) :]
    labels = np.full(len(parts), np.iinfo(np.int64).max)
    np.minimum.at(labels, own, offers)
    while True:  # each round carries the least label across one more slab edge
        offered = route.send(labels[own[lent]])
        if not communicator.max((offered < labels[ghosts]).any()):
            return labels
        np.minimum.at(labels, ghosts, offered)
