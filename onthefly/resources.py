"""Estimate a run's memory and disk, and refuse one that cannot fit.

The constants are fits to measured runs; `docs/figures.md` says how well they do.
"""

import math
import os
import shutil
from pathlib import Path

import numpy as np

from nbody.errors import InputError
from nbody.initial.spectrum import eisenstein_hu
from nbody.stepper import Physics
from nbody.text import size_text
from onthefly.directory import nearest_existing
from onthefly.parameters.plan import RunPlan
from onthefly.parameters.products import LightConeParameters

MOST_PARTICLES_PER_RANK = 2**30  # rows are 32-bit, and slabs need room to be uneven

_IDLE_BYTES = 200e6  # Python, the libraries and the loaded kernels
_CONE_BYTES = 50e6  # astropy, and one batch of crossings
_BYTES_PER_PARTICLE = 170.0
_CLUMP_BYTES_PER_PARTICLE = 220.0  # the refined mesh, at late times
_DEVICE_IDLE_BYTES = 700e6  # an allowance for CUDA's context, cuFFT's plans and the walk's stacks
_DEVICE_BYTES_PER_PARTICLE = 170.0
_BYTES_PER_PIXEL = 16
_ROW_BYTES = {
    "snapshot": 44,
    "checkpoint": 32,
    "subsample": 37,
    "cone": 36,
    "galaxy": 70,
    "on a cone": 100,
    "pixel": 4,
}
_GALAXIES_PER_CLUMP = 2.0  # with orphans
_GALAXIES_PER_HALO = 1.5  # above the HOD's cut-off
_REPORT_BYTES = 1e6
_BYTES_PER_HALO = {
    "catalog": 610,
    "link": 25,
    "tree": 144,
    "state": 65,
    "structure": 36,
    "checks": 24,
    "associations": 42,
    "cleaning": 72,
    "epoch": 12,
}
_BYTES_PER_CLUMP = {"catalog": 190, "tree": 152, "state": 97}
_BYTES_PER_TRACER = 16
_HEADER_BYTES = {"catalog": 80e3, "cone": 22e3}


def estimate_memory(plan: RunPlan, ranks: int) -> tuple[float, float]:
    """The bytes of an idle rank, and those that the busiest rank needs beyond that."""
    cones = [cone for cone in plan.parameters.lightcone if cone.enabled]
    pixels = sum(12 * cone.nside**2 for cone in cones)
    each = _BYTES_PER_PARTICLE + _CLUMP_BYTES_PER_PARTICLE * plan.parameters.clumps.enabled
    working = each * _particles_per_rank(plan, ranks)
    return _IDLE_BYTES + _CONE_BYTES * bool(cones), working + _BYTES_PER_PIXEL * pixels / ranks


def estimate_device_memory(plan: RunPlan, ranks: int) -> float:
    """The bytes that the busiest rank needs on its GPU."""
    return _DEVICE_IDLE_BYTES + _DEVICE_BYTES_PER_PARTICLE * _particles_per_rank(plan, ranks)


def estimate_particle_files(plan: RunPlan) -> dict[str, float]:
    """The bytes of disk that need no model of the halos, by product."""
    parameters, count = plan.parameters, plan.physics.box.particle_count
    output, cones = parameters.output, [cone for cone in parameters.lightcone if cone.enabled]
    sampled = parameters.subsamples.fraction_a + parameters.subsamples.fraction_b
    end = output.final_redshift
    stored = parameters.subsamples.enabled * sampled * count * len(output.redshifts)
    return {
        "snapshots": _ROW_BYTES["snapshot"] * count * len(output.snapshots),
        "subsamples": _ROW_BYTES["subsample"] * stored,
        "light cones": sum(_cone_bytes(plan.physics, cone, end, sampled) for cone in cones),
        "checkpoints": _ROW_BYTES["checkpoint"] * count * _checkpoints_kept(plan),
    }


