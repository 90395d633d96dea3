"""The hook: code that the stepper calls, on every rank, with views of that rank's particles.

Views are read-only and hold only during the call. Units are comoving Mpc/h, proper peculiar
km/s and Msun/h. They are numpy arrays on every backend: from a GPU, each is copied on first use.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nbody.backends.cpu import CpuBackend
from nbody.backends.interface import Backend
from nbody.box import FIXED_POINT_RANGE, Box, from_fixed_point
from nbody.cosmology import Cosmology
from nbody.gravity.p3m import Gravity
from nbody.gravity.pm import PowerMeter
from nbody.kernels.arrays import Array, read_only
from nbody.kernels.threads import Threads
from nbody.kernels.timing import Timings
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route
from nbody.parallel.slabs import Slabs
from nbody.particles import Particles

HookState = dict[str, Any]


class Hook:
    """Your own analysis inside a run. Subclass this, and override the methods that you need.

    All ranks make every call together. At an epoch, a hook may leave something in `state.products`
    under a name that it `provides`, and hooks that name it in `needs` are called after it.

    Examples
    --------
    >>> class MassInHalos(onthefly.Hook):
    ...     needs = ("halos",)
    ...
    ...     def on_epoch(self, state):
    ...         mine = int(state.products["halos"].columns["N"].sum())
    ...         print(state.communicator.sum(mine) / state.box.particle_count)
    """

    needs: Sequence[str] = ()
    provides: Sequence[str] = ()
    reads_files: bool = True
    """Whether the run's files so far must be on the disk whenever it is called with a State."""

    stored_name: str | None = None
    """The name under which checkpoints keep its state. By default it is that of its class."""

    def on_start(self, state: "State") -> None:
        """Called once, with the particles that the run starts or resumes from.

        Parameters
        ----------
        state : State
            This rank's particles. The view holds only during the call.
        """

    def on_drift(self, drift: "Drift") -> None:
        """Called before every drift. A step has one for each sub-step of its deepest rung.

        Parameters
        ----------
        drift : Drift
            This rank's particles as they set out. The view holds only during the call.
        """

    def on_step(self, state: "State") -> None:
        """Called after every step.

        Parameters
        ----------
        state : State
            This rank's particles. The view holds only during the call.
        """

    def on_epoch(self, state: "State") -> None:
        """Called at each of `output.redshifts`, after `on_step`.

        Parameters
        ----------
        state : State
            This rank's particles. The view holds only during the call.
        """

    def on_finish(self, state: "State") -> None:
        """Called once, after the last epoch.

        Parameters
        ----------
        state : State
            This rank's particles. The view holds only during the call.
        """

    def get_state(self) -> HookState:
        """Everything that the hook carries between steps, for a checkpoint.

        Returns
        -------
        dict
            By name. An array, wherever it lies, is this rank's rows, and all ranks must give arrays
            of the same types in the same places. Numbers and text are taken from rank 0.
        """
        return {}

    def set_state(self, state: HookState) -> None:
        """Take back what `get_state` gave, straight after `on_start` of a resumed run.

        Parameters
        ----------
        state : dict
            The number of ranks may have changed. Every row comes back exactly once, on any rank.
            The other values come back on all.
        """


