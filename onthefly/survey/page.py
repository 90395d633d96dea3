"""A page that shows a survey's footprint, and its n(z) beside the target's and the mock's."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from matplotlib import style
from matplotlib.figure import Figure

from nbody.kernels.arrays import Array
from onthefly.io.directory import write_text
from onthefly.report.canvas import new_figure
from onthefly.report.page import html_page, image_of
from onthefly.survey.radial import RadialSelection

_MOST_POINTS = 100_000
_BINS = 32


def write_page(folder: Path, radial: RadialSelection, found: Array, notes: list[str]) -> None:
    """Beside data.fits. `found` is its galaxies per steradian in each radial bin."""
    with fits.open(folder / "data.fits", memmap=True) as file, style.context("default"):
        rows = file[1].data
        choices = file[1].header["CHOICES"]
        plots = {
            "Footprint": _footprint(rows[:: len(rows) // _MOST_POINTS + 1]),
            "Density by redshift": _densities(radial, found),
        }
        sections = [f"<figure><h2>{t}</h2>{image_of(f, t)}</figure>" for t, f in plots.items()]
    page = html_page(folder.resolve().name, "\n".join(notes), sections, choices)
    write_text(folder / "survey.html", page)


def _footprint(rows: Array) -> Figure:
    figure, axes = new_figure(has_bar=True)
    middle = np.angle(np.exp(1j * np.radians(rows["RA"])).sum(), deg=True) % 360
    ra = (rows["RA"] - middle + 180) % 360 + middle - 180  # in one piece, across RA 0
    axes.xaxis.set_major_formatter(lambda x, _: f"{x % 360:g}")
    dots = axes.scatter(ra, rows["DEC"], 1, rows["COMPLETENESS"], vmin=0, vmax=1.2, linewidths=0)
    figure.colorbar(dots, label="completeness", fraction=0.046, pad=0.04).ax.set_ylim(0, 1)
    axes.set(xlabel="RA [deg]", ylabel="Dec [deg]")
    axes.invert_xaxis()
    return figure


def _densities(radial: RadialSelection, found: Array) -> Figure:
    figure, axes = new_figure()
    counts, volumes = (each.reshape(_BINS, -1).sum(axis=1) for each in (found, radial.volumes))
    redshifts = (radial.edges[1:] + radial.edges[:-1]) / 2
    axes.stairs(1e4 * counts / volumes, radial.edges[:: len(found) // _BINS], label="data")
    axes.plot(redshifts, 1e4 * radial.wanted(redshifts), "k", label="target")
    axes.plot(redshifts, 1e4 * radial.mock(redshifts), "k:", label="the whole mock")
    axes.set(xlabel="observed redshift", ylabel="n [1e-4 (h/Mpc)³]", ylim=(0, None))
    axes.legend()
    return figure
