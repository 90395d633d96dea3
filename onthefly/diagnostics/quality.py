"""The CompaSO paper's signs of a halo that is not real (Hadzhiyska et al. 2022, section 3)."""

import numpy as np

from nbody.kernels.arrays import Columns
from onthefly.reading.run import Run


def quality_cuts(
    run: Run, redshift: float, virial_ratio: float = 2.0, log_group_ratio: float = 1.5
) -> Columns:
    """Flags for the rows of `run.halos(redshift)`.

    `is_hot`: σ² r50 / (G M) is above `virial_ratio`. `is_minor`: log10(L0_N / N) is above
    `log_group_ratio`. `is_merged` and `is_split` are those of cleaning and the associations, and
    absent from a run without them. `is_sound`: not merged, and not both hot and minor.
    """
    halos = run.halos(redshift)
    gravity = run.box.gravity_per_particle * (1 + halos.attributes["Redshift"])
    ratios = halos["sigmav3d_L2com"] ** 2 * halos["r50_L2com"] / (gravity * halos["N"])
    flags = {
        "is_hot": ratios > virial_ratio,
        "is_minor": np.log10(halos["L0_N"] / halos["N"]) > log_group_ratio,
    }
    is_sound = ~(flags["is_hot"] & flags["is_minor"])
    if run.has("halos", redshift, "Associations"):
        flags["is_split"] = run.associations(redshift)["IsPotentialSplit"] > 0
    if run.has("halos", redshift, "Cleaning"):
        flags["is_merged"] = run.cleaning(redshift)["is_merged_to"] >= 0
        is_sound &= ~flags["is_merged"]
    return flags | {"is_sound": is_sound}
