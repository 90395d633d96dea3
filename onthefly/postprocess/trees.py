"""The trees of a run that has not ended, from the links in its catalogues."""

import numpy as np

from nbody.kernels.arrays import take_rows
from nbody.parallel.communicator import Communicator
from onthefly.products.declaration import TreeSource
from onthefly.products.trees.forest import assemble
from onthefly.products.trees.hooks import halo_nodes
from onthefly.products.trees.nodes import Nodes
from onthefly.products.trees.sussing import Forest, epoch_tables, tree_arrays, tree_header
from onthefly.reading.merger_trees import MergerTrees
from onthefly.reading.run import Run, unbroken_epochs


def trees_of_nodes(run: Run, nodes: Nodes, description: str) -> MergerTrees:
    """The trees, in memory, of nodes that are all in this process."""
    forest = Forest(*assemble(Communicator(), nodes.table.rows), nodes.redshifts, description)
    place = run.box, run.cosmology
    arrays, header = tree_arrays(forest, 0, *place), tree_header(forest, *place)
    return MergerTrees.of(arrays, header, epoch_tables(forest, run.cosmology))


def trees_so_far(run: Run, source: TreeSource, most: int) -> MergerTrees | None:
    """The temporal trees, with no `Density`; None if there are no links, or over `most` nodes."""
    folder, epochs = source.folder, unbroken_epochs(run, source.folder)
    if not epochs or not all(run.has(folder, epochs[0], g) for g in ("Links", source.group)):
        return None
    tables = [run.table(folder, redshift, source.group) for redshift in epochs]
    if sum(table.row_count for table in tables) > most:
        return None
    nodes = Nodes(Communicator(), {})
    for redshift, table in zip(epochs, tables, strict=True):
        links = dict(run.table(folder, redshift, "Links"))
        objects = halo_nodes(table, np.nan, source) | {"row": np.arange(table.row_count)}
        nodes.add_epoch(redshift, take_rows(objects, objects["size"] > 0), links)  # no orphans
    return trees_of_nodes(run, nodes, f"The {folder} of an unfinished run")
