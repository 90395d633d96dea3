"""From parameters to files: a run, or an analysis of existing snapshots."""

import contextlib
import json
import os
import time
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from nbody.backends import choose_backend
from nbody.hooks import Hook, call_hooks
from nbody.initial.lagrangian import make_particles
from nbody.parallel.communicator import Communicator, world
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.particles import Particles
from nbody.placement import place_particles
from nbody.snapshot.header import SnapshotHeader
from nbody.snapshot.reader import read_particles
from nbody.stepper import Stepper
from nbody.threads import default_thread_count
from nbody.timing import Timings
from onthefly.catalogs import Run
from onthefly.directory import RunDirectory, write_text
from onthefly.engine import assemble_hooks
from onthefly.output import FORMAT_VERSION, Output
from onthefly.parameters.plan import RunPlan, plan_analysis, plan_run
from onthefly.parameters.reader import ParameterSource, read_parameters
from onthefly.parameters.schema import Parameters
from onthefly.progress import EpochReport, Messages, StepReport


def simulate(
    parameters: ParameterSource,
    hooks: Sequence[Hook] = (),
    *,
    settings: Sequence[str] = (),
    overwrite: bool = False,
) -> Run:
    """Make a run on all the ranks that were launched, and return its output, opened.

    `parameters` is the path of a TOML file, or a mapping of the same tables. Each of `settings`
    is a `section.key=value` that replaces one of them. `hooks` run after the built-in ones.
    Bad input raises `InputError` on every rank; any other error on one of several ends them all.
    """
    started, communicator = time.perf_counter(), world()
    with ending_all_ranks_on_error(communicator), contextlib.ExitStack() as cleanup:
        plan = communicator.on_first(lambda: plan_run(read_parameters(parameters, settings)))
        job = _Job(communicator, plan.parameters, hooks, plan.notes)
        inputs = plan.source.files if isinstance(plan.source, SnapshotHeader) else ()
        cleanup.enter_context(job.guarding_directory(overwrite, inputs))
        particles = job.initial_particles(plan)
        job.claim_directory()
        job.introduce(plan)

        start, schedule = plan.parameters.initial.redshift, plan.parameters.output
        stepper = Stepper(communicator, job.backend, plan.physics, particles, start)
        end = min(schedule.redshifts + schedule.snapshots)
        report = StepReport(job.messages, stepper, job.epoch_report, end)
        with contextlib.closing(report):
            stepper.run([*job.hooks, report], schedule.redshifts, schedule.snapshots)
        job.summarise(stepper, time.perf_counter() - started)
    return Run(job.output.directory)


def analyze_snapshots(
    parameters: ParameterSource,
    snapshots: Sequence[str | os.PathLike[str]],
    hooks: Sequence[Hook] = (),
    *,
    settings: Sequence[str] = (),
    overwrite: bool = False,
) -> Run:
    """Treat each GADGET HDF5 snapshot as an epoch, earliest first. Otherwise as `simulate`."""
    communicator, timings = world(), Timings()
    paths = [Path(snapshot).expanduser() for snapshot in snapshots]
    with ending_all_ranks_on_error(communicator), contextlib.ExitStack() as cleanup:
        plan = communicator.on_first(
            lambda: plan_analysis(read_parameters(parameters, settings), paths)
        )
        job = _Job(communicator, plan.parameters, hooks, plan.notes)
        inputs = [file for header, _ in plan.snapshots for file in header.files]
        cleanup.enter_context(job.guarding_directory(overwrite, inputs))
        for step, (header, physics) in enumerate(plan.snapshots, start=1):
            particles = read_particles(communicator, header)
            state = place_particles(
                communicator, job.backend, physics, particles, step, header.redshift
            )
            if step == 1:
                job.claim_directory()
                call_hooks(job.hooks, "on_start", state, timings)
            call_hooks(job.hooks, "on_epoch", state, timings)
            if step == len(plan.snapshots):
                call_hooks(job.hooks, "on_finish", state, timings)
            del particles, state
        job.messages.say(f"done: {job.output.directory}")
    return Run(job.output.directory)


class _Job:
    """What a run and an analysis have in common. The methods are collective."""

    def __init__(
        self,
        communicator: Communicator,
        parameters: Parameters,
        hooks: Sequence[Hook],
        notes: Sequence[str],
    ) -> None:
        self._communicator = communicator
        self.output = Output(parameters)
        self.messages = Messages(communicator.rank, parameters.output.progress)
        self.epoch_report = EpochReport(self.messages)
        threads = parameters.gravity.threads or default_thread_count(communicator.cores)
        with communicator.agreeing_on_input():
            self.backend = choose_backend(parameters.gravity.backend, threads)
            self.hooks = [*assemble_hooks(parameters, self.output, hooks), self.epoch_report]
        for note in notes:
            self.messages.note(note)

    @contextlib.contextmanager
    def guarding_directory(self, overwrite: bool, inputs: Collection[Path]) -> Iterator[None]:
        self._directory = RunDirectory(self.output.directory, overwrite, inputs)
        try:
            self._communicator.on_first(self._directory.check)
            yield
        finally:
            self._directory.release()
        self._communicator.barrier()

    def claim_directory(self) -> None:
        """Only once the input has proved sound, so that a bad file costs no earlier run."""
        self._communicator.on_first(lambda: self._directory.claim(self.output.parameters_as_toml))

    def initial_particles(self, plan: RunPlan) -> Particles:
        if isinstance(plan.source, SnapshotHeader):
            return read_particles(self._communicator, plan.source)
        physics, redshift = plan.physics, plan.parameters.initial.redshift
        return make_particles(
            self._communicator, self.backend, physics.box, physics.cosmology, plan.source, redshift
        )

    def introduce(self, plan: RunPlan) -> None:
        box, grids = plan.physics.box, plan.physics.grids
        self.messages.say(
            f"{box.particle_count} particles of {box.particle_mass:.4g} Msun/h in {box.size:g} "
            f"Mpc/h; mesh {grids.mesh}, cells {grids.cells}; {self.backend.name} backend, "
            f"ranks {self._communicator.size}, threads per rank {self.backend.threads.count}"
        )

    def summarise(self, stepper: Stepper, seconds: float) -> None:
        communicator = self._communicator
        updates, pairs = communicator.sum([stepper.gravity.updates, stepper.gravity.pairs]).tolist()
        phases = communicator.gather_all(dict(stepper.timings.seconds))
        summary = {
            "format_version": FORMAT_VERSION,
            "ranks": communicator.size,
            "threads": self.backend.threads.count,
            "steps": stepper.step,
            "seconds": seconds,
            "updates": updates,
            "pairs": pairs,
            "phase_seconds": {
                name: sum(rank.get(name, 0.0) for rank in phases) / len(phases)
                for name in phases[0]
            },
        }
        if communicator.rank == 0:
            write_text(self.output.summary, json.dumps(summary, indent=1) + "\n")
        self.messages.say(
            f"done in {seconds:.1f} s: {stepper.step} steps, {updates / seconds:.2e} updates/s; "
            f"output in {self.output.directory}"
        )
