import nbody

from . import diagnostics, galaxies, report, statistics
from .driver.external import Analysis
from .driver.simulation import simulate
from .driver.snapshots import analyze_snapshots
from .exports import export
from .io.suite import SuiteError
from .postprocess.mocks import make_mocks
from .postprocess.relinking import reclean, relink
from .products.clumps.hooks import Clumps
from .products.halos.hooks import Halos
from .products.subhalos.hooks import Subhalos
from .reading.merger_trees import MergerTrees
from .reading.run import Run, open
from .reading.suite import Suite, open_suite
from .reading.table import Table
from .suites.running import run_suite
from .survey.catalogs import make_survey
from .survey.sources import make_sources
from .user_hooks.halo_hook import HaloHook
from .user_hooks.neighbours import Neighbours, particles_within
from .user_hooks.tables import store_table

__version__: str

Drift = nbody.Drift
Hook = nbody.Hook
InputError = nbody.InputError
State = nbody.State
StoppedEarly = nbody.StoppedEarly

__all__ = [
    "Analysis",
    "Clumps",
    "Drift",
    "HaloHook",
    "Halos",
    "Hook",
    "InputError",
    "MergerTrees",
    "Neighbours",
    "Run",
    "State",
    "StoppedEarly",
    "Subhalos",
    "Suite",
    "SuiteError",
    "Table",
    "__version__",
    "analyze_snapshots",
    "diagnostics",
    "export",
    "galaxies",
    "make_mocks",
    "make_sources",
    "make_survey",
    "open",
    "open_suite",
    "particles_within",
    "reclean",
    "relink",
    "report",
    "run_suite",
    "simulate",
    "statistics",
    "store_table",
]
