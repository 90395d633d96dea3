"""Send rows to chosen ranks and answers back, and agree on the labels of connected sets."""

import numpy as np

from nbody.kernels.arrays import Array, Columns
from nbody.kernels.random import scramble
from nbody.parallel.communicator import Communicator

_SAMPLES_PER_RANK = 128


class Route:
    """A plan that takes row i to rank `destinations[i]`. Making and using it is collective.

    Rows arrive ordered by the rank they came from, and then as they were there.
    """

    def __init__(self, communicator: Communicator, destinations: Array) -> None:
        self._communicator = communicator
        self._destinations = destinations
        if communicator.size == 1:
            self._sent = self._received = np.array([len(destinations)])
            self._order: Array | None = None
            return
        self._sent = np.bincount(destinations, minlength=communicator.size)
        self._received = communicator.alltoall(self._sent)
        in_order = bool(np.all(destinations[1:] >= destinations[:-1]))
        narrow = destinations.astype(np.min_scalar_type(communicator.size))  # gets a radix sort
        self._order = None if in_order else np.argsort(narrow, kind="stable")

    @classmethod
    def by_key(cls, communicator: Communicator, keys: Array) -> "Route":
        """The route that takes equal 64-bit keys to one rank, their home, spreading them evenly."""
        if communicator.size == 1:
            return cls(communicator, np.zeros(len(keys), np.uint8))
        homes = scramble(keys.view(np.uint64)) % np.uint64(communicator.size)
        return cls(communicator, homes.view(np.int64))

    @classmethod
    def by_range(cls, communicator: Communicator, keys: Array) -> "Route":
        """The route after which keys ascend from rank to rank, with equal keys on one rank."""
        stride = max(1, int(communicator.sum(len(keys))) // (_SAMPLES_PER_RANK * communicator.size))
        samples = np.sort(np.concatenate(communicator.gather_all(np.sort(keys)[::stride])))
        marks = np.arange(1, communicator.size) * len(samples) // communicator.size
        splitters = samples[marks] if len(samples) else samples
        return cls(communicator, np.searchsorted(splitters, keys, side="right"))

    @classmethod
    def to_holders(cls, communicator: Communicator, held: Array, keys: Array) -> "Route":
        """The route to the ranks that hold `keys`, where those `held` ascend from rank to rank."""
        firsts = communicator.gather_all(held[:1])
        # A key below them all, which no rank holds, goes to rank 0.
        ranks = np.append(0, np.flatnonzero([len(first) for first in firsts]))
        return cls(communicator, ranks[np.searchsorted(np.concatenate(firsts), keys, "right")])

    def repeated(self, counts: Array) -> "Route":
        """The route of `counts[i]` rows for each row i of this one."""
        narrow = self._destinations.astype(np.min_scalar_type(self._communicator.size))
        return Route(self._communicator, np.repeat(narrow, counts))

    @property
    def sources(self) -> Array:
        """The rank that each arriving row comes from."""
        return np.repeat(np.arange(self._communicator.size), self._received)

    @property
    def arrivals(self) -> int:
        """How many rows arrive here."""
        return int(self._received.sum())

    def send(self, values: Array) -> Array:
        """The rows that arrive here. On one rank they are `values` itself, not a copy."""
        ordered = values if self._order is None else values.take(self._order, axis=0)
        return self._communicator.alltoallv(ordered, self._sent, self._received)

    def send_columns(self, columns: Columns) -> Columns:
        """`send` for each column of a table."""
        return {name: self.send(values) for name, values in columns.items()}

    def reply(self, answers: Array) -> Array:
        """Given an answer for each row that arrived, the answers to the rows that were sent."""
        returned = self._communicator.alltoallv(answers, self._received, self._sent)
        if self._order is None:
            return returned
        result = np.empty(returned.shape, returned.dtype)
        result[self._order] = returned
        return result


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
