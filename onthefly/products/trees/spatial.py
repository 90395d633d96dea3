"""The pointers from hosts to subhalos, among nodes that are in temporal order."""

import numpy as np

from nbody.kernels.arrays import Array, Columns, take_rows
from nbody.parallel.communicator import Communicator
from nbody.parallel.keyed_table import KeyedTable
from nbody.parallel.routing import Route
from onthefly.products.trees.ordering import depth_first
from onthefly.products.trees.pointers import SPATIAL_TWINS


def spatial_pointers(
    communicator: Communicator, ordered: Columns, everything: KeyedTable
) -> Columns:
    """The spatial pointers of this rank's `ordered` nodes, as rows of all ranks'. Collective.

    Nodes have a `key`, a `host` (a key, or -1) and the key of their `main_halo`. Where a host
    is in `everything` but was pruned, its own host takes its place.
    """
    count = len(ordered["key"])
    index = communicator.sum_below(count) + np.arange(count)
    kept, hosts = KeyedTable(communicator, {"key": ordered["key"]}), ordered["host"].copy()
    while communicator.max((lost := (hosts >= 0) & ~kept.look_up(hosts)[0]).any()):
        hosts[lost] = everything.look_up(hosts[lost], ["host"])[1]["host"]

    route = Route.by_key(communicator, ordered["main_halo"])
    family = route.send_columns({"key": ordered["key"], "host": hosts, "index": index})
    by_key = np.argsort(family["key"])
    family = take_rows(family, by_key)
    parent = np.where(family["host"] < 0, -1, np.searchsorted(family["key"], family["host"]))
    order, pointers = depth_first(parent, np.arange(len(parent)))
    indices = np.append(family["index"][order], -1)

    def sent_back(rows: Array) -> Array:
        answers = np.empty(len(order), np.int64)
        answers[by_key[order]] = indices[rows]
        return route.reply(answers)

    return {spatial: sent_back(pointers[temporal]) for temporal, spatial in SPATIAL_TWINS.items()}
