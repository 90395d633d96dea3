"""A cosmological N-body run that does its analysis while it runs.

The names below are the public ones; the submodules may change.
"""

import os

from nbody import Drift, Hook, InputError, State, StoppedEarly
from onthefly.catalogs import Run
from onthefly.halos.finder import Halos
from onthefly.simulation import simulate
from onthefly.snapshot_analysis import analyze_snapshots
from onthefly.version import VERSION as __version__

__all__ = [
    "Drift",
    "Halos",
    "Hook",
    "InputError",
    "Run",
    "State",
    "StoppedEarly",
    "__version__",
    "analyze_snapshots",
    "open",
    "simulate",
]


def open(directory: str | os.PathLike[str]) -> Run:
    """The output of a run, to be read."""
    return Run(directory)
