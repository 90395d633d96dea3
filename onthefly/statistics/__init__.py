"""Statistics of halos, galaxies or particles in the periodic box, from plain arrays.

Lengths are in one unit throughout, which for our catalogues is comoving Mpc/h. Bins include
their lower edge. A statistic of nothing is NaN, or a count of 0.
"""

from onthefly.statistics.abundance import Abundance, abundance
from onthefly.statistics.clustering import correlation, correlation_rp_pi, projected_correlation
from onthefly.statistics.profiles import (
    NfwFit,
    Profile,
    density_profile,
    fit_nfw,
    infall_profile,
    projected_profile,
)

__all__ = [
    "Abundance",
    "NfwFit",
    "Profile",
    "abundance",
    "correlation",
    "correlation_rp_pi",
    "density_profile",
    "fit_nfw",
    "infall_profile",
    "projected_correlation",
    "projected_profile",
]
