from .fitting import HodFit, fit_hod
from .hod import Hod, HodHalos
from .likelihood import BestFit, HodLikelihood
from .sham import baldry_mass_function, stellar_mass
from .tabulation.table import ClusteringTable
from .tracers import TracerHalos, tracer_occupations

__all__ = [
    "BestFit",
    "ClusteringTable",
    "Hod",
    "HodFit",
    "HodHalos",
    "HodLikelihood",
    "TracerHalos",
    "baldry_mass_function",
    "fit_hod",
    "stellar_mass",
    "tracer_occupations",
]
