"""Count what the CUDA backend asks of the simulated GPU and of MPI. Prints JSON from rank 0.

With tests/support/gpu/site on PYTHONPATH:

    mpirun -n 2 python -m tests.support.gpu.counts run params.toml [section.key=value ...]
    python -m tests.support.gpu.counts dry PARTICLES_PER_SIDE RANKS
    SIMULATOR_ENGINE=ptx python -m tests.support.gpu.counts instructions [PARTICLES_PER_SIDE]
    python -m tests.support.gpu.counts epoch [PARTICLES_PER_SIDE]
    python -m tests.support.gpu.counts start PARTICLES_PER_SIDE RANKS

The first makes a whole run. The second takes one rank's steps at any size, with no kernel executed
and no message sent. The third counts warp instructions in some forces of a run on the CPU.
`epoch` counts the default analysis at z = 0, and `start` the initial conditions, likewise dry.
`cluster` shares out CompaSO's instructions, and `means` and `schedule` feed the model of large
runs.

A *sub-step* runs from one drift to the next of the same step. A *step* is all the rest of one: its
choice of length and rungs, its last drift, and the force of mesh and pairs on every particle.
"""

import json
import statistics
import sys
import tempfile
import time
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import cupy
import numpy as np

import onthefly
from nbody.backends.cpu import CpuBackend
from nbody.backends.cuda.backend import CudaBackend
from nbody.backends.cuda.device import Device
from nbody.backends.interface import Ghosts
from nbody.box import Box, to_fixed_point
from nbody.cosmology import Cosmology
from nbody.gravity.accuracy import PRESETS, Grids, Softening
from nbody.gravity.p3m import Gravity, add_force_columns
from nbody.gravity.pm import PowerMeter
from nbody.hooks import BuiltInHook
from nbody.initial.lpt import lpt_particles
from nbody.initial.potentials import RandomField
from nbody.initial.spectrum import eisenstein_hu
from nbody.kernels.cells import CellWindow
from nbody.kernels.threads import Threads
from nbody.kernels.timing import Timings
from nbody.parallel.communicator import Communicator, world
from nbody.particles import Particles
from nbody.stepper import Physics, Stepper
from onthefly.products.halos import device
from onthefly.products.halos.compaso import Rules
from onthefly.products.halos.thresholds import Thresholds
from tests.support.boxes import nfw
from tests.support.gpu import simulator

_SPACING = 0.5  # Mpc/h
_PAIR_KERNELS = "choose_methods", "sum_sparse_forces", "sum_forces"
_DENSITY_KERNELS = "choose_methods", "sum_sparse_densities", "sum_densities"
_MESH_KERNELS = (
    *("deposit", "load_counts", "store_modes", "load_transposed", "apply_influence"),
    *("store_transposed", "load_modes", "store_values", "interpolate_gradient"),
)


class Counts(BuiltInHook):
    """Reads the simulator's ledger at each drift, step and epoch. Give it as the last hook."""

    reads_drift_velocities = False

    def __init__(self):
        self.spans = {"sub-steps": [], "steps": [], "epochs": []}
        self.last_sub_step = []
        self._step, self._is_in_step, self._requests = Counter(), False, 0
        self._clock = time.thread_time()
        wait = Communicator.wait

        def counted(communicator, requests):
            self._requests += len(requests)
            wait(communicator, requests)

        Communicator.wait = counted

    def watch(self, gravity, timings):
        self._read()

    def on_drift(self, drift):
        if self._is_in_step:
            self.last_sub_step = simulator.take_history()
            self.spans["sub-steps"].append(self._read())
        else:
            self._step, self._is_in_step = self._read(), True

    def on_step(self, state):
        rest = self._read()
        peak = max(self._step["peak bytes"], rest["peak bytes"])
        self.spans["steps"].append(self._step + rest)
        self.spans["steps"][-1]["peak bytes"] = peak
        self._is_in_step = False

    def on_epoch(self, state):
        self.spans["epochs"].append(self._read())

    def _read(self):
        seconds = time.thread_time() - self._clock
        ledger = simulator.take_ledger()
        simulator.take_history()
        ledger["host seconds"], ledger["MPI requests"], self._requests = seconds, self._requests, 0
        ledger["launches and transforms"] = ledger["launches"] + ledger["transforms"]
        for way in ("up", "down"):
            ledger[f"bytes {way}"] = ledger[f"bytes {way} pinned"] + ledger[f"bytes {way} pageable"]
        self._clock = time.thread_time()
        return ledger


