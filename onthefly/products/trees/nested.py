"""Write the trees, and the lists of members, of objects that lie inside each other."""

import numpy as np

from nbody.hooks import State
from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import Dataset
from onthefly.io.columns import datasets_of
from onthefly.io.output import Output
from onthefly.products.trees.columns import FIRST_MEMBER, MEMBER_COLUMNS
from onthefly.products.trees.forest import assemble, spatial_pointers
from onthefly.products.trees.nodes import Nodes
from onthefly.products.trees.sussing import Forest, write_sussing

NESTED = {"host": "i8", "main_halo": "i8", "peak_size": "u4"}
"""The further columns of their nodes. The first two are keys."""


def write_nested_trees(
    state: State, nodes: Nodes, output: Output, kind: str, description: str, prunes: bool
) -> None:
    """With both the temporal and the spatial pointers. Collective."""
    last = len(nodes.redshifts) - 1 if prunes else None
    ordered, pointers = assemble(state.communicator, nodes.table.rows, last)
    pointers |= spatial_pointers(state.communicator, ordered, nodes.table)
    forest = Forest(ordered, pointers, nodes.redshifts, description)
    write_sussing(output.trees(kind), state, forest, output.attributes)


def member_datasets(
    communicator: Communicator, group: str, ids: Array, offsets: Array
) -> dict[str, Dataset]:
    """The IDs, object by object, and a column of `group` that leads to them. Collective."""
    firsts = (communicator.sum_below(len(ids)) + offsets[:-1]).astype(np.int64)
    datasets = datasets_of(group, {"first_member": firsts}, FIRST_MEMBER)
    return datasets | datasets_of("Members", {"id": ids}, MEMBER_COLUMNS)
