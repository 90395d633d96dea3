"""A run, from its parameters to its files."""

import time
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from nbody.checkpoint import Checkpoint, check_states, restore_hooks
from nbody.errors import InputError, StoppedEarly
from nbody.hook_calls import call_hooks
from nbody.hooks import Hook, State, name_of, need_drift_velocities
from nbody.initial.lpt import lpt_particles
from nbody.initial.potentials import RandomField
from nbody.parallel.communicator import AgreedInputError, Communicator, ranks_of
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.parallel.partial_files import remove
from nbody.snapshot.header import SnapshotHeader
from nbody.snapshot.reader import read_particles
from nbody.snapshot.velocity_check import check_motion
from nbody.stepper import Stepper
from onthefly.config.schema import OutputParameters
from onthefly.driver.checkpointing import Checkpointer, noting_an_interrupt, noting_signals
from onthefly.driver.compiling import compiling_together
from onthefly.driver.estimates import check_device_memory, check_disk, check_memory
from onthefly.driver.job import Job
from onthefly.driver.plan import RunPlan, plan_run
from onthefly.driver.progress import StepReport
from onthefly.driver.resume import (
    check_same_run,
    newest_sound_checkpoint,
    plan_resumed,
    read_and_direct,
    refuse_to_replace_mocks,
)
from onthefly.driver.run_log import RunLog
from onthefly.driver.without import (
    PRODUCT_NAMES,
    refuse_needed,
    refuse_unknown,
    settings_without,
)
from onthefly.io import spectrum
from onthefly.io.directory import Intent, write_text
from onthefly.parameters.reader import ParameterSource, refuse_disagreement
from onthefly.reading.run import Run


def simulate(
    parameters: ParameterSource,
    hooks: Sequence[Hook] = (),
    *,
    settings: Sequence[str] = (),
    overwrite: bool = False,
    resume: bool = False,
    without: Sequence[str] = (),
    communicator: Any = None,
) -> Run:
    """Make a run on all the ranks that were launched. All must give the same arguments.

    Parameters
    ----------
    parameters : str, path or mapping
        A TOML parameter file, or the same tables as nested dicts.
    hooks : sequence of Hook, optional
        Your own analyses. They are called after the built-in ones.
    settings : sequence of str, optional
        Each is a `section.key=value` that replaces a parameter, as with `--set`.
    overwrite : bool, default False
        Replace a run that is in the output directory.
    resume : bool, default False
        Go on from the newest sound checkpoint, or start if there is none.
    without : sequence of str, optional
        Products, or hooks by name, that a resumed run is to give up.
    communicator : mpi4py.MPI.Comm, optional
        The ranks that make this run, if not all. Others may make other runs meanwhile.

    Returns
    -------
    Run
        The output, opened.

    Raises
    ------
    InputError
        For bad input, on every rank.
    StoppedEarly
        After a stop with a checkpoint, on every rank. Any other error on one of several ranks ends
        them all.

    Examples
    --------
    >>> run = onthefly.simulate({
    ...     "box": {"size": 50.0, "particles_per_side": 8},
    ...     "initial": {"power_spectrum": "eisenstein_hu"},
    ...     "output": {"directory": "first", "redshifts": [1, 0], "progress": "none"},
    ...     "report": {"enabled": False},
    ... })
    >>> run.redshifts
    [1.0, 0.0]
    """
    if overwrite and resume:
        raise InputError("a run can be overwritten or resumed, but not both")
    intent: Intent = "overwrite" if overwrite else "resume" if resume else "new"
    without = [without] if isinstance(without, str) else without
    refuse_unknown(without, hooks)
    hooks = [hook for hook in hooks if name_of(hook) not in without]
    started = time.perf_counter()
    with (
        ranks_of(communicator) as ranks,
        noting_signals() as signals,
        ending_all_ranks_on_error(ranks),
    ):
        refuse_disagreement(
            ranks, parameters=parameters, settings=settings, intent=intent, without=without
        )
        plan = ranks.on_root(lambda: _plan(parameters, settings, intent, without))
        return make_run(ranks, plan, hooks, intent, signals, started, without)


def make_run(
    communicator: Communicator,
    plan: RunPlan,
    hooks: Sequence[Hook],
    intent: Intent,
    signals: list[int],
    started: float,
    without: Sequence[str] = (),
) -> Run:
    """`simulate`, once it is planned. `started` is on `time.perf_counter`. Collective."""
    inputs = plan.source.files if isinstance(plan.source, SnapshotHeader) else ()
    job = Job(communicator, plan, hooks, intent, inputs)
    compiling = compiling_together(plan.parameters, job.backend, job.messages)
    with job, job.backend.memory.explaining_exhaustion(), compiling:
        _check_before_work(job, plan, intent == "resume", bool({*without} & {*PRODUCT_NAMES}))
        start = None
        if intent == "resume":
            start = newest_sound_checkpoint(job, plan.parameters, hooks, without)
            communicator.on_root(
                lambda: refuse_to_replace_mocks(plan.parameters, job.output, start)
            )
        _evolve(job, plan, start or _initial_state(job, plan), signals, started)
        job.report()
    return Run(job.output.directory)


