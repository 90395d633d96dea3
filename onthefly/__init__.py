"""A cosmological N-body run that does its analysis while it runs.

The names below are the public ones; the submodules may change.
"""

import os

from nbody import Drift, Hook, InputError, State, StoppedEarly
from onthefly import diagnostics, galaxies, statistics
from onthefly.associations.afterwards import reclean, relink
from onthefly.catalogs import Run
from onthefly.clumps.hooks import Clumps
from onthefly.exports import export
from onthefly.external import Analysis
from onthefly.halos.finder import Halos
from onthefly.mocking import make_mocks
from onthefly.simulation import simulate
from onthefly.snapshot_analysis import analyze_snapshots
from onthefly.tables import Table
from onthefly.trees.merger_trees import MergerTrees
from onthefly.version import VERSION as __version__

__all__ = [
    "Analysis",
    "Clumps",
    "Drift",
    "Halos",
    "Hook",
    "InputError",
    "MergerTrees",
    "Run",
    "State",
    "StoppedEarly",
    "Table",
    "__version__",
    "analyze_snapshots",
    "diagnostics",
    "export",
    "galaxies",
    "make_mocks",
    "open",
    "reclean",
    "relink",
    "simulate",
    "statistics",
]


def open(directory: str | os.PathLike[str]) -> Run:
    """The output of a run, to be read."""
    return Run(directory)
