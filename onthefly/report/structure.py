"""Plots of the matter, the halos, the galaxies and the run's time."""

from collections.abc import Mapping

import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from nbody.kernels.arrays import Array, Columns, join_rows, take_rows
from onthefly import statistics
from onthefly.io.format import TRACERS
from onthefly.reading.files import read_summary
from onthefly.reading.run import Run
from onthefly.reading.table import Table
from onthefly.report import theory
from onthefly.report.canvas import in_pieces, new_figure, plain_logarithms, say_empty, spread_over

_MOST_CIRCLES = 400
_MOST_GALAXIES = 50_000


def density_slice(run: Run, redshift: float | None = None) -> Figure | None:
    """Plot the matter in a slice of the box, with its largest halos.

    Parameters
    ----------
    run : Run
        An opened run.
    redshift : float, optional
        One of the epochs. The default is the last.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.
    """
    if not (epochs := run.redshifts_of("statistics")):
        return None
    redshift = epochs[-1] if redshift is None else redshift
    table = run.density_slice(redshift)
    box = run.box
    counts = table["counts"]
    thickness = table.attributes["SliceThickness"]
    mean = box.particle_count * thickness / box.size / counts.size
    figure, axes = new_figure(has_bar=True)
    image = np.log10(np.maximum(_smoothed(counts.T / mean), 0.1))
    shown = axes.imshow(
        image, origin="lower", extent=(0, box.size) * 2, cmap="magma", vmin=-1, vmax=2.3
    )
    figure.colorbar(shown, fraction=0.046, pad=0.02, label="log density over the mean")
    if run.has("halos", redshift, "Halos"):
        pieces = in_pieces(run.halos(redshift), ["N", "x_L2com", "SO_radius"])
        halos = join_rows([take_rows(rows, rows["x_L2com"][:, 2] < thickness) for rows in pieces])
        halos = take_rows(halos, np.argsort(halos["N"])[-_MOST_CIRCLES:])
        widths = 2 * halos["SO_radius"]
        style = {"facecolors": "none", "edgecolors": "cyan", "linewidths": 0.6}
        places = {"offsets": halos["x_L2com"][:, :2], "offset_transform": axes.transData}
        axes.add_collection(
            EllipseCollection(widths, widths, 0, units="xy", **places, **style), False
        )
    axes.set(
        xlabel="x [Mpc/h]",
        ylabel="y [Mpc/h]",
        title=f"z = {redshift:g}, {thickness:.3g} Mpc/h thick",
    )
    return figure


def power_spectrum(run: Run) -> Figure | None:
    """Plot the matter power spectrum at a few epochs, against linear theory.

    Parameters
    ----------
    run : Run
        An opened run.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.

    Examples
    --------
    >>> power_spectrum(onthefly.open("out")).savefig("power.png")
    """
    if not (epochs := run.redshifts_of("statistics")):
        return None
    figure, (axes, ratios) = new_figure(
        2, sharex=True, height_ratios=(2, 1), gridspec_kw={"hspace": 0.05}
    )
    spectrum = theory.linear_spectrum(run)
    for number, redshift in enumerate(spread_over(epochs)):
        table = run.power_spectrum(redshift)
        k = table["k"]
        power = np.where(table["power"] > 0, table["power"], np.nan)
        linear = spectrum(k) * run.cosmology.growth(z=redshift).first ** 2
        axes.plot(k, power, color=f"C{number}", label=f"z = {redshift:g}")
        axes.plot(k, linear, "--", color=f"C{number}", linewidth=0.9)
        ratios.plot(k, power / linear, color=f"C{number}")
    axes.plot([], [], "k--", linewidth=0.9, label="linear" + theory.caveat(run))
    axes.axhline(run.box.spacing**3, color="0.5", linestyle=":", label="shot noise")
    ratios.axhline(1, color="k", linestyle="--", linewidth=0.9)
    axes.set(xscale="log", yscale="log", ylabel="P(k) [(Mpc/h)³]")
    ratios.set(yscale="log", xlabel="k [h/Mpc]", ylabel="over linear")
    plain_logarithms(ratios.xaxis, ratios.yaxis, axes.yaxis)
    axes.legend(loc="lower left", ncols=2, fontsize="small")
    return figure


