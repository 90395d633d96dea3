"""`onthefly selftest`: check a GPU against the CPU and against itself, and profile a run on it."""

import importlib.metadata
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from nbody.backends.cpu import CpuBackend
from nbody.errors import DeviceError, InputError
from nbody.hardware.choice import choose_backend
from nbody.hardware.selftest import Outcome, batches_keep_bits, compare, error_line, ranks_keep_bits
from nbody.hardware.trials import Trials
from nbody.initial.trials import InitialTrials
from nbody.kernels.threads import default_thread_count
from nbody.parallel.communicator import Communicator, world
from nbody.parallel.failures import ending_all_ranks_on_error
from onthefly import __version__
from onthefly.cli.timed_runs import TimedRuns, report_lines
from onthefly.io.directory import write_text
from onthefly.registry import PRODUCTS

if TYPE_CHECKING:
    from nbody.backends.cuda.backend import CudaBackend

_TRIAL_SIDE = 64
_LARGE_MESHES, _LARGE_RUN = (2048, 4096), 256  # they are tried on a card that has run such a box
_LAUNCHER_VARIABLES = "PMI_", "PMIX_", "OMPI_COMM_WORLD_", "SLURM_"
_PATIENCE = 600  # seconds, for two more ranks
_STARTED = "two ranks have a GPU"
_SAME = "their bits are the same"


def run_selftest(
    side: int | None, minutes: float, json_path: Path | None, cuda_aware_mpi: bool
) -> None:
    """Test each rank's GPU, and print the worst of each result. Any failure is raised at the end.

    `side` is the particles per side of the trials and of the timed run. By default the trials have
    64, and the run as many as the card and the `minutes` allow.
    """
    if side is not None and not 8 <= side <= 512:
        raise InputError(f"--particles-per-side must be from 8 to 512, not {side}")
    if not 0 < minutes < 1e6:
        raise InputError(f"--minutes must be a positive number, not {minutes:g}")
    deadline = time.perf_counter() + 60 * minutes
    communicator = world()
    with ending_all_ranks_on_error(communicator):
        communicator.on_root(lambda: _check_writable(json_path))
        test = _SelfTest(communicator, cuda_aware_mpi, json_path)
        test.compare_kernels(side or _TRIAL_SIDE)
        test.check_batches(2 * (side or _TRIAL_SIDE))
        test.check_ranks()
        test.time_runs(side, deadline)
        test.save(is_whole=True)
        communicator.barrier()
    if test.failures:
        raise DeviceError(f"the GPU failed in: {', '.join(test.failures)}")


def all_trials() -> list[type[Trials]]:
    """Those of the stepper, and of every product."""
    return [Trials, InitialTrials, *(suite for product in PRODUCTS for suite in product.trials())]


