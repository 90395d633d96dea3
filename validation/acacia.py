"""Ivkovic and Teyssier (2022): the clumps' trees."""

import numpy as np

from nbody.kernels.arrays import Array
from onthefly import MergerTrees, Run, diagnostics
from validation.comparison import Comparison, Estimate, Row, counted, mean_of, share_of
from validation.variants import folder_of

_SIZES = ("under 100", "100 to 500", "500 to 1000", "over 1000")
_SIZE_EDGES = (100, 500, 1000)
_RATE_SIZES = ("under 20", "20 to 50", "50 to 100", "over 100")
_RATE_EDGES = (20, 50, 100)
_THEIR_PARTICLES = 256**3
_THEIR_EPOCHS = 62
# Their Table 2: clumps, the median's particles, and by size the main branch and the branches.
_TABLE_2 = {
    "strict": (17115, 77, (14.7, 31.4, 37.5, 40.7), (1.2, 2.8, 6.2, 25.4)),
    "loose": (18247, 85, (13.0, 31.0, 37.3, 40.9), (1.1, 2.8, 6.7, 26.1)),
}
_TABLE_3 = {
    "1 tracer": ((24.2, 50.4, 55.2, 56.7), (1.2, 2.7, 6.6, 20.4)),
    "10 tracers": ((24.3, 50.1, 54.9, 54.9), (1.3, 3.0, 7.2, 25.2)),
    "200 tracers": ((23.2, 48.8, 54.7, 54.0), (1.3, 3.4, 8.7, 29.5)),
    "1000 tracers": ((22.7, 48.8, 54.2, 56.4), (1.4, 3.6, 9.1, 31.4)),
}
# Their Table 4: dead trees, the largest's and the median's particles, and those over 100.
_TABLE_4 = {
    "1 tracer": (23617, 6418, 19, 493),
    "10 tracers": (15438, 674, 20, 61),
    "200 tracers": (14432, 182, 20, 26),
    "1000 tracers": (14433, 182, 20, 26),
}
# Their Table 5: jumpers, by their progenitor's size.
_TABLE_5 = {
    "1 tracer": (13372, 1295, 52, 19),
    "10 tracers": (14064, 1353, 60, 23),
    "200 tracers": (17233, 3024, 176, 72),
    "1000 tracers": (16779, 3214, 278, 136),
}
_DIFFERENCES = (
    "Theirs has 256³ particles of half our mass, RAMSES's softer forces, and 62 epochs to z = 0. "
    "Counts are scaled to that many particles, and main branches are shares of all epochs. "
    "Our harder forces keep more small clumps, as they do beside RAMSES on box_a; those near the "
    "limit of 10 particles come and go, and make the dead trees. Our epochs start when halos have "
    "formed, which lengthens the shares. Stable hosts spare 11% of box_a's jumpers; the rest of "
    "the difference in large jumpers is unexplained."
)


def _trees(run: Run, variant: str) -> MergerTrees:
    if variant in ("strict", "200 tracers"):
        return run.trees("clumps")
    return MergerTrees.open(folder_of(run.directory, variant) / "trees/clumps.hdf5")


def _branch_rows(
    name: str, trees: MergerTrees, lengths: tuple[float, ...], counts: tuple[float, ...]
) -> list[Row]:
    bins = np.digitize(trees["NPart"][diagnostics.final_halos(trees)], _SIZE_EDGES)
    measures: dict[str, tuple[Array, Array]] = {
        "main branch": (
            diagnostics.main_branch_lengths(trees) / len(trees.redshifts),
            np.divide(lengths, _THEIR_EPOCHS),
        ),
        "branches": (diagnostics.branch_counts(trees), np.array(counts)),
    }
    return [
        Row(f"{name}: {kind}, {size}", mean_of(ours[bins == number]), theirs[number])
        for kind, (ours, theirs) in measures.items()
        for number, size in enumerate(_SIZES)
    ]


def binding(run: Run) -> Comparison:
    """Their Table 2."""
    scale = _THEIR_PARTICLES / run.box.particle_count
    rows = []
    for name, (total, median, *branches) in _TABLE_2.items():
        trees = _trees(run, name)
        sizes = trees["NPart"][diagnostics.final_halos(trees)]
        rows.append(Row(f"{name}: clumps", counted(len(sizes), scale), total))
        rows.append(Row(f"{name}: median particles", Estimate(np.median(sizes)), median))
        rows += _branch_rows(name, trees, *branches)
    method = (
        f"ACACIA's Table 2, whose main branches are shorter than in its Table 3. {_DIFFERENCES}"
    )
    return Comparison("Strict and loose binding", method, rows)


def branches(run: Run) -> Comparison:
    """Their Table 3."""
    parts = (_branch_rows(name, _trees(run, name), *row) for name, row in _TABLE_3.items())
    rows = [row for part in parts for row in part]
    return Comparison("Branches by number of tracers", f"ACACIA's Table 3. {_DIFFERENCES}", rows)


def broken_links(run: Run) -> Comparison:
    """Their Tables 4 and 5."""
    scale = _THEIR_PARTICLES / run.box.particle_count
    rows = []
    for name, (total, largest, median, large) in _TABLE_4.items():
        trees = _trees(run, name)
        dead = trees["NPart"][diagnostics.dead_branches(trees)]
        rows += [
            Row(f"{name}: dead trees", counted(len(dead), scale), total),
            Row(f"{name}: those over 100", counted((dead > 100).sum(), scale), large),
            Row(f"{name}: the largest", Estimate(dead.max(initial=0)), largest),
            Row(f"{name}: the median", Estimate(np.median(dead) if len(dead) else np.nan), median),
        ]
        is_early = trees.epochs < len(trees.redshifts) - 1
        is_dead = trees["DescendantIndex"][is_early] < 0
        sizes = trees["NPart"][is_early]
        rows += [
            Row(
                f"{name}: share that dies, {size}",
                share_of(is_dead[np.digitize(sizes, _RATE_EDGES) == number]),
            )
            for number, size in enumerate(_RATE_SIZES)
        ]
        bins = np.digitize(trees["NPart"][diagnostics.jumpers(trees)["progenitor"]], _SIZE_EDGES)
        rows += [
            Row(f"{name}: jumpers, {size}", counted((bins == number).sum(), scale), theirs)
            for number, (size, theirs) in enumerate(zip(_SIZES, _TABLE_5[name], strict=True))
        ]
    method = (
        "ACACIA's Tables 4 and 5; and by particles, the share of an epoch's clumps that has no "
        f"descendant. {_DIFFERENCES}"
    )
    return Comparison("Dead trees and jumpers", method, rows)
