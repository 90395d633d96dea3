"""Run the epoch analyses on existing snapshots."""

import os
from collections.abc import Sequence
from pathlib import Path

from nbody.hook_calls import call_hooks
from nbody.hooks import Hook
from nbody.kernels.timing import Timings
from nbody.parallel.communicator import world
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.particles import Particles
from nbody.snapshot.header import SnapshotHeader
from nbody.snapshot.reader import place_particles, read_particles
from nbody.snapshot.velocity_check import check_motion
from nbody.stepper import Physics
from onthefly.driver.job import Job
from onthefly.driver.plan import AnalysisPlan, plan_analysis
from onthefly.driver.resume import read_and_direct
from onthefly.io.directory import Intent
from onthefly.parameters.reader import ParameterSource, refuse_disagreement
from onthefly.reading.run import Run


def analyze_snapshots(
    parameters: ParameterSource,
    snapshots: Sequence[str | os.PathLike[str]],
    hooks: Sequence[Hook] = (),
    *,
    settings: Sequence[str] = (),
    overwrite: bool = False,
) -> Run:
    """Find halos, trees and galaxies in snapshots, as a run does at its epochs.

    Parameters
    ----------
    parameters : str, path or mapping
        A TOML parameter file, or the same tables as nested dicts.
    snapshots : sequence of str or path
        GADGET, SWIFT or Abacus snapshots, in any order. Each becomes an epoch.
    hooks : sequence of Hook, optional
        Your own analyses. They are called after the built-in ones.
    settings : sequence of str, optional
        Each is a `section.key=value` that replaces a parameter, as with `--set`.
    overwrite : bool, default False
        Replace a run that is in the output directory.

    Returns
    -------
    Run
        The output, opened.
    """
    communicator = world()
    if isinstance(snapshots, str | os.PathLike):
        snapshots = [snapshots]
    paths = [Path(snapshot).expanduser() for snapshot in snapshots]
    intent: Intent = "overwrite" if overwrite else "new"
    with ending_all_ranks_on_error(communicator):
        refuse_disagreement(
            communicator,
            parameters=parameters,
            snapshots=sorted(paths),
            settings=settings,
            intent=intent,
        )
        plan = communicator.on_root(
            lambda: plan_analysis(read_and_direct(parameters, settings, intent), paths)
        )
        inputs = [file for header, _ in plan.snapshots for file in header.files]
        job = Job(communicator, plan, hooks, intent, inputs)
        with job, job.backend.memory.explaining_exhaustion():
            # Reading twice costs less than finding the last file bad after all the others.
            for header, physics in plan.snapshots[1:]:
                _read(job, plan, header, physics)
            for step in range(1, len(plan.snapshots) + 1):
                _analyse(job, plan, step)
            job.report()
            job.messages.say(f"done: {job.output.directory}")
    return Run(job.output.directory)


def _read(job: Job, plan: AnalysisPlan, header: SnapshotHeader, physics: Physics) -> Particles:
    particles = read_particles(job.communicator, header)
    plan.notes.extend(check_motion(job.communicator, header, physics.cosmology, particles))
    return particles


def _analyse(job: Job, plan: AnalysisPlan, step: int) -> None:
    (header, physics) = plan.snapshots[step - 1]
    timings = Timings()
    particles = (
        _read(job, plan, header, physics) if step == 1 else read_particles(job.communicator, header)
    )
    state = place_particles(
        job.communicator, job.backend, physics, particles, step, header.redshift
    )
    if step == 1:
        job.begin_writing()
        call_hooks(job.hooks, "on_start", state, timings)
    call_hooks(job.hooks, "on_epoch", state, timings)
    if step == len(plan.snapshots):
        call_hooks(job.hooks, "on_finish", state, timings)
