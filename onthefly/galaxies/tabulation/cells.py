"""Halos in narrow cells of mass and of their two ranks, and a model's mean occupation of each.

Pairs within a halo are kept by cell. Pairs between halos are kept by wider bins of mass, in each
of which the occupation is a polynomial in the ranks. What the polynomial leaves out then counts
only through its product with what it leaves out of the clustering.
"""

import math
from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel
from onthefly.galaxies.occupation import central_chance, cut_off, satellite_mean

TERMS = 4  # of the polynomial

_CELL_WIDTH, _CELLS_IN_A_BIN = 0.01, 10  # in log10 M
_RANK_CELLS = 4, 6
_RIDGE = 1e-3  # for a bin with too few halos to settle a polynomial


class Cells(NamedTuple):
    """By cell, in ascending `bins`. `fit` turns its occupation into its bin's coefficients."""

    bins: Array
    halos: Array
    log_masses: Array
    ranks: Array
    variances: Array  # of the logarithm of the mass, and of both ranks
    carriers: Array  # the halos that have subsample particles
    particles: Array  # their mean number
    distinct: Array  # their mean share of pairs that are of two different particles
    fit: Array


class Occupation(NamedTuple):
    """Means for one halo, by the tracer or the two tracers, and lastly by cell.

    Satellites on particles are those of a halo that has some.
    """

    centrals: Array
    satellites: Array
    mixed: Array  # the first's central times the second's satellites
    both: Array  # the product of their satellites
    wanted: Array  # the satellites that ask for a particle


def terms_of(ranks: Array) -> Array:
    """1, the ranks in concentration and in environment, and the square of the second."""
    first, second = ranks.T * math.sqrt(12)
    return np.column_stack([np.ones(len(ranks)), first, second, second**2 - second.any()])


def cells_of(masses: Array, ranks: Array, particles: Array) -> tuple[Cells, Array]:
    """The cells, and each halo's."""
    logs = np.log10(masses)
    keys = np.floor(logs / _CELL_WIDTH).astype(np.int64)
    for values, count in zip(ranks.T, _RANK_CELLS, strict=True):
        keys = keys * count + np.minimum((values + 0.5) * count, count - 1).astype(np.int64)
    keys, own, halos = np.unique(keys, return_inverse=True, return_counts=True)
    bins = np.unique(keys // (_CELLS_IN_A_BIN * math.prod(_RANK_CELLS)), return_inverse=True)[1]
    properties = np.column_stack([logs, ranks])
    means = np.column_stack([np.bincount(own, each) / halos for each in properties.T])
    variances = [np.bincount(own, each**2) / halos for each in (properties - means[own]).T]
    carriers = np.bincount(own, particles > 0)
    per_carrier = [particles, 1 - 1 / np.maximum(particles, 1)]
    terms = terms_of(means[:, 1:])
    fit = terms * halos[:, None]
    for rows in (bins == number for number in range(bins.max() + 1)):
        ridge = _RIDGE * halos[rows].sum() * np.diag(np.arange(TERMS) > 0)
        fit[rows] = fit[rows] @ np.linalg.inv(terms[rows].T @ fit[rows] + ridge)
    number, distinct = (np.bincount(own, each) / np.maximum(carriers, 1) for each in per_carrier)
    cells = Cells(
        bins,
        halos.astype(np.float64),
        means[:, 0].copy(),
        means[:, 1:].copy(),
        np.column_stack(variances),
        carriers,
        number,
        distinct,
        fit,
    )
    return cells, own


def occupation_of(cells: Cells, models: Array, scale_factor: float) -> Occupation:
    """The mean of `occupation.share_out` over all its draws."""
    one, two = (len(models), len(cells.bins)), (len(models), len(models), len(cells.bins))
    found = Occupation(*(np.zeros(shape) for shape in (one, one, two, two, one[1:])))
    _occupy(cells, models, models.copy(), scale_factor, found)
    return found


@kernel
def coefficients_of(cells: Cells, means: Array) -> Array:
    """Those of an occupation's polynomials, bin after bin."""
    found = np.zeros(TERMS * (cells.bins[-1] + 1))
    for cell, mean in enumerate(means):
        for term in range(TERMS):
            found[TERMS * cells.bins[cell] + term] += cells.fit[cell, term] * mean
    return found


@kernel
def _occupy(cells: Cells, given: Array, models: Array, a: float, found: Occupation) -> None:
    count = len(models)
    above_cuts = np.empty(count)
    satellites = np.empty(count)
    matters = False
    for model in given:
        matters |= model.alpha_with_lrg != model.alpha or model.log_m1_with_lrg != model.log_m1
        matters |= model.alpha_with_elg != model.alpha or model.log_m1_with_elg != model.log_m1
    for cell, log_mass in enumerate(cells.log_masses):
        ranks = cells.ranks[cell, 0], cells.ranks[cell, 1]
        mass = math.exp(math.log(10) * log_mass)
        left = 1.0
        for number in range(count):
            model = models[number]
            # The cell's own width blurs the cut-off.
            spread = cells.variances[cell, 0] + model.a_cent**2 * cells.variances[cell, 1]
            spread += model.b_cent**2 * cells.variances[cell, 2]
            model.sigma = math.sqrt(given[number].sigma ** 2 + spread)
            above_cuts[number] = log_mass - cut_off(model, a, ranks)
            chance = min(left, central_chance(model, above_cuts[number]))
            found.centrals[number, cell] = chance
            left -= chance
        total = 0.0
        for host in range(-1, count):  # whose central the halo has, if any
            chance = left if host < 0 else found.centrals[host, cell]
            if host < 0 or (matters and chance > 0):
                kind = -1.0 if host < 0 else models[host].kind
                total = 0.0
                for number in range(count):
                    mean = satellite_mean(models[number], mass, above_cuts[number], a, ranks, kind)
                    if not models[number].is_nfw:
                        mean, total = (
                            min(mean, max(0.0, cells.particles[cell] - total)),
                            total + mean,
                        )
                    satellites[number] = mean
            found.wanted[cell] += chance * total
            for number in range(count):
                found.satellites[number, cell] += chance * satellites[number]
                if host >= 0:
                    found.mixed[host, number, cell] = chance * satellites[number]
                for other in range(count):
                    found.both[number, other, cell] += (
                        chance * satellites[number] * satellites[other]
                    )