@dataclass(frozen=True, eq=False)
class _View:
    """What every view of a rank's particles has."""

    box: Box
    cosmology: Cosmology
    slabs: Slabs
    _particles: Particles
    _backend: Backend

    @property
    def communicator(self) -> Communicator:
        """The ranks of the run."""
        return self.slabs.communicator

    @property
    def threads(self) -> Threads:
        """This rank's threads."""
        return self._backend.threads

    @cached_property
    def ids(self) -> Array:
        """The particles' IDs, uint64."""
        return read_only(self._particles.fetch("id"))

    @cached_property
    def fixed_positions(self) -> Array:
        """Positions as stored: n × 3 uint32, in units of box side / 2³²."""
        return read_only(self._particles.fetch("position"))

    def ids_of(self, rows: Array | slice) -> Array:
        """The IDs of some particles, without bringing them all from a GPU.

        Parameters
        ----------
        rows : slice or ndarray of int
            Which of this rank's particles.

        Returns
        -------
        ndarray of uint64
            Read-only.
        """
        return read_only(self._particles.fetch("id", rows))

    def fixed_positions_of(self, rows: Array | slice) -> Array:
        """The stored positions of some particles, without bringing them all from a GPU.

        Parameters
        ----------
        rows : slice or ndarray of int
            Which of this rank's particles.

        Returns
        -------
        (N, 3) ndarray of uint32
            Read-only, in units of the box's side over 2³².
        """
        return read_only(self._particles.fetch("position", rows))

    @cached_property
    def positions(self) -> Array:
        """Positions in [0, L): n × 3 float64, made on first use."""
        return read_only(from_fixed_point(self.fixed_positions, self.box.size))


@dataclass(frozen=True, eq=False)
class State(_View):
    """One rank's particles between steps, with velocities synchronised to positions.

    They are in canonical order: the ranks' rows, one rank after another, are the same list on any
    number of ranks.

    Attributes
    ----------
    box : Box
        The box's size, and the count and mass of all particles.
    cosmology : Cosmology
        The background.
    step : int
        The steps that have been taken.
    redshift : float
        The redshift now.
    products : dict
        What earlier hooks have left at this epoch, by name.
    """

    step: int
    redshift: float
    products: dict[str, Any] = field(default_factory=dict)
    _private: dict[str, Any] = field(default_factory=dict)  # the same, for built-in hooks alone

    @property
    def scale_factor(self) -> float:
        """a = 1/(1 + z)."""
        return 1 / (1 + self.redshift)

    @cached_property
    def velocities(self) -> Array:
        """Velocities: n × 3 float32, made on first use."""
        return read_only(self.velocities_of(slice(None)))

    def velocities_of(self, rows: Array | slice) -> Array:
        """The velocities of some particles, without making them all.

        Parameters
        ----------
        rows : slice or ndarray of int
            Which of this rank's particles.

        Returns
        -------
        (N, 3) ndarray of float32
            Peculiar velocities, in km/s.
        """
        velocities: Array = self._particles.fetch("momentum", rows) / np.float32(self.scale_factor)
        return velocities

    def ghost_route(self, fixed_positions: Array) -> tuple[Array, Route]:
        """The way to the ranks that border on some positions. All ranks must call it together.

        Parameters
        ----------
        fixed_positions : (N, 3) ndarray of uint32
            Positions in this rank's slab.

        Returns
        -------
        rows : ndarray
            Those in cells next to another rank's. One that borders two ranks is listed twice.
        route : Route
            It sends anything of those rows there.
        """
        return self.slabs.ghost_route(fixed_positions, CpuBackend(self.threads))

    @cached_property
    def _cells(self) -> Array:
        planes = self.slabs.planes
        position = self._particles["position"]
        return self._backend.cell_offsets(
            position, self.slabs.per_side, int(planes.start), len(planes)
        )

    def kernel_density(self, radius: float) -> Array:
        """The density at each particle, by the kernel 1 - r²/radius². All ranks must call it
        together.

        A particle does not count itself (Hadzhiyska et al. 2022, equation 1).

        Parameters
        ----------
        radius : float
            In Mpc/h. It may be up to one cell, which is at least half a mean spacing, and usually
            two.

        Returns
        -------
        ndarray of float32
            In units of the mean density.
        """
        return self._backend.memory.download(self._density(radius))

    def _density(self, radius: float) -> Array:
        cell = self.box.size / self.slabs.per_side
        if not 0 < radius <= cell:
            raise ValueError(f"the kernel radius must be in (0, {cell:g}] Mpc/h, not {radius:g}")
        position, ids = self._particles["position"], self._particles["id"]
        ghosts = self.slabs.send_ghosts(position, self._backend)
        weights = self._backend.kernel_density(
            position, ids, self.slabs.window, ghosts, radius / cell
        )
        unit = np.float32(15 / (8 * np.pi) * (self.box.spacing / radius) ** 3)

        def scale(rows: slice) -> None:
            part = weights[rows]
            part *= unit

        self._backend.array_threads.over_rows(scale, len(weights))
        return weights


