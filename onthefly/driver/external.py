"""Analyse the particles of another simulation, handed over in memory as it runs."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.hook_calls import call_hooks
from nbody.hooks import Hook, State
from nbody.kernels.arrays import take_rows
from nbody.kernels.threads import Threads
from nbody.kernels.timing import Timings
from nbody.parallel.communicator import Communicator, world
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.particles import Particles
from nbody.snapshot.description import Rows
from nbody.snapshot.reader import empty_columns, place_particles, refuse_equal_ids, store_rows
from onthefly.driver.job import Job
from onthefly.driver.plan import plan_external
from onthefly.driver.resume import read_and_direct
from onthefly.io.directory import Intent, write_text
from onthefly.io.format import epoch_name
from onthefly.parameters.reader import ParameterSource, refuse_disagreement
from onthefly.reading.run import Run

_ROWS_AT_ONCE = 2**15  # they stay in the cache


class Analysis:
    """The analyses of epochs, for particles that another code evolves.

    Use it in a `with` block, or call `finish`. All its ranks must make every call together.

    Parameters
    ----------
    parameters : str, path or mapping
        They need `box.size`, `cosmology.omega_m` and `cosmology.h`.
    hooks : sequence of Hook, optional
        Your own analyses. They are called after the built-in ones.
    settings : sequence of str, optional
        Each is a `section.key=value` that replaces a parameter, as with `--set`.
    particle_mass : float, optional
        In Msun/h. It must be what the cosmology implies, which is the default.
    communicator : mpi4py.MPI.Comm, optional
        The ranks that share the particles. The default is all.
    overwrite : bool, default False
        Replace a run that is in the output directory.
    """

    def __init__(
        self,
        parameters: ParameterSource,
        hooks: Sequence[Hook] = (),
        *,
        settings: Sequence[str] = (),
        particle_mass: float | None = None,
        communicator: Any = None,
        overwrite: bool = False,
    ) -> None:
        self._ranks = world() if communicator is None else Communicator(communicator.Dup())
        self._hooks = hooks
        self._particle_mass = particle_mass
        self._intent: Intent = "overwrite" if overwrite else "new"
        refuse_disagreement(
            self._ranks, parameters=parameters, settings=settings, particle_mass=particle_mass
        )
        self._parameters = self._ranks.on_root(
            lambda: read_and_direct(parameters, settings, self._intent)
        )
        self._job: Job | None = None
        self._state: State | None = None
        self._redshifts: list[float] = []
        self._open = contextlib.ExitStack()
        self.run: Run | None = None
        """The output, once it is finished."""

    def __enter__(self) -> "Analysis":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        if kind is not None:
            self._open.__exit__(kind, *details)
        elif self.run is None:
            self.finish()

    def add_epoch(
        self, redshift: float, positions: ArrayLike, velocities: ArrayLike, ids: ArrayLike
    ) -> dict[str, Any]:
        """Analyse the next epoch, and write its files.

        Each rank gives any share of the particles, or none. The arrays are copied. After an
        `InputError`, the epoch may be given again.

        Parameters
        ----------
        redshift : float
            It must be later than the epoch before.
        positions : (N, 3) array_like
            Comoving, in Mpc/h.
        velocities : (N, 3) array_like
            Peculiar, in km/s.
        ids : (N,) array_like of int
            The particles' IDs, which must be the same at every epoch.

        Returns
        -------
        dict
            This rank's products, by the names that hooks use.
        """
        with ending_all_ranks_on_error(self._ranks):
            redshift = float(redshift) + 0.0
            particles = self._copied(
                redshift, np.asarray(positions), np.asarray(velocities), np.asarray(ids)
            )
            job = self._job or self._begin(int(self._ranks.sum(len(particles))), redshift)
            self._redshifts.append(redshift)
            job.output.restate(
                self._plan.parameters.changed(
                    output={"redshifts": tuple(self._redshifts)}
                ).as_tables()
            )
            if self._ranks.rank == 0:
                path, text = job.output.directory / "params.toml", job.output.parameters_as_toml
                job.communicator.write_queue.add(lambda: write_text(path, text))
            self._state = None  # frees the last epoch's particles first
            with job.backend.memory.explaining_exhaustion():
                self._state = place_particles(
                    job.communicator,
                    job.backend,
                    self._plan.physics,
                    particles,
                    len(self._redshifts),
                    redshift,
                )
                for event in ("on_start", "on_epoch")[len(self._redshifts) > 1 :]:
                    call_hooks(job.hooks, event, self._state, Timings())
            job.communicator.write_queue.drain()
            if halos := self._state.products.get("halos"):
                halos.members.release()  # or the caller would keep all the particles alive
            return dict(self._state.products)

    def finish(self) -> Run:
        """Write the trees and the report.

        Returns
        -------
        Run
            The output, opened.
        """
        if self.run is None:
            if self._job is None or self._state is None:
                raise InputError("no epoch was added")
            with ending_all_ranks_on_error(self._ranks), self._open:
                call_hooks(self._job.hooks, "on_finish", self._state, Timings())
                self._job.report()
            self.run = Run(self._job.output.directory)
            self._state = None
        return self.run

    def _begin(self, count: int, redshift: float) -> Job:
        self._plan = self._ranks.on_root(
            lambda: plan_external(self._parameters, count, self._particle_mass, redshift)
        )
        job = self._open.enter_context(Job(self._ranks, self._plan, self._hooks, self._intent, ()))
        job.begin_writing()
        self._job = job
        return job

    def _copied(self, redshift: float, positions: Any, velocities: Any, ids: Any) -> Particles:
        size = self._parameters.box.size
        redshifts = self._ranks.gather_all(redshift)
        total = int(self._ranks.sum(ids.size))
        columns = empty_columns(ids.size)
        with self._ranks.agreeing_on_input():
            last = self._redshifts[-1] if self._redshifts else np.inf
            if self.run is not None or size is None:
                raise InputError(
                    "the analysis has finished" if self.run else "box.size must be given"
                )
            if (
                len(set(redshifts)) > 1
                or not -1 < redshift < last
                or epoch_name(redshift) == epoch_name(last)
            ):
                raise InputError(
                    f"the redshift must be the same on all ranks, above -1, and below {last:g} at "
                    f"three decimals; it is {sorted(set(redshifts))}"
                )
            if total == 0 or (self._job and total != self._plan.physics.box.particle_count):
                raise InputError(
                    f"there are {total} particles, and every epoch needs the same ones"
                )
            is_shaped = positions.shape == velocities.shape == (ids.size, 3) and ids.ndim == 1
            if ids.size and not (is_shaped and ids.dtype.kind in "iu"):
                raise InputError(
                    "positions, velocities and integer IDs must have shapes (n, 3), (n, 3), (n,); "
                    f"not {positions.shape}, {velocities.shape} and {ids.shape} of {ids.dtype}"
                )

            def store(first: int) -> None:
                part = slice(first, first + _ROWS_AT_ONCE)
                rows = Rows(positions[part], velocities[part], ids[part], None)
                store_rows(rows, first, size, 1.0, redshift, take_rows(columns, part))

            threads = self._job.backend.threads if self._job else Threads()
            threads.map(store, range(0, ids.size, _ROWS_AT_ONCE))
        refuse_equal_ids(self._ranks, columns["id"], f"z = {redshift:g}", threads)
        return Particles(columns)
