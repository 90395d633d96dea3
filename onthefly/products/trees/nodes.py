"""The nodes of a run's trees, each on the home rank of its key until the run ends."""

import numpy as np

from nbody.hooks import HookState
from nbody.kernels.arrays import Columns
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.keyed_table import KeyedTable
from onthefly.products.trees.acacia import MERGER

_TYPES = {
    "key": "i8", "descendant": "i8", "is_main": "?", "epoch": "i4", "row": "i8", "size": "u4",
    "overdensity": "f4", "position": "3f4", "velocity": "3f4", "vcirc_max": "f4",
}  # fmt: skip
SPINS = {"angular_momentum": "3f4"}
"""The further column of nodes that have one. Those of a checkpoint before format 4 do not."""


class Nodes:
    """Every object of every epoch so far, with columns of `more_types` too. Collective."""

    def __init__(
        self, communicator: Communicator, more_types: dict[str, str], threads: Threads | None = None
    ) -> None:
        self._communicator = communicator
        self._threads = threads
        none = {name: np.empty(0, kind) for name, kind in (_TYPES | more_types).items()}
        self.set_state({"nodes": none, "epochs": []})

    def get_state(self) -> HookState:
        """This rank's rows of what is carried forward."""
        return {"nodes": self.table.rows, "epochs": self.redshifts}

    def set_state(self, state: HookState) -> None:
        """Take back the rows of `get_state`, spread over the ranks in any way."""
        self.table = KeyedTable(self._communicator, state["nodes"], self._threads)
        self.redshifts: list[float] = list(state["epochs"])

    def add_epoch(self, redshift: float, objects: Columns, links: Columns) -> None:
        """Add this rank's objects, and the links that end in them.

        Unless they have a `row`, they are all the catalogue's, in its order.
        """
        count = len(objects["key"])
        self.table.update(links["progenitor"], "descendant", links["descendant"])
        self.table.update(links["progenitor"], "is_main", links["kind"] != MERGER)
        unlinked = {
            "descendant": np.full(count, -1),
            "is_main": np.zeros(count, bool),
            "epoch": np.full(count, len(self.redshifts), np.int32),
            "row": self._communicator.sum_below(count) + np.arange(count),
        }
        columns = unlinked | objects
        self.table.insert({name: columns[name] for name in self.table.rows})
        self.redshifts.append(redshift)