def whole_run(parameters, *settings):
    """Every span's counts, and the launches, copies and syncs of the last sub-step."""
    counts, settings = Counts(), ["gravity.backend=cuda", "output.progress=none", *settings]
    run = onthefly.simulate(parameters, [counts], settings=settings, overwrite=True)
    summary = json.loads((run.directory / "summary.json").read_text())
    totals = {"particles": run.box.particle_count, "updates": summary["updates"]}
    return counts.spans | totals | {"last sub-step": counts.last_sub_step}


class _MirroredMpi:
    """One rank in the middle of many, to which every other does as it does to them."""

    _DONE = SimpleNamespace(Test=lambda: True)

    def __init__(self, size):
        self.Get_size, self.Get_rank = lambda: size, lambda: size // 2

    def Isend(self, *_):
        return self._DONE

    Irecv = Isend

    def Ialltoall(self, mine, result):
        result[...] = mine
        return self._DONE

    def Iallreduce(self, mine, result, _):
        result[...] = mine.max()  # so the work in every plane is the same
        return self._DONE

    def Iallgather(self, mine, result):
        result[...] = np.tile(mine, self.Get_size())
        return self._DONE

    def Iallgatherv(self, mine, result):
        return self.Iallgather(mine, result[0])


class _DryBackend(CudaBackend):
    """A dry device's answers are zeros. Those that steer the host get a uniform box's values."""

    _MIGRATING = 0.02  # of a plane's particles, in a sub-step

    def most_in_a_cell(self, tree):
        return super().most_in_a_cell(tree) or 1000

    def share_rungs(self, *arguments):
        return super().share_rungs(*arguments) or 2

    def rim_rows(self, position, per_side, planes):
        counts, full = super().rim_rows(position, per_side, planes)[1], len(position) // len(planes)
        counts[[planes.start - 1, planes.stop % per_side]] = self._MIGRATING * full
        counts[[planes.start, planes.stop - 1]] = full
        return cupy.empty(int(counts.sum()), np.int32), counts


