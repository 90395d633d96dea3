"""Launch runs as users do, and time functions."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.versions import WORKING_TREE, Version

Results = dict[str, float]
SMALL_RUN = Path(__file__).with_name("idle.toml")
# Some kernels are not called until there are halos.
WITH_HALOS = ["box.particles_per_side=16", "initial.redshift=9", "gravity.accuracy=fast"]


def mpirun(ranks: int) -> list[str]:
    """The start of a command, with the launcher of this Python's environment if it has one."""
    own = Path(sys.executable).with_name("mpirun")
    return [str(own) if own.exists() else "mpirun", "-n", str(ranks), sys.executable]


def environment(version: Version) -> dict[str, str]:
    """The variables under which Python imports that version, whatever the working directory."""
    return os.environ | {"PYTHONPATH": str(version.folder), "PYTHONSAFEPATH": "1"}


def run(
    parameters: Path,
    settings: Sequence[str],
    ranks: int,
    threads: int = 1,
    version: Version = WORKING_TREE,
    keep: Path | None = None,
) -> dict[str, Any]:
    """One run's summary, with its wall time from launch to exit and its bytes on disk.

    Its output goes to `keep`, or else is thrown away.
    """
    with tempfile.TemporaryDirectory() as scratch:
        directory = keep or Path(scratch)
        own = [f"output.directory={directory}", f"gravity.threads={threads}"]
        command = [*mpirun(ranks), "-m", "onthefly.run", str(parameters), "--overwrite"]
        command += ["--set", *settings, *own, "output.progress=lines"]
        started = time.perf_counter()
        steps = []
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=environment(version)
        ) as job:
            for line in job.stdout or ():
                if line.startswith("step"):
                    steps.append(time.perf_counter() - started)
        times = {"wall": time.perf_counter() - started, "first_step": min(steps, default=0)}
        if job.returncode:
            sys.exit(job.returncode)
        summary: dict[str, Any] = json.loads((directory / "summary.json").read_text())
        files = [path for path in directory.rglob("*") if path.is_file()]
        return summary | times | {"disk_bytes": sum(path.stat().st_size for path in files)}


def time_peer(command: str, directory: Path | None = None) -> float:
    """Another code's seconds from launch to exit. If it fails, exit with its last words."""
    started = time.perf_counter()
    try:
        done = subprocess.run(
            shlex.split(command), cwd=directory, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        raise SystemExit(f"{command} could not be started: {error.strerror}") from None
    if done.returncode:
        raise SystemExit(f"{command} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return time.perf_counter() - started


def compile_kernels(ranks: int, threads: int, version: Version = WORKING_TREE) -> None:
    """A small run that leaves the default analysis's kernels in the cache."""
    run(SMALL_RUN, WITH_HALOS, ranks, threads, version)


def idle_bytes(ranks: int, threads: int = 1) -> int:
    """The summed peak memory of a run of 512 particles, once another has compiled the kernels."""
    compile_kernels(ranks, threads)
    return sum(run(SMALL_RUN, ["lightcone=[]"], ranks, threads)["peak_bytes"])


def stepping_seconds(summary: dict[str, Any]) -> float:
    """A rank's mean time in the stepper's own phases, whose names are in lower case."""
    phases = summary["phase_seconds"]
    return sum(phases[name] for name in phases.keys() - {"checkpoints", "files"} if name.islower())


def best_of(repeats: int, work: Callable[[], object]) -> float:
    """The least time in seconds, after a first call that may compile."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times[1:])
