"""Run the epoch analyses on existing snapshots."""

import os
from collections.abc import Sequence
from pathlib import Path

from nbody.hooks import Hook, call_hooks
from nbody.parallel.communicator import world
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.placement import place_particles
from nbody.snapshot.reader import read_particles
from nbody.timing import Timings
from onthefly.catalogs import Run
from onthefly.job import Job
from onthefly.parameters.plan import AnalysisPlan, plan_analysis
from onthefly.parameters.reader import ParameterSource, read_parameters


def analyze_snapshots(
    parameters: ParameterSource,
    snapshots: Sequence[str | os.PathLike[str]],
    hooks: Sequence[Hook] = (),
    *,
    settings: Sequence[str] = (),
    overwrite: bool = False,
) -> Run:
    """Treat each GADGET HDF5 snapshot as an epoch, earliest first. Otherwise as `simulate`."""
    communicator = world()
    paths = [Path(snapshot).expanduser() for snapshot in snapshots]
    with ending_all_ranks_on_error(communicator):
        plan = communicator.on_first(
            lambda: plan_analysis(read_parameters(parameters, settings), paths)
        )
        inputs = [file for header, _ in plan.snapshots for file in header.files]
        job = Job(communicator, plan, hooks, "overwrite" if overwrite else "new", inputs)
        with job, job.backend.memory.explaining_exhaustion():
            # Reading twice costs less than finding the last file bad after all the others.
            for header, _ in plan.snapshots[1:]:
                read_particles(communicator, header)
            for step in range(1, len(plan.snapshots) + 1):
                _analyse(job, plan, step)
            job.report()
            job.messages.say(f"done: {job.output.directory}")
    return Run(job.output.directory)


def _analyse(job: Job, plan: AnalysisPlan, step: int) -> None:
    (header, physics), timings = plan.snapshots[step - 1], Timings()
    particles = read_particles(job.communicator, header)
    state = place_particles(
        job.communicator, job.backend, physics, particles, step, header.redshift
    )
    if step == 1:
        job.begin_writing()
        call_hooks(job.hooks, "on_start", state, timings)
    call_hooks(job.hooks, "on_epoch", state, timings)
    if step == len(plan.snapshots):
        call_hooks(job.hooks, "on_finish", state, timings)
