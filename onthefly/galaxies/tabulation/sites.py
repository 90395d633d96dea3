"""Where galaxies can be: the halos' centres, their subsample particles, or points on profiles."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nbody.cosmology import HUBBLE_CONSTANT
from nbody.kernels.arrays import Array, offsets_of, places_in_runs
from nbody.kernels.random import normal, scramble
from onthefly.galaxies.hod import HodHalos
from onthefly.galaxies.tabulation.cells import Cells, cells_of, terms_of

CENTRAL = "central"

_MOST_ON_PROFILES = 4e6
_DENSEST_CENTRES = 2e-3  # (h/Mpc)³ in one bin of mass, at the least effort
_MASS_PER_POINT = 6e12  # Msun/h, likewise
_MOST_KICKS, _MOST_IN_A_HALO = 8, 1000


class Members(NamedTuple):
    """From their halos' centres, in Mpc/h. `shifts` are what their motion within adds along z."""

    offsets: Array  # of each halo's rows
    separations: Array
    shifts: Array


class Sample(NamedTuple):
    """Points that stand for one kind of site. Each halo's weights add up to 1 on average."""

    positions: Array
    halos: Array
    weights: Array


class Sites:
    """Of halos in the order of their cells, with the axes turned so that z is the line of sight."""

    def __init__(self, halos: HodHalos, ranks: Array, axis: int) -> None:
        self.size = halos.box.size
        self.turn = 2 - axis
        self._given = halos
        self._axis = axis
        columns = halos.halos
        self.cells: Cells
        self.cells, own = cells_of(columns["mass"], ranks, np.diff(halos._draws[1]))
        self._rows = rows = np.argsort(own, kind="stable")
        self.cell = own[rows]
        self.bin = self.cells.bins[self.cell]
        self.terms = terms_of(ranks[rows])
        self.masses = columns["mass"][rows]
        a = 1 / (1 + halos.redshift)
        self._per_speed = 1 / float(a * HUBBLE_CONSTANT * halos.cosmology.expansion_rate(a=a))
        self.dispersions = columns["sigmav3d"][rows].astype(float) * self._per_speed / math.sqrt(3)
        """Of a central along the line of sight, for α_c = 1, in Mpc/h."""
        self._centres = np.roll(columns["position"][rows], self.turn, axis=1).astype(np.float64)
        self._flows = columns["velocity"][rows, axis] * self._per_speed

    def members(self, kind: str) -> Members:
        """Those of "particles" or "nfw", in a random order within each halo."""
        return self._on_particles if kind == "particles" else self._on_profiles

    def wanted(self, kind: str, effort: float) -> Array:
        """The mean number of points for each halo."""
        numbers: Array
        if kind == CENTRAL:
            shares = np.minimum(1, _DENSEST_CENTRES * self.size**3 / np.bincount(self.bin))
            numbers = min(effort, _MOST_KICKS) * shares[self.bin]
        else:
            units = self.masses / _MASS_PER_POINT
            most = np.minimum(np.diff(self.members(kind).offsets), _MOST_IN_A_HALO)
            numbers = np.minimum(effort * np.minimum(units, 3 * np.sqrt(units)), most)
        return numbers

    def sample(self, kind: str, bias: float | None, effort: float) -> Sample:
        """In redshift space with this velocity bias, or with None in real space.

        Every bias gets the same points, so that results are smooth in it.
        """
        wanted = self.wanted(kind, effort)
        wanted = np.minimum(wanted, 1) if kind == CENTRAL and not bias else wanted
        # Every so many along the halos, which keeps each cell's share.
        counts = np.diff(np.floor(np.append(0, np.cumsum(wanted)) + 0.5)).astype(np.int64)
        counts = np.clip(counts, np.floor(wanted), np.ceil(wanted)).astype(np.int64)
        halos = np.repeat(np.arange(len(counts)), counts)
        numbers = places_in_runs(halos)
        positions = self._centres[halos]
        if kind == CENTRAL:
            keys = (halos * _MOST_KICKS + numbers // 2).astype(np.uint64)
            shifts = normal(0, "tabulated kick", keys) * (1 - 2 * (numbers % 2)) if bias else 0.0
            shifts = shifts * self.dispersions[halos]
        else:
            members = self.members(kind)
            positions += members.separations[members.offsets[halos] + numbers]
            shifts = members.shifts[members.offsets[halos] + numbers]
        if bias is not None:
            positions[:, 2] += self._flows[halos] + bias * shifts
        weights = 1 / np.where(wanted < 1, wanted, counts)[halos]
        return Sample(positions % self.size, halos, weights)

    @cached_property
    def _on_particles(self) -> Members:
        offsets, particles = self._given._draws[1], self._given._particles
        counts = np.diff(offsets)[self._rows]
        halos = np.repeat(self._rows, counts)
        # By their IDs, so that a table does not depend on the seed that the halos were loaded with.
        keys = np.repeat(np.argsort(self._rows), np.diff(offsets)).astype(np.uint64) << 34
        order = np.argsort(keys | scramble(scramble(particles["pid"])) >> 30)
        return self._about(halos, counts, particles["pos"][order], particles["vel"][order])

    @cached_property
    def _on_profiles(self) -> Members:
        wanted = (self.masses / 1e14) ** 0.7
        wanted *= min(_MOST_IN_A_HALO, _MOST_ON_PROFILES / wanted.sum())
        counts = np.maximum(2, wanted.astype(np.int64))
        halos = np.repeat(self._rows, counts)
        points = self._given._on_profiles("tabulated", halos, places_in_runs(halos))
        return self._about(halos, counts, points["pos"], points["vel"])

    def _about(self, halos: Array, counts: Array, positions: Array, velocities: Array) -> Members:
        columns = self._given.halos
        separations = (positions - columns["position"][halos]).astype(np.float32)
        separations -= self.size * np.rint(separations / self.size)
        speeds = velocities[:, self._axis] - columns["velocity"][halos, self._axis]
        shifts = (speeds * self._per_speed).astype(np.float32)
        return Members(offsets_of(counts), np.roll(separations, self.turn, axis=1), shifts)
