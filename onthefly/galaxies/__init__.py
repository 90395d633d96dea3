"""Mock galaxies by a halo occupation distribution, or by abundance matching."""

from onthefly.galaxies.fitting import HodFit, HodLikelihood, fit_hod
from onthefly.galaxies.hod import Hod, HodHalos
from onthefly.galaxies.sham import stellar_mass

__all__ = ["Hod", "HodFit", "HodHalos", "HodLikelihood", "fit_hod", "stellar_mass"]
