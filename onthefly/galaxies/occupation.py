"""The tracers' mean occupations (Yuan et al. 2022), and the one draw that shares out the halos."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel
from onthefly.galaxies.parameters import TracerParameters
from onthefly.io.format import TRACERS

THOUSAND = 1000
"""Expected counts are in thousandths, which add up the same in any order."""

_LRG, _ELG = TRACERS.index("lrg"), TRACERS.index("elg")
_NEGLIGIBLE = 10.0  # σ from the cut-off: a chance of 1e-23, which no draw can meet
_MOST_SATELLITES = 1e6
_COPIED = (
    "log_m_cut", "sigma", "log_m1", "alpha", "kappa", "incompleteness", "a_cent", "b_cent", "a_sat",
    "b_sat", "log_m_cut_slope", "log_m1_slope", "gamma", "a_s", "p_max", "q",
    "log_m1_with_lrg", "alpha_with_lrg", "log_m1_with_elg", "alpha_with_elg",
)  # fmt: skip
_MODEL = np.dtype([(name, "f8") for name in ("kind", "pivot", "is_nfw", *_COPIED)])


class Hosts(NamedTuple):
    """Some halos as they are populated: their rows, masses (Msun/h) and scale factors."""

    rows: Array
    masses: Array
    scale_factors: Array


class Draws(NamedTuple):
    """By row of the halos: two ranks, and uniform numbers. Their particles' ascend in each."""

    ranks: Array  # in concentration and in environment
    central: Array
    offsets: Array
    particle: Array
    poisson: Array  # by halo and kind of tracer, for satellites on a profile


def models_of(tracers: Mapping[str, TracerParameters]) -> Array:
    """A record for each, for the kernels."""
    models = np.zeros(len(tracers), _MODEL)
    for model, (name, table) in zip(models, tracers.items(), strict=True):
        values = {"a_s": 1.0, **table.model_dump(exclude_none=True)}
        for key in _COPIED:
            model[key] = values.get(key, values.get(key.partition("_with_")[0], 0.0))
        model["kind"] = TRACERS.index(name)
        model["is_nfw"] = table.satellites == "nfw"
        model["pivot"] = 1 / (1 + table.pivot_redshift)
    return models


@inlined
def _below(t: float) -> float:
    return math.erfc(-t / math.sqrt(2)) / 2


@inlined
def cut_off(model: Any, a: float, ranks: tuple[float, float]) -> float:
    """log10 M_cut of a halo with these ranks."""
    shift = model.a_cent * ranks[0] + model.b_cent * ranks[1]
    value: float = model.log_m_cut + shift + model.log_m_cut_slope * (a - model.pivot)
    return value


@inlined
def central_chance(model: Any, above_cut: float) -> float:
    """Of a halo that is so far above that, in log10 M."""
    t = above_cut / model.sigma
    if t < -_NEGLIGIBLE:
        return 0.0
    if model.kind != _ELG:
        return float(model.incompleteness * _below(t))
    bell = math.exp(-t * t / 2) / (model.sigma * math.sqrt(2 * math.pi))
    height = 2 * (model.p_max - 1 / model.q) * model.incompleteness
    return float(height * bell * _below(model.gamma * t))


@inlined
def satellite_mean(
    model: Any, mass: float, above_cut: float, a: float, ranks: tuple[float, float], central: float
) -> float:
    """`central` is the kind of the halo's central, or -1."""
    if above_cut < 0 and model.kappa >= 1:
        return 0.0
    share = central_chance(model, above_cut) if model.kind == _LRG else model.incompleteness
    excess = mass * (1 - model.kappa * 10**-above_cut) if share else 0.0
    if excess <= 0:
        return 0.0
    log_m1 = model.log_m1
    alpha = model.alpha
    if central == _LRG:
        log_m1 = model.log_m1_with_lrg
        alpha = model.alpha_with_lrg
    elif central == _ELG:
        log_m1 = model.log_m1_with_elg
        alpha = model.alpha_with_elg
    log_m1 += model.a_sat * ranks[0] + model.b_sat * ranks[1]
    log_m1 += model.log_m1_slope * (a - model.pivot)
    return float(share * model.a_s * min(10 ** (alpha * (math.log10(excess) - log_m1)), 1e300))


