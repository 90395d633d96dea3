"""The hook that records one observer's light cone: a shell of particles and a map per step.

Crossings are found in every drift, where paths are exactly straight. Sub-steps thus keep the
particles of halos on their orbits, which a chord across the whole step would cut through.
"""

import math
from dataclasses import dataclass

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.hooks import BuiltInHook, Drift, State
from nbody.kernels.arrays import Array, even_edges
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import write_hdf5
from onthefly.io.columns import datasets_of
from onthefly.io.format import FORMAT_VERSION
from onthefly.io.output import Output
from onthefly.products.lightcone.crossing import Sweep
from onthefly.products.lightcone.estimates import spool_bytes
from onthefly.products.lightcone.geometry import SkyRegion, images_in_shell
from onthefly.products.lightcone.maps import (
    Cards,
    ConeCounter,
    share_of_lists,
    share_of_maps,
    write_map,
)
from onthefly.products.lightcone.schema import MARGIN_COLUMNS, PARTICLE_COLUMNS, LightConeParameters
from onthefly.products.lightcone.spool import Spool

_WIDE_SKY = 0.1  # the share from which a whole map is quicker to add up than lists of pixels
_TYPES = {"pos": "3f4", "vel": "3f4", "pid": "u8", "redshift": "f4"}


@dataclass
class _Shell:
    """What has crossed so far in this step. `sections` counts the rows by drift."""

    start: float
    counter: ConeCounter
    particles: Spool
    sections: list[int]
    margin: "_Margin | None"


@dataclass
class _Margin:
    """The counts of the cone that is wider by `angle` degrees."""

    angle: float
    cone: LightConeParameters
    counter: ConeCounter


class LightCone(BuiltInHook):
    """Writes what crosses the past light cone of one observer at z = 0."""

    def __init__(
        self, output: Output, number: int, cone: LightConeParameters, fractions: tuple[float, float]
    ) -> None:
        self._output = output
        self._number = number
        self._cone = cone
        self._fraction = cone.share_of(fractions)
        self._earliest, self._latest = 1 / (1 + cone.max_redshift), 1 / (1 + cone.min_redshift)
        self._shell: _Shell | None = None

    def on_start(self, state: State) -> None:
        self._unit = state.box.size / FIXED_POINT_RANGE
        self._observer = np.rint(np.array(self._cone.observer) / self._unit).astype(np.int64)

    def on_drift(self, drift: Drift) -> None:
        if drift.end <= self._earliest or drift.start >= self._latest:
            return
        if self._shell is None:
            share = drift.box.particle_count // drift.communicator.size
            spool = Spool(self._output.directory, spool_bytes(share))
            spool.append({name: np.empty(0, kind) for name, kind in _TYPES.items()})
            counter = ConeCounter(drift, nside := self._cone.nside)
            start = max(drift.start, self._earliest)
            margin = None
            if self._cone.has_margin and self._cone.shear_margin:
                distance = float(drift.cosmology.comoving_distance(a=start))
                angle = min(180.0, math.degrees(self._cone.shear_margin / distance))
                margin = _Margin(angle, self._cone.widened(angle), ConeCounter(drift, nside))
            self._shell = _Shell(start, counter, spool, [], margin)
        shell = self._shell
        sweep = Sweep(drift, self._cone, self._fraction)
        travel = shell.counter.travel(drift)
        shell.sections.append(0)
        if len(shifts := self._shifts(self._cone, sweep, travel)):
            for rows in sweep.crossings(shell.counter.count(drift, shifts, sweep.cone), shifts):
                shell.particles.append(rows)
                shell.sections[-1] += len(rows["pid"])
        if margin := shell.margin:
            sweep = Sweep(drift, margin.cone, 0.0)
            if len(shifts := self._shifts(margin.cone, sweep, travel)):
                margin.counter.count(drift, shifts, sweep.cone)

    def _shifts(self, cone: LightConeParameters, sweep: Sweep, travel: float) -> Array:
        """From the observer to each image of the box that may be met, in fixed-point units."""
        outer, inner = (r / FIXED_POINT_RANGE for r in (sweep.cone.outer, sweep.cone.inner))
        observer = self._observer / FIXED_POINT_RANGE
        images = images_in_shell(observer, outer, inner, travel, SkyRegion(*cone.sky))
        shifts: Array = ((images[np.lexsort(images.T)] << 32) - self._observer).astype(np.float64)
        return shifts

    def on_step(self, state: State) -> None:
        if self._shell is not None:
            self._write(state, self._shell)
            self._shell.particles.close()
            self._shell = None

    def _write(self, state: State, shell: _Shell) -> None:
        end = min(state.scale_factor, self._latest)
        outer, inner = (float(state.cosmology.comoving_distance(a=a)) for a in (shell.start, end))
        cards = {
            "CHI_MIN": (inner, "[Mpc/h] comoving inner radius"),
            "CHI_MAX": (outer, "[Mpc/h] comoving outer radius"),
            "Z_MIN": (1 / end - 1, "redshift of the inner radius"),
            "Z_MAX": (1 / shell.start - 1, "redshift of the outer radius"),
            "PARTMASS": (state.box.particle_mass, "[Msun/h] particle mass"),
        }
        edges = {name: value for name, (value, _) in cards.items() if name != "PARTMASS"}
        attributes = self._output.attributes_with(state, Observer=self._cone.observer, **edges)
        sections = np.array(shell.sections)
        datasets = datasets_of("", shell.particles.columns(), PARTICLE_COLUMNS, sections)
        path = self._output.cone_particles(self._number, state.step)
        write_hdf5(state.communicator, path, datasets, attributes)
        provenance: Cards = {
            "FORMATV": (FORMAT_VERSION, "onthefly format version"),
            "PARAMS": (self._output.parameters_as_json, ""),
        }
        communicator = state.communicator
        nside = self._cone.nside
        sums = _summed(communicator, self._cone, shell.counter)
        if margin := shell.margin:
            beside = _summed(communicator, margin.cone, margin.counter) - sums
            places = np.flatnonzero(beside)
            first = even_edges(12 * nside**2, communicator.size)[communicator.rank]
            columns = {"pixel": first + places, "count": beside[places].astype(np.uint32)}
            datasets = datasets_of("", columns, MARGIN_COLUMNS)
            attributes = self._output.attributes_with(state, Margin=margin.angle, **edges)
            path = self._output.cone_margin(self._number, state.step)
            write_hdf5(communicator, path, datasets, attributes)
        path = self._output.cone_map(self._number, state.step)
        write_map(communicator, path, nside, sums, {**cards, **provenance})


def _summed(communicator: Communicator, cone: LightConeParameters, counter: ConeCounter) -> Array:
    """This rank's part of the map of all ranks' counts."""
    if counter.keeps_a_map and SkyRegion(*cone.sky).fraction > _WIDE_SKY:
        return share_of_maps(communicator, counter.whole_map())
    return share_of_lists(communicator, cone.nside, *counter.seen())