def mass_function(run: Run) -> Figure | None:
    """Plot the halo mass function at a few epochs, against Tinker et al. (2008).

    Parameters
    ----------
    run : Run
        An opened run.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.
    """
    if not (epochs := [z for z in run.redshifts_of("halos") if run.has("halos", z, "Halos")]):
        return None
    figure, axes = new_figure()
    box = run.box
    spectrum = theory.linear_spectrum(run)
    lightest = 1.5 * run.parameters["halos"]["min_particles"] * box.particle_mass
    edges = lightest * 10 ** np.arange(0, 7, 0.25)
    has_spheres = "M200m" in run.halos(epochs[-1])
    heaviest = edges[4]
    for number, redshift in enumerate(spread_over(epochs, 3)):
        halos = run.halos(redshift)
        parts = [
            statistics.abundance(sphere_masses(rows, box.particle_mass), box.size, edges)
            for rows in in_pieces(halos, ["N", "M200m"] if has_spheres else ["N"])
        ]
        counts, density = (
            np.sum([getattr(part, name) for part in parts], axis=0)
            for name in ("counts", "density")
        )
        masses = parts[0].middles
        seen = np.flatnonzero(counts)
        errors = density[seen] / np.sqrt(counts[seen])
        style = {"color": f"C{number}", "markersize": 4, "label": f"z = {redshift:g}"}
        axes.errorbar(masses[seen], density[seen], errors, fmt="o", **style)
        overdensity = 200 if has_spheres else halos.attributes["SODensityL1"]
        fit = theory.tinker_mass_function(masses, run.cosmology, spectrum, redshift, overdensity)
        axes.plot(masses, np.maximum(fit, 1e-30), color=f"C{number}", linewidth=0.9)
        heaviest = max([heaviest, *masses[seen]])
        if number == 0:
            axes.set(
                yscale="log",
                ylim=(1 / box.size**3, max(4 * fit[0], 4 * density[0], 100 / box.size**3)),
            )
    axes.plot([], [], "k", linewidth=0.9, label="Tinker et al. 2008" + theory.caveat(run))
    name = "M200m" if has_spheres else "CompaSO mass"
    axes.set(
        xscale="log",
        xlim=(lightest, 2 * heaviest),
        xlabel=f"{name} [Msun/h]",
        ylabel="dn/dlog M [(h/Mpc)³]",
    )
    plain_logarithms(axes.xaxis, axes.yaxis)
    axes.legend(loc="upper right")
    return figure


def galaxy_clustering(run: Run, redshift: float | None = None) -> Figure | None:
    """Plot ξ(r) of the galaxies, and for abundance matching also without the orphans.

    Parameters
    ----------
    run : Run
        An opened run.
    redshift : float, optional
        One of the epochs. The default is the last.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.
    """
    samples: dict[str, Array] = {}
    for model in ("sham", "hod", *TRACERS):
        if epochs := run.redshifts_of(f"galaxies/{model}"):
            redshift = epochs[-1] if redshift is None else redshift
            if run.has(f"galaxies/{model}", redshift, "Galaxies"):
                samples |= _samples(run, run.galaxies(redshift, model), model)
    if not samples:
        return None
    figure, axes = new_figure()
    largest = min(run.box.size / 4, 30.0)
    edges = np.geomspace(min(run.box.spacing / 5, largest / 10), largest, 13)
    drawn = False
    for label, points in samples.items():
        excess = statistics.correlation(points, run.box.size, edges)
        excess = np.where(excess > 0, excess, np.nan)
        axes.plot(
            np.sqrt(edges[1:] * edges[:-1]),
            excess,
            "o-",
            markersize=4,
            label=f"{label} ({len(points)})",
        )
        drawn |= bool(np.isfinite(excess).any())
    if drawn:
        axes.set(xscale="log", yscale="log")
        plain_logarithms(axes.xaxis, axes.yaxis)
    else:
        say_empty(axes, "Too few galaxies")
    axes.set(xlabel="r [Mpc/h]", ylabel="ξ(r)", title=f"z = {redshift:g}")
    axes.legend(loc="upper right", fontsize="small")
    return figure


def time_by_phase(run: Run) -> Figure | None:
    """Plot a rank's mean seconds in each phase, for the launch that ended the run.

    Parameters
    ----------
    run : Run
        An opened run.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.
    """
    if (summary := read_summary(run.directory)) is None:
        return None
    phases = sorted(summary["phase_seconds"].items(), key=lambda item: -item[1])
    phases = [
        *phases[:13],
        ("the rest, and start-up", summary["seconds"] - sum(s for _, s in phases[:13])),
    ]
    figure, axes = new_figure()
    figure.subplots_adjust(left=0.3)
    bars = axes.barh(range(len(phases)), [seconds for _, seconds in phases])
    axes.set_yticks(range(len(phases)), [name for name, _ in phases], parse_math=False)
    axes.bar_label(bars, [f" {100 * seconds / summary['seconds']:.0f}%" for _, seconds in phases])
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.set(xlabel="seconds", title=f"{summary['seconds']:.0f} s; ranks: {summary['ranks']}")
    return figure


def _smoothed(image: Array) -> Array:
    for axis in range(2):
        image = (np.roll(image, 1, axis) + 2 * image + np.roll(image, -1, axis)) / 4
    return image


def sphere_masses(halos: Mapping[str, Array], particle_mass: float) -> Array:
    """M200m of the halos that are not swamped by another; or else all the halos' own masses."""
    if "M200m" not in halos:
        return halos["N"] * particle_mass
    # A sphere that is mostly another halo's would count that halo twice.
    own: Array = halos["M200m"][halos["M200m"] < 3 * halos["N"] * particle_mass]
    return own


def _samples(run: Run, galaxies: Table, model: str) -> dict[str, Array]:
    """Positions by label. Of many galaxies, the heaviest are taken, or else an even sample."""
    if "stellar_mass" not in galaxies:
        stride = galaxies.row_count // _MOST_GALAXIES + 1
        return {model.upper(): galaxies.read("position", slice(None, None, stride))}
    kept: list[Columns] = []
    resolved = 50 * run.box.particle_mass
    for rows in in_pieces(galaxies, ["position", "stellar_mass", "is_orphan", "peak_mass"]):
        rows = join_rows([*kept, take_rows(rows, rows["peak_mass"] >= resolved)])
        kept = [take_rows(rows, np.argsort(rows["stellar_mass"])[-_MOST_GALAXIES:])]
    position = kept[0]["position"]
    return {"SHAM with orphans": position, "SHAM without": position[~kept[0]["is_orphan"]]}