def estimate_disk(plan: RunPlan) -> dict[str, float]:
    """The bytes on disk when the run has ended, by product."""
    parameters, disk = plan.parameters, estimate_particle_files(plan)
    counts = _halo_counts(plan, parameters.halos.min_particles)
    switches = {
        "catalog": True,
        "structure": parameters.halos.structure,
        "checks": parameters.halos.checks,
        "associations": parameters.associations.enabled,
        "cleaning": parameters.cleaning.enabled,
    }
    if parameters.halos.enabled:
        row = sum(_BYTES_PER_HALO[name] for name, is_on in switches.items() if is_on)
        history = _BYTES_PER_HALO["epoch"] * bool(parameters.cleaning.enabled)
        disk["halos"] = sum(
            _HEADER_BYTES["catalog"] + (row + history * max(0, epoch - 1)) * count
            for epoch, count in enumerate(counts)
        )
    if parameters.clumps.enabled:
        # Of those above a few tens of particles, the watershed finds nearly all.
        clumps = _halo_counts(plan, max(20, parameters.clumps.min_particles))
        row = _BYTES_PER_CLUMP["catalog"] + _BYTES_PER_CLUMP["tree"]
        disk["clumps"] = sum(_HEADER_BYTES["cone"] + row * count for count in clumps)
        disk["checkpoints"] += _BYTES_PER_CLUMP["state"] * sum(clumps) * _checkpoints_kept(plan)
    if parameters.trees.enabled and counts:
        disk["trees"] = (_BYTES_PER_HALO["link"] + _BYTES_PER_HALO["tree"]) * sum(counts)
        tracers = counts[-1] * min(parameters.trees.tracers, 3 * parameters.halos.min_particles)
        state = _BYTES_PER_HALO["state"] * sum(counts) + _BYTES_PER_TRACER * tracers
        disk["checkpoints"] += state * _checkpoints_kept(plan)
    disk |= _derived_files(plan, counts)
    return {product: size for product, size in disk.items() if size}


