"""`onthefly selftest`: compare every GPU kernel with the CPU's, and time both and a short run."""

import shutil
import tempfile

import numpy as np

from nbody.backends.cpu import CpuBackend
from nbody.errors import DeviceError, InputError
from nbody.hardware.choice import choose_backend
from nbody.hardware.selftest import Outcome, compare
from nbody.kernels.memory import Memory
from nbody.kernels.threads import default_thread_count
from nbody.parallel.communicator import Communicator, world
from nbody.parallel.failures import ending_all_ranks_on_error
from onthefly.driver.simulation import simulate
from onthefly.reading.summary import read_summary

_VALUES_PER_MESSAGE = 2**18
_SPACING = 0.4  # Mpc/h


def run_selftest(side: int, cuda_aware_mpi: bool) -> None:
    """Test each rank's GPU on `side`³ particles, and print the worst of each operation."""
    if not 8 <= side <= 512:
        raise InputError(f"--particles-per-side must be from 8 to 512, not {side}")
    communicator = world()

    def say(text: str) -> None:
        if communicator.rank == 0:
            print(text, flush=True)

    with ending_all_ranks_on_error(communicator):
        threads = default_thread_count(communicator.cores)
        gpu, reason, _ = choose_backend(communicator, "cuda", threads, cuda_aware_mpi, False)
        say(f"{side}^3 particles on{reason.partition(':')[2]}, and on {threads} CPU threads")
        say(f"{'':22}{'difference':>11}{'allowed':>9}{'CPU ms':>10}{'GPU ms':>10}")
        failed = []
        with gpu.memory.explaining_exhaustion():
            for mine in compare(CpuBackend(gpu.threads), gpu, side):
                outcomes = communicator.gather_all(mine)
                worst = max(outcomes, key=lambda outcome: (not outcome.passed, outcome.difference))
                say(_line(worst))
                failed += [] if worst.passed else [worst.operation]
            if communicator.size > 1:
                sound = all(communicator.gather_all(_messages_arrive(communicator, gpu.memory)))
                route = "CUDA-aware MPI" if cuda_aware_mpi else "pinned host memory"
                say(f"messages between GPUs, through {route}: {'ok' if sound else 'FAILED'}")
                failed += [] if sound else ["messages"]
    if failed:
        communicator.barrier()
        raise DeviceError(f"the GPU does not match the CPU in: {', '.join(failed)}")
    say("every kernel matches")
    for line in _time_a_run(communicator, side, cuda_aware_mpi):
        say(line)


def _time_a_run(communicator: Communicator, side: int, cuda_aware_mpi: bool) -> list[str]:
    """The phases of a short run with halos, trees and a cone, after one that compiles."""
    size = _SPACING * side
    # The working directory is the likeliest to be one that all nodes see.
    place = "." if communicator.ranks_on_node < communicator.size else None
    folder = communicator.on_first(lambda: tempfile.mkdtemp(prefix="selftest-", dir=place))
    cone = {"observer": [0, 0, 0], "max_redshift": 1.9, "half_angle": min(10, size / 200)}
    tables = {
        "box": {"size": size, "particles_per_side": side},
        "cosmology": {"sigma8": 1.6},  # so that halos form within a few steps
        "initial": {"redshift": 4.0, "power_spectrum": "eisenstein_hu"},
        "gravity": {"backend": "cuda", "cuda_aware_mpi": cuda_aware_mpi},
        "output": {"directory": folder, "redshifts": [2.0, 1.9, 1.8], "progress": "none"},
        "lightcone": [cone | {"nside": 64}],
        "report": {"enabled": False},
    }
    try:
        small = ["box.particles_per_side=8", f"box.size={8 * _SPACING}", "gravity.accuracy=fast"]
        simulate(tables, settings=[*small, "halos.min_particles=5", "lightcone.0.half_angle=0.02"])
        summary = read_summary(simulate(tables, overwrite=True).directory)
    finally:
        communicator.on_first(lambda: shutil.rmtree(folder, ignore_errors=True))
    assert summary is not None
    phases = sorted(summary["phase_seconds"].items(), key=lambda phase: -phase[1])
    each = 1e9 * communicator.size / side**3
    return [
        f"a run of {summary['steps']} steps and 3 epochs, with {summary['updates']:.3g} updates "
        f"and {summary['pairs']:.3g} pairs",
        f"{'':22}{'seconds':>11}{'ns for each particle of a rank':>33}",
        *(f"{name:22}{seconds:11.3f}{each * seconds:33.1f}" for name, seconds in phases),
    ]


def _line(outcome: Outcome) -> str:
    cpu, gpu = (1000 * seconds for seconds in outcome.seconds)
    return (
        f"{outcome.operation:22}{outcome.difference:11.1e}{outcome.tolerance:9.0e}"
        f"{cpu:10.2f}{gpu:10.2f}  {'ok' if outcome.passed else 'FAILED'}"
    )


def _messages_arrive(communicator: Communicator, memory: Memory) -> bool:
    """Whether each rank's device array reaches the next rank's device."""
    ranks, rank = np.arange(communicator.size), communicator.rank
    after, before = (rank + 1) % communicator.size, (rank - 1) % communicator.size
    values = np.arange(_VALUES_PER_MESSAGE)
    counts = len(values) * (ranks == after), len(values) * (ranks == before)
    arrived = communicator.exchange(memory.upload(values + rank), *counts, memory)
    return np.array_equal(memory.download(arrived), values + before)
