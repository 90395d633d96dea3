from .abundances import Abundance, abundance
from .clustering import (
    correlation,
    correlation_multipoles,
    correlation_rp_pi,
    correlation_s_mu,
    projected_correlation,
)
from .covariance import hartlap_factor
from .excess_density import excess_surface_density
from .power import PowerMultipoles, power_multipoles
from .profiles import NfwFit, Profile, density_profile, fit_nfw, infall_profile, projected_profile
from .sky import SkyCorrelation, landy_szalay, sky_positions
from .zeldovich import Zeldovich

__all__ = [
    "Abundance",
    "NfwFit",
    "PowerMultipoles",
    "Profile",
    "SkyCorrelation",
    "Zeldovich",
    "abundance",
    "correlation",
    "correlation_multipoles",
    "correlation_rp_pi",
    "correlation_s_mu",
    "density_profile",
    "excess_surface_density",
    "fit_nfw",
    "hartlap_factor",
    "infall_profile",
    "landy_szalay",
    "power_multipoles",
    "projected_correlation",
    "projected_profile",
    "sky_positions",
]
