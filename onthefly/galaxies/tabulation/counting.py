"""Make the blocks of a table: the pairs of two kinds of site, at one velocity bias of each.

The work is cut into tasks that do not depend on the threads or the ranks, so nor do the bits.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from nbody.kernels.arrays import Array, offsets_of
from nbody.parallel.communicator import Communicator
from onthefly.galaxies.tabulation import kernels
from onthefly.galaxies.tabulation.cells import TERMS
from onthefly.galaxies.tabulation.kernels import Grid, Rings
from onthefly.galaxies.tabulation.sites import CENTRAL, Sample, Sites
from onthefly.statistics.excess_density import summed_excess
from onthefly.statistics.pairs import Bins, multipoles_of, team

Task = TypeVar("Task")

Population = tuple[str, float]
"""A kind of site, and the velocity bias."""

_WIDEST = 30.0  # Mpc/h: the reach at which the points are fewest
_ENOUGH_PAIRS, _ENOUGH_POINTS = 1e7, 4e6
_ROWS_IN_A_TASK = 4096
_QUANTILES = ndtri((np.arange(4096) + 0.5) / 4096)


class Statistic(NamedTuple):
    """Its values are sums of ξ over the `bins` along: `mixing` has a row for each value in a ring.

    `scales` turn the box's lengths, across and along the line of sight, into those of the bins.
    """

    bins: Bins
    mixing: Array
    scales: tuple[float, float]

    @classmethod
    def of(cls, name: str, bins: Bins, scales: tuple[float, float]) -> "Statistic":
        """For "wp", "xi" or "multipoles"."""
        mixing = np.eye(bins.shape[1]) * (2 * bins.along[-1] if name == "wp" else 1)
        if name == "multipoles":
            mixing = multipoles_of(mixing, bins.along)
        return cls(bins, mixing, scales)

    @property
    def uniform(self) -> Array:
        """Its values for 1 + ξ = 1."""
        return np.tile(self.mixing.sum(axis=1), self.bins.shape[0])

    def rings(self, part: slice = slice(None)) -> Rings:
        """Some of its bins across, for the kernels."""
        first, stop, _ = part.indices(self.bins.shape[0])
        cosines = self.bins.shape[1] * self.bins.is_angular
        return Rings(self.bins.across[first : stop + 1] ** 2, self.bins.along, cosines, self.scales)

    def shares(self, size: float) -> Array:
        """Of the box's volume, in each bin."""
        across, along, is_angular = self.bins
        rings = 4 / 3 * np.diff(across**3) if is_angular else 2 * np.diff(across**2)
        volume = size**3 * self.scales[0] ** 2 * self.scales[1]
        return np.pi * np.outer(rings, np.diff(along)) / volume

    def mixed(self, pairs: Array, size: float, part: slice = slice(None)) -> Array:
        """From pairs by slot and by something else, to values by that, times all pairs."""
        shares = self.shares(size)[part]
        weighted = pairs.reshape(*shares.shape, -1) / shares[..., None]
        values: Array = (self.mixing @ weighted).reshape(-1, weighted.shape[-1])
        return values


class Between(NamedTuple):
    """By value, and by the bins and terms of both sites: the pairs beyond those of even points.

    `totals` are the sums of each site's terms over the points that the value's pairs are of.
    """

    excess: Array
    totals: Array


