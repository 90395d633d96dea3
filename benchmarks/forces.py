"""One full force on a snapshot, with its error; and the pair loop, in a run and alone."""

import functools
import itertools
import time
from pathlib import Path

import h5py
import numpy as np

from benchmarks.launching import Results, best_of
from nbody.backends.cpu import CpuBackend
from nbody.backends.cpu.pairs import PairLaw, add_sums
from nbody.force_split import ForceSplit
from nbody.gravity.accuracy import PRESETS
from nbody.gravity.p3m import total_forces
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.particles import Particles
from nbody.snapshot.header import read_header
from nbody.snapshot.reader import read_particles
from nbody.stepper import Physics, Stepper
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters

_TARGETS = 48
_SOURCES = 1024
_TURNS = 2000


def force_errors(forces: Array, snapshot: Path) -> Results:
    """Against the exact forces that a reference snapshot has for some rows, if it has any."""
    with h5py.File(snapshot) as file:
        if "Reference/Force" not in file:
            return {}
        exact = file["Reference/Force"][...]
        rows = file["Reference/ForceRows"][...]
    errors = np.linalg.norm(forces[rows] - exact, axis=1) / np.linalg.norm(exact, axis=1)
    return {"median error": np.median(errors), "99th percentile error": np.percentile(errors, 99)}


def _load(parameters: Path, snapshot: Path, accuracy: str) -> tuple[Physics, Particles, float]:
    settings = [f"initial.file={snapshot.absolute()}", f"gravity.accuracy={accuracy}"]
    settings += ["output.redshifts=-0.5", "output.snapshots=[]"]
    header = read_header(snapshot)
    physics = plan_run(read_parameters(parameters, settings)).physics
    return physics, read_particles(Communicator(), header), header.redshift


def measure_force(parameters: Path, snapshot: Path, cores: int) -> Results:
    """The best of five times to sort all particles and find both forces, on `cores` threads."""
    results: Results = {}
    backend = CpuBackend(Threads(cores))
    for accuracy in PRESETS:
        physics, particles, redshift = _load(parameters, snapshot, accuracy)
        softening = physics.softening.comoving(1 / (1 + redshift))
        errors = force_errors(
            total_forces(backend, particles["position"], physics.box, softening, physics.accuracy),
            snapshot,
        )
        gravity = Stepper(Communicator(), backend, physics, particles, redshift).gravity
        seconds = best_of(5, functools.partial(gravity.update_all, particles, softening))
        own = {"s": seconds, "particle-updates/s": len(particles) / seconds} | errors
        results |= {f"{accuracy}: {name}": value for name, value in own.items()}
    return results


@kernel
def _repeat_loop(targets: Array, sources: Array, law: PairLaw, sums: Array) -> None:
    for _ in range(_TURNS):
        add_sums(targets, _TARGETS, sources, (0, 0, _SOURCES, _SOURCES), law, sums)


def measure_pair_loop(parameters: Path, snapshot: Path) -> Results:
    """Pairs/s on one core in real steps, the walk included; and of the plain loop between them."""
    physics, particles, redshift = _load(parameters, snapshot, "standard")
    stepper = Stepper(Communicator(), CpuBackend(Threads()), physics, particles, redshift)
    memory = np.random.default_rng(0).random(4 * (_SOURCES + 16) + 16, np.float32)
    sources = memory[-memory.ctypes.data % 64 // 4 :][: 4 * (_SOURCES + 16)].reshape(4, -1)
    law = PairLaw(0.01, ForceSplit(4.0).mesh_part, 0.15, False, 1.0)
    arguments = (
        sources[:3, : _TARGETS + 1].copy(),
        sources,
        law,
        np.zeros((_TARGETS, 4), np.float32),
    )
    _repeat_loop(*arguments)
    stepper.timings.seconds.clear()
    before = stepper.gravity.pairs
    alone = []
    for _ in itertools.islice(stepper.advance([], [], [-0.5]), 10):
        started = time.perf_counter()
        _repeat_loop(*arguments)
        alone.append(time.perf_counter() - started)
    in_run = (stepper.gravity.pairs - before) / stepper.timings.seconds["pairs"]
    plain = _TARGETS * _SOURCES * _TURNS / float(np.mean(alone))
    return {"in a run, pairs/s": in_run, "alone, pairs/s": plain, "ratio": in_run / plain}
