"""`onthefly check`: what a run would be, and whether it would fit."""

import functools
from collections.abc import Sequence

from nbody.errors import size_text
from nbody.hooks import Hook
from nbody.parallel.communicator import world
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.snapshot.header import SnapshotHeader
from nbody.snapshot.reader import read_particles
from nbody.snapshot.velocity_check import check_motion
from onthefly.driver import estimates
from onthefly.driver.assembly import assemble_hooks
from onthefly.driver.plan import RunPlan, plan_run
from onthefly.io.directory import RunDirectory
from onthefly.io.output import Output
from onthefly.parameters.reader import ParameterSource, read_parameters
from onthefly.registry import file_patterns
from onthefly.suites.planning import SuitePlan, check_disk, plan_suite

_MOST_PARTICLES_READ = 2**24  # per process; a larger file is checked when the run reads it


def check_run(
    source: ParameterSource,
    settings: Sequence[str],
    ranks: int,
    ranks_per_node: int,
    hooks: Sequence[Hook] = (),
    ranks_per_run: int = 1,
) -> None:
    """Print the resolved parameters and the estimates; refuse bad input, or what cannot fit."""
    communicator = world()
    with ending_all_ranks_on_error(communicator):
        asked = communicator.on_root(lambda: read_parameters(source, settings))
        if asked.suite:
            sizes = ranks_per_run, min(max(ranks, ranks_per_run), ranks_per_node)
            suite = plan_suite(communicator, source, settings, hooks, "overwrite", sizes)
            communicator.on_root(lambda: _report_suite(suite, max(1, ranks // ranks_per_run)))
            return
        plan = communicator.on_root(lambda: plan_run(asked))
        with communicator.agreeing_on_input():
            assemble_hooks(plan.parameters, Output(plan.parameters.as_tables()), hooks, False)
        communicator.on_root(lambda: _report(plan, ranks, min(ranks, ranks_per_node)))
        is_small = plan.physics.box.particle_count <= _MOST_PARTICLES_READ * communicator.size
        if isinstance(plan.source, SnapshotHeader) and is_small:
            particles = read_particles(communicator, plan.source)
            for note in check_motion(communicator, plan.source, plan.physics.cosmology, particles):
                communicator.on_root(functools.partial(print, f"# note: {note}"))


def _report_suite(plan: SuitePlan, groups: int) -> None:
    manifest = plan.manifest
    lines = [
        f"members: {len(manifest.members)}, of {len(manifest.points)} points and "
        f"{len(manifest.seeds)} seeds{', paired' * manifest.paired}; {groups} at a time",
        *(
            f"  point {number}: {', '.join(f'{k} = {v}' for k, v in point.items()) or 'fiducial'}"
            for number, point in enumerate(manifest.points)
        ),
        f"memory per rank: {size_text(max(point.memory for point in plan.points))}",
        "GPU memory per rank, with the cuda backend: "
        + size_text(max(point.device_memory for point in plan.points)),
        f"disk: {size_text(plan.disk(groups, manifest.members))}",
    ]
    print(*lines, sep="\n", flush=True)
    check_disk(plan, groups)


def _report(plan: RunPlan, ranks: int, ranks_per_node: int) -> None:
    box = plan.physics.box
    grids = plan.physics.grids
    output = Output(plan.parameters.as_tables())
    idle, working = estimates.estimate_memory(plan, ranks)
    on_device = estimates.estimate_device_memory(plan, ranks)
    pinned = estimates.estimate_pinned_memory(plan, ranks)
    disk = estimates.estimate_disk(plan)
    lines = [
        *(f"note: {note}" for note in plan.notes),
        plan.origins,
        f"particles: {box.particle_count} in {box.size:g} Mpc/h",
        f"particle mass: {box.particle_mass:.6g} Msun/h",
        f"grids: mesh {grids.mesh}, cells {grids.cells}; ranks beyond {grids.cells} get no slab",
        f"memory per rank: {size_text(idle + working)}, of which {size_text(idle)} when idle",
        f"GPU memory per rank, with the cuda backend: {size_text(on_device)}"
        + f", and pinned on the host {size_text(pinned)}" * (pinned > 0),
        f"disk: {size_text(sum(disk.values()))}",
        *(f"  {product}: {size_text(size)}" for product, size in disk.items()),
    ]
    # As comments, so that what is printed is itself a parameter file.
    print(output.parameters_as_toml, *(f"# {line}" for line in lines), sep="\n", flush=True)
    estimates.check_memory(plan, ranks, ranks_per_node)
    held = RunDirectory(output.directory, "overwrite", (), file_patterns()).bytes_held()
    estimates.check_disk(plan, output.directory, held)
