"""Copy rows to every rank that wants those of a stretch of x. Stretches may overlap, and wrap."""

from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route

_BOX = 2**32


class Stretch(NamedTuple):
    """The fixed-point x from `start`, for `length`."""

    start: int
    length: int

    @classmethod
    def around(cls, x: Array) -> "Stretch":
        """One that holds these fixed-point x; the shortest, if they span under half the box."""
        if len(x) == 0:
            return cls(0, 0)
        offsets = (x - x[0]).view(np.int32)
        return cls(int(x[0]) + int(offsets.min()), int(offsets.max()) - int(offsets.min()) + 1)

    def widened(self, margin: float) -> "Stretch":
        """The same with more on both sides, unless it is empty."""
        extra = int(min(margin, _BOX)) + 1
        return Stretch(self.start - extra, self.length + 2 * extra) if self.length else self

    def touches(self, other: "Stretch") -> bool:
        """Whether the two share any x."""
        ahead = (other.start - self.start) % _BOX
        meets = ahead < self.length or ahead + other.length > _BOX
        return bool(self.length and other.length) and meets

    def holds(self, x: Array) -> Array:
        """Which fixed-point x are inside."""
        return x - np.uint32(self.start % _BOX) < self.length


def route_into(
    communicator: Communicator, x: Array, wanted: Stretch, to_self: bool = True
) -> tuple[Array, Route]:
    """The rows, by fixed-point `x`, that each rank's `wanted` stretch holds, and their route."""
    held = Stretch.around(x)
    rows = [
        np.flatnonzero(stretch.holds(x))
        if stretch.touches(held) and (to_self or rank != communicator.rank)
        else np.empty(0, np.int64)
        for rank, stretch in enumerate(communicator.gather_all(wanted))
    ]
    destinations = np.repeat(np.arange(communicator.size), [len(part) for part in rows])
    return np.concatenate(rows), Route(communicator, destinations)
