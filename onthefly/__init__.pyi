from . import diagnostics, galaxies, statistics
from .clumps.hooks import Clumps
from .driver.external import Analysis
from .driver.simulation import simulate
from .driver.snapshots import analyze_snapshots
from .exports import export
from .files.errors import InputError, StoppedEarly
from .files.version import __version__
from .halos.finder import Halos
from .products.hook import Drift, Hook, State
from .reading.merger_trees import MergerTrees
from .reading.run import Run, open
from .reading.table import Table
from .remaking.associations import reclean, relink
from .remaking.mocks import make_mocks
from .subhalos.hooks import Subhalos
from .survey.catalogs import make_survey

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
    "Subhalos",
    "Table",
    "__version__",
    "analyze_snapshots",
    "diagnostics",
    "export",
    "galaxies",
    "make_mocks",
    "make_survey",
    "open",
    "reclean",
    "relink",
    "simulate",
    "statistics",
]