class Counter:
    """Its methods are collective among `ranks`."""

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        self.ranks = Communicator()

    def between(self, statistic: Statistic, one: Population, other: Population) -> Between:
        """Of different halos. Small separations have few pairs, so they get more points."""
        bins = self.sites.cells.bins[-1] + 1
        values, features = len(statistic.mixing), TERMS * bins
        excess = np.zeros((len(statistic.uniform), features, features), np.float32)
        totals = np.zeros((len(excess), 2, features))
        for part in _levels(statistic.bins.across):
            own = slice(values * part.start, values * part.stop)
            pairs, sums = self._level(statistic, part, one, other)
            excess[own] = pairs - statistic.uniform[own, None, None] * np.outer(*sums)
            totals[own] = sums
        return Between(excess, totals)

    def within(self, statistic: Statistic, one: Population, other: Population) -> Array:
        """By value and cell, summed over the halos, for one pair in each. `other` is no central."""
        sites, rings = self.sites, statistic.rings()
        members = sites.members(other[0])

        def work(halos: Array) -> Array:
            places = sites.cell[halos] - sites.cell[halos[0]]
            sums = np.zeros((places[-1] + 1, math.prod(statistic.bins.shape)))
            rest = places, sites.size, rings, sums
            if one[0] == CENTRAL:
                widths = one[1] * sites.dispersions[halos]
                kernels.add_about_centrals(members, other[1], halos, widths, _QUANTILES, *rest)
            else:
                both = sites.members(one[0]), members, (one[1], other[1]), one == other
                kernels.add_among_members(*both, halos, self._most_members[halos], *rest)
            return statistic.mixed(sums.T, sites.size)

        found = np.zeros((len(statistic.uniform), len(sites.cells.bins)))
        tasks = _tasks(np.arange(len(sites.bin)), sites.bin)
        for halos, sums in self._shared(work, tasks):
            found[:, sites.cell[halos[0]] : sites.cell[halos[-1]] + 1] += sums
        return found.astype(np.float32)

    def lensing(self, kind: str, matter: Array, edges: Array) -> Array:
        """By ring and cell, ΔΣ in particles of `matter` per area, summed over the halos."""
        sites = self.sites
        effort = max(1.0, _ENOUGH_POINTS / 2 / sites.wanted(kind, 1).sum())
        points = sites.sample(kind, None, min(effort, 256))
        cells, count = sites.cell[points.halos], len(sites.cells.bins)
        turned = np.roll(matter, sites.turn, axis=1)
        sums = summed_excess(
            points.positions, points.weights, cells, count, turned, sites.size, edges
        )
        sampled = np.bincount(cells, points.weights, count)
        whole = sites.cells.carriers if kind == "particles" else sites.cells.halos
        # Thinning leaves some cells with no point, so it is made up for bin by bin.
        found, wanted = (np.bincount(sites.cells.bins, each) for each in (sampled, whole))
        result: Array = sums * (wanted / np.maximum(found, 1e-300))[sites.cells.bins]
        return result

    @cached_property
    def _most_members(self) -> Array:
        """Of each halo, among which pairs are counted."""
        shape = (self.sites.masses / 1e14) ** 0.7
        return np.maximum(8, shape * max(100, min(1000, _ENOUGH_POINTS / 2 / shape.sum()))).astype(
            int
        )

    def _level(
        self, statistic: Statistic, part: slice, one: Population, other: Population
    ) -> tuple[Array, Array]:
        sites, rings = self.sites, statistic.rings(part)
        reach = statistic.bins.across[part.stop]
        depth = reach if statistic.bins.is_angular else statistic.bins.along[-1]
        share = 2 * np.pi * reach**2 * depth / sites.size**3
        grids = []
        for kind, bias in dict.fromkeys([one, other]):
            fewest = sites.wanted(kind, 1).sum() + 1
            effort = max(1, min(_WIDEST / reach, 16, _ENOUGH_POINTS / fewest))
            enough = min(math.sqrt(_ENOUGH_PAIRS / share), _ENOUGH_POINTS / 8)  # for a small box
            effort = max(effort, min(32 * effort, enough / fewest))
            grids.append(self._grid(sites.sample(kind, bias, effort), reach, depth))
        targets, sources = grids[0], grids[-1]
        bins = sites.cells.bins[-1] + 1

        def work(rows: Array) -> Array:
            sums = np.zeros((statistic.shares(sites.size)[part].size, bins, TERMS, TERMS))
            kernels.add_between(targets, rows, sources, one == other, rings, sums)
            return statistic.mixed(sums.swapaxes(1, 2), sites.size, part)

        pairs = np.zeros(((part.stop - part.start) * len(statistic.mixing), bins, TERMS**2 * bins))
        order = np.argsort(targets.bins, kind="stable")
        for rows, sums in self._shared(work, _tasks(order, targets.bins[order])):
            pairs[:, targets.bins[rows[0]]] += sums
        pairs = pairs.reshape(len(pairs), TERMS * bins, -1)
        totals = [
            np.column_stack([np.bincount(grid.bins, term, bins) for term in grid.terms.T]).ravel()
            for grid in (targets, sources)
        ]
        return pairs + pairs.swapaxes(1, 2) if one == other else pairs, np.array(totals)

    def _grid(self, points: Sample, reach: float, depth: float) -> Grid:
        sites, count = self.sites, len(points.halos)
        deep = int(np.clip(3 * sites.size / depth, 1, np.cbrt(count + 1)))
        wide = int(np.clip(2 * sites.size / reach, 1, math.sqrt(count / deep / 2 + 1)))
        sides = np.array([wide, wide, deep])
        x, y, z = np.minimum((points.positions * (sides / sites.size)).astype(int), sides - 1).T
        cells = (x * wide + y) * deep + z
        order = np.argsort(cells, kind="stable")
        halos = points.halos[order]
        return Grid(
            points.positions[order],
            halos.astype(np.int32),
            sites.bin[halos].astype(np.int32),
            (sites.terms[halos] * points.weights[order, None]).astype(np.float32),
            offsets_of(np.bincount(cells, minlength=wide * wide * deep)),
            (wide, deep),
            float(sites.size),
        )

    def _shared(
        self, work: Callable[[Task], Array], tasks: Sequence[Task]
    ) -> Iterator[tuple[Task, Array]]:
        """Each task with its result, in order, and a few in memory at a time."""
        ranks = self.ranks
        batch = max(ranks.gather_all(16 * team().count)) * ranks.size
        for first in range(0, len(tasks), batch):
            some = tasks[first : first + batch]
            results = ranks.gather_all(team().map(work, some[ranks.rank :: ranks.size]))
            for number, task in enumerate(some):
                yield task, results[number % ranks.size][number // ranks.size]


def _levels(edges: Array) -> Iterator[slice]:
    """Ranges of bins whose outer edges span a factor of three."""
    stop = len(edges) - 1
    while stop:
        first = int(np.searchsorted(edges[1:], edges[stop] / 3))
        yield slice(first, stop)
        stop = first


def _tasks(rows: Array, bins: Array) -> list[Array]:
    """Runs of the rows, each within one of their ascending bins."""
    ends = offsets_of(np.bincount(bins)).tolist()
    starts = [start for span in pairwise(ends) for start in range(*span, _ROWS_IN_A_TASK)]
    return [rows[first:stop] for first, stop in pairwise([*starts, len(rows)])]
