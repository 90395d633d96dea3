"""The halo lists of consistent-trees, one for each epoch, which halotools reads."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nbody.kernels.arrays import Array, Columns, take_rows
from nbody.kernels.compilation import kernel
from nbody.parallel.shared_file import SharedFile
from onthefly.exports.consistent_trees import heading_of, tree_columns, with_more_columns
from onthefly.exports.forests import Forests
from onthefly.exports.text_tables import TextFile, as_text
from onthefly.exports.virial import MAJOR

_MEANINGS = f"""\
#SAM_Mvir: The same as Mvir.
#Scale_of_last_MM: Scale factor of the last infall of a mass ratio over {MAJOR}, or 0.
#Mpeak, Vpeak: The greatest Mvir and Vmax on the main branch.
"""


def write_halo_lists(forests: Forests, directory: Path) -> list[str]:
    """Write them, and return the patterns of the files that are read together. Collective."""
    with ExitStack() as stack:
        files: list[TextFile] = []
        mergers = forests.virial.major_mergers()
        for nodes in forests.pieces():
            columns = with_more_columns(forests, nodes, _columns(forests, nodes, mergers))
            for a in (1 / (1 + forests.redshifts))[len(files) :]:
                path = directory / f"hlist_{a:.5f}.list"
                heading = heading_of(forests, list(columns), f"#a = {a:.6f}\n") + _MEANINGS
                file = stack.enter_context(SharedFile(forests.ranks, path))
                files.append(TextFile(forests.ranks, file, heading))
            order = np.argsort(nodes["Snapshot"], kind="stable")
            text, starts = as_text(list(take_rows(columns, order).values()))
            rows = np.searchsorted(nodes["Snapshot"][order], np.arange(1, len(files)))
            parts = np.split(text, np.append(starts, len(text))[rows])
            for epoch, part in zip(files, parts, strict=True):
                epoch.append(part)
    return ["hlist_*.list"]


def _columns(forests: Forests, nodes: Columns, mergers: Array) -> Columns:
    """The first 27 are where Rockstar's lists have them."""
    given = tree_columns(forests, nodes)
    has_main = nodes["MainProgenitorFlag"] > 0
    rows = nodes["row"]
    is_major = np.searchsorted(mergers, rows, "right") > np.searchsorted(mergers, rows)
    columns = {}
    for name, values in given.items():
        if name == "Mvir":
            columns["sam_Mvir"] = values
        if name == "vmax":
            columns["scale_of_last_MM"] = _greatest_so_far(given["scale"] * is_major, has_main)
        columns[name] = values
    peaks = {"Mpeak": nodes["Mvir"], "Vpeak": nodes["Vmax"].astype(np.float64)}
    return columns | {name: _greatest_so_far(values, has_main) for name, values in peaks.items()}


@kernel
def _greatest_so_far(values: Array, has_main: Array) -> Array:
    """Along main branches. In depth-first order, a main progenitor is the next row."""
    greatest = values.copy()
    for row in range(len(values) - 2, -1, -1):
        if has_main[row]:
            greatest[row] = max(greatest[row], greatest[row + 1])
    return greatest
