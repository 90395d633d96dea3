"""Plots of the merger trees: of the subhalos or the clumps if there are any, else of the halos."""

from typing import Literal

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from onthefly import diagnostics
from onthefly.postprocess.relinking import trees_so_far
from onthefly.products.trees.pointers import chain_ends
from onthefly.reading.merger_trees import MergerTrees
from onthefly.reading.run import Run, checked_trees
from onthefly.registry import tree_sources
from onthefly.report.canvas import new_figure, plain_logarithms, say_empty

Kind = Literal["halos", "clumps", "subhalos"]

_MOST_NODES = 2_000_000
_MOST_BRANCHES = 40
_SIZE_EDGES = [0, 100, 500, 1000, np.inf]
_SIZE_NAMES = ["under 100", "100 to 500", "500 to 1000", "over 1000"]


def merger_tree(run: Run, kind: Kind | None = None, halo: int | None = None) -> Figure | None:
    """Plot the heaviest branches of one merger tree.

    Parameters
    ----------
    run : Run
        An opened run.
    kind : {"halos", "clumps", "subhalos"}, optional
        Whose trees. The default is the last of these that the run has.
    halo : int, optional
        Its root's row in the trees. The default is the heaviest halo of the last epoch.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.
    """
    if (trees := _trees_of(run, kind, whole=halo is not None)) is None:
        return None
    figure, axes = new_figure(has_bar=True)
    if halo is None and len(final := diagnostics.final_halos(trees)):
        halo = int(final[trees["Mass"][final].argmax()])
    if halo is None:
        say_empty(axes, "No halo yet")
        return figure
    tree = trees.subset(trees.traverse(halo, "temporal"))
    descendant = tree["DescendantIndex"]
    mass = np.maximum(tree["Mass"], run.box.particle_mass / run.cosmology.h)  # an orphan's
    epochs = tree.epochs
    # A branch is named by its earliest halo. It is shown if it, or one that joins it, is heavy.
    branch = chain_ends(tree["FirstProgenitorIndex"])
    weight = mass.copy()
    for row in range(len(mass) - 1, 0, -1):
        weight[descendant[row]] = max(weight[descendant[row]], weight[row])
    heads = np.flatnonzero((descendant < 0) | (branch[descendant] != branch))
    heads = np.sort(heads[np.argsort(-weight[heads], kind="stable")[:_MOST_BRANCHES]])
    column = np.full(len(mass), -1)
    column[branch[heads]] = np.arange(len(heads))
    x = column[branch]
    rows = np.flatnonzero(x >= 0)
    later = descendant[rows[1:]]
    turn = np.maximum(epochs[rows[1:]], epochs[later] - 1)
    paths = np.array(
        [[x[rows[1:]], epochs[rows[1:]]], [x[rows[1:]], turn], [x[later], epochs[later]]]
    )
    axes.add_collection(
        LineCollection(list(paths.transpose(2, 0, 1)), colors="0.6", linewidths=0.7, zorder=1)
    )
    dots = axes.scatter(
        x[rows], epochs[rows], 90 * (mass[rows] / mass.max()) ** (1 / 3), np.log10(mass[rows])
    )
    figure.colorbar(dots, fraction=0.046, pad=0.02, label="log mass [Msun]")
    ticks = np.arange(epochs[0], -1, -(epochs[0] // 8 + 1))
    axes.set_yticks(ticks, [f"{z:.3g}" for z in tree.redshifts[ticks]])
    title = f"{len(heads)} of {diagnostics.branch_counts(tree, 0)[0]} branches"
    axes.set(xticks=[], ylabel="redshift", title=title)
    return figure


def accretion_histories(run: Run, kind: Kind | None = None) -> Figure | None:
    """Plot the median mass of the main branch by final mass, with its 16th to 84th percentiles.

    Parameters
    ----------
    run : Run
        An opened run.
    kind : {"halos", "clumps", "subhalos"}, optional
        Whose trees. The default is the last of these that the run has.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.
    """
    if (trees := _trees_of(run, kind)) is None:
        return None
    figure, axes = new_figure()
    final = diagnostics.final_halos(trees)
    final = final[(trees["HostHaloIndex"][final] < 0) & (trees["NPart"][final] >= 100)]
    decades = np.floor(np.log10(trees["Mass"][final])).astype(int)
    for decade in np.unique(decades)[::-1]:
        histories = np.nan_to_num(diagnostics.accretion_histories(trees, final[decades == decade]))
        low, middle, high = np.percentile(histories, [16, 50, 84], axis=0)
        middle[middle <= 0] = np.nan
        line = axes.plot(
            1 + trees.redshifts,
            middle,
            ".-",
            label=f"log M = {decade} to {decade + 1} ({len(histories)})",
        )
        axes.fill_between(
            1 + trees.redshifts,
            np.maximum(low, trees["Mass"][trees["NPart"] > 0].min()),
            high,
            middle > 0,
            color=line[0].get_color(),
            alpha=0.2,
            linewidth=0,
        )
    if len(final):
        axes.set(xscale="log", yscale="log")
        plain_logarithms(axes.xaxis, axes.yaxis)
        axes.legend(loc="upper right", fontsize="small")
    else:
        say_empty(axes, "No halo of 100 particles yet")
    axes.set(xlabel="1 + z", ylabel="mass of the main progenitor [Msun]")
    return figure


def tree_diagnostics(run: Run, kind: Kind | None = None) -> Figure | None:
    """Plot the lengths and counts of branches, the mass growth, and the jumpers.

    Parameters
    ----------
    run : Run
        An opened run.
    kind : {"halos", "clumps", "subhalos"}, optional
        Whose trees. The default is the last of these that the run has.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.
    """
    if (trees := _trees_of(run, kind)) is None:
        return None
    figure, axes = new_figure(2, 2, gridspec_kw={"hspace": 0.38, "wspace": 0.28})
    lengths = diagnostics.main_branch_lengths(trees)
    branches = diagnostics.branch_counts(trees)
    groups = np.digitize(trees["NPart"][diagnostics.final_halos(trees)], _SIZE_EDGES) - 1
    epochs = len(trees.snapshots)
    powers = np.arange(int(branches.max(initial=1)).bit_length() + 1)
    for group, name in enumerate(_SIZE_NAMES):
        if (mine := groups == group).any():
            for panel, values, edges in (
                (axes[0, 0], lengths, np.arange(0.5, epochs + 1 + epochs // 12, epochs // 12 + 1)),
                (axes[0, 1], np.log2(branches).astype(int), powers - 0.5),
            ):
                panel.stairs(
                    np.histogram(values[mine], edges)[0] / mine.sum(),
                    edges,
                    color=f"C{group}",
                    label=name,
                )
    axes[0, 1].set_xticks(powers[:-1], 2 ** powers[:-1])
    axes[0, 0].set(xlabel="epochs in the main branch", ylabel="share")
    axes[0, 1].set(xlabel="branches, from")
    if len(groups):
        figure.legend(
            *axes[0, 1].get_legend_handles_labels(),
            loc="upper center",
            ncols=4,
            fontsize="small",
            frameon=False,
        )
    resolved = 200 * run.box.particle_mass / run.cosmology.h
    edges = np.linspace(-1, 1, 21)
    for measure, name in (
        (diagnostics.mass_growth, "β"),
        (diagnostics.mass_growth_fluctuation, "ξ"),
    ):
        counts = np.histogram(measure(trees, resolved).values, edges)[0]
        axes[1, 0].stairs(counts, edges, label=name, color="k" if name == "β" else "C4")
    axes[1, 0].set(xlabel="growth, over 200 particles", ylabel="links")
    axes[1, 0].legend(loc="upper left", fontsize="small")
    skips = np.bincount(diagnostics.jumpers(trees)["epochs"], minlength=5)[2:]
    axes[1, 1].stairs(skips, np.arange(len(skips) + 1) + 1.5, fill=True, color="0.5")
    axes[1, 1].set(xlabel="epochs that a jumper spans")
    axes[1, 1].xaxis.get_major_locator().set_params(integer=True)
    text = f"{skips.sum()} jumpers\n{len(diagnostics.dead_branches(trees))} dead branches"
    axes[1, 1].text(
        0.96, 0.94, text, ha="right", va="top", transform=axes[1, 1].transAxes, fontsize="small"
    )
    return figure


def mergers(run: Run, kind: Kind | None = None) -> Figure | None:
    """Plot the merger rate and the unevolved subhalo mass function, beside their published fits.

    Parameters
    ----------
    run : Run
        An opened run.
    kind : {"halos", "clumps", "subhalos"}, optional
        Whose trees. The default is the last of these that the run has.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.
    """
    if (trees := _trees_of(run, kind)) is None:
        return None
    figure, panels = new_figure(2, 1, sharex=True, gridspec_kw={"hspace": 0.08})
    edges = np.geomspace(1e-3, 1, 10)
    rates = diagnostics.merger_rate(trees, edges)
    subhalos = diagnostics.unevolved_subhalo_mass_function(trees, edges)
    for axes, found, name, label, authors in (
        (panels[0], rates, "rate", "mergers: dN/dξ dz", "Fakhouri et al. (2010)"),
        (panels[1], subhalos, "abundance", "subhalos: dN/dln ψ", "Jiang and van den Bosch (2014)"),
    ):
        axes.set(ylabel=label)
        if not (is_seen := found["count"] > 0).any():
            say_empty(axes, "No resolved merger yet")
            continue
        ratios, values, fit, counts = (found[n][is_seen] for n in ("ratio", name, "fit", "count"))
        axes.errorbar(ratios, values, values / np.sqrt(counts), fmt="o")
        axes.plot(ratios, fit, "k_--", label=authors)
        axes.set(xscale="log", yscale="log")
        plain_logarithms(axes.xaxis, axes.yaxis)
        axes.legend(loc="lower left", fontsize="small")
    panels[1].set(xlabel="mass ratio")
    return figure


def _trees_of(run: Run, kind: Kind | None, whole: bool = False) -> MergerTrees | None:
    """The run's trees; of a large run, the first of them; of an unfinished one, those so far."""
    sources = tree_sources()
    for name in reversed(sources) if kind is None else (kind,):
        if (path := run.directory / "trees" / f"{name}.hdf5").is_file():
            return checked_trees(run, MergerTrees.open(path, None if whole else _MOST_NODES), path)
        if (trees_now := trees_so_far(run, sources[name], _MOST_NODES)) is not None:
            return trees_now
    return None
