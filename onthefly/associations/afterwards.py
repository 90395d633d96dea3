"""Associate and clean a finished run's halos again, from its stored subsamples, in one process."""

from collections.abc import Iterator, Sequence

import numpy as np

from nbody.arrays import Columns, join_rows, offsets_of, rows_of_runs, take_rows
from nbody.parallel.communicator import Communicator
from nbody.parallel.ragged import Ragged
from onthefly.associations.associator import Associations, Associator
from onthefly.associations.cleaner import HALO_COLUMNS_NEEDED, Cleaner, CleaningRules
from onthefly.catalogs import Run
from onthefly.trees.builder import halo_nodes
from onthefly.trees.forest import assemble
from onthefly.trees.merger_trees import MergerTrees
from onthefly.trees.nodes import Nodes
from onthefly.trees.sussing import Forest, epoch_tables, over_critical, tree_arrays, tree_header


def relink(run: Run, redshifts: Sequence[float] | None = None, radius: float = 4.0) -> MergerTrees:
    """Trees from the associations between just these epochs, within `radius` Mpc/h."""
    alone = Communicator()
    nodes = Nodes(alone, {})
    for redshift, halos, associations in _associate(run, redshifts or run.redshifts, radius):
        threshold = run.halos(redshift).attributes["SODensityL1"]
        objects = halo_nodes(halos, over_critical(run.cosmology, redshift, threshold))
        nodes.add_epoch(redshift, objects, associations.tree_links(alone))
    description = "CompaSO L1 halos linked again by AbacusSummit's associations"
    forest = Forest(*assemble(alone, nodes.table.rows), nodes.redshifts, description)
    place = run.box, run.cosmology
    arrays, header = tree_arrays(forest, 0, *place), tree_header(forest, *place)
    return MergerTrees.of(arrays, header, epoch_tables(forest, run.cosmology))


def reclean(
    run: Run,
    redshift: float,
    kappa: float = 2.0,
    stay_merged: bool = False,
    merge_splits: bool = False,
) -> Columns:
    """The columns of the group Cleaning at one epoch, by other rules than the run's."""
    cleaner = Cleaner(Communicator(), run.box.size, CleaningRules(kappa, stay_merged, merge_splits))
    last = run.halos(redshift).attributes["Redshift"]
    radius = run.parameters.get("associations", {}).get("radius", 4.0)
    for epoch, halos, associations in _associate(
        run, [z for z in run.redshifts if z >= last], radius
    ):
        cleaning = cleaner.clean(epoch, halos, associations.columns)
    return cleaning.columns


def _associate(
    run: Run, redshifts: Sequence[float], radius: float
) -> Iterator[tuple[float, Columns, Associations]]:
    associator = Associator(Communicator(), run.box.size, radius)
    for wanted in sorted(set(redshifts), reverse=True):
        table, parts = run.halos(wanted), []
        halos = {name: table[name] for name in HALO_COLUMNS_NEEDED}
        for sample in "AB":
            particles = run.subsample(wanted, sample)
            halos |= {name: table[name] for name in (f"npstart{sample}", f"npout{sample}")}
            counts = halos[f"npout{sample}"].astype(np.int64)
            rows = rows_of_runs(halos[f"npstart{sample}"].astype(np.int64), counts)
            owner = np.repeat(np.arange(len(counts)), counts)
            parts.append(
                {
                    "id": particles["pid"][rows],
                    "density": particles["density"][rows],
                    "owner": owner,
                }
            )
        members = join_rows(parts)
        members = take_rows(members, np.argsort(members.pop("owner"), kind="stable"))
        heads = {"key": halos["HaloIndex"], "position": halos["x_L2com"], "N": halos["N"]}
        samples = Ragged(heads, offsets_of(halos["npoutA"] + halos["npoutB"]), members)
        yield float(table.attributes["Redshift"]), halos, associator.associate(samples)
