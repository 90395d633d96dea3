"""A cosmological N-body run that does its analysis while it runs.

The names below are the public ones; the submodules may change.
"""

import os

from nbody import Drift, Hook, InputError, State, StoppedEarly
from onthefly import diagnostics
from onthefly.associations.afterwards import reclean, relink
from onthefly.catalogs import Run
from onthefly.clumps.hooks import Clumps
from onthefly.halos.finder import Halos
from onthefly.simulation import simulate
from onthefly.snapshot_analysis import analyze_snapshots
from onthefly.tables import Table
from onthefly.trees.merger_trees import MergerTrees
from onthefly.version import VERSION as __version__

__all__ = [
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
    "open",
    "reclean",
    "relink",
    "simulate",
]


def open(directory: str | os.PathLike[str]) -> Run:
    """The output of a run, to be read."""
    return Run(directory)
