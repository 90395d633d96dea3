"""What the plots share. They never touch pyplot, so they need no display and keep no state."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator
from matplotlib.transforms import ScaledTranslation

from nbody.kernels.arrays import Columns
from onthefly.reading.table import Table

_ROWS_PER_READ = 2**22


def new_figure(
    rows: int = 1, columns: int = 1, has_bar: bool = False, **grid: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, with room for a colour bar if it `has_bar`."""
    figure = Figure(figsize=(6.2, 4.9), dpi=110)
    figure.subplots_adjust(left=0.14, right=0.88 if has_bar else 0.96, bottom=0.11, top=0.93)
    panels = figure.subplots(rows, columns, **grid)
    # matplotlib would lay out every tick twice more, to find room for the labels and the title.
    for axes in figure.axes:
        below, beside = (
            axes.transAxes + ScaledTranslation(x, y, figure.dpi_scale_trans)
            for x, y in ((0, -0.29), (-0.62 if columns == 1 else -0.45, 0))  # inches
        )
        axes.xaxis.set_label_coords(0.5, 0, below)
        axes.yaxis.set_label_coords(0, 0.5, beside)
        axes.set_title("", y=1.0)
    return figure, panels


def say_empty(axes: Any, text: str) -> None:
    """Put a few words where there is nothing to draw."""
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes, color="0.4")


def plain_logarithms(*axes: Any) -> None:
    """Label logarithmic axes with plain numbers, which are far quicker to set than powers."""
    for axis in axes:
        low, high = sorted(axis.get_view_interval())
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(LogLocator(subs=(2, 5)) if high < 100 * low else NullLocator())
        axis.set_minor_formatter("{x:g}")


def in_pieces(table: Table, names: Sequence[str]) -> Iterator[Columns]:
    """Some columns, a few million rows at a time, and at least once."""
    for first in range(0, max(1, table.row_count), _ROWS_PER_READ):
        yield {name: table.read(name, slice(first, first + _ROWS_PER_READ)) for name in names}


def spread_over(redshifts: Sequence[float], most: int = 4) -> list[float]:
    """A few of the epochs, the last among them, latest first."""
    places = np.unique(np.linspace(len(redshifts) - 1, 0, most).round().astype(int))
    return [redshifts[place] for place in places[::-1]]