@dataclass(frozen=True, eq=False)
class Drift(_View):
    """One rank's particles, in no set order, as they set out on straight lines.

    By scale factor a, a particle has covered the share drift_factor(start, a) / drift_factor(start,
    end) of its way.

    Attributes
    ----------
    step : int
        The number of the step that the drift is in.
    start, end : float
        The scale factors between which it runs. Positions are those at the start.
    """

    step: int
    start: float
    end: float
    _midpoints: Array  # by rung: the time to which momenta have been kicked

    @cached_property
    def fixed_point_factor(self) -> float:
        """What turns a momentum into a displacement in fixed-point units."""
        factor = float(self.cosmology.drift_factor(self.start, self.end))
        return factor * FIXED_POINT_RANGE / self.box.size

    def fixed_displacements(self, rows: Array | slice) -> Array:
        """Exactly how far some particles will move.

        Parameters
        ----------
        rows : slice or ndarray of int
            Which of this rank's particles.

        Returns
        -------
        (N, 3) ndarray of int64
            In units of the box's side over 2³², and not wrapped.
        """
        momentum = self._particles.fetch("momentum", rows).astype(np.float64)
        displacements: Array = np.rint(momentum * self.fixed_point_factor).astype(np.int64)
        return displacements

    def velocities_at(self, rows: Array, scale_factors: Array) -> Array:
        """The velocities of some particles, each at its own time in the drift.

        Parameters
        ----------
        rows : slice or ndarray of int
            Which of this rank's particles.
        scale_factors : (N,) ndarray
            For each of them, a scale factor from `start` to `end`.

        Returns
        -------
        (N, 3) ndarray of float32
            Peculiar velocities, in km/s.
        """
        cosmology = self.cosmology
        particles = self._particles
        knots = np.linspace(self.start, self.end, 17)
        elapsed = np.interp(scale_factors, knots, cosmology.kick_factor(self.start, knots))
        kicked = cosmology.kick_factor(self.start, self._midpoints)
        impulse = particles.fetch("mesh_force", rows) * (elapsed - kicked[0])[:, None]
        rungs = particles.fetch("rung", rows)
        impulse += particles.fetch("pair_force", rows) * (elapsed - kicked[rungs])[:, None]
        momentum = particles.fetch("momentum", rows) + self.box.gravity_per_particle * impulse
        velocities: Array = (momentum / scale_factors[:, None]).astype(np.float32)
        return velocities


class BuiltInHook(Hook):
    """One that takes nothing from the run's files, which may thus still be on their way."""

    reads_files = False
    reads_drift_velocities = True  # if it has `on_drift`
    is_independent = False  # of the second parts of `nbody.hook_calls.TrailingHook`s
    meter: PowerMeter | None = None  # to be read from the mesh of each step that ends at an epoch

    def watch(self, gravity: Gravity, timings: Timings) -> None:
        """Called before the first step, with the stepper's counts and clocks."""

    def on_departure(self, state: State) -> None:
        """Called before a run's very first step, once all hooks have started."""


def name_of(hook: Hook) -> str:
    """What a hook is known by in checkpoints, timings and `--without`."""
    return hook.stored_name or type(hook).__name__


def overrides(hook: Hook, event: str) -> bool:
    """Whether a hook has a method of its own for that event."""
    return getattr(getattr(hook, event), "__func__", None) is not getattr(Hook, event)


def need_drift_velocities(hooks: Sequence[Hook]) -> bool:
    """Whether any may ask for them, so that the mesh force has to be kept through the step."""
    watching = (hook for hook in hooks if overrides(hook, "on_drift"))
    return any(
        not isinstance(hook, BuiltInHook) or hook.reads_drift_velocities for hook in watching
    )
