"""A run, from its parameters to its files."""

import json
import resource
import sys
import time
from collections.abc import Sequence
from contextlib import closing

from nbody.backends.cpu import CpuBackend
from nbody.checkpoint import Checkpoint, restore_hooks
from nbody.errors import InputError
from nbody.hooks import Hook, call_hooks
from nbody.initial.lagrangian import make_particles
from nbody.parallel.communicator import world
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.snapshot.header import SnapshotHeader
from nbody.snapshot.reader import read_particles
from nbody.stepper import Stepper
from onthefly.catalogs import Run
from onthefly.checkpointing import Checkpointer, noting_signals
from onthefly.directory import Intent, write_text
from onthefly.job import Job
from onthefly.output import FORMAT_VERSION
from onthefly.parameters.plan import RunPlan, plan_run
from onthefly.parameters.reader import ParameterSource, read_parameters
from onthefly.progress import StepReport
from onthefly.resources import check_device_memory, check_disk, check_memory
from onthefly.resuming import as_it_was_begun, check_same_run, newest_sound_checkpoint


def simulate(
    parameters: ParameterSource,
    hooks: Sequence[Hook] = (),
    *,
    settings: Sequence[str] = (),
    overwrite: bool = False,
    resume: bool = False,
) -> Run:
    """Make a run on all the ranks that were launched, and return its output, opened.

    `parameters` is the path of a TOML file, or a mapping of the same tables. Each of `settings`
    is a `section.key=value` that replaces one of them. `hooks` run after the built-in ones.
    `overwrite` replaces a run in the output directory, and `resume` continues it.

    Bad input raises `InputError`, and a stop with a checkpoint `StoppedEarly`, on every rank.
    Any other error on one of several ranks ends them all.
    """
    if overwrite and resume:
        raise InputError("a run can be overwritten or resumed, but not both")
    intent: Intent = "overwrite" if overwrite else "resume" if resume else "new"
    started, communicator = time.perf_counter(), world()
    with noting_signals() as signals, ending_all_ranks_on_error(communicator):
        asked = communicator.on_first(lambda: read_parameters(parameters, settings))
        plan = communicator.on_first(lambda: plan_run(as_it_was_begun(asked) if resume else asked))
        inputs = plan.source.files if isinstance(plan.source, SnapshotHeader) else ()
        job = Job(communicator, plan, hooks, intent, inputs)
        with job, job.backend.memory.explaining_exhaustion():
            _check_before_work(job, plan, resume)
            start = None
            if resume:
                start = newest_sound_checkpoint(communicator, job.output, job.messages)
            stepper = _evolve(job, plan, start or _initial_state(job, plan), signals, started)
            _summarise(job, stepper, time.perf_counter() - started)
            job.report()
    return Run(job.output.directory)


def _check_before_work(job: Job, plan: RunPlan, resume: bool) -> None:
    communicator = job.communicator
    with communicator.agreeing_on_input():
        if resume and communicator.rank == 0:
            check_same_run(plan.parameters, job.output)
        check_memory(plan, communicator.size, communicator.ranks_on_node)
        if job.hardware.device_bytes is not None:
            check_device_memory(plan, communicator.size, job.hardware.device_bytes)
        if communicator.rank == 0:
            check_disk(plan, job.output.directory, job.directory.bytes_held())


def _initial_state(job: Job, plan: RunPlan) -> Checkpoint:
    physics, redshift = plan.physics, plan.parameters.initial.redshift
    if isinstance(plan.source, SnapshotHeader):
        particles = read_particles(job.communicator, plan.source)
    else:
        # On the host, so that a seed gives the same particles to every backend.
        host = CpuBackend(job.backend.threads)
        particles = make_particles(
            job.communicator, host, physics.box, physics.cosmology, plan.source, redshift
        )
    return Checkpoint(0, redshift, particles, {})


def _evolve(
    job: Job, plan: RunPlan, start: Checkpoint, signals: list[int], started: float
) -> Stepper:
    communicator, schedule, particles = job.communicator, plan.parameters.output, start.particles
    end = schedule.final_redshift
    job.begin_writing()
    _introduce(job, plan)
    stepper = Stepper(
        communicator, job.backend, plan.physics, particles, start.redshift, start.step
    )
    with closing(StepReport(job.messages, stepper, job.epoch_report, end)) as report:
        hooks = [*job.hooks, report]
        call_hooks(hooks, "on_start", stepper.state(), stepper.timings)
        if start.step:
            restore_hooks(communicator, hooks, start.hook_states)
            start.hook_states.clear()
        checkpointer = Checkpointer(
            plan.parameters.checkpoint, job.output, job.messages, signals, started, start.step
        )
        for state in stepper.advance(hooks, schedule.redshifts, schedule.snapshots):
            with stepper.timings.phase("checkpoints"):
                checkpointer.after_step(state, particles, hooks, is_last=state.redshift == end)
        call_hooks(hooks, "on_finish", stepper.state(), stepper.timings)
    return stepper


def _introduce(job: Job, plan: RunPlan) -> None:
    box, grids = plan.physics.box, plan.physics.grids
    job.messages.say(
        f"{box.particle_count} particles of {box.particle_mass:.4g} Msun/h in {box.size:g} "
        f"Mpc/h; mesh {grids.mesh}, cells {grids.cells}; "
        f"ranks {job.communicator.size}, threads per rank {job.backend.threads.count}"
    )


def _summarise(job: Job, stepper: Stepper, seconds: float) -> None:
    communicator = job.communicator
    updates, pairs = communicator.sum([stepper.gravity.updates, stepper.gravity.pairs]).tolist()
    phases = communicator.gather_all(dict(stepper.timings.seconds))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    summary = {
        "format_version": FORMAT_VERSION,
        "backend": job.backend.name,
        "ranks": communicator.size,
        "threads": job.backend.threads.count,
        "steps": stepper.step,
        "seconds": seconds,
        "updates": updates,
        "pairs": pairs,
        "peak_bytes": communicator.gather_all(peak if sys.platform == "darwin" else 1024 * peak),
        "by_rank": {
            "pairs": communicator.gather_all(stepper.gravity.pairs),
            "bytes_sent": communicator.gather_all(communicator.bytes_sent),
        },
        "phase_seconds": {
            name: sum(rank.get(name, 0.0) for rank in phases) / len(phases) for name in phases[0]
        },
    }
    if communicator.rank == 0:
        write_text(job.output.summary, json.dumps(summary, indent=1) + "\n")
    job.messages.say(
        f"done in {seconds:.1f} s: {stepper.step} steps, {updates / seconds:.2e} updates/s; "
        f"output in {job.output.directory}"
    )
