"""Take one tree from a run's depth-first file, reading little more than its own rows."""

import bisect
from pathlib import Path

import numpy as np

from nbody.kernels.arrays import Array
from onthefly.io.format import opened
from onthefly.products.trees.pointers import PLACE_BITS, POINTERS
from onthefly.reading.merger_trees import MergerTrees
from onthefly.reading.table import FileTable

_ROWS_PER_SCAN = 2**18


def find_node(path: Path, nodes: FileTable, epoch: int, row: int) -> int | None:
    """Where a row of an epoch's catalogue is among the nodes, if it is."""
    if not 0 <= row < 1 << PLACE_BITS:
        return None
    with opened(path) as file:
        has_index = "Lookup" in file
    if has_index:
        index = FileTable(path, "Lookup")
        wanted = epoch << PLACE_BITS | int(row)
        at = bisect.bisect_left(
            range(index.row_count), wanted, key=lambda n: _one(index, "Place", n)
        )
        is_there = at < index.row_count and _one(index, "Place", at) == wanted
        return _one(index, "Row", at) if is_there else None
    for first in range(0, nodes.row_count, _ROWS_PER_SCAN):  # formats 1 and 2
        read = nodes.reader(slice(first, first + _ROWS_PER_SCAN))
        for found in np.flatnonzero((read("HaloIndex") == row) & (read("Snapshot") == epoch)):
            return first + int(found)
    return None


def extract(trees: MergerTrees, nodes: FileTable, node: int) -> MergerTrees:
    """`trees.extract(node)`, given the same file's table."""
    heads = {node: None}
    waiting = [_one(nodes, "FirstSubhaloIndex", node)]
    while waiting:
        if (row := waiting.pop()) >= 0 and row not in heads:
            heads[row] = None
            waiting += [_one(nodes, name, row) for name in ("NeighbourIndex", "FirstSubhaloIndex")]
    lasts = nodes.read("LastProgenitorIndex", np.array(list(heads)))
    own = np.concatenate([np.arange(a, max(a, b) + 1) for a, b in zip(heads, lasts, strict=True)])
    # Their hosts too, through which a subhalo may still be inside a halo of the tree.
    rows = hosts = np.unique(own)
    while len(hosts := np.setdiff1d(nodes.read("HostHaloIndex", hosts), np.append(rows, -1))):
        rows = np.union1d(rows, hosts)
    arrays = {}
    for name, words in trees.column_attributes.items():
        values = nodes.read(name, rows)
        arrays[name] = _places_among(rows, values) if name in POINTERS else values, words
    near = MergerTrees.of(arrays, trees.attributes, (trees.snapshots, trees.snapshot_properties))
    return near.subset(np.searchsorted(rows, own))


def _one(table: FileTable, name: str, row: int) -> int:
    return int(table.read(name, slice(row, row + 1))[0])


def _places_among(rows: Array, pointers: Array) -> Array:
    places = np.searchsorted(rows, pointers)
    return np.where(rows.take(places, mode="clip") == pointers, places, -1)
