"""The plots of what a survey would measure: the galaxies' multipoles, and lensing."""

import numpy as np
from matplotlib.figure import Figure

from nbody.kernels.arrays import Array
from onthefly import statistics
from onthefly.io.format import TRACERS, epoch_name, text_of
from onthefly.io.provenance import tables_of
from onthefly.reading.run import Run
from onthefly.report.canvas import new_figure, say_empty
from onthefly.report.sky import draw_field, field_pixels

_MOST_WAVES = 32
_MOST_GALAXIES = 2 * 10**6


def galaxy_multipoles(run: Run, redshift: float | None = None) -> Figure | None:
    """Plot k P₀ and k P₂ of the HOD's and the tracers' galaxies.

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
    epochs = {model: run.redshifts_of(f"galaxies/{model}") for model in ("hod", *TRACERS)}
    if redshift is None:
        redshift = min((z for each in epochs.values() for z in each), default=0.0)
    models = [model for model in epochs if run.has(f"galaxies/{model}", redshift, "Galaxies")]
    if not models:
        return None
    figure, axes = new_figure()
    edges = (np.arange(0, _MOST_WAVES, 2) + 0.5) * 2 * np.pi / run.box.size
    for number, model in enumerate(models):
        table = run.galaxies(redshift, model)
        rows: Array | slice = slice(None)
        if table.row_count > _MOST_GALAXIES:  # at random, since every nth would break up halos
            rows = np.sort(np.random.default_rng(0).choice(table.row_count, _MOST_GALAXIES, False))
        if table.row_count < 2:
            continue
        stated = tables_of(text_of(table.attributes["Parameters"]))["galaxies"][model]
        points = table.read("redshift_space_position", rows)
        axis = "xyz".index(stated["line_of_sight"])
        power = statistics.power_multipoles(points, run.box.size, edges, axis=axis)
        axes.plot(power.k, power.k * power.P0, f"C{number}o-", markersize=4, label=model.upper())
        axes.plot(power.k, power.k * power.P2, f"C{number}--")
    if axes.lines:
        axes.legend(fontsize="small")
    else:
        say_empty(axes, "Too few galaxies")
    axes.set(xlabel="k [h/Mpc]", ylabel="k P(k) [(Mpc/h)²]", title=f"z = {redshift:g}")
    return figure


def convergence_map(
    run: Run, source_redshift: float | None = None, cone: int | None = None
) -> Figure | None:
    """Plot the lensing convergence on the sky.

    Parameters
    ----------
    run : Run
        An opened run.
    source_redshift : float, optional
        The default is the farthest of the cone's `source_redshifts`.
    cone : int, optional
        The default is the first cone that has written a map.

    Returns
    -------
    matplotlib.figure.Figure or None
        None if the run lacks the product.
    """
    cones = run.parameters.get("lightcone", [])
    if source_redshift is None:
        written = (
            (number, z)
            for number, table in enumerate(cones)
            for z in table.get("source_redshifts", ())
            if cone in (None, number)
            and (run.directory / f"lightcone/{number}/lensing/{epoch_name(z)}.hdf5").is_file()
        )
        cone, source_redshift = next(written, (None, None))
        if source_redshift is None:
            return None
    table = run.lensing(source_redshift, cone or 0)
    pixels, is_sky, extent = field_pixels(cones[cone or 0])
    image = np.where(is_sky, table.read("kappa", pixels), np.nan)
    figure = draw_field(image, extent, "κ", "No pixel is wholly inside the cone")
    figure.axes[0].set_title(f"Light cone {cone or 0}, for sources at z = {source_redshift:g}")
    return figure
