"""A model, not a measurement, of two large runs on H100s.

Every number in it is one of three kinds, and its name or its heading says which:

counted   on the simulated GPU, or in a run on the CPU, by this command;
measured  on this machine's CPU, by this command, and scaled by the particles;
assumed   the constants below. No GPU has confirmed them; `onthefly selftest` gives real times.
"""

import operator
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from benchmarks import pace
from benchmarks.device import counted, crossing_bytes
from benchmarks.in_turn import BOXES
from benchmarks.launching import Results
from benchmarks.versions import WORKING_TREE
from nbody import checkpoint
from nbody.kernels.memory import DEVICE_ROUNDS


class Job(NamedTuple):
    """A run at a spacing of 0.5 Mpc/h, with one rank on each GPU."""

    side: int
    ranks: int
    cores: int  # of each rank
    epochs: int


JOBS = Job(512, 1, 16, 13), Job(2048, 64, 8, 33)

# Assumed of the machine, per second.
WARP_INSTRUCTIONS = 6e11  # two thirds of the card's peak
DEVICE_BYTES = 2.5e12
BUS_BYTES = 45e9
NETWORK_BYTES = 25e9
ATOMICS = 4e11  # on nodes that lie four to a sector
DOUBLE_INSTRUCTIONS = 1.5e13  # of single threads
SORTED_KEYS = 3e9  # of 64 bits, by a radix sort
HOST_BYTES = 3e9  # for one core
FILE_BYTES = 5e9  # for all ranks together
LAUNCH_SECONDS, SYNC_SECONDS = 4e-6, 2e-5  # that a real driver adds to the simulator's
PYTHON_SECONDS = 1e-4  # for each launch of an analysis
CORE_EFFICIENCY = 0.85  # of threaded work on all a rank's cores

# Assumed of the work, from reading the kernels: bytes of device memory for each particle.
MESH_TRAFFIC = (7 + 4 * 2) * 2 * 32 + 32  # seven kernels, two passes in each transform, the zeros
SORT_TRAFFIC, REORDER_TRAFFIC = 200, 4 * 37  # the first for a particle that is sorted
SCAN_TRAFFIC = 36 + 21 + 2  # in any sub-step: the drift, the two scans and the rungs
RIM_TRAFFIC = 20  # on several ranks
DEPOSIT_ATOMICS = 64
TRAFFIC_PER_BYTE_MADE = 3  # in the initial conditions, each array is made from about two others
EPOCH_FILE_BYTES = 6.0

# Assumed of a full-sky cone to z = 0.8 in the larger run.
CROSSINGS, CONE_SHARE = 1.3e12, 0.5  # the second is of the run's time, after that redshift
CONE_TRAFFIC, CONE_INSTRUCTIONS = 24 + 30, 1000  # per particle and sub-step; per crossing
MAP_BYTES = 4 * 12 * 1024**2  # that a rank downloads, sends and adds up in a step
CONE_FILE_BYTES, SHARE_OF_A = 3.6, 0.3  # per crossing, with the default subsamples


def measure_model(snapshot: Path) -> Results:
    """The counts and measurements, and then each run's seconds by part."""
    with mock.patch.dict(os.environ, AS_IN_A_LARGE_RUN="1"):
        model = _Model(snapshot)
        results = model.inputs()
        for job in JOBS:
            results |= {
                f"model, {job.side}³ on {job.ranks}: {k}": v for k, v in model.run(job).items()
            }
        return results


