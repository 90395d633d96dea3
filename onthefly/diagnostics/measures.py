"""Measures of merger trees, and the CompaSO paper's signs of a halo that is not real."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns
from onthefly.products.trees.ordering import preorder
from onthefly.products.trees.pointers import chain_ends
from onthefly.reading.merger_trees import MergerTrees
from onthefly.reading.run import Run


class MassGrowth(NamedTuple):
    """A measure of growth for some of the halos in a set of trees.

    Attributes
    ----------
    halos : ndarray
        Their rows in the trees.
    values : ndarray
        The measure for each, from -1 to 1.
    """

    halos: Array
    values: Array


def final_halos(trees: MergerTrees) -> Array:
    """The halos of the last epoch, without the orphans.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.

    Returns
    -------
    ndarray
        Their rows in the trees.
    """
    return np.flatnonzero((trees.epochs == len(trees.snapshots) - 1) & (trees.get("NPart", 1) > 0))


def main_branch_lengths(trees: MergerTrees, halos: ArrayLike | None = None) -> Array:
    """The length of each halo's main branch.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.
    halos : array_like, optional
        Rows of the trees, or a mask of them. The default is the halos of the last epoch.

    Returns
    -------
    ndarray
        The epochs that it spans, with the halo's own and any that it skips.

    Examples
    --------
    >>> trees = onthefly.open("out").trees("subhalos")
    >>> bool(main_branch_lengths(trees).min() >= 1)
    True
    """
    rows = chosen_rows(trees, halos)
    epochs = trees.epochs
    lengths: Array = epochs[rows] - epochs[chain_ends(trees.main_progenitors)[rows]] + 1
    return lengths


def branch_counts(trees: MergerTrees, halos: ArrayLike | None = None) -> Array:
    """The number of branches in each halo's tree.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.
    halos : array_like, optional
        Rows of the trees, or a mask of them. The default is the halos of the last epoch.

    Returns
    -------
    ndarray
        The branches that lead to it, its main branch included.
    """
    rows = chosen_rows(trees, halos)
    descendant = trees["DescendantIndex"]
    order, place, sizes = preorder(descendant, np.arange(len(descendant)))
    leaves = np.append(0, np.cumsum(trees["FirstProgenitorIndex"][order] < 0))
    counts: Array = leaves[place[rows] + sizes[rows]] - leaves[place[rows]]
    return counts


def mass_growth(trees: MergerTrees, least_mass: float = 0.0) -> MassGrowth:
    """The mass growth β = (2/π) arctan(d log M / d log t) between epochs in a row.

    This is equations 7 and 8 of Ivkovic and Teyssier (2022), after Srisawat et al. (2013).

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.
    least_mass : float, default 0.0
        Only links whose two ends are both heavier count. It is in the trees' unit, which for ours
        is Msun with no h.

    Returns
    -------
    MassGrowth
        β for each halo whose main progenitor is of the epoch before.
    """
    times = trees.epoch_column("time", "t", "age")
    if times is None:
        raise InputError(f"Snap has no time, only {trees.snapshots.dtype.names}")
    epochs = trees.epochs
    main = trees.main_progenitors
    mass = trees["Mass"].astype(np.float64)
    is_heavy = mass > least_mass
    rows = np.flatnonzero((main >= 0) & (epochs[main] == epochs - 1) & is_heavy & is_heavy[main])
    now, before, later, earlier = mass[rows], mass[main[rows]], *times[epochs[[rows, main[rows]]]]
    slope = (later + earlier) * (now - before) / ((later - earlier) * (now + before))
    return MassGrowth(rows, 2 / np.pi * np.arctan(slope))


def mass_growth_fluctuation(trees: MergerTrees, least_mass: float = 0.0) -> MassGrowth:
    """The fluctuation ξ of the mass growth: half the change in β over three epochs in a row.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.
    least_mass : float, default 0.0
        Only links whose two ends are both heavier count. It is in the trees' unit, which for ours
        is Msun with no h.

    Returns
    -------
    MassGrowth
        ξ for the last halo of each three.
    """
    rows, values = mass_growth(trees, least_mass)
    growth = np.full(trees.row_count, np.nan)
    growth[rows] = values
    change = (values - growth[trees.main_progenitors[rows]]) / 2
    return MassGrowth(rows[np.isfinite(change)], change[np.isfinite(change)])


def dead_branches(trees: MergerTrees) -> Array:
    """The halos that have no descendant, though they are not of the last epoch.

    Ivkovic and Teyssier (2022) call them LIDITs.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.

    Returns
    -------
    ndarray
        Their rows in the trees.
    """
    return np.flatnonzero(
        (trees["DescendantIndex"] < 0) & (trees.epochs < len(trees.snapshots) - 1)
    )


def jumpers(trees: MergerTrees) -> Columns:
    """The links that skip epochs.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.

    Returns
    -------
    dict of ndarray
        `progenitor` and `descendant` (rows), the `epochs` between them, and the `mass_ratio` of the
        later to the earlier.
    """
    descendant = trees["DescendantIndex"]
    epochs = trees.epochs
    rows = np.flatnonzero((descendant >= 0) & (epochs[descendant] > epochs + 1))
    return {
        "progenitor": rows,
        "descendant": descendant[rows],
        "epochs": epochs[descendant[rows]] - epochs[rows],
        "mass_ratio": trees["Mass"][descendant[rows]] / trees["Mass"][rows],
    }


def accretion_histories(
    trees: MergerTrees, halos: ArrayLike | None = None, column: str = "Mass"
) -> Array:
    """A column of the trees along each halo's main branch.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.
    halos : array_like, optional
        Rows of the trees, or a mask of them. The default is the halos of the last epoch.
    column : str, default "Mass"
        The column's name in the trees.

    Returns
    -------
    ndarray
        Its values, with a row for each halo and a column for each epoch. It is NaN where the branch
        has no halo.
    """
    branches = main_branches(trees, chosen_rows(trees, halos))
    return np.where(branches >= 0, np.append(trees[column], np.nan)[branches], np.nan)


def formation_redshifts(
    trees: MergerTrees, halos: ArrayLike | None = None, fraction: float = 0.5
) -> Array:
    """When each main branch first reached a fraction of its halo's mass.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.
    halos : array_like, optional
        Rows of the trees, or a mask of them. The default is the halos of the last epoch.
    fraction : float, default 0.5
        That fraction.

    Returns
    -------
    ndarray
        Redshifts, interpolated in ln a and ln M. It is NaN for a branch that starts above that
        mass.
    """
    rows = chosen_rows(trees, halos)
    masses = accretion_histories(trees, rows)
    masses[masses == 0] = np.nan  # an orphan
    ratios = np.log(masses / (fraction * masses[np.arange(len(rows)), trees.epochs[rows], None]))
    epochs = np.arange(ratios.shape[1])
    each = np.arange(len(rows))
    after = (ratios >= 0).argmax(axis=1)
    before = np.where(np.isfinite(ratios) & (epochs < after[:, None]), epochs, -1).max(axis=1)
    low = np.where(before < 0, np.nan, ratios[each, before])
    high = ratios[each, after]
    times = np.log1p(trees.redshifts)
    redshifts: Array = np.expm1(times[before] + (times[after] - times[before]) * low / (low - high))
    return redshifts


def conditional_mass_function(
    trees: MergerTrees, redshift: float, edges: ArrayLike, halos: ArrayLike | None = None
) -> Array:
    """The mass function of all of some halos' progenitors at an earlier epoch.

    Parameters
    ----------
    trees : MergerTrees
        Ours, or any other code's.
    redshift : float
        One of the epochs, to three decimals.
    edges : array_like
        The edges of the bins in M1/M0, a progenitor's mass over its final halo's.
    halos : array_like, optional
        Rows of the trees, or a mask of them. The default is the halos of the last epoch.

    Returns
    -------
    ndarray
        (M1/M0) dN/dlog10 M1 in each bin, averaged over the halos.
    """
    rows = chosen_rows(trees, halos)
    edges = np.asarray(edges, float)
    mass = trees["Mass"]
    ahead = trees["DescendantIndex"].copy()
    ahead[rows] = -1
    earlier = np.flatnonzero(trees.epochs == _epoch_at(trees, redshift))
    ends = chain_ends(ahead)[earlier]
    is_theirs = np.isin(ends, rows) & (mass[ends] > 0)
    ratios = mass[earlier[is_theirs]] / mass[ends[is_theirs]]
    shares: Array = np.histogram(ratios, edges, weights=ratios)[0] / np.diff(np.log10(edges))
    return shares / max(1, len(rows))


def cadence_agreement(
    fine: MergerTrees, coarse: MergerTrees, redshift: float, halos: ArrayLike | None = None
) -> float:
    """How often trees of two cadences find the same main progenitor.

    Parameters
    ----------
    fine : MergerTrees
        Trees through many epochs.
    coarse : MergerTrees
        Trees of the same catalogues through fewer, as from `relink`.
    redshift : float
        One of the epochs, to three decimals.
    halos : array_like, optional
        Rows of `coarse`. The default is the halos of its last epoch.

    Returns
    -------
    float
        The share that agree at `redshift`. A halo with no progenitor then in either is left out,
        and with none left it is NaN.
    """
    rows = chosen_rows(coarse, halos)
    twins = np.full(len(rows), -1)
    for epoch in np.unique(coarse.epochs[rows]):
        mine = coarse.epochs[rows] == epoch
        theirs = np.flatnonzero(fine.epochs == _epoch_at(fine, float(coarse.redshifts[epoch])))
        wanted = coarse["HaloIndex"][rows[mine]]
        by_catalog_row = np.full(max(fine["HaloIndex"].max(initial=0), wanted.max()) + 1, -1)
        by_catalog_row[fine["HaloIndex"][theirs]] = theirs
        twins[mine] = by_catalog_row[wanted]
    found = [
        np.append(trees["HaloIndex"], -1)[
            main_branches(trees, starts)[:, _epoch_at(trees, redshift)]
        ]
        for trees, starts in ((fine, twins[twins >= 0]), (coarse, rows[twins >= 0]))
    ]
    counted = np.maximum(*found) >= 0
    return float(np.mean((found[0] == found[1])[counted])) if counted.any() else np.nan


def chosen_rows(trees: MergerTrees, halos: ArrayLike | None) -> Array:
    """The rows that an argument `halos` stands for."""
    if halos is None:
        return final_halos(trees)
    rows = np.atleast_1d(halos)
    return np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.int64)


def _epoch_at(trees: MergerTrees, redshift: float) -> int:
    epochs = np.flatnonzero(np.abs(trees.redshifts - redshift) < 5e-4)
    if len(epochs) == 0:
        listed = ", ".join(f"{z:g}" for z in trees.redshifts)
        raise InputError(f"the trees have no epoch at z = {redshift:g}, only at {listed}")
    return int(epochs[0])


def main_branches(trees: MergerTrees, rows: Array) -> Array:
    """The row of each main branch at each epoch, or -1."""
    epochs = trees.epochs
    main = trees.main_progenitors
    branches = np.full((len(rows), len(trees.snapshots)), -1)
    which = np.arange(len(rows))
    while len(rows):
        branches[which, epochs[rows]] = rows
        which = which[main[rows] >= 0]
        rows = main[rows][main[rows] >= 0]
    return branches


def quality_cuts(
    run: Run, redshift: float, virial_ratio: float = 2.0, log_group_ratio: float = 1.5
) -> Columns:
    """The signs of a halo that is not real, after Hadzhiyska et al. (2022, section 3).

    Parameters
    ----------
    run : Run
        An opened run.
    redshift : float
        One of the epochs, to three decimals.
    virial_ratio : float, default 2.0
        A halo `is_hot` if its σ² r50 / (G M) is above this.
    log_group_ratio : float, default 1.5
        A halo `is_minor` if its log10(`L0_N` / `N`) is above this.

    Returns
    -------
    dict of ndarray
        Flags for the rows of `run.halos(redshift)`: those two; `is_split` and `is_merged`, if the
        run has associations and cleaning; and `is_sound`, for a halo that is not merged, and not
        both hot and minor.
    """
    halos = run.halos(redshift)
    gravity = run.box.gravity_per_particle * (1 + halos.attributes["Redshift"])
    ratios = halos["sigmav3d_L2com"] ** 2 * halos["r50_L2com"] / (gravity * halos["N"])
    flags = {
        "is_hot": ratios > virial_ratio,
        "is_minor": np.log10(halos["L0_N"] / halos["N"]) > log_group_ratio,
    }
    is_sound = ~(flags["is_hot"] & flags["is_minor"])
    if run.has("halos", redshift, "Associations"):
        flags["is_split"] = run.associations(redshift)["IsPotentialSplit"] > 0
    if run.has("halos", redshift, "Cleaning"):
        flags["is_merged"] = run.cleaning(redshift)["is_merged_to"] >= 0
        is_sound &= ~flags["is_merged"]
    return flags | {"is_sound": is_sound}
