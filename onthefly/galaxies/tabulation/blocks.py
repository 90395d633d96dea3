"""A table's blocks, each counted when it is first needed, and the sums that models make of them."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.galaxies.parameters import TracerParameters
from onthefly.galaxies.tabulation.cells import Cells, Occupation, coefficients_of
from onthefly.galaxies.tabulation.counting import Between, Counter, Population, Statistic
from onthefly.galaxies.tabulation.sites import CENTRAL

# The spacing of the velocity biases that are counted, for centrals and for satellites.
_STEPS = {"between": (0.1, 0.25), "within": (0.1, 0.1)}
_STEPS_OF_WP = {"between": (0.5, 0.25), "within": (0.25, 0.1)}


class Key(NamedTuple):
    """A block of a statistic: pairs "between" halos or "within" them, or else its "lensing"."""

    statistic: str
    part: str
    one: Population
    other: Population


class Model(NamedTuple):
    """The tracers of one draw, and their occupation."""

    names: list[str]
    tables: list[TracerParameters]
    occupation: Occupation


def populations_of(table: TracerParameters) -> list[Population]:
    """Its centrals and its satellites."""
    return [(CENTRAL, table.alpha_c), (table.satellites, table.alpha_s)]


def interpolated(statistic: str, part: str, one: Population, other: Population) -> dict[Key, float]:
    """The blocks that stand for two populations, with their weights.

    Two of one kind have the rms of their biases, which gives their pairs the same dispersion.
    """
    steps = (_STEPS_OF_WP if statistic == "wp" else _STEPS)[part]
    if one[0] == other[0]:
        nodes = _nodes(steps, (one[0], math.hypot(one[1], other[1]) / math.sqrt(2)))
        return {Key(statistic, part, node, node): weight for node, weight in nodes}
    both = product(_nodes(steps, one), _nodes(steps, other))
    return {Key(statistic, part, a, b): u * v for (a, u), (b, v) in both}


def _nodes(steps: tuple[float, float], population: Population) -> list[tuple[Population, float]]:
    """Linear in α_s, and in the square of α_c."""
    kind, bias = population
    step, power = steps[kind != CENTRAL], 1 + (kind == CENTRAL)
    below = math.floor(bias / step + 1e-9)
    share = ((bias / step) ** power - below**power) / ((below + 1) ** power - below**power)
    nodes = [(below, 1 - share), (below + 1, share)] if share > 1e-9 else [(below, 1.0)]
    return [((kind, round(node * step, 6)), weight) for node, weight in nodes]


def lensing_key(kind: str) -> Key:
    """The block of ΔΣ about a kind of site, which no velocity changes."""
    return Key("delta_sigma", "lensing", (kind, 0.0), (kind, 0.0))


def keys_of(statistic: str, populations: list[Population]) -> Iterator[Key]:
    """The blocks that the pairs of any of these populations need."""
    for pair in product(populations, repeat=2):
        one, other = sorted(pair)
        for part in ("between", "within")[: 1 + (other[0] != CENTRAL)]:
            yield from interpolated(statistic, part, one, other)


class Blocks:
    """Without a `counter`, it has only those that were `held`."""

    def __init__(
        self, cells: Cells, statistics: dict[str, Statistic], counter: Counter | None
    ) -> None:
        self.cells = cells
        self.statistics = statistics
        self.counter = counter
        self.held: dict[Key, Any] = {}
        self.matter: tuple[Array, Array] | None = None
        """Its positions, and the edges of the rings of ΔΣ."""

    def __getitem__(self, key: Key) -> Any:
        if key not in self.held:
            if self.counter is None or (key.part == "lensing" and self.matter is None):
                wanted = " and ".join(
                    f"{kind} at α = {bias:g}" for kind, bias in dict.fromkeys(key[2:])
                )
                raise InputError(
                    f"this table has not counted {wanted}, and no longer has its halos; prepare "
                    "it for that model first, or open it with halos="
                )
            if key.part == "lensing" and self.matter is not None:
                self.held[key] = self.counter.lensing(key.one[0], *self.matter)
            else:
                count = getattr(self.counter, key.part)
                self.held[key] = count(self.statistics[key.statistic], key.one, key.other)
        return self.held[key]

    def hosts(self, kind: str) -> Array:
        """By cell, the halos that can have galaxies of a kind."""
        return self.cells.carriers if kind == "particles" else self.cells.halos

    def numbers(self, model: Model, tracer: int) -> list[float]:
        """Its centrals and its satellites in the box."""
        kinds = CENTRAL, model.tables[tracer].satellites
        return [
            float(self.hosts(k) @ m[tracer]) for k, m in zip(kinds, model.occupation, strict=False)
        ]

    def lensing(self, model: Model, tracer: int) -> Array:
        """The mean ΔΣ, in particles per area."""
        kinds = CENTRAL, model.tables[tracer].satellites
        total = sum(
            self[lensing_key(kind)] @ means[tracer]
            for kind, means in zip(kinds, model.occupation, strict=False)
        )
        return np.asarray(total / (sum(self.numbers(model, tracer)) or np.nan))

    def correlation(self, name: str, model: Model, first: int, second: int) -> Array:
        """A statistic of two tracers, or of one with itself: mean pairs over mean random pairs."""
        sides = [
            [
                (population, coefficients_of(self.cells, means[tracer]), number)
                for population, means, number in zip(
                    populations_of(model.tables[tracer]),
                    model.occupation,
                    self.numbers(model, tracer),
                    strict=False,
                )
            ]
            for tracer in dict.fromkeys([first, second])
        ]
        excess = np.zeros(len(uniform := self.statistics[name].uniform))
        pairs = {(0, 0): 1, (0, 1): 1 + (first == second), (1, 0): first != second, (1, 1): 1}
        for (i, j), times in pairs.items():
            one, other = sorted([sides[0][i], sides[-1][j]], key=lambda side: side[0])
            for key, weight in interpolated(name, "between", one[0], other[0]).items():
                if times and one[2] and other[2]:
                    excess += (
                        times * weight * one[2] * other[2] * _per_pair(self[key], one[1], other[1])
                    )
        everywhere = math.prod(sum(side[2] for side in each) for each in (sides[0], sides[-1]))
        within, extra = self._within(name, model, first, second)
        result: Array = (excess + within - uniform * extra) / (everywhere + extra or np.nan)
        return result

    def _within(self, name: str, model: Model, first: int, second: int) -> tuple[Array, float]:
        """The values of the pairs within halos; and their number, less the means' product."""
        found = model.occupation
        (centrals, satellites), (other_centrals, others) = (
            populations_of(model.tables[tracer]) for tracer in (first, second)
        )
        on_particles = satellites[0] == others[0] == "particles"
        hosts = self.hosts("particles" if "particles" in (satellites[0], others[0]) else "nfw")
        terms = [
            (centrals, others, found.mixed[first, second], self.hosts(others[0])),
            (other_centrals, satellites, found.mixed[second, first], self.hosts(satellites[0])),
            (
                min(satellites, others),
                max(satellites, others),
                found.both[first, second] * (self.cells.distinct if on_particles else 1),
                hosts,
            ),
        ]
        values = np.zeros(len(self.statistics[name].uniform))
        extra = sum(float(counts @ means) for _, _, means, counts in terms)
        if first == second:
            terms = [(*terms[0][:2], 2 * terms[0][2], hosts), terms[2]]
        for one, other, means, _ in terms:
            single = means.astype(np.float32)
            for key, weight in (
                interpolated(name, "within", one, other).items() if means.any() else ()
            ):
                values += weight * (self[key] @ single)
        products = (
            self.cells.halos @ (found.centrals[first] * found.centrals[second])
            + self.hosts(others[0]) @ (found.centrals[first] * found.satellites[second])
            + self.hosts(satellites[0]) @ (found.centrals[second] * found.satellites[first])
            + hosts @ (found.satellites[first] * found.satellites[second])
        )
        return values, extra - float(products)


def _per_pair(block: Between, one: Array, other: Array) -> Array:
    """Each value is over the pairs of its own sample of points, so that their noise cancels."""
    units = [each / np.abs(each).max() for each in (one, other)]  # within single precision
    rows = block.excess.reshape(-1, len(other)) @ units[1].astype(np.float32)
    sampled = (block.totals[:, 0] @ units[0]) * (block.totals[:, 1] @ units[1])
    values: Array = rows.reshape(-1, len(one)) @ units[0] / np.where(sampled > 0, sampled, np.inf)
    return values
