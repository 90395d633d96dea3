"""Measures of merger trees, from the ACACIA, AbacusSummit and CompaSO papers.

Each but `quality_cuts` takes any `MergerTrees`.
`halos` are rows of it, by default those of its last epoch. Masses
are in the trees' own unit, which for ours is Msun with no h.
"""

from onthefly.diagnostics.measures import (
    MassGrowth,
    accretion_histories,
    branch_counts,
    cadence_agreement,
    conditional_mass_function,
    dead_branches,
    final_halos,
    formation_redshifts,
    jumpers,
    main_branch_lengths,
    mass_growth,
    mass_growth_fluctuation,
    quality_cuts,
)
from onthefly.diagnostics.mergers import merger_rate, unevolved_subhalo_mass_function

__all__ = [
    "MassGrowth",
    "accretion_histories",
    "branch_counts",
    "cadence_agreement",
    "conditional_mass_function",
    "dead_branches",
    "final_halos",
    "formation_redshifts",
    "jumpers",
    "main_branch_lengths",
    "mass_growth",
    "mass_growth_fluctuation",
    "merger_rate",
    "quality_cuts",
    "unevolved_subhalo_mass_function",
]
