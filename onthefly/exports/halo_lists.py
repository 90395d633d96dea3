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
from onthefly.products.trees.pointers import chain_ends

_MEANINGS = f"""\
#SAM_Mvir: The same as Mvir.
#Scale_of_last_MM: Scale factor of the last infall of a mass ratio over {MAJOR}, or 0.
#Mpeak, Vpeak: The greatest Mvir and Vmax on the main branch, at the epochs and at infall.
#Macc, Vacc, Acc_Scale: Mvir, Vmax and scale factor just before the last infall; a host's own.
#First_Acc_Scale, First_Acc_Mvir, First_Acc_Vmax: The same for the first infall.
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
    infalls = _infalls(forests, nodes, given, has_main)
    peaks = {
        "Mpeak": np.maximum(given["Mvir"], infalls["Macc"]),
        "Vpeak": np.maximum(given["vmax"], infalls["Vacc"]),
    }
    return (
        columns | {n: _greatest_so_far(values, has_main) for n, values in peaks.items()} | infalls
    )


def _infalls(forests: Forests, nodes: Columns, given: Columns, has_main: Array) -> Columns:
    """Those that the run found between its epochs; or else by the `pid` of the main branches."""
    rows = np.arange(len(has_main))
    is_inside = (given["pid"] >= 0) | (nodes["NPart"] == 0)
    last = chain_ends(np.where(is_inside & has_main, rows + 1, -1))
    has_fallen = _greatest_so_far(is_inside.astype(np.float64), has_main) > 0
    first = chain_ends(np.where(has_fallen & has_main, rows + 1, -1))
    columns: Columns = {}
    for event, places, names in (
        ("infall", last, {"Macc": "Mvir", "Vacc": "vmax", "Acc_Scale": "scale"}),
        ("first_infall", first, {f"First_Acc_{n.title()}": n for n in ("scale", "Mvir", "vmax")}),
    ):
        found = {name: given[own][places].astype(np.float64) for name, own in names.items()}
        if forests.has_column(f"{event}_mass"):
            stored = [f"{event}_{name}" for name in ("redshift", "mass", "vcirc_max")]
            redshift, mass, vmax = forests.more_columns(nodes, stored).values()
            is_known = np.isfinite(mass) & ((event != "infall") | (nodes["HostHaloIndex"] >= 0))
            then = {"scale": 1 / (1 + redshift), "Mvir": mass, "vmax": vmax}
            found = {n: np.where(is_known, then[own], found[n]) for n, own in names.items()}
        columns |= found
    return columns


@kernel
def _greatest_so_far(values: Array, has_main: Array) -> Array:
    """Along main branches. In depth-first order, a main progenitor is the next row."""
    greatest = values.copy()
    for row in range(len(values) - 2, -1, -1):
        if has_main[row]:
            greatest[row] = max(greatest[row], greatest[row + 1])
    return greatest