@kernel
def mean_occupations(models: Array, masses: Array, a: float) -> tuple[Array, Array]:
    """Centrals and satellites of the first model, alone and in halos of middle ranks."""
    model = models[0]
    centrals = np.empty(len(masses))
    satellites = np.empty(len(masses))
    for halo, mass in enumerate(masses):
        above_cut = math.log10(mass) - cut_off(model, a, (0.0, 0.0))
        centrals[halo] = chance = central_chance(model, above_cut)
        with_own = satellite_mean(model, mass, above_cut, a, (0.0, 0.0), model.kind)
        without = satellite_mean(model, mass, above_cut, a, (0.0, 0.0), -1.0)
        satellites[halo] = without + min(chance, 1) * (with_own - without)
    return centrals, satellites


@inlined
def _poisson(mean: float, draw: float) -> int:
    """By inversion, so that the count rises smoothly with the mean."""
    count = int(max(0.0, mean - 10 * math.sqrt(mean)))
    term = total = math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
    while total < draw and (count < mean or term > 1e-17):
        count += 1
        term *= mean / count
        total += term
    return count


@kernel
def share_out(models: Array, hosts: Hosts, draws: Draws) -> tuple[Array, Array, Array, Array]:
    """The model of each host's central, or -1; by host and model, the first of its satellites'
    particles and their count; and the satellites that are wanted, and that lack a particle."""
    shape = len(hosts.rows), len(models)
    central = np.full(shape[0], -1, np.int8)
    above_cuts = np.empty(shape[1])
    firsts = np.zeros(shape, np.int64)
    counts = np.zeros(shape, np.int32)
    lack = np.zeros(2, np.int64)
    for host, row in enumerate(hosts.rows):
        mass = hosts.masses[host]
        a = hosts.scale_factors[host]
        ranks = (draws.ranks[row, 0], draws.ranks[row, 1]) if len(draws.ranks) else (0.0, 0.0)
        log_mass = math.log10(mass)
        chance = 0.0
        kind = -1.0
        for number in range(len(models)):
            above_cuts[number] = log_mass - cut_off(models[number], a, ranks)
            chance += central_chance(models[number], above_cuts[number])
            if kind < 0 and draws.central[row] < chance:
                central[host], kind = number, models[number].kind
        place = draws.offsets[row]
        stop = draws.offsets[row + 1]
        total = 0.0
        for number in range(len(models)):
            model = models[number]
            mean = min(
                satellite_mean(model, mass, above_cuts[number], a, ranks, kind), _MOST_SATELLITES
            )
            if mean > 0 and model.is_nfw:
                counts[host, number] = _poisson(mean, draws.poisson[row, int(model.kind)])
            elif mean > 0:
                total = total + mean
                firsts[host, number] = place
                while place < stop and draws.particle[place] < total / (stop - draws.offsets[row]):
                    place += 1
                counts[host, number] = place - firsts[host, number]
        lack[0] += int(THOUSAND * total)
        lack[1] += max(0, int(THOUSAND * total) - THOUSAND * (stop - draws.offsets[row]))
    return central, firsts, counts, lack


@kernel
def list_galaxies(central: Array, firsts: Array, counts: Array, number: int) -> tuple[Array, Array]:
    """For one model: each galaxy's host; and -1 for a central, or else its particle or number."""
    total = (central == number).sum() + counts[:, number].sum()
    made = 0
    which = np.empty(total, np.int64)
    particle = np.full(total, -1)
    for host in range(len(central)):
        if central[host] == number:
            which[made] = host
            made += 1
        for satellite in range(counts[host, number]):
            which[made], particle[made] = host, firsts[host, number] + satellite
            made += 1
    return which, particle
