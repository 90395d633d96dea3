"""A model, not a measurement, of 2048³ particles in 592 Mpc/h on 64 A100s with 8 cores each.

The host's times are measured here, and scaled by the particles. The device's work is counted.
"""

import os
from pathlib import Path
from unittest import mock

from benchmarks import pace
from benchmarks.in_turn import NO_ANALYSIS
from benchmarks.launching import Results
from benchmarks.versions import WORKING_TREE
from nbody.parallel.communicator import MOST_ROUNDS

# The run.
SIDE, RANKS, CORES = 2048, 64, 8
STEPS, SUB_STEPS, EPOCHS = 204, 1660, 33
CROSSINGS = 1.3e12  # a full sky to z = 0.8
CONE_SHARE = 0.5  # of the run's time that lies after that redshift
PARTICLES = SIDE**3 / RANKS

# The machine, in bytes per second. The file system's is for all ranks together.
DEVICE_MEMORY, BUS, NETWORK, FILE_SYSTEM = 1.3e12, 24e9, 12.5e9, 5e9
HOST_MEMORY = 3e9  # for one core
DOUBLE_INSTRUCTIONS = 4.8e12  # per second
CORE_EFFICIENCY = 0.85  # of threaded work on all the cores

# Counts, which are good to a factor of two.
STEPPING_SECONDS = 440  # pairs at 27 instructions each, sorting, trees, deposits and FFTs
DENSITY_SECONDS = 0.2  # at an epoch: one sort, and a pair sum of a fifth of the reach
SCAN_BYTES = 30 + 120 / 8  # per particle and sub-step: all once, and then the slab's outer planes
CONE_SCAN_BYTES, CONE_INSTRUCTIONS = 24 + 30, 1000  # the same; and per crossing, idle lanes too
MESH_BYTES = 64 * PARTICLES + 256 * SIDE**2  # that a rank sends in a step
GHOST_BYTES = 48 * SIDE**2  # and in a sub-step
EPOCH_FILE_BYTES, CHECKPOINT_BYTES = 6.0, 36.0  # per particle
MAP_BYTES = 4 * 12 * 1024**2  # that a rank downloads, sends and adds up in a step
CONE_FILE_BYTES = 3.6  # per crossing, with the default subsamples
SHARE_OF_A = 0.3  # in those


def measure_model(snapshot: Path) -> Results:
    """Seconds by part, and the share of them in which the GPUs work."""
    with mock.patch.dict(os.environ, AS_IN_A_LARGE_RUN="1"):
        return _model(snapshot)


def _model(snapshot: Path) -> Results:
    one = pace.first_cores(1)
    small, large = (pace.epoch_of(snapshot, copies, WORKING_TREE, one) for copies in (1, 2))
    added = {name: large[name] - small[name] for name in small}
    each = _host_seconds(added) / added["particles"]
    fixed = max(0.0, _host_seconds(small) - each * small["particles"])
    epoch_bytes, crossing_bytes = pace.downloads_of(snapshot, WORKING_TREE)
    device = STEPPING_SECONDS + EPOCHS * DENSITY_SECONDS
    device += SUB_STEPS * PARTICLES * SCAN_BYTES / DEVICE_MEMORY
    # One round of a transfer is staged while another travels.
    slower, quicker = sorted((2 * MESH_BYTES / BUS, MESH_BYTES / NETWORK), reverse=True)
    parts = {
        "the GPU's work": device,
        "epochs on the host": EPOCHS * (fixed + each * PARTICLES),
        "their downloads": EPOCHS * PARTICLES * epoch_bytes / BUS,
        "sub-steps on the host": (SUB_STEPS + STEPS) * pace.sub_step_of(snapshot, 1, WORKING_TREE),
        "staging ghosts": SUB_STEPS * 2 * GHOST_BYTES / BUS,
        "mesh transfers": STEPS * (slower + quicker / MOST_ROUNDS),
        "initial conditions": PARTICLES * _initial_seconds(),
    }
    running, files = sum(parts.values()), SIDE**3 * EPOCH_FILE_BYTES / FILE_SYSTEM
    parts["waiting for files"] = files + max(0.0, (EPOCHS - 1) * files - running)
    parts["the last checkpoint"] = SIDE**3 * CHECKPOINT_BYTES / FILE_SYSTEM
    total, crossings = sum(parts.values()), CROSSINGS / RANKS
    results = {f"{name}, s": seconds for name, seconds in parts.items()}
    results["GPUs at work"] = device / total
    on_device = crossings * CONE_INSTRUCTIONS / DOUBLE_INSTRUCTIONS
    on_device += CONE_SHARE * SUB_STEPS * PARTICLES * CONE_SCAN_BYTES / DEVICE_MEMORY
    results["the cone on the GPU, s"] = on_device
    for name, share in (("A and B", 1.0), ("A alone", SHARE_OF_A)):
        cone = pace.cone_of(snapshot, WORKING_TREE, 10.0, subsample_b=share == 1)
        on_host = crossings * _host_seconds(cone["cone"]) / cone["crossings"]
        on_host += crossings * share * crossing_bytes / BUS
        on_host += CONE_SHARE * STEPS * MAP_BYTES * (1 / BUS + 1 / NETWORK + 1 / HOST_MEMORY)
        cover = CONE_SHARE * running + on_device + on_host  # the time in which its files can go out
        written = share * CROSSINGS * CONE_FILE_BYTES + CONE_SHARE * EPOCHS * files * FILE_SYSTEM
        waiting, with_cone = max(0.0, written / FILE_SYSTEM - cover), total + on_device + on_host
        found = {
            "on the host, s": on_host,
            "GPUs at work, if its files keep up": (device + on_device) / with_cone,
            "GB/s at which they do": written / cover / 1e9,
            f"waiting for them at {FILE_SYSTEM / 1e9:g} GB/s, s": waiting,
            "GPUs at work then": (device + on_device) / (with_cone + waiting),
        }
        results |= {f"a cone of {name}: {key}": value for key, value in found.items()}
    return results


def _host_seconds(times: Results) -> float:
    """What is left of a probe's time on one core, beside a GPU and on all of a rank's cores."""
    threaded = times["threaded"] - times["device, threaded"]
    return times["all"] - times["device"] - threaded + threaded / (CORES * CORE_EFFICIENCY)


def _initial_seconds() -> float:
    """Per particle, from a seed."""
    settings = ["box.size=64", "box.particles_per_side=128", "initial.redshift=49", *NO_ANALYSIS]
    settings += ["output.redshifts=[48.9]"]
    found = pace.probe("epochs.py", settings, WORKING_TREE, pace.first_cores(1))
    return float(_host_seconds(found["initial"]) / found["particles"])
