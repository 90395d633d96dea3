"""One self-contained page of a run's plots."""

import base64
import html
import io
import os
import re
from collections.abc import Callable
from pathlib import Path

import tomli_w
from matplotlib import style
from matplotlib.figure import Figure

from nbody.errors import InputError
from nbody.io import read_text
from nbody.parallel.lock import holding
from onthefly import __version__
from onthefly.io.directory import bears_our_name, write_text
from onthefly.io.provenance import tables_of, without_absolute_paths
from onthefly.reading.files import unbroken_epochs
from onthefly.reading.run import Run
from onthefly.registry import PRODUCTS
from onthefly.report import sky, structure, survey, trees

_PLOTS: list[tuple[Callable[[Run], Figure | None], str, str]] = [
    (
        structure.density_slice,
        "Matter and halos",
        "Circles are the spheres of the slice's largest halos.",
    ),
    (
        structure.power_spectrum,
        "Power spectrum",
        "Waves that are still linear follow the dashed lines, within their sample variance.",
    ),
    (
        structure.mass_function,
        "Mass function",
        "Errors are Poisson; a small box adds sample variance.",
    ),
    (
        trees.merger_tree,
        "A merger tree",
        "That of the heaviest halo: of subhalos or clumps, if they were found.",
    ),
    (
        trees.accretion_histories,
        "Accretion histories",
        "Medians of main halos, with the 16th to 84th percentiles.",
    ),
    (
        trees.tree_diagnostics,
        "Tree diagnostics",
        "Colours are numbers of particles at the last epoch.",
    ),
    (
        trees.mergers,
        "Mergers",
        "Above, to the main progenitor's mass; below, to the final host's. Errors are Poisson.",
    ),
    (sky.sky_map, "The sky", "Every particle that has crossed the light cone."),
    (
        structure.galaxy_clustering,
        "Galaxy clustering",
        "In real space. SHAM galaxies are those that peaked at 50 particles or more.",
    ),
    (
        survey.galaxy_multipoles,
        "Galaxy multipoles",
        "In redshift space, without shot noise. Dashed lines are quadrupoles.",
    ),
    (survey.convergence_map, "Lensing", "The convergence, in the Born approximation."),
    (
        structure.time_by_phase,
        "Where the time went",
        "The mean over ranks. Names in capitals are hooks.",
    ),
]
_FAULT = re.compile('<p class="fault">(.*?)</p>', re.DOTALL)
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em auto; max-width: 1400px; padding: 0 1em;
  color: #222; background: #fff }
h1, pre, p { overflow-wrap: anywhere; white-space: pre-wrap }
h2 { font-size: 1.1em; margin: 0 }
main { display: grid; gap: 2em;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 420px), 1fr)) }
figure { margin: 0 } img { width: 100% } figcaption, footer { color: #666; font-size: .9em }
table { width: 100%; font-size: .85em } th { text-align: left }
.fault { color: #b00 } details, footer { margin-top: 2em }
"""


def write_report(run: Run, path: str | os.PathLike[str] | None = None) -> Path:
    """Write one HTML page of all the plots, which needs no other file.

    Parameters
    ----------
    run : Run
        An opened run.
    path : str or path, optional
        The default is report.html in the run's directory.

    Returns
    -------
    pathlib.Path
        Where the page is.
    """
    target = report_path(run.directory, path)
    # A lock of its own, since a live run holds the folder's.
    with holding(target.parent, ".report.lock"):
        write_sections(run, sections := draw_sections(run), target)
    faults = [html.unescape(found) for text in sections.values() for found in _FAULT.findall(text)]
    if faults:
        raise InputError(f"{faults[0]}. {target} has the plots that could be drawn")
    return target


def report_path(directory: Path, path: str | os.PathLike[str] | None) -> Path:
    """Where a report goes, unless that would replace something else."""
    target = directory / "report.html" if path is None else Path(path).expanduser()
    target = target / "report.html" if os.path.isdir(target) else target
    if target.suffix not in (".html", ".htm"):
        raise InputError(f"{target}: the report's name must end in .html")
    if target.is_file() and not bears_our_name(target):
        raise InputError(f"{target} exists, and is not a report; choose another name")
    return target


def draw_sections(run: Run, part: int = 0, parts: int = 1) -> dict[int, str]:
    """One of several even parts of the plots, as HTML, by their places on the page."""
    with style.context("default"):  # whatever the user's own settings are
        mine = list(enumerate(_PLOTS))[part::parts]
        sections = {place: _section(run, *plot) for place, plot in mine}
    return (
        sections | {-1: _section(run, _check_epochs, "Missing files", "")}
        if part == 0
        else sections
    )


def write_sections(run: Run, sections: dict[int, str], path: Path) -> None:
    """Write the page, given all its plots."""
    parameters = read_text(run.directory / "params.toml")
    stated = tables_of(parameters)
    if (shown := without_absolute_paths(stated, run.directory)) != stated:  # before format 5
        parameters = tomli_w.dumps(shown)
    figures = [sections[place] for place in sorted(sections)]
    write_text(path, html_page(run.directory.resolve().name, summary_of(run), figures, parameters))


def html_page(title: str, summary: str, sections: list[str], parameters: str) -> str:
    """A page of sections that are HTML already. The other three are text."""
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta name="viewport" content="width=device-width">'
        f"<title>{_text(title)}</title><style>{_STYLE}</style></head>\n<body>"
        f"<h1>{_text(title)}</h1>\n<p>{_text(summary)}</p>\n<main>{''.join(sections)}</main>\n"
        f"<details><summary>Parameters</summary><pre>{_text(parameters)}</pre></details>\n"
        f"<footer>onthefly {__version__}</footer></body></html>\n"
    )


def image_of(figure: Figure, title: str) -> str:
    """An HTML image that needs no other file."""
    picture = io.BytesIO()
    figure.savefig(
        picture, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 1}
    )
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<img alt="{_text(title)}" src="{source}">'


def _check_epochs(run: Run) -> None:
    for folder in dict.fromkeys(p.folder for p in PRODUCTS if p.folder and not p.made_from):
        unbroken_epochs(run, folder)


def _section(run: Run, plot: Callable[[Run], Figure | None], title: str, caption: str) -> str:
    try:
        figure = plot(run)
    except InputError as error:
        fault = str(error).replace(f"{run.directory}{os.sep}", "")  # the page may be passed on
        return f'<figure><h2>{_text(title)}</h2><p class="fault">{_text(fault)}</p></figure>\n'
    if figure is None:
        return ""
    return (
        f"<figure><h2>{_text(title)}</h2>{image_of(figure, title)}"
        f"<figcaption>{_text(caption)}</figcaption></figure>\n"
    )


def summary_of(run: Run) -> str:
    """A line of text that says which run this is."""
    wanted = run.parameters["output"]["redshifts"]
    epochs = run.redshifts
    if not epochs:
        return "No epoch has been written."
    box = run.box
    cosmology = run.cosmology
    progress = f"{len(epochs)} of {len(wanted)}" if len(epochs) < len(wanted) else len(epochs)
    return (
        f"{box.particle_count} particles of {box.particle_mass:.3g} "
        f"Msun/h in {box.size:g} Mpc/h, with Ωm = {cosmology.omega_m:.4g} and "
        f"h = {cosmology.h:.4g}. {progress} epochs, to z = {epochs[-1]:g}."
    )


def _text(text: str) -> str:
    """Safe in a page, even for a path that is not valid Unicode."""
    return html.escape(text.encode(errors="replace").decode())
