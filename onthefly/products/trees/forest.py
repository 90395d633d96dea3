"""Put the nodes of all epochs in depth-first order, each tree on one rank."""

import numpy as np

from nbody.kernels.arrays import Array, Columns, take_rows
from nbody.parallel.communicator import Communicator
from nbody.parallel.keyed_table import KeyedTable
from nbody.parallel.routing import Route
from onthefly.products.trees.ordering import depth_first
from onthefly.products.trees.pointers import SPATIAL_TWINS

_ROW_BITS = 44


def assemble(
    communicator: Communicator, nodes: Columns, last_epoch: int | None = None
) -> tuple[Columns, Columns]:
    """This rank's rows of the ordered forest, and their pointers as rows of the whole of it.

    `nodes` has at least `key`, `descendant` (a key, or -1), `is_main`, `size`, `epoch` and `row`
    (in its epoch's catalogue). Trees that end last come first, by row. Progenitors go main one
    first and then by size. With `last_epoch`, trees that end before it are pruned. Collective.
    """
    nodes = {**nodes, "tree": _tree_keys(communicator, nodes)}
    if last_epoch is not None:
        nodes = take_rows(nodes, -(nodes["tree"] >> _ROW_BITS) == last_epoch)
    nodes = Route.by_range(communicator, nodes["tree"]).send_columns(nodes)
    nodes = take_rows(nodes, np.argsort(nodes["key"]))
    has_descendant = nodes["descendant"] >= 0
    descendant = np.where(has_descendant, np.searchsorted(nodes["key"], nodes["descendant"]), -1)
    siblings = np.lexsort((-nodes["size"].astype(np.int64), ~nodes["is_main"], nodes["tree"]))
    order, pointers = depth_first(descendant, siblings)
    first = communicator.sum_below(len(order))
    pointers = {name: np.where(rows < 0, -1, rows + first) for name, rows in pointers.items()}
    return take_rows(nodes, order), pointers


def _tree_keys(communicator: Communicator, nodes: Columns) -> Array:
    """A number for each node's tree, by which trees sort."""
    own = nodes["row"] - (nodes["epoch"].astype(np.int64) << _ROW_BITS)
    ahead = np.where(nodes["descendant"] < 0, nodes["key"], nodes["descendant"])
    while True:  # each round doubles how far ahead a node sees
        table = KeyedTable(communicator, {"key": nodes["key"], "ahead": ahead, "tree": own})
        seen = table.look_up(ahead)[1]
        if not communicator.max((seen["ahead"] != ahead).any()):
            return seen["tree"]
        ahead = seen["ahead"]


def spatial_pointers(
    communicator: Communicator, ordered: Columns, everything: KeyedTable
) -> Columns:
    """The spatial pointers of this rank's `ordered` nodes, as rows of all ranks'. Collective.

    Nodes have a `key`, a `host` (a key, or -1) and the key of their `main_halo`. Where a host
    is in `everything` but was pruned, its own host takes its place.
    """
    count = len(ordered["key"])
    index = communicator.sum_below(count) + np.arange(count)
    kept = KeyedTable(communicator, {"key": ordered["key"]})
    hosts = ordered["host"].copy()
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
