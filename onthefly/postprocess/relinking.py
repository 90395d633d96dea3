"""Associate, clean and link a run's halos again from its files, in one process."""

from collections.abc import Iterator, Sequence

import numpy as np

from nbody.kernels.arrays import Columns, offsets_of, take_rows
from nbody.parallel.communicator import Communicator
from nbody.parallel.ragged import Ragged
from onthefly.io.format import epoch_name
from onthefly.products.associations.associator import Associations, Associator
from onthefly.products.associations.cleaner import HALO_COLUMNS_NEEDED, Cleaner, CleaningRules
from onthefly.products.declaration import TreeSource
from onthefly.products.trees.forest import assemble
from onthefly.products.trees.hooks import halo_nodes
from onthefly.products.trees.nodes import Nodes
from onthefly.products.trees.sussing import (
    Forest,
    epoch_tables,
    over_critical,
    tree_arrays,
    tree_header,
)
from onthefly.reading.files import unbroken_epochs
from onthefly.reading.merger_trees import MergerTrees
from onthefly.reading.run import Run


def relink(
    run: Run, redshifts: Sequence[float] | None = None, radius: float | None = None
) -> MergerTrees:
    """Build halo trees from the associations between any of a run's epochs, in one process.

    Parameters
    ----------
    run : Run
        An opened run.
    redshifts : sequence of float, optional
        The epochs to link. The default is all.
    radius : float, optional
        How far off a progenitor may be, in Mpc/h. The default is that of `associations.radius`.

    Returns
    -------
    MergerTrees
        In memory.
    """
    alone = Communicator()
    nodes = Nodes(alone, {})
    for redshift, halos, associations in _associate(
        run, redshifts or unbroken_epochs(run, "halos"), radius
    ):
        threshold = run.halos(redshift).attributes["SODensityL1"]
        objects = halo_nodes(halos, over_critical(run.cosmology, redshift, threshold))
        nodes.add_epoch(redshift, objects, associations.tree_links(alone))
    return trees_of_nodes(
        run, nodes, "CompaSO L1 halos linked again by AbacusSummit's associations"
    )


def reclean(
    run: Run,
    redshift: float,
    kappa: float = 2.0,
    stay_merged: bool = False,
    merge_splits: bool = False,
    merge_to_nearest: bool = False,
) -> Columns:
    """Clean one epoch's halos again by other rules than the run's, in one process.

    Parameters
    ----------
    run : Run
        An opened run.
    redshift : float
        One of the epochs, to three decimals.
    kappa : float, default 2.0
        A halo is merged if it was once this many times as heavy.
    stay_merged : bool, default False
        A halo that has been merged once stays so.
    merge_splits : bool, default False
        Also merge the halos that are potential splits.
    merge_to_nearest : bool, default False
        Take the nearest suitable host, and not the heaviest.

    Returns
    -------
    dict of ndarray
        The columns of `Run.cleaning`.
    """
    rules = CleaningRules(kappa, stay_merged, merge_splits, merge_to_nearest)
    cleaner = Cleaner(Communicator(), run.box.size, rules)
    last = run.halos(redshift).attributes["Redshift"]
    radius = run.parameters.get("associations", {}).get("radius")
    for epoch, halos, associations in _associate(
        run,
        [
            z
            for z in run.parameters["output"]["redshifts"]
            if epoch_name(z) == epoch_name(last) or z > last
        ],
        radius,
    ):
        cleaning = cleaner.clean(epoch, halos, associations.columns)
    return cleaning.columns


def _associate(
    run: Run, redshifts: Sequence[float], radius: float | None
) -> Iterator[tuple[float, Columns, Associations]]:
    associator = Associator(Communicator(), run.box.size, radius)
    for wanted in sorted(set(redshifts), reverse=True):
        table = run.halos(wanted)
        counts, particles = run.members(wanted, slice(None), ["pid", "density"])
        indices = (f"np{kind}{sample}" for kind in ("start", "out") for sample in "AB")
        halos = {name: table[name] for name in (*HALO_COLUMNS_NEEDED, *indices)}
        heads = {"key": halos["HaloIndex"], "position": halos["x_L2com"], "N": halos["N"]}
        samples = Ragged(heads, offsets_of(counts), particles | {"id": particles["pid"]})
        redshift = float(table.attributes["Redshift"])
        growth = run.cosmology.growth(z=redshift).first
        yield redshift, halos, associator.associate(samples, growth)


def trees_of_nodes(run: Run, nodes: Nodes, description: str) -> MergerTrees:
    """The trees, in memory, of nodes that are all in this process."""
    forest = Forest(*assemble(Communicator(), nodes.table.rows), nodes.redshifts, description)
    arrays = tree_arrays(forest, 0, run.box, run.cosmology)
    header = tree_header(forest, run.box, run.cosmology)
    return MergerTrees.of(arrays, header, epoch_tables(forest, run.cosmology))


def trees_so_far(run: Run, source: TreeSource, most: int) -> MergerTrees | None:
    """The temporal trees, with no `Density`; None if there are no links, or over `most` nodes."""
    folder = source.folder
    epochs = unbroken_epochs(run, source.folder)
    if not epochs or not all(run.has(folder, epochs[0], g) for g in ("Links", source.group)):
        return None
    tables = [run.table(folder, redshift, source.group) for redshift in epochs]
    if sum(table.row_count for table in tables) > most:
        return None
    nodes = Nodes(Communicator(), {})
    for redshift, table in zip(epochs, tables, strict=True):
        links = dict(run.table(folder, redshift, "Links"))
        objects = halo_nodes(table, np.nan, source) | {"row": np.arange(table.row_count)}
        is_node = table.get("is_in_trees", objects["size"] > 0)
        nodes.add_epoch(redshift, take_rows(objects, is_node), links)
    return trees_of_nodes(run, nodes, f"The {folder} of an unfinished run")