def _plan(
    source: ParameterSource, settings: Sequence[str], intent: Intent, without: Sequence[str]
) -> RunPlan:
    asked = read_and_direct(source, settings, intent)
    if more := settings_without(asked, without):
        asked = read_and_direct(source, [*settings, *more], intent)
    plan = plan_resumed(asked) if intent == "resume" else plan_run(asked)
    refuse_needed(plan.parameters, without)
    return plan


def _check_before_work(job: Job, plan: RunPlan, resume: bool, gives_up: bool) -> None:
    communicator = job.communicator
    with communicator.agreeing_on_input():
        if resume and communicator.rank == 0:
            check_same_run(plan.parameters, job.output, gives_up)
        check_memory(plan, communicator.size, communicator.ranks_on_node)
        if job.hardware.device_bytes is not None:
            check_device_memory(plan, communicator.size, job.hardware.device_bytes)
        if communicator.rank == 0:
            check_disk(plan, job.output.directory, job.directory.bytes_held())


def _initial_state(job: Job, plan: RunPlan) -> Checkpoint:
    physics = plan.physics
    redshift = plan.parameters.initial.start
    if isinstance(plan.source, SnapshotHeader):
        particles = read_particles(job.communicator, plan.source)
        plan.notes.extend(check_motion(job.communicator, plan.source, physics.cosmology, particles))
    elif plan.source is None:
        raise AgreedInputError(
            f"no checkpoint is sound, and the run cannot start again; {plan.notes[-1]}"
        )
    else:
        particles = lpt_particles(
            job.communicator,
            job.backend,
            physics.box,
            physics.cosmology,
            plan.source,
            redshift,
            physics.grids,
            physics.lattice,
        )
    return Checkpoint(0, redshift, particles, {})


def _evolve(job: Job, plan: RunPlan, start: Checkpoint, signals: list[int], started: float) -> None:
    communicator = job.communicator
    schedule = plan.parameters.output
    particles = start.particles
    end = schedule.final_redshift
    if not start.step:
        _begin_writing(job, plan, start)
    stepper = Stepper(
        communicator,
        job.backend,
        plan.physics,
        particles,
        start.redshift,
        start.step,
        need_drift_velocities(job.hooks),
    )
    call_hooks(job.hooks, "on_start", stepper.state(), stepper.timings)
    if start.step:  # this may yet be refused, so nothing is changed before it
        restore_hooks(communicator, job.hooks, start.hook_states)
        start.hook_states.clear()
        _begin_writing(job, plan, start)
    check_states(communicator, job.hooks)
    run_log = RunLog(job, stepper, end, started)
    with closing(StepReport(job.messages, stepper, job.epoch_report, end)) as report:
        hooks = [*job.hooks, report]
        report.on_start(stepper.state())
        run_log.record("running", None)
        checkpointer = Checkpointer(
            plan.parameters.checkpoint, job.output, job.messages, signals, started, start.step
        )
        if start.redshift > end:
            checkpointer.rehearse(communicator, plan.physics.box.particle_count)
        with noting_an_interrupt(signals, job.messages):
            for state in stepper.advance(hooks, schedule.redshifts, schedule.snapshots):
                try:
                    with stepper.timings.phase("checkpoints"):
                        if _can_be_stored(job, state, schedule):
                            checkpointer.after_step(state, particles, hooks, state.redshift == end)
                except StoppedEarly:
                    run_log.close("stopped", report.seconds_left)
                    raise
                run_log.record("running", report.seconds_left)
        call_hooks(hooks, "on_finish", stepper.state(), stepper.timings)
        with stepper.timings.phase("files"):
            communicator.write_queue.drain()
    run_log.summarise()


def _can_be_stored(job: Job, state: State, schedule: OutputParameters) -> bool:
    """Try the hooks' states where they are likely to have changed, and refuse a bad one.

    After the last step it costs only the checkpoint, which the trees do not need.
    """
    is_last = state.redshift == schedule.final_redshift
    try:
        if state.step == 1 or state.redshift in schedule.redshifts or is_last:
            check_states(job.communicator, job.hooks)
    except InputError as error:
        if not is_last:
            raise
        job.messages.note(f"the run will have no last checkpoint: {error}")
        return False
    return True


def _begin_writing(job: Job, plan: RunPlan, start: Checkpoint) -> None:
    job.begin_writing()
    if job.communicator.rank == 0:
        if start.redshift > plan.parameters.output.final_redshift:
            remove(job.output.summary)  # it says that a run has ended
        if plan.spectrum and plan.spectrum.source != "eisenstein_hu":
            write_text(job.output.directory / spectrum.NAME, plan.spectrum.text())
    box = plan.physics.box
    grids = plan.physics.grids
    job.messages.say(
        f"{box.particle_count} particles of {box.particle_mass:.4g} Msun/h in {box.size:g} "
        f"Mpc/h; mesh {grids.mesh}, cells {grids.cells}; "
        f"ranks {job.communicator.size}, threads per rank {job.backend.threads.count}"
    )
    if isinstance(field := plan.source, RandomField):
        correction = "corrected for the lattice" if plan.physics.lattice else "with no correction"
        if field.lattice_redshift is not None:
            correction = f"corrected for z = {field.lattice_redshift:g}"
        start_at = plan.parameters.initial.start
        job.messages.say(
            f"initial conditions: order {field.order} at z = {start_at:g}, {correction}"
        )
