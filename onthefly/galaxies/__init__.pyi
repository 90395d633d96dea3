from .fitting import HodFit, HodLikelihood, fit_hod
from .hod import Hod, HodHalos
from .sham import baldry_mass_function, stellar_mass
from .tracers import TracerHalos, tracer_occupations

__all__ = [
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
