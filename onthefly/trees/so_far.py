"""The trees of a run that has not ended, from the links in its catalogues."""

from typing import Literal

import numpy as np

from nbody.parallel.communicator import Communicator
from onthefly.catalogs import Run
from onthefly.trees.builder import halo_nodes
from onthefly.trees.forest import assemble
from onthefly.trees.merger_trees import MergerTrees
from onthefly.trees.nodes import Nodes
from onthefly.trees.sussing import Forest, epoch_tables, tree_arrays, tree_header


def trees_of_nodes(run: Run, nodes: Nodes, description: str) -> MergerTrees:
    """The trees, in memory, of nodes that are all in this process."""
    forest = Forest(*assemble(Communicator(), nodes.table.rows), nodes.redshifts, description)
    place = run.box, run.cosmology
    arrays, header = tree_arrays(forest, 0, *place), tree_header(forest, *place)
    return MergerTrees.of(arrays, header, epoch_tables(forest, run.cosmology))


def trees_so_far(run: Run, kind: Literal["halos", "clumps"], most: int) -> MergerTrees | None:
    """The temporal trees, with no `Density`; None if there are no links, or over `most` nodes."""
    epochs, read = run.redshifts_of(kind), run.halos if kind == "halos" else run.clumps
    if not epochs or not all(run.has(kind, epochs[0], group) for group in ("Links", kind.title())):
        return None
    if sum(read(redshift).row_count for redshift in epochs) > most:
        return None
    nodes = Nodes(Communicator(), {})
    for redshift in epochs:
        table = read(redshift)
        if kind == "halos":
            objects = halo_nodes(table, np.nan)
        else:
            objects = {name: table[name] for name in ("position", "velocity", "vcirc_max", "N")}
            unknown = np.full(table.row_count, np.nan, np.float32)
            objects |= {"key": table["ClumpIndex"], "size": objects["N"], "overdensity": unknown}
        nodes.add_epoch(redshift, objects, dict(run.links(redshift, kind)))
    return trees_of_nodes(run, nodes, f"The {kind} of an unfinished run")