class _SelfTest:
    """Its stages are collective. The file is rewritten after each, in case the next one hangs."""

    def __init__(
        self, communicator: Communicator, cuda_aware_mpi: bool, json_path: Path | None
    ) -> None:
        self._communicator = communicator
        self._json_path = json_path
        self._cuda_aware_mpi = cuda_aware_mpi
        threads = default_thread_count(communicator.cores)
        self._choice = choose_backend(communicator, "cuda", threads, cuda_aware_mpi, checked=False)
        self._gpu = cast("CudaBackend", self._choice.backend)
        self.failures: list[str] = []
        self._results: dict[str, Any] = {
            "gpu": self._gpu.memory.name,
            "gpu_bytes": self._gpu.memory.capacity,
            "ranks": communicator.size,
            "threads": threads,
            "versions": {
                "onthefly": __version__,
                "python": sys.version.split()[0],
                "cupy": self._gpu.memory.arrays.__version__,
                **{name: importlib.metadata.version(name) for name in ("numba", "numpy")},
            },
            "kernels": [],
            "batches_keep_bits": {},
            "ranks_keep_bits": None,
            "runs": [],
        }

    def compare_kernels(self, side: int) -> None:
        """Each operation against the CPU's."""
        cards = self._choice.reason.partition(":")[2]
        threads = self._gpu.threads
        self._say(f"{side}^3 particles on{cards}, and on {threads.count} CPU threads")
        self._say(f"{'':22}{'difference':>11}{'allowed':>9}{'CPU ms':>10}{'GPU ms':>10}")
        cpu = CpuBackend(threads)
        for mine in (
            each for suite in all_trials() for each in compare(cpu, self._gpu, side, suite)
        ):
            outcomes = self._communicator.gather_all(mine)
            worst = max(outcomes, key=lambda outcome: (not outcome.passed, outcome.difference or 0))
            self._say(_line(worst))
            self._results["kernels"].append(worst._asdict() | {"passed": worst.passed})
            self.failures += [] if worst.passed else [worst.operation]
        if not self.failures:
            self._say("every kernel matches")
        self.save()

    def check_batches(self, mesh: int) -> None:
        """A plane's bits against its batch's other planes."""
        if str(mesh) not in self._results["batches_keep_bits"]:
            name = f"batches of a {mesh}^3 mesh"
            passed = self._attempt(name, lambda: batches_keep_bits(self._gpu, mesh))
            self._results["batches_keep_bits"][str(mesh)] = passed
            self.save()

    def check_ranks(self) -> None:
        """The bits of one rank against those of all, or of two that it starts."""
        ranks = self._communicator
        route = "pinned host memory"
        route = "CUDA-aware MPI" if self._cuda_aware_mpi else route
        name = f"messages between {max(2, ranks.size)} ranks, through {route}"
        if ranks.size > 1:
            passed = self._attempt(name, lambda: ranks_keep_bits(ranks, self._gpu), together=True)
            self._results["ranks_keep_bits"] = passed
        else:
            self._gpu.memory.empty_pool()
            said, complaint = _start_two_ranks(self._cuda_aware_mpi)
            if _STARTED in said:
                self._results["ranks_keep_bits"] = self._judge(name, _SAME in said, complaint)
            else:  # which is no fault of the GPU's
                self._say(f"{name}: not tried ({complaint}). Start the self-test on two ranks")
                self._results["ranks_not_tried"] = complaint
        self.save()

    def time_runs(self, side: int | None, deadline: float) -> None:
        """Runs of growing size, of which the last is reported."""
        assert self._choice.device_bytes is not None
        ranks = self._communicator
        runs = self._results["runs"]
        timed = TimedRuns(ranks, self._gpu.memory, self._choice.device_bytes, self._cuda_aware_mpi)
        for note in timed.notes:
            self._say(note)
        try:
            for figures in timed.growing(side, deadline):
                runs.append(figures)
                self._say(report_lines(figures)[0])
                self.check_batches(figures["mesh"])
                self.save()
        except Exception as error:
            if ranks.size > 1:  # the others may be waiting for this one
                raise
            self._judge("the timed run", False, error_line(error))
        if runs:
            for mesh in _LARGE_MESHES * (runs[-1]["particles_per_side"] >= _LARGE_RUN):
                self.check_batches(mesh)
            self._say("\n".join(["", *report_lines(runs[-1])]))

    def save(self, is_whole: bool = False) -> None:
        """Write the results so far, if they are wanted."""
        if self._json_path is not None and self._communicator.rank == 0:
            verdict = {"passed": is_whole and not self.failures, "failures": self.failures}
            write_text(self._json_path, json.dumps(verdict | self._results, indent=1) + "\n")

    def _attempt(self, name: str, check: Callable[[], bool], together: bool = False) -> bool:
        try:
            mine = check(), ""
        except Exception as error:
            if together:
                raise
            mine = False, error_line(error)
        return self._judge(name, *min(self._communicator.gather_all(mine)))

    def _judge(self, name: str, passed: bool, cause: str) -> bool:
        self._say(f"{name}: {'ok' if passed else f'FAILED {cause}'.strip()}")
        self.failures += [] if passed else [name]
        return passed

    def _say(self, text: str) -> None:
        if self._communicator.rank == 0:
            print(text, flush=True)


def _line(outcome: Outcome) -> str:
    if outcome.cpu_seconds is None or outcome.gpu_seconds is None:
        return f"{outcome.operation:22}  FAILED {outcome.error}"
    return (
        f"{outcome.operation:22}{outcome.difference:11.1e}{outcome.tolerance:9.0e}"
        f"{1000 * outcome.cpu_seconds:10.2f}{1000 * outcome.gpu_seconds:10.2f}"
        f"  {'ok' if outcome.passed else 'FAILED'}"
    )


def _check_writable(path: Path | None) -> None:
    if path is not None and (path.is_dir() or not os.access(path.parent, os.W_OK)):
        raise InputError(f"--json: {path} is not a file that can be written")


def _start_two_ranks(cuda_aware_mpi: bool) -> tuple[str, str]:
    """What two ranks on this machine print of `_be_one_of_two`, and their last complaint."""
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shutil.which("mpirun", path=places)
    if launcher is None:
        return "", "there is no mpirun"
    script = f"from {__name__} import _be_one_of_two; _be_one_of_two({cuda_aware_mpi})"
    # They must not take themselves for part of the job that this process is in.
    variables = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    with subprocess.Popen(
        [launcher, "-n", "2", sys.executable, "-c", script],
        env=variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        errors="replace",
    ) as job:
        try:
            said, errors = job.communicate(timeout=_PATIENCE)
        except subprocess.TimeoutExpired:
            job.terminate()  # which, unlike a kill, the launcher passes on
            said = job.communicate()[0]
            errors = f"they had not ended after {_PATIENCE} s"
    lines = [line for line in errors.splitlines() if any(map(str.isalpha, line))]
    return said, lines[-1].strip() if lines else ""


def _be_one_of_two(cuda_aware_mpi: bool) -> None:
    communicator = world()
    with ending_all_ranks_on_error(communicator):
        backend = choose_backend(communicator, "cuda", 1, cuda_aware_mpi, checked=False).backend
        print(_STARTED, flush=True)
        print(_SAME if ranks_keep_bits(communicator, backend) else "", flush=True)
