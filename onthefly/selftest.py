"""`onthefly selftest`: compare every GPU kernel with the CPU's, and time both."""

import numpy as np

from nbody.backends.cpu import CpuBackend
from nbody.errors import DeviceError, InputError
from nbody.hardware import choose_backend
from nbody.memory import Memory
from nbody.parallel.communicator import Communicator, world
from nbody.parallel.failures import ending_all_ranks_on_error
from nbody.selftest import Outcome, compare
from nbody.threads import default_thread_count

_VALUES_PER_MESSAGE = 2**18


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