def dry_steps(side, ranks):
    """The median counts of a sub-step, of a step, and of a step that measures P(k)."""
    simulator.set_dry(True)
    side, ranks = int(side), int(ranks)
    communicator = Communicator(_MirroredMpi(ranks) if ranks > 1 else None)
    backend, count = _DryBackend(Device(0, False), Threads()), side**3 // ranks
    cosmology, softening = Cosmology(), Softening(_SPACING / 40, 0.3 * _SPACING)
    box = Box(side * _SPACING, side**3, cosmology.particle_mass(_SPACING))
    accuracy = PRESETS["standard"].with_long_steps(box.spacing)
    grids = Grids.choose(box, accuracy, softening.comoving_cap)
    shapes = {"position": ((count, 3), "u4"), "momentum": ((count, 3), "f4"), "id": (count, "u8")}
    particles = Particles(
        {name: cupy.empty(*shape) for name, shape in shapes.items()}, backend.memory
    )
    counts = Counts()
    counts.meter = PowerMeter(grids.mesh, np.sqrt(np.arange(side**2 // 4 + 1)).astype("i4") // 8)
    physics = Physics(box, cosmology, softening, accuracy, grids)
    stepper = Stepper(communicator, backend, physics, particles, redshift=3.0)
    for _ in stepper.advance([counts], [1.0], []):
        _ = stepper.timings.seconds  # as a run's run_log does
    *steps, with_power = counts.spans["steps"][1:]
    spans = {"sub-step": counts.spans["sub-steps"], "step": steps, "step with P(k)": [with_power]}
    return {name: _medians(ledgers) for name, ledgers in spans.items()} | {"particles": count}


class _Arrays(cupy.cuda.MemoryHook):
    """Adds up the bytes of the arrays that are made, and finds the most that are alive at once."""

    name, made, most = "arrays", 0, 0

    def malloc_postprocess(self, **given):
        self.made += given["mem_size"]
        self.most = max(self.most, cupy.get_default_memory_pool().used_bytes())


def dry_start(side, ranks):
    """The counts of one rank's initial conditions, at third order and with the lattice's modes."""
    simulator.set_dry(True)
    side, ranks, cosmology = int(side), int(ranks), Cosmology()
    communicator = Communicator(_MirroredMpi(ranks) if ranks > 1 else None)
    backend, box = CudaBackend(Device(0, False), Threads()), Box(side * _SPACING, side**3, 1.0)
    field = RandomField(eisenstein_hu(cosmology), 1, order=3, lattice_redshift=1.0)
    counts = Counts()
    for _ in range(2):  # the first time, CuPy loads its kernels
        counts.watch(None, None)
        with _Arrays() as arrays:
            lpt_particles(communicator, backend, box, cosmology, field, 20.0)
    return counts._read() | Counter({"bytes made": arrays.made, "particles": side**3 // ranks})


def last_epoch(side=32):
    """For each particle, the counts at z = 0 of a run that the CPU has taken nearly there."""
    side, tables, counts = int(side), _small_box(int(side)), Counts()
    tables["output"] |= {"progress": "none"}
    tables["report"] = {"enabled": False}
    device._FEWEST_IN_A_BATCH = 1  # as in a large run
    with tempfile.TemporaryDirectory() as folder:
        earlier = [2.0, 1.0, 0.5, 0.3, 0.1, 0.002]
        tables["output"] |= {"directory": folder, "redshifts": earlier}
        onthefly.simulate(tables, settings=["gravity.backend=cpu"])
        settings = ["gravity.backend=cuda", f"output.redshifts={[*earlier, 0.0]}"]
        halos = _HalosMemory()
        with halos.arrays:
            onthefly.simulate(tables, [halos, counts], settings=settings, resume=True)
    (ledger,) = counts.spans["epochs"]
    prefix = "warp instructions of "
    kernels = {n.removeprefix(prefix): ledger[n] for n in ledger if n.startswith(prefix)}
    densities = sum(kernels.get(name, 0) for name in _DENSITY_KERNELS)
    each = {
        name: ledger[name]
        for name in ("bytes down", "bytes down pinned", "bytes up", "keys sorted")
    }
    each |= {"densities": densities, "the rest": sum(kernels.values()) - densities}
    each["bytes alive"] = halos.arrays.most
    whole = {name: ledger[name] for name in ("launches and transforms", "memsets", "syncs")}
    return {name: value / side**3 for name, value in each.items()} | whole


class _HalosMemory(BuiltInHook):
    """Starts its count of the arrays when the kernel densities are done."""

    def __init__(self):
        self.arrays = _Arrays()
        real = CudaBackend.kernel_density

        def noted(*arguments):
            sums = real(*arguments)
            self.arrays.most = 0
            return sums

        CudaBackend.kernel_density = noted


def cluster(count=100_000):
    """CompaSO's warp instructions on one cluster with satellites: in all, and of its own warp."""
    rng, count, size = np.random.default_rng(0), int(count), 64.0
    sizes = [count, *(count / 20 / np.arange(1, 100)).astype(int)]
    limits = Thresholds.at(0.3, 0.0)
    radii = np.cbrt(np.array(sizes) / (4 * np.pi / 3 * limits.l1.enclosed_density))
    centres = rng.normal(0, 0.6 * radii[0], (len(sizes), 3)) * (np.arange(len(sizes)) > 0)[:, None]
    parts = [c + nfw(rng, n, r, 5.0) for c, n, r in zip(centres, sizes, radii, strict=True)]
    position, cpu = to_fixed_point(np.concatenate(parts), size), CpuBackend(Threads())
    ids, window = np.arange(len(position), dtype=np.uint64), CellWindow(32, 0, 32)
    position = position[cpu.order(position, ids, window)]
    weights = cpu.kernel_density(position, ids, window, Ghosts.none(window, position), 0.2)
    density = np.maximum(weights, 0) * np.float32(15 / (8 * np.pi * 0.4**3))
    backend = CudaBackend(Device(0, False), Threads())
    rules, offsets = Rules.of(limits.l1, 0.8, size / 2**32), np.array([0, len(position)])
    given = map(backend.memory.upload, (position, density))
    found = backend.memory.download(
        device.DeviceKernels(backend).compaso(*given, offsets, rules).owner
    )
    expected = device.HaloKernels(Threads()).compaso(position, density, offsets, rules).owner
    ledger = simulator.take_ledger()
    return {
        "particles": len(position),
        "spheres": int(found.max()) + 1,
        "is the CPU's": bool(np.array_equal(found, expected)),
        "all": sum(n for name, n in ledger.items() if name.startswith("warp instructions")),
        "one warp": ledger["warp instructions of take_candidates"],
    }


def _medians(ledgers):
    return {name: statistics.median(each[name] for each in ledgers) for name in ledgers[-1]}


def instructions(side=32):
    """Warp instructions for each particle of the box, by part and by kernel.

    Those of a force include the reordering of the particles, as part of "sort".
    """
    side = int(side)
    # Steps that no preset's tuning will move, so that kernels are counted on the same particles.
    calls = _forces_of_a_run(_small_box(side) | {"gravity": {"earlier_steps": True}})
    whole = [index for index, call in enumerate(calls) if call.shallowest == 0]
    sub_steps = [index for index, call in enumerate(calls) if call.shallowest > 0]
    late = [index for index in sub_steps if index > len(calls) / 2]
    deep = min(late, key=lambda index: abs(calls[index].active - 0.04))
    chosen = {
        "first force": 0,
        "last force with no sub-step": sub_steps[0] - 1,
        "last force": whole[-1],
        "the force before it": max(index for index in whole if index < deep),
        "deep sub-step": deep,
        "wide sub-step": max(late, key=lambda index: calls[index].active),
    }
    backend = CudaBackend(Device(0, False), Threads())
    return {name: _replayed(calls[index], backend, side) for name, index in chosen.items()}


def means(side=32):
    """The same, averaged over a sample of a run's whole forces, and of its sub-steps."""
    side, backend = int(side), CudaBackend(Device(0, False), Threads())
    calls = _forces_of_a_run(_small_box(side))
    # 13 has no factor in common with the rungs' pattern.
    samples = {
        "force": [call for call in calls if call.shallowest == 0][2::6],
        "sub-step": [call for call in calls if call.shallowest > 0][::13],
    }
    found = {kind: [_replayed(c, backend, side) for c in some] for kind, some in samples.items()}
    parts = "active", "pairs", "sort", "mesh"
    return {kind: {p: np.mean([each[p] for each in found[kind]]) for p in parts} for kind in found}


def schedule(parameters):
    """The steps of a run on the CPU."""
    calls = _forces_of_a_run(parameters, kept=())[1:]
    steps = sum(call.shallowest == 0 for call in calls)
    updates = sum(call.active for call in calls)
    return {"steps": steps, "sub-steps": len(calls) - steps, "updates a particle": updates}


def _small_box(side):
    return {
        "box": {"size": side * _SPACING, "particles_per_side": side},
        "initial": {"redshift": 49.0, "lattice_redshift": 6.0, "power_spectrum": "eisenstein_hu"},
        "output": {"redshifts": [0.0]},
    }


def _forces_of_a_run(parameters, kept=("position", "momentum", "id", "rung")):
    """What every pair force of a run on the CPU is given."""
    calls, sum_pairs = [], Gravity._sum_pairs

    def noted(gravity, particles, softening, shallowest, is_sorted=False):
        columns = {name: particles[name].copy() for name in kept}
        active = float(np.mean(particles["rung"] >= shallowest))
        given = {"softening": softening, "shallowest": shallowest, "grids": gravity._grids}
        calls.append(SimpleNamespace(columns=columns, active=active, **given))
        return sum_pairs(gravity, particles, softening, shallowest, is_sorted)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Gravity, "_sum_pairs", noted):
        settings = ["gravity.backend=cpu", "output.progress=none", "report.enabled=false"]
        onthefly.simulate(parameters, settings=[*settings, f"output.directory={folder}"])
    return calls


def _replayed(call, backend, side):
    particles = Particles(call.columns)
    particles.move_to(backend.memory)
    add_force_columns(particles)
    particles["rung"].set(call.columns["rung"])
    box = Box(side * _SPACING, side**3, 1.0)
    gravity = Gravity(Communicator(), backend, box, PRESETS["standard"], call.grids, Timings())
    simulator.take_ledger()
    if call.shallowest:
        gravity.update_rungs(particles, call.softening, call.shallowest)
    else:
        gravity.update_all(particles, call.softening)
    prefix, ledger = "warp instructions of ", simulator.take_ledger()
    kernels = {n.removeprefix(prefix): ledger[n] / side**3 for n in ledger if n.startswith(prefix)}
    pairs, mesh = (
        sum(kernels.get(n, 0) for n in names) for names in (_PAIR_KERNELS, _MESH_KERNELS)
    )
    parts = {"pairs": pairs, "mesh": mesh, "sort": sum(kernels.values()) - pairs - mesh}
    return parts | {"active": call.active, "kernels": kernels}


if __name__ == "__main__":
    commands = {"run": whole_run, "dry": dry_steps, "instructions": instructions}
    commands |= {"means": means, "schedule": schedule, "cluster": cluster}
    commands |= {"epoch": last_epoch, "start": dry_start}
    report = commands[sys.argv[1]](*sys.argv[2:])
    if world().rank == 0:
        print(json.dumps(report))
