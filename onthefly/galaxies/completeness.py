"""Whether a box resolves the halos in which an occupation model puts its galaxies."""

import math

import numpy as np

from nbody.box import Box
from nbody.errors import InputError
from nbody.kernels.arrays import Array

MOST_MISSING = 0.1
"""The share of a model's galaxies, or of its satellites, that a catalogue may lack unasked."""

LEAST_SIZE = 1e-3
"""In particles: where a mass function should start, to show what the box lacks."""


def refuse_unresolved(name: str, sizes: Array, galaxies: Array, fewest: int, box: Box) -> None:
    """Given the galaxies expected in halos of each of these ascending `sizes`, in particles."""
    lighter = np.cumsum(galaxies) / (galaxies.sum() + 1e-300)
    if (lost := float(lighter[sizes < fewest].max(initial=0))) <= MOST_MISSING:
        return
    # Every galaxy up to this size may be lost.
    needed = float(sizes[max(0, int(np.searchsorted(lighter, MOST_MISSING)) - 1)]) / fewest
    side = math.ceil(box.particles_per_side / needed ** (1 / 3))
    raise InputError(
        f"{name} puts about {lost:.0%} of its galaxies in halos under halos.min_particles "
        f"({fewest * box.particle_mass:.3g} Msun/h), where they would be missing. It needs "
        f"particles of {needed * box.particle_mass:.2g} Msun/h or less: {side} per side in this "
        "box. To have the rest alone, set allow_incomplete = true"
    )


def refuse_uncarried(name: str, wanted: float, lacking: float) -> None:
    """Given a model's satellites, and those for which the halos have no subsample particle."""
    if lacking > MOST_MISSING * wanted:
        raise InputError(
            f"{name} would lack about {lacking / wanted:.0%} of its satellites, since each needs a "
            "subsample particle of its own. Raise the run's subsamples.fraction_a or fraction_b; "
            "or, to have the rest alone, set allow_incomplete = true"
        )
