"""A suite's page: its design, P(k) and the mass function with their scatter, and correlations."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tomli_w
from matplotlib import style
from matplotlib.figure import Figure

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.io.directory import write_text
from onthefly.io.suite import read_manifest
from onthefly.reading.run import Run
from onthefly.reading.suite import Suite
from onthefly.report.canvas import new_figure, plain_logarithms, say_empty
from onthefly.report.page import html_page, image_of, report_path
from onthefly.statistics import abundance

_MOST_POINTS, _MOST_SEEDS, _MOST_KEYS = 32, 500, 6

_Curves = dict[int, tuple[Array, Array]]  # by point: the bins, and a row for each seed


def write_suite_report(suite: Suite, path: str | os.PathLike[str] | None = None) -> Path:
    """One HTML page, by default report.html in the suite's directory."""
    target = report_path(suite.directory, path)
    powers, masses = _curves(suite, _power), _curves(suite, _mass_function)
    with style.context("default"):
        plots = {
            "The design": _design(suite),
            "Power spectrum": _bands(powers, "k [h/Mpc]", "P(k) [(Mpc/h)³]"),
            "Mass function": _bands(masses, "M [Msun/h]", "dn/dlog M [(h/Mpc)³]"),
            "Correlation of P(k)": _correlation(powers),
        }
        sections = [f"<figure><h2>{t}</h2>{image_of(f, t)}</figure>" for t, f in plots.items()]
    manifest = read_manifest(suite.directory)
    summary = (
        f"{len(suite)} of {len(manifest.members)} runs. Points: {len(manifest.points)}. Seeds: "
        f"{len(manifest.seeds)}. Lines are the means of the first {_MOST_POINTS} points at "
        "the last epoch, and bands are the scatter of one run."
    )
    page = html_page(suite.directory.name, summary, sections, tomli_w.dumps(manifest.tables))
    write_text(target, page)
    return target


def _power(run: Run) -> tuple[Array, Array]:
    table = run.power_spectrum(run.parameters["output"]["redshifts"][-1])
    return table["k"], table["power"]


def _mass_function(run: Run) -> tuple[Array, Array]:
    redshift = run.parameters["output"]["redshifts"][-1]
    sizes = (run.halos if run.has("halos", redshift, "Halos") else run.fof)(redshift)["N"]
    edges = run.box.particle_mass * (10 ** np.arange(1.6, 6.5, 0.25).round(2)).round() * 0.9999
    found = abundance(sizes * run.box.particle_mass, run.box.size, edges)
    return found.middles, found.density


def _curves(suite: Suite, measure: Callable[[Run], tuple[Array, Array]]) -> _Curves:
    design, curves = suite.design, {}
    for point in np.unique(design["point"])[:_MOST_POINTS].tolist():
        rows = np.flatnonzero((design["point"] == point) & ~design["inverted"])[:_MOST_SEEDS]
        try:
            found = [measure(suite[row]) for row in rows.tolist()]
        except (InputError, IndexError):  # that product is off, or was not kept
            continue
        if found:
            curves[point] = found[0][0], np.array([values for _, values in found])
    return curves


def _design(suite: Suite) -> Figure:
    points = suite.points
    keys = [key for key in points if points[key].ndim == 1 and points[key].dtype != object]
    keys = keys[:_MOST_KEYS]
    columns = {key.rpartition(".")[2]: points[key] for key in keys}
    if len(columns) < 2:
        design = suite.design
        name = keys[0] if keys else "point"
        columns = {name.rpartition(".")[2]: design[name], "seed": design["seed"]}
    names = list(columns)
    figure, panels = new_figure(
        len(names) - 1, len(names) - 1, squeeze=False, sharex="col", sharey="row"
    )
    for (row, column), axes in np.ndenumerate(panels):
        axes.set_visible(column <= row)
        axes.plot(columns[names[column]], columns[names[row + 1]], ".")
        axes.set(xlabel=names[column], ylabel=names[row + 1])
        axes.label_outer()
    return figure


def _bands(curves: _Curves, across: str, up: str) -> Figure:
    figure, axes = new_figure()
    for bins, rows in curves.values():
        mean, scatter = rows.mean(axis=0), rows.std(axis=0, ddof=min(1, len(rows) - 1))
        if (seen := mean > 0).any():
            (line,) = axes.loglog(bins[seen], mean[seen], linewidth=1)
            ends = np.maximum(mean - scatter, mean / 10)[seen], (mean + scatter)[seen]
            axes.fill_between(bins[seen], *ends, color=line.get_color(), alpha=0.2, linewidth=0)
    if not axes.lines:
        say_empty(axes, "The runs have none")
    else:
        plain_logarithms(axes.xaxis)
    axes.set(xlabel=across, ylabel=up)
    return figure


def _correlation(powers: _Curves) -> Figure:
    figure, axes = new_figure(has_bar=True)
    for point, (k, rows) in powers.items():
        if len(rows) > 2 and len(k) > 1 and rows.std(axis=0).all():
            mesh = axes.pcolormesh(k, k, np.corrcoef(rows.T), vmin=-1, vmax=1, cmap="RdBu_r")
            figure.colorbar(mesh, fraction=0.046, pad=0.04)
            axes.set(
                xlabel="k [h/Mpc]", ylabel="k [h/Mpc]", title=f"Point {point}, {len(rows)} seeds"
            )
            return figure
    say_empty(axes, "It needs the spectra of three seeds")
    return figure
