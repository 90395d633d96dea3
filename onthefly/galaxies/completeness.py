"""The halos that a box is expected to hold, and whether they can carry a model's galaxies."""

import math

import numpy as np

from nbody.box import Box
from nbody.errors import InputError
from nbody.initial.spectrum import LinearSpectrum
from nbody.kernels.arrays import Array

_HEAVIEST = 4e15  # Msun/h
_BINS_PER_DECADE = 50

MOST_MISSING = 0.1
"""The share of a model's galaxies, or of its satellites, that a catalogue may lack unasked."""

LEAST_SIZE = 1e-3
"""In particles: where a mass function should start, to show what the box lacks."""


def expected_halos(
    box: Box, spectrum: LinearSpectrum, fewest: float, growths: Array
) -> tuple[Array, Array]:
    """Sizes in particles, and by growth factor the halos about each (Sheth and Tormen 1999)."""
    if fewest >= box.particle_count:
        return np.ones(1), np.zeros((len(growths), 1))
    # No halo is heavier than a few times 1e15 Msun/h, however large the box.
    most = min(box.particle_count, max(2 * fewest, _HEAVIEST / box.particle_mass))
    edges = np.geomspace(fewest, most, round(_BINS_PER_DECADE * math.log10(most / fewest)) + 2)
    knots = np.geomspace(fewest, most, 12)
    spreads = [spectrum.rms_contrast(box.spacing * np.cbrt(3 * n / (4 * np.pi))) for n in knots]
    today = np.exp(np.interp(np.log(edges), np.log(knots), np.log(spreads)))
    heights = math.sqrt(0.707) * 1.686 / np.outer(growths, today)
    height = np.sqrt(heights[:, 1:] * heights[:, :-1])
    sizes = np.sqrt(edges[1:] * edges[:-1])
    share = 0.322 * math.sqrt(2 / np.pi) * (1 + height**-0.6) * height * np.exp(-(height**2) / 2)
    return sizes, share * np.diff(np.log(heights)) * box.particle_count / sizes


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
