"""Objects that each own a run of member rows, and travel between ranks with them."""

from dataclasses import dataclass

import numpy as np

from nbody.box import FIXED_POINT_RANGE, to_fixed_point
from nbody.kernels.arrays import Array, Columns, offsets_of, rows_of_runs, take_rows
from nbody.parallel.communicator import Communicator
from nbody.parallel.nearby import Stretch, route_into
from nbody.parallel.routing import Route


@dataclass(frozen=True, eq=False)
class Ragged:
    """Object i has row i of `heads`, and the rows of `members` from `offsets[i]` to the next.

    `heads` has an ascending `key`, and a `position` (float32, in the box).
    """

    heads: Columns
    offsets: Array
    members: Columns

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @classmethod
    def from_tables(cls, communicator: Communicator, heads: Columns, members: Columns) -> "Ragged":
        """Rejoin the `tables` of all ranks, whose rows may be anywhere. Collective."""
        heads = Route.by_range(communicator, heads["key"]).send_columns(heads)
        heads = take_rows(heads, np.argsort(heads["key"]))
        members = Route.to_holders(communicator, heads["key"], members["owner"]).send_columns(
            members
        )
        members = take_rows(members, np.lexsort((members.pop("place"), members["owner"])))
        owners = members.pop("owner")
        return cls(heads, np.append(np.searchsorted(owners, heads["key"]), len(owners)), members)

    def tables(self) -> tuple[Columns, Columns]:
        """The heads, and the members with what ties them to their objects."""
        owners = np.repeat(self.heads["key"], np.diff(self.offsets))
        return self.heads, {**self.members, "owner": owners, "place": np.arange(len(owners))}

    def near(
        self, communicator: Communicator, points: Array, reach: float, box_size: float
    ) -> "Ragged":
        """At least those objects, of any rank, within `reach` of any of `points`. Collective.

        Keys must ascend from rank to rank.
        """
        if communicator.size == 1:
            return self
        margin = 1.0001 * reach * FIXED_POINT_RANGE / box_size + 1024  # beyond rounding
        wanted = Stretch.around(to_fixed_point(points[:, 0], box_size)).widened(margin)
        x = to_fixed_point(self.heads["position"][:, 0], box_size)
        rows, route = route_into(communicator, x, wanted)
        counts = np.diff(self.offsets)[rows]
        members = take_rows(self.members, rows_of_runs(self.offsets[rows], counts))
        return Ragged(
            route.send_columns(take_rows(self.heads, rows)),
            offsets_of(route.send(counts)),
            route.repeated(counts).send_columns(members),
        )
