"""The hook that records one observer's light cone: its maps, and a shell of particles per step.

Crossings are found in every drift, where paths are exactly straight. Sub-steps thus keep the
particles of halos on their orbits, which a chord across the whole step would cut through.
"""

from dataclasses import dataclass

import numpy as np

from nbody.hooks import BuiltInHook, Drift, HookState, State
from nbody.parallel.hdf5 import write_hdf5
from onthefly.io.columns import datasets_of
from onthefly.io.output import Output
from onthefly.products.lightcone.crossing import Sweep, sampled_columns
from onthefly.products.lightcone.estimates import spool_bytes
from onthefly.products.lightcone.map_shells import MapShells, edges_between
from onthefly.products.lightcone.schema import PARTICLE_COLUMNS, LightConeParameters
from onthefly.products.lightcone.spool import Spool

_TYPES = {"pos": "3f4", "vel": "3f4", "pid": "u8", "redshift": "f4"}


@dataclass
class _Step:
    """What has crossed so far in this step. `sections` counts the rows by drift."""

    start: float
    particles: Spool
    sections: list[int]


class LightCone(BuiltInHook):
    """Writes what crosses the past light cone of one observer at z = 0."""

    stored_name = "LightCone"

    def __init__(
        self, output: Output, number: int, cone: LightConeParameters, fractions: tuple[float, float]
    ) -> None:
        self.reads_drift_velocities = cone.particles
        self._output = output
        self._number = number
        self._cone = cone
        self._fraction = cone.share_of(fractions)
        self._earliest, self._latest = 1 / (1 + cone.max_redshift), 1 / (1 + cone.min_redshift)
        self._step: _Step | None = None

    def on_start(self, state: State) -> None:
        self._maps = MapShells(state, self._output, self._number, self._cone)

    def get_state(self) -> HookState:
        return self._maps.get_state()

    def set_state(self, state: HookState) -> None:
        self._maps.set_state(state)

    def on_drift(self, drift: Drift) -> None:
        if drift.end <= self._earliest or drift.start >= self._latest:
            return
        if self._step is None:
            share = drift.box.particle_count // drift.communicator.size
            spool = Spool(self._output.directory, spool_bytes(share))
            spool.append({name: np.empty(0, kind) for name, kind in _TYPES.items()})
            self._step = _Step(max(drift.start, self._earliest), spool, [])
            self._maps.begin_step(drift, self._step.start)
        step = self._step
        sweep = Sweep(drift, self._cone, self._fraction)
        rows, shifts = self._maps.count(drift, sweep.cone)
        step.sections.append(0)
        if self._cone.particles and len(rows):
            for crossed in sweep.crossings(sampled_columns(drift, rows), shifts):
                step.particles.append(crossed)
                step.sections[-1] += len(crossed["pid"])

    def on_step(self, state: State) -> None:
        if (step := self._step) is None:
            return
        end = min(state.scale_factor, self._latest)
        if self._cone.particles:
            edges = edges_between(state.cosmology, step.start, end)
            attributes = self._output.attributes_with(state, Observer=self._cone.observer, **edges)
            sections = np.array(step.sections)
            datasets = datasets_of("", step.particles.columns(), PARTICLE_COLUMNS, sections)
            path = self._output.cone_particles(self._number, state.step)
            write_hdf5(state.communicator, path, datasets, attributes)
        self._maps.end_step(end)
        step.particles.close()
        self._step = None

    def on_finish(self, state: State) -> None:
        self._maps.write_open_shell(state.scale_factor)
