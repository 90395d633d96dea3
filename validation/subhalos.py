"""The subhalos that are followed by their history, beside the clumps of the same particles."""

import numpy as np
from scipy.spatial import KDTree

from onthefly import Run, diagnostics
from validation.comparison import Comparison, Row, counted, mean_of, share_of

_FEWEST = 20
_RESOLVED = 200


def beside_clumps(run: Run) -> Comparison:
    """How many there are in large halos, and how steady their trees are."""
    last = run.redshifts[-1]
    size = run.box.size
    rows = []
    halos = run.halos(last)
    largest = np.argsort(halos["M200m"] * (halos["parent"] < 0))[-20:]
    for kind in ("subhalos", "clumps"):
        table = getattr(run, kind)(last)
        trees = run.trees(kind)
        points = table["position"][(table["N"] >= _FEWEST) & (table["host"] >= 0)]
        index = KDTree(points.astype(np.float64) % size, boxsize=size)
        for share in (0.25, 0.5, 1.0):
            count = index.query_ball_point(
                halos["x_L2com"][largest], share * halos["R200m"][largest], return_length=True
            ).sum()
            rows.append(Row(f"{kind}: within {share:g} R200m", counted(count, 1)))
        is_counted = trees["NPart"][diagnostics.final_halos(trees)] >= _FEWEST
        lengths = diagnostics.main_branch_lengths(trees)[is_counted]
        mass = _RESOLVED * run.box.particle_mass / run.cosmology.h
        growth = diagnostics.mass_growth(trees, mass).values
        fluctuation = diagnostics.mass_growth_fluctuation(trees, mass).values
        rows += [
            Row(f"{kind}: main branch, in epochs", mean_of(lengths)),
            Row(f"{kind}: |β| above 0.9", share_of(np.abs(growth) > 0.9)),
            Row(f"{kind}: |ξ| above 0.8", share_of(np.abs(fluctuation) > 0.8)),
        ]
    method = (
        "Satellites of 20 particles or more in the 20 heaviest halos of the last epoch; the main "
        "branches of all objects of that size; and the shares of extreme growth and of extreme "
        "changes in it, among links above 200 particles."
    )
    return Comparison("Subhalos and clumps", method, rows)
