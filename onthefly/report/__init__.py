"""Plots of a run, and the page that holds them.

Each plot takes a `Run` and returns a matplotlib figure, or None if the run lacks its product.
Importing this imports matplotlib.
"""

from onthefly.report.page import write_report
from onthefly.report.sky import sky_map
from onthefly.report.structure import (
    density_slice,
    galaxy_clustering,
    mass_function,
    power_spectrum,
    time_by_phase,
)
from onthefly.report.survey import convergence_map, galaxy_multipoles
from onthefly.report.trees import accretion_histories, merger_tree, mergers, tree_diagnostics

__all__ = [
    "accretion_histories",
    "convergence_map",
    "density_slice",
    "galaxy_clustering",
    "galaxy_multipoles",
    "mass_function",
    "merger_tree",
    "mergers",
    "power_spectrum",
    "sky_map",
    "time_by_phase",
    "tree_diagnostics",
    "write_report",
]
