"""Check a GPU: each operation against the CPU's, and its bits against its own in other slabs."""

import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nbody.backends.interface import MESH_MARGIN, Backend, planes_in_a_batch
from nbody.force_split import split_at
from nbody.hardware.trials import Trials, difference_between, sample_positions
from nbody.kernels.arrays import Array
from nbody.kernels.memory import RoundLimits
from nbody.parallel.communicator import Communicator

if TYPE_CHECKING:
    from nbody.backends.cuda.backend import CudaBackend

_SHORT_ROUNDS = RoundLimits(8, 2**10, 2**13)  # so that a small box fills the pipeline of messages
_SIDE_ON_RANKS = 16


class Outcome(NamedTuple):
    """One operation on both backends. `difference` is as `difference_between` gives it."""

    operation: str
    tolerance: float
    difference: float | None = None
    cpu_seconds: float | None = None
    gpu_seconds: float | None = None  # in its kernels alone
    error: str | None = None  # if it gave no result

    @property
    def passed(self) -> bool:
        """Whether the difference is a number, and within the tolerance."""
        return self.difference is not None and self.difference <= self.tolerance


def error_line(error: Exception) -> str:
    """On one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def compare(
    cpu: Backend, gpu: "CudaBackend", side: int, suite: type[Trials] = Trials
) -> Iterator[Outcome]:
    """Each of a suite's operations on `side`³ particles. The second of two runs is timed."""
    position = sample_positions(side)
    for name, tolerance in suite.tolerances.items():
        operation = name.replace("_", " ")
        try:
            expected, cpu_seconds = _on_cpu(suite(cpu, position), name)
            found, gpu_seconds = _on_gpu(suite(gpu, position), name, gpu)
        except Exception as error:  # CuPy has a class for each of CUDA's libraries
            yield Outcome(operation, tolerance, error=error_line(error))
            continue
        differences = [difference_between(*pair) for pair in zip(expected, found, strict=True)]
        if np.isfinite(worst := float(np.max(differences))):
            yield Outcome(operation, tolerance, worst, cpu_seconds, gpu_seconds)
        else:
            yield Outcome(operation, tolerance, error="its results are misshapen or not finite")


def _on_cpu(trials: Trials, name: str) -> tuple[list[Array], float]:
    getattr(trials, name)()()
    finish = getattr(trials, name)()
    started = time.perf_counter()
    finished = finish()
    seconds = time.perf_counter() - started
    return trials.results(finished), seconds


def _on_gpu(trials: Trials, name: str, gpu: "CudaBackend") -> tuple[list[Array], float]:
    getattr(trials, name)()()
    finish = getattr(trials, name)()
    times = gpu.memory.time_kernels()
    finished = finish()
    gpu.memory.synchronize()
    times.collect()
    return trials.results(finished), sum(times.seconds.values())


def batches_keep_bits(backend: Backend, side: int) -> bool:
    """Whether a plane of a mesh of this side gets the same bits in a full batch as alone in one.

    Equal bits on any number of GPUs rest on this, which cuFFT does not promise.
    """
    memory = backend.memory
    count = planes_in_a_batch(side)
    width = side + 2 * MESH_MARGIN
    noise = np.random.default_rng(side).integers(0, 2**20, (side + count, width), np.int32)
    counts = memory.upload(noise)
    chosen = count // 2
    results = []
    for planes in (range(count), range(chosen, chosen + 1)):
        mesh = memory.arrays.empty((len(planes), side, width), np.int32)
        for place, plane in enumerate(planes):
            mesh[place] = counts[plane : plane + side]
        transform = backend.mesh_transform(side, planes)
        copies = np.arange(len(planes), dtype=np.int32)[:, None]
        rows = memory.upload(np.arange(len(planes) * side).reshape(-1, side))
        transform.forward(mesh, copies)
        transform.filter(mesh, rows, transform.influence(split_at(4.0), 1.0), 1.0)
        transform.inverse(mesh, copies)
        results.append(memory.download(mesh[planes.index(chosen)]))
    return np.array_equal(results[0], results[1])


def ranks_keep_bits(communicator: Communicator, backend: Backend) -> bool:
    """Whether the ranks together give the very forces that each gives alone. Collective.

    That takes migrants, ghosts, the mesh's margins and its transposes.
    """
    trials = Trials(backend, sample_positions(_SIDE_ON_RANKS))
    memory = backend.memory
    expected = trials.whole_force()()
    usual = memory.round_limits
    same = []
    for memory.round_limits in (_SHORT_ROUNDS, usual):
        same.append(np.array_equal(trials.whole_force(communicator)(), expected))
    return all(communicator.gather_all(all(same)))
