"""Estimate a run's memory and disk, and refuse one that cannot fit.

The constants are fits to measured runs; `docs/figures.md` says how well they do.
"""

import math
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from nbody import checkpoint
from nbody.backends.interface import planes_in_a_batch
from nbody.errors import InputError, size_text
from nbody.kernels.memory import DEVICE_ROUNDS, TREE_BYTES
from onthefly.driver.plan import RunPlan
from onthefly.io.directory import nearest_existing
from onthefly.parameters.settling import products_on
from onthefly.products.declaration import Bytes, MemoryNeed
from onthefly.products.forecast import Forecast

MOST_PARTICLES_PER_RANK = 2**30  # rows are 32-bit, and slabs need room to be uneven

_IDLE_BYTES = 240e6  # Python, the libraries and the loaded kernels
_BYTES_PER_PARTICLE = 90.0  # the stepper, or else an epoch; with room for a cone's forces
_DEVICE_IDLE_BYTES = 700e6  # an allowance for CUDA's context and the walk's stacks
_DEVICE_BYTES_PER_PARTICLE = 48.0  # its columns, and the influence function
_MESH_FORCE_BYTES = 12  # which a light cone needs during the sub-steps
_FFT_BATCHES = 3  # of scratch space, one for each of cuFFT's plans
_BACKLOG_BYTES_PER_PARTICLE = 8.0
_REPORT_BYTES = 1e6


def write_queue_bytes(particles: float) -> int:
    """How much may wait to be written on a rank with so many particles: about an epoch's files."""
    return int(max(2**23, _BACKLOG_BYTES_PER_PARTICLE * particles))


def estimate_memory(plan: RunPlan, ranks: int) -> tuple[float, float]:
    """The bytes of an idle rank, and those that the busiest rank needs beyond that."""
    products = _memory_of_products(plan, ranks)
    each = products.per_particle + _BYTES_PER_PARTICLE + _BACKLOG_BYTES_PER_PARTICLE
    working = each * _particles_per_rank(plan, ranks) + products.shared / ranks
    return _IDLE_BYTES + products.idle, working + products.at_end


def estimate_device_memory(plan: RunPlan, ranks: int) -> float:
    """The bytes that the busiest rank needs on its GPU, with the free blocks of CuPy's pool."""
    each = _DEVICE_BYTES_PER_PARTICLE + TREE_BYTES + _MESH_FORCE_BYTES * bool(plan.parameters.cones)
    working = each * _particles_per_rank(plan, ranks)
    mesh = plan.physics.grids.mesh
    working += _FFT_BATCHES * 4 * planes_in_a_batch(mesh) * mesh**2
    return _DEVICE_IDLE_BYTES + working + _memory_of_products(plan, ranks).on_device


def estimate_pinned_memory(plan: RunPlan, ranks: int) -> float:
    """The host's bytes through which a GPU's messages pass: two rounds out and two in."""
    if ranks == 1 or plan.parameters.gravity.cuda_aware_mpi:
        return 0.0
    # A transpose is the longest transfer, unless the slabs are so thin that ghosts are.
    transposed = 4 * plan.physics.grids.mesh**3 / ranks
    ghosts = 12 * plan.physics.box.particle_count / plan.physics.grids.cells
    rounds, least, most = DEVICE_ROUNDS
    longest = min(most, max(ghosts, min(transposed, least), transposed / rounds))
    return 4.0 * (1 << (int(longest) - 1).bit_length())


def _memory_of_products(plan: RunPlan, ranks: int) -> MemoryNeed:
    forecast = Forecast(plan.parameters, plan.physics, ranks)
    shares = [product.memory(forecast) for product in products_on(plan.parameters)]
    return MemoryNeed(*map(sum, zip(MemoryNeed(), *shares, strict=True)))


def estimate_known_disk(plan: RunPlan) -> Bytes:
    """The bytes of disk that need no model of the halos."""
    forecast = Forecast(plan.parameters, plan.physics)
    rows = plan.physics.box.particle_count * forecast.checkpoints_kept
    known = [product.known_disk(forecast) for product in products_on(plan.parameters)]
    return _total([*known, {"checkpoints": checkpoint.BYTES_PER_PARTICLE * rows}])


def estimate_disk(plan: RunPlan) -> Bytes:
    """The bytes on disk when the run has ended."""
    forecast = Forecast(plan.parameters, plan.physics)
    likely = [product.likely_disk(forecast) for product in products_on(plan.parameters)]
    report = {"report": _REPORT_BYTES * plan.parameters.report.enabled}
    return _total([estimate_known_disk(plan), *likely, report])


def check_memory(plan: RunPlan, ranks: int, ranks_on_node: int) -> None:
    """Refuse a run whose particles and maps alone would overfill this machine."""
    count = plan.physics.box.particle_count
    if count / min(ranks, plan.physics.grids.cells) > MOST_PARTICLES_PER_RANK:
        fewest = -(-count // MOST_PARTICLES_PER_RANK)
        too_many = f"; and {count} particles need at least {fewest} ranks, of 2^30 each"
    else:
        too_many = ""
    working = estimate_memory(plan, ranks)[1]
    available = _machine_memory()
    products = _memory_of_products(plan, ranks)
    at_end = products.at_end
    whole = estimate_memory(plan, 1)[1]
    # Slabs that are wider than the mean leave others narrower.
    on_node = min((working - at_end) * ranks_on_node, 2 * (whole - at_end))
    on_node += at_end * min(products.end_ranks, ranks_on_node)
    advice = "Use more nodes or a smaller run" + ", or lensing at a lower nside" * (at_end > 0)
    if too_many or (on_node > available and plan.parameters.resources.enforce):
        raise InputError(
            f"not enough memory: each of {ranks} ranks needs about {size_text(working)}, so the "
            f"{ranks_on_node} on this machine need {size_text(on_node)}, and it has "
            f"{size_text(available)}{too_many}. {advice}"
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
    disk = estimate_known_disk(plan)
    existing = nearest_existing(directory)
    free = shutil.disk_usage(existing).free + reclaimed
    if sum(disk.values()) > free and plan.parameters.resources.enforce:
        parts = ", ".join(f"{name} {size_text(size)}" for name, size in disk.items())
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


def _total(parts: Iterable[Bytes]) -> Bytes:
    total: Bytes = {}
    for part in parts:
        for heading, size in part.items():
            total[heading] = total.get(heading, 0) + size
    return {heading: size for heading, size in total.items() if size}