def check_memory(plan: RunPlan, ranks: int, ranks_on_node: int) -> None:
    """Refuse a run whose particles alone would overfill this machine."""
    count = plan.physics.box.particle_count
    if count / min(ranks, plan.physics.grids.cells) > MOST_PARTICLES_PER_RANK:
        fewest = -(-count // MOST_PARTICLES_PER_RANK)
        too_many = f"; and {count} particles need at least {fewest} ranks, of 2^30 each"
    else:
        too_many = ""
    working, available = estimate_memory(plan, ranks)[1], _machine_memory()
    # Slabs that are wider than the mean leave others narrower.
    on_node = min(working * ranks_on_node, 2 * estimate_memory(plan, 1)[1])
    if too_many or (on_node > available and plan.parameters.resources.enforce):
        raise InputError(
            f"not enough memory: each of {ranks} ranks needs about {size_text(working)}, so the "
            f"{ranks_on_node} on this machine need {size_text(on_node)}, and it has "
            f"{size_text(available)}{too_many}. Use more nodes or a smaller run"
        )


def check_device_memory(plan: RunPlan, ranks: int, available: int) -> None:
    """Refuse a run that would overfill a rank's `available` bytes of GPU memory."""
    needed = estimate_device_memory(plan, ranks)
    if needed > available and plan.parameters.resources.enforce:
        raise InputError(
            f"not enough GPU memory: each of {ranks} ranks needs about {size_text(needed)}, and "
            f'has {size_text(available)}. Use more GPUs, or set gravity.backend = "cpu"'
        )


def check_disk(plan: RunPlan, directory: Path, reclaimed: int) -> None:
    """Refuse a run whose files would overfill the disk, given the bytes that it will reuse."""
    disk = estimate_particle_files(plan)
    existing = nearest_existing(directory)
    free = shutil.disk_usage(existing).free + reclaimed
    if sum(disk.values()) > free and plan.parameters.resources.enforce:
        parts = ", ".join(f"{name} {size_text(size)}" for name, size in disk.items() if size)
        raise InputError(
            f"not enough disk: the run would write about {size_text(sum(disk.values()))} "
            f"({parts}), and {existing} has {size_text(free)} free"
        )


def _particles_per_rank(plan: RunPlan, ranks: int) -> float:
    # A slab is whole planes, and reaches about one more on either side.
    cells = plan.physics.grids.cells
    return plan.physics.box.particle_count * min(1, (math.ceil(cells / ranks) + 2) / cells)


def _machine_memory() -> int:
    """The node's memory, or a batch job's or container's limit if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for level in (Path(group), *Path(group).parents):
                file = Path(f"/sys/fs/cgroup/{controllers}{level}/{name}")
                if os.access(file, os.R_OK) and file.read_text().strip().isdecimal():
                    limits.append(int(file.read_text()))
    return min(limits)


def _checkpoints_kept(plan: RunPlan) -> int:
    """How many are left at the end. A run of over ten million particles outlasts the interval."""
    settings = plan.parameters.checkpoint
    is_long = settings.every_minutes and plan.physics.box.particle_count > 1e7
    return 2 if settings.every_steps or is_long else int(settings.at_end)


def _cone_bytes(physics: Physics, cone: LightConeParameters, end: float, sampled: float) -> float:
    earliest, latest = 1 / (1 + cone.max_redshift), 1 / (1 + max(cone.min_redshift, end))
    outer, inner = physics.cosmology.comoving_distance(np.array([earliest, latest]))
    images = 4 * np.pi / 3 * (outer**3 - inner**3) / physics.box.spacing**3
    rows = sampled * images * cone.region.fraction
    # The rms mesh acceleration over H², in cell sides, sets the length of a step.
    cell, a = physics.box.size / physics.grids.cells, np.geomspace(earliest, latest, 20)
    pull = 16 * a * physics.cosmology.sigma8 / 0.81 / cell**1.5
    steps = np.minimum(
        physics.accuracy.largest_step, np.sqrt(physics.accuracy.mesh_tolerance / pull)
    )
    shells = 0.5 + math.log(latest / earliest) * float(np.mean(1 / steps))
    shell_bytes = _HEADER_BYTES["cone"] + 4 * 12 * cone.nside**2
    return float(_ROW_BYTES["cone"] * rows + max(1, shells) * shell_bytes)


def _derived_files(plan: RunPlan, halo_counts: list[float]) -> dict[str, float]:
    """The bytes of the statistics, the report, the galaxies, and the halos on cones."""
    parameters, box = plan.parameters, plan.physics.box
    redshifts, models = np.array(parameters.output.redshifts), parameters.galaxies
    copies = np.zeros(len(redshifts))  # of the box, that the cones hold since the epoch before
    for cone in (cone for cone in parameters.lightcone if cone.enabled):
        edges = np.clip(redshifts, cone.min_redshift, cone.max_redshift)
        volumes = 4 * np.pi / 3 * plan.physics.cosmology.comoving_distance(1 / (1 + edges)) ** 3
        copies[1:] -= np.diff(volumes) * cone.region.fraction / box.size**3
    galaxies = np.zeros(len(redshifts))
    if models.sham and models.sham.enabled:
        clumps = _halo_counts(plan, max(20, parameters.clumps.min_particles))
        galaxies += _GALAXIES_PER_CLUMP * np.array(clumps)
    if models.hod and models.hod.enabled:
        cut = 10 ** (models.hod.log_m_cut or 0) / box.particle_mass
        fewest = max(parameters.halos.min_particles, round(cut))
        galaxies += _GALAXIES_PER_HALO * np.array(_halo_counts(plan, fewest))
    in_box, on_cone = _ROW_BYTES["galaxy"], _ROW_BYTES["on a cone"]
    picture = _ROW_BYTES["pixel"] * min(512, 4 * box.particles_per_side) ** 2
    return {
        "galaxies": float(galaxies @ (in_box + on_cone * copies)),
        "halos on cones": bool(parameters.halos.lightcone) * on_cone * float(copies @ halo_counts),
        "statistics": bool(parameters.statistics.enabled) * len(redshifts) * picture,
        "report": bool(parameters.report.enabled) * _REPORT_BYTES,
    }


def _halo_counts(plan: RunPlan, fewest: int) -> list[float]:
    """The halos of `fewest` particles up at each epoch, by Sheth and Tormen's mass function."""
    box, cosmology = plan.physics.box, plan.physics.cosmology
    if fewest >= box.particle_count:
        return [0.0 for _ in plan.parameters.output.redshifts]
    members = np.geomspace(fewest, box.particle_count, 40)
    radii = box.spacing * np.cbrt(3 * members / (4 * np.pi))
    spectrum = eisenstein_hu(cosmology)
    today = np.array([spectrum.rms_contrast(radius) for radius in radii])
    counts = []
    for redshift in plan.parameters.output.redshifts:
        height = math.sqrt(0.707) * 1.686 / (today * cosmology.growth(1 / (1 + redshift)).first)
        share = (
            0.322 * math.sqrt(2 / np.pi) * (1 + height**-0.6) * height * np.exp(-(height**2) / 2)
        )
        counts.append(float(np.trapezoid(share * box.particle_count / members, np.log(height))))
    return counts
