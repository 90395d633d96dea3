"""Kick-drift-kick: the mesh force once a step, and the pair force on power-of-two rungs."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nbody.backends.interface import Backend, RungRule
from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.gravity.accuracy import Accuracy, Grids, Softening
from nbody.gravity.lattice import LatticeForce
from nbody.gravity.p3m import Gravity, add_force_columns
from nbody.gravity.pm import PowerMeter
from nbody.hook_calls import call_hooks
from nbody.hooks import BuiltInHook, Drift, Hook, State, need_drift_velocities
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.memory import TREE_BYTES
from nbody.kernels.timing import Timings
from nbody.parallel.communicator import Communicator
from nbody.particles import Particles
from nbody.timesteps import TICKS, Timeline, lead_of, next_scale_factor, next_tick, shallowest_rung

_AHEAD = "momentum_ahead"


@dataclass(frozen=True)
class Physics:
    """Everything that decides the trajectories, apart from the start and the stops."""

    box: Box
    cosmology: Cosmology
    softening: Softening
    accuracy: Accuracy
    grids: Grids
    lattice: LatticeForce | None = None


class _Step(NamedTuple):
    """One whose opening kicks have been worked out."""

    redshift: float  # at its end
    line: Timeline
    last_rung: int
    deepest: int


class Stepper:
    """Evolves particles, which may start on any rank, from `redshift`. Collective."""

    def __init__(
        self,
        communicator: Communicator,
        backend: Backend,
        physics: Physics,
        particles: Particles,
        redshift: float,
        step: int = 0,
        keeps_mesh_force: bool = False,
    ) -> None:
        self.redshift = redshift
        self.step = step
        self.timings = Timings(backend.memory)
        self.gravity = Gravity(
            communicator, backend, physics.box, physics.accuracy, physics.grids, self.timings
        )
        self._communicator = communicator
        self._backend = backend
        self._physics = physics
        self._particles = particles
        self._strength = physics.box.gravity_per_particle
        # Before the forces' columns exist, since nearly every particle may have to move.
        particles.move_to(backend.memory)
        self.gravity.slabs.migrate(particles, backend)
        add_force_columns(particles)
        slabs = self.gravity.slabs
        each = TREE_BYTES * slabs.window.plane_count / max(1, len(slabs.planes))
        each += 12 * keeps_mesh_force  # beside the trees, for the velocities within a drift
        backend.memory.reserve(int(each * len(particles)))
        self._update_all(self.scale_factor)

    @property
    def scale_factor(self) -> float:
        """a = 1/(1 + z)."""
        return 1 / (1 + self.redshift)

    def advance(
        self, hooks: Sequence[Hook], epochs: Collection[float], other_stops: Collection[float]
    ) -> Iterator[State]:
        """Step to the last of the redshifts, landing exactly on each, and call the hooks.

        After each step and its hooks this yields, at a point that a checkpoint can resume from.
        """
        built_in = [hook for hook in hooks if isinstance(hook, BuiltInHook)]
        for hook in built_in:
            hook.watch(self.gravity, self.timings)
        meter = next((hook.meter for hook in built_in if hook.meter), None)
        for hook in built_in if self.step == 0 else ():
            hook.on_departure(self.state())
        if self.step == 0 and self.redshift in epochs:
            call_hooks(hooks, "on_epoch", self.state(), self.timings)
        stops = {*epochs, *other_stops}
        keeps_forces = need_drift_velocities(hooks)
        particles = self._particles
        opened = None
        while self.redshift > min(stops, default=math.inf):
            with self._backend.reusing_memory(len(particles)):
                step = opened or self._open_step(stops, keeps_forces)
                self._take_step(step, hooks, meter if step.redshift in epochs else None)
            opened = None
            if self.redshift == min(stops):
                particles.drop_column("mesh_force")
                particles.drop_column("pair_force")
            elif self.redshift in epochs and not keeps_forces:
                opened = self._open_ahead(stops)
            call_hooks(hooks, "on_step", self.state(), self.timings)
            if self.redshift in epochs:
                call_hooks(hooks, "on_epoch", self.state(), self.timings, may_trail=True)
            with self.timings.phase("files"):
                self._communicator.write_queue.name_finished()
            yield self.state()
            if opened:
                particles.rename_column(_AHEAD, "momentum")
                particles.add_column("pair_force", (3,), np.float32)

    def state(self) -> State:
        """A view of the particles as they are now."""
        physics = self._physics
        return State(
            physics.box,
            physics.cosmology,
            self.gravity.slabs,
            self._particles,
            self._backend,
            self.step,
            self.redshift,
        )

    def _open_step(self, stops: Collection[float], keeps_forces: bool) -> _Step:
        redshift, line = self._next_step(stops)
        self._kick_with_mesh(line.opening_kicks(0)[0])
        if not keeps_forces:
            self._particles.drop_column("mesh_force")
        return self._open_rungs(redshift, line, self._particles["momentum"])

    def _open_ahead(self, stops: Collection[float]) -> _Step:
        """The same kicks, into a column that takes the place of both forces during an epoch."""
        particles = self._particles
        redshift, line = self._next_step(stops)
        particles.rename_column("mesh_force", _AHEAD)
        ahead = particles[_AHEAD]
        with self.timings.phase("kick and drift"):
            ahead *= np.float32(self._strength * line.opening_kicks(0)[0])
            self._backend.kick(ahead, particles["momentum"], 1.0)
        step = self._open_rungs(redshift, line, ahead)
        particles.drop_column("pair_force")
        return step

    def _open_rungs(self, redshift: float, line: Timeline, momentum: Array) -> _Step:
        last_rung = self._last_rung(line)
        if self._physics.accuracy.long_steps:
            last_rung = self._share_rungs(momentum, line, last_rung)
        return _Step(redshift, line, last_rung, self._kick_rungs(momentum, line, 0, last_rung))

    def _take_step(self, step: _Step, hooks: Sequence[Hook], meter: PowerMeter | None) -> None:
        particles = self._particles
        redshift, line, last_rung, deepest = step
        self.step += 1
        tick = 0
        while tick < TICKS:
            previous = tick
            tick = next_tick(tick, deepest)
            self._drift(line, previous, tick, hooks)
            if tick < TICKS:
                length = self._physics.softening.comoving(line.scale_factor(tick))
                self.gravity.update_rungs(particles, length, shallowest_rung(tick))
            else:
                self._update_all(line.end, meter)
            deepest = self._kick_rungs(particles["momentum"], line, tick, last_rung)
        self._kick_with_mesh(line.closing_kicks(TICKS)[0])
        self.redshift = redshift

    def _update_all(self, scale_factor: float, meter: PowerMeter | None = None) -> None:
        physics = self._physics
        if lattice := physics.lattice:
            with self.timings.phase("mesh"):
                self.gravity.mesh.correct(lattice, lattice.shares(physics.cosmology, scale_factor))
        self.gravity.update_all(self._particles, physics.softening.comoving(scale_factor), meter)

    def _kick_with_mesh(self, factor: float) -> None:
        with self.timings.phase("kick and drift"):
            momentum, force = self._particles["momentum"], self._particles["mesh_force"]
            self._backend.kick(momentum, force, self._strength * factor)

    def _last_rung(self, line: Timeline) -> int:
        """The deepest rung allowed in this step.

        Halo cores share it, as they share Abacus's global step. Deeper rungs for a few particles
        would cost a whole sub-step each, and gain nothing once encounters are resolved.
        """
        physics = self._physics
        force = self._backend.greatest_length(self._particles["pair_force"])
        greatest = self._strength * max(self._communicator.gather_all(force))
        softening = physics.softening.comoving(line.start)
        return line.last_rung(physics.accuracy.tolerances.at(line.start), softening, greatest)

    def _limits(self, line: Timeline, tick: int, last_rung: int) -> Array:
        """The greatest pair force that each rung may carry."""
        softening = self._physics.softening.comoving(line.scale_factor(tick))
        tolerance = self._physics.accuracy.tolerances.at(line.start).pair
        limits = line.acceleration_limits(tick, tolerance, softening)
        return limits[: last_rung + 1] / self._strength

    def _share_rungs(self, momentum: Array, line: Timeline, last_rung: int) -> int:
        """Give neighbours one rung for the whole step. Returns the deepest.

        A particle that changes rung because of an encounter gains energy on average. Without
        that heating, steps can be three times as long.
        """
        particles = self._particles
        slabs = self.gravity.slabs
        with self.timings.phase("kick and drift"):
            own = CellWindow(slabs.per_side, int(slabs.planes.start), len(slabs.planes))
            position, force, rung = (particles[name] for name in ("position", "pair_force", "rung"))
            rule = self._rung_rule(line, last_rung)
            deepest = self._backend.share_rungs(position, momentum, force, own, rule, rung)
        return self._deepest_of_all(deepest)

    def _rung_rule(self, line: Timeline, last_rung: int) -> RungRule:
        physics = self._physics
        tolerances = physics.accuracy.tolerances.at(line.start)
        softening = physics.softening.comoving(line.start)
        return RungRule(
            limit=float(self._limits(line, 0, last_rung)[0]),
            last=last_rung,
            kick=self._strength * float(physics.cosmology.kick_factor(line.start, line.end)),
            block=round(tolerances.block),
            # G m over the proper softening, times a², since momenta are a v.
            hot=tolerances.hot * self._strength * line.start / softening,
            orbit=tolerances.orbit,
        )

    def _kick_rungs(self, momentum: Array, line: Timeline, tick: int, last_rung: int) -> int:
        """Close the steps that end at `tick` and open the next. Returns the deepest rung in use."""
        given = momentum, self._particles["pair_force"], self._particles["rung"]
        closing, opening = line.closing_kicks(tick), line.opening_kicks(tick)
        with self.timings.phase("kick and drift"):
            if self._physics.accuracy.long_steps:
                factors = self._strength * (closing + opening)
                self._backend.kick_by_rung(*given, shallowest_rung(tick), factors)
                return last_rung
            deepest = self._backend.kick_rungs(
                *given,
                shallowest_rung(tick),
                self._strength * closing,
                self._strength * opening,
                self._limits(line, tick, last_rung),
            )
        return self._deepest_of_all(deepest)

    def _deepest_of_all(self, rung: int) -> int:
        with self.timings.phase("waiting"):
            return int(self._communicator.max(rung))

    def _drift(self, line: Timeline, first: int, last: int, hooks: Sequence[Hook]) -> None:
        physics = self._physics
        particles = self._particles
        with self.timings.phase("kick and drift"):
            drift = Drift(
                physics.box,
                physics.cosmology,
                self.gravity.slabs,
                particles,
                self._backend,
                self.step,
                line.scale_factor(first),
                line.scale_factor(last),
                line.midpoints(first),
            )
            call_hooks(hooks, "on_drift", drift, self.timings)
            factor = drift.fixed_point_factor
            self._backend.drift(particles["position"], particles["momentum"], factor)

    def _next_step(self, stops: Collection[float]) -> tuple[float, Timeline]:
        """The redshift at which it ends, and its times."""
        stop = max(stop for stop in stops if stop < self.redshift)
        physics = self._physics
        now = self.scale_factor
        box = self._physics.box
        # In whole multiples of a small unit, so that the sum is the same on any number of ranks.
        unit = 0.1 / box.spacing**2
        squares = self._backend.sum_of_squares(self._particles["mesh_force"], unit)
        if squares < 0:
            raise FloatingPointError(f"the mesh force is not finite at a = {now:g}")
        squares = sum(self._communicator.gather_all(squares))  # may pass 2⁶³
        force = unit * math.sqrt(max(1, squares) / box.particle_count)
        fall_time = math.sqrt(now**3 * box.size / physics.grids.cells / (self._strength * force))
        target = 1 / (1 + stop)
        end = next_scale_factor(physics.cosmology, physics.accuracy, now, target, fall_time)
        redshift = stop if end == target else 1 / end - 1
        end = 1 / (1 + redshift)
        leaves_stop = self.step == 0 or self.redshift in stops
        lead = lead_of(physics.accuracy, math.log(end / now), leaves_stop, redshift in stops)
        return redshift, Timeline(physics.cosmology, now, end, physics.accuracy.long_steps, lead)
