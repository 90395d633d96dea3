"""validation.html, and the same figures as JSON."""

import json
import math
from html import escape
from pathlib import Path

from onthefly import Run
from onthefly.io.directory import write_text
from onthefly.report.page import html_page, image_of, summary_of
from validation import acacia, compaso, galaxies, matter, subhalos, summit_trees
from validation.comparison import Comparison, Row

_PARTS = (
    matter.power_spectrum,
    matter.mass_function,
    summit_trees.accretion,
    summit_trees.cross_correlation,
    compaso.concentrations,
    galaxies.stellar_masses,
    galaxies.clustering,
    galaxies.cluster_satellites,
    subhalos.beside_clumps,
    summit_trees.cleaning,
    compaso.persistence,
    compaso.unbound,
    acacia.binding,
    acacia.branches,
    acacia.broken_links,
)


def write_page(run: Run) -> Path:
    """Write both files into the run's directory, and return the page's path."""
    parts = [part(run) for part in _PARTS]
    path = run.directory / "validation.html"
    summary = f"{summary_of(run)}\nOurs is in bold where it is over three errors from the other."
    parameters = (run.directory / "params.toml").read_text()
    write_text(path, html_page("Validation", summary, list(map(_section, parts)), parameters))
    figures = {part.title: {row.name: _numbers(row) for row in _measured(part)} for part in parts}
    write_text(path.with_suffix(".json"), json.dumps(figures, indent=1) + "\n")
    return path


def _measured(part: Comparison) -> list[Row]:
    return [row for row in part.rows if math.isfinite(row.ours.value)]


def _numbers(row: Row) -> dict[str, float]:
    named = {"ours": row.ours.value, "error": row.ours.error, "published": row.published}
    return {name: float(value) for name, value in named.items() if math.isfinite(value)}


def _section(part: Comparison) -> str:
    picture = "" if part.figure is None else image_of(part.figure, part.title)
    lines = "".join(map(_line, _measured(part))) or "<tr><td>The box has too few halos.</td></tr>"
    return (
        f"<figure><h2>{escape(part.title)}</h2>{picture}<table><tr><th></th><th>Ours</th><th>±</th>"
        f"<th>Published</th></tr>{lines}</table><figcaption>{escape(part.method)}</figcaption>"
        "</figure>\n"
    )


def _line(row: Row) -> str:
    ours, error, published = (_digits(value) for value in (*row.ours, row.published))
    if abs(float(row.ours.value) - row.published) > 3 * row.ours.error:
        ours = f"<b>{ours}</b>"
    cells = escape(row.name), ours, error, published
    return f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def _digits(value: float) -> str:
    return "" if not math.isfinite(value) else f"{value:.0f}" if value >= 100 else f"{value:.3g}"