class _Model:
    def __init__(self, snapshot: Path) -> None:
        # A larger box has larger clusters, and so somewhat more sub-steps than this one of 64³.
        self._schedule = counted("schedule", BOXES[0])
        self._means = counted("means")
        one = pace.first_cores(1)
        small, large = (pace.epoch_of(snapshot, copies, WORKING_TREE, one) for copies in (1, 2))
        self._epochs = small, {name: large[name] - small[name] for name in small}
        self._epoch = counted("epoch")
        self._crossing_bytes = crossing_bytes(snapshot)
        self._cones = {
            share: pace.cone_of(snapshot, WORKING_TREE, 10.0, subsample_b=share == 1)
            for share in (1.0, SHARE_OF_A)
        }

    def inputs(self) -> Results:
        results = {f"counted: {name}": value for name, value in self._schedule.items()}
        for kind, parts in self._means.items():
            results |= {f"counted: mean {kind}, {name}": value for name, value in parts.items()}
        results |= {f"counted: an epoch, {name}": value for name, value in self._epoch.items()}
        for job in JOBS:
            heading = f"measured, {job.side}³"
            dry = counted("dry", job.side, job.ranks)
            results[f"{heading}: host ms in a step"] = 1e3 * dry["step"]["host seconds"]
            results[f"{heading}: host ms in a sub-step"] = 1e3 * dry["sub-step"]["host seconds"]
            results[f"{heading}: ns a particle at an epoch"] = (
                1e9 * self._epoch_seconds(job, _host_seconds)[1]
            )
        return results

    def run(self, job: Job) -> Results:
        particles = job.side**3 / job.ranks
        device, stepping = self._stepping(job)
        stepping_seconds = sum((device | stepping).values())
        epoch = self._epoch
        instructions = epoch["densities"] + epoch["the rest"]
        analysis = instructions / WARP_INSTRUCTIONS + epoch["keys sorted"] / SORTED_KEYS
        start = counted("start", job.side, job.ranks)
        initial = TRAFFIC_PER_BYTE_MADE * start["bytes made"] / DEVICE_BYTES
        device["GPU: densities and halos"] = job.epochs * particles * analysis
        device["GPU: initial conditions"] = initial
        fixed, each = self._epoch_seconds(job, _host_seconds)
        fixed += _host_time(
            epoch | {"host seconds": PYTHON_SECONDS * epoch["launches and transforms"]}
        )
        transfers = start.get("bytes down", 0) * (1 / NETWORK_BYTES + 1 / BUS_BYTES)
        trailing = sum(
            map(operator.mul, self._epoch_seconds(job, _trailing_seconds), (1, particles))
        )
        hidden = min(stepping_seconds, (job.epochs - 1) * trailing)
        others = {
            "epochs on the host, less what the steps hide": job.epochs * (fixed + each * particles)
            - hidden,
            "their downloads": job.epochs * particles * epoch["bytes down"] / BUS_BYTES,
            "the start's Python and transfers": max(0.0, _host_time(start) - initial) + transfers,
        }
        parts = device | stepping | others
        running = sum(parts.values())
        files = job.side**3 * EPOCH_FILE_BYTES / FILE_BYTES
        parts["waiting for files"] = files + max(0.0, (job.epochs - 1) * files - running)
        parts["the last checkpoint"] = job.side**3 * checkpoint.BYTES_PER_PARTICLE / FILE_BYTES
        total = sum(parts.values())
        working = sum(device.values())
        updates = particles * self._schedule["updates a particle"]
        results = {f"{name}, s": seconds for name, seconds in parts.items()} | {
            "all, s": total,
            "of the host's epochs the steps hide, s": hidden,
            "updates/s of a GPU while stepping": updates / stepping_seconds,
            "updates/s of a GPU overall": updates / total,
            "GPUs at work": working / total,
        }
        return results | (self._with_a_cone(job, running, total, working) if job.ranks > 1 else {})

    def _stepping(self, job: Job) -> tuple[Results, Results]:
        """The GPU's seconds, and those in which it waits.

        A part takes the longer of its instructions and its traffic. The host's time is taken as
        hidden on one rank, where a sub-step never waits, and as not hidden at all on several.
        """
        particles = job.side**3 / job.ranks
        dry = counted("dry", job.side, job.ranks)
        steps, sub_steps = self._schedule["steps"], self._schedule["sub-steps"]
        force, sub_step = self._means["force"], self._means["sub-step"]
        # So many of the instructions' own sub-steps have the same targets as this run's.
        alike = (self._schedule["updates a particle"] - steps) / sub_step["active"]
        sorts = steps * force["sort"] + alike * sub_step["sort"]
        sorted_share = min(1.0, sub_step["sort"] / force["sort"])
        sort_bytes = steps * (SORT_TRAFFIC + REORDER_TRAFFIC) + alike * sorted_share * SORT_TRAFFIC
        mesh = max(force["mesh"] / WARP_INSTRUCTIONS, MESH_TRAFFIC / DEVICE_BYTES)
        scans = SCAN_TRAFFIC + RIM_TRAFFIC * (job.ranks > 1)
        each = {
            "pairs": (steps * force["pairs"] + alike * sub_step["pairs"]) / WARP_INSTRUCTIONS,
            "sorting and trees": max(sorts / WARP_INSTRUCTIONS, sort_bytes / DEVICE_BYTES),
            "mesh": steps * (mesh + DEPOSIT_ATOMICS / ATOMICS),
            "drifts, kicks and scans": (steps + sub_steps) * scans / DEVICE_BYTES,
        }
        host = steps * _host_time(dry["step"]) + sub_steps * _host_time(dry["sub-step"]) * (
            job.ranks > 1
        )
        waits = {"Python between launches": host}
        if job.ranks > 1:
            # The bus is hidden behind the network, but for a transfer's first and last round.
            ghosts = dry["sub-step"]["bytes down"]
            mesh_bytes = dry["step"]["bytes down"] - ghosts
            rounds = DEVICE_ROUNDS.rounds
            rate = 1 / min(NETWORK_BYTES, BUS_BYTES) + 2 / (rounds * BUS_BYTES)
            waits["mesh transfers"] = steps * mesh_bytes * rate
            travel = ghosts * (1 / NETWORK_BYTES + 1 / BUS_BYTES)
            waits["ghosts, if none is hidden"] = (steps + sub_steps) * travel
        return {f"GPU: {name}": particles * seconds for name, seconds in each.items()}, waits

    def _with_a_cone(self, job: Job, running: float, total: float, working: float) -> Results:
        particles = job.side**3 / job.ranks
        crossings = CROSSINGS / job.ranks
        steps, sub_steps = self._schedule["steps"], self._schedule["sub-steps"]
        on_device = crossings * CONE_INSTRUCTIONS / DOUBLE_INSTRUCTIONS
        on_device += CONE_SHARE * sub_steps * particles * CONE_TRAFFIC / DEVICE_BYTES
        results = {"a cone on the GPU, s": on_device}
        for name, share in (("A and B", 1.0), ("A alone", SHARE_OF_A)):
            cone = self._cones[share]
            on_host = crossings * _host_seconds(cone["cone"], job) / cone["crossings"]
            on_host += crossings * share * self._crossing_bytes / BUS_BYTES
            map_seconds = MAP_BYTES * (1 / BUS_BYTES + 1 / NETWORK_BYTES + 1 / HOST_BYTES)
            on_host += CONE_SHARE * steps * map_seconds
            cover = CONE_SHARE * running + on_device + on_host  # in which its files can go out
            written = share * CROSSINGS * CONE_FILE_BYTES
            written += CONE_SHARE * job.epochs * job.side**3 * EPOCH_FILE_BYTES
            waiting = max(0.0, written / FILE_BYTES - cover)
            with_cone = total + on_device + on_host
            found = {
                "on the host, s": on_host,
                "GPUs at work, if its files keep up": (working + on_device) / with_cone,
                "GB/s at which they do": written / cover / 1e9,
                f"GPUs at work at {FILE_BYTES / 1e9:g} GB/s": (working + on_device)
                / (with_cone + waiting),
            }
            results |= {f"a cone of {name}: {key}": value for key, value in found.items()}
        return results

    def _epoch_seconds(
        self, job: Job, part: Callable[[Results, Job], float]
    ) -> tuple[float, float]:
        """On the host: whatever the size, and for each particle."""
        small, added = self._epochs
        each = part(added, job) / added["particles"]
        return max(0.0, part(small, job) - each * small["particles"]), each


def _host_time(span: Results) -> float:
    """Of a step or a sub-step, with a real driver."""
    calls = span["launches and transforms"] + span["memsets"]
    return span["host seconds"] + LAUNCH_SECONDS * calls + SYNC_SECONDS * span.get("syncs", 0)


def _host_seconds(times: Results, job: Job) -> float:
    """What is left of a probe's time on one core, beside a GPU and on all of a rank's cores."""
    threaded = times["threaded"] - times["device, threaded"]
    return times["all"] - times["device"] - threaded + threaded / (job.cores * CORE_EFFICIENCY)


def _trailing_seconds(times: Results, job: Job) -> float:
    """The part of that which goes on beside the next steps."""
    threaded = times["trailing, threaded"]
    return times["trailing"] - threaded + threaded / (job.cores * CORE_EFFICIENCY)
