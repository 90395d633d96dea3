"""Measure the speed, the peak memory or the start-up time of a run, as users launch it."""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from onthefly.parameters.plan import plan_run
from onthefly.parameters.reader import read_parameters

_SMALL_RUN = Path(__file__).with_name("idle.toml")


def run(options: argparse.Namespace, parameters: Path, settings: list[str]) -> dict[str, Any]:
    """One run's summary, with its wall time from launch to exit and its bytes on disk."""
    with tempfile.TemporaryDirectory() as directory:
        command = ["mpirun", "-n", str(options.ranks), sys.executable, "-m", "onthefly.run"]
        own = [f"output.directory={directory}", f"gravity.threads={options.threads}"]
        command += [str(parameters), "--set", *settings, *own, "output.progress=lines"]
        started, steps = time.perf_counter(), []
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
            for line in job.stdout or ():
                if line.startswith("step"):
                    steps.append(time.perf_counter() - started)
        times = {"wall": time.perf_counter() - started, "first_step": min(steps, default=0)}
        if job.returncode:
            sys.exit(job.returncode)
        summary: dict[str, Any] = json.loads(Path(directory, "summary.json").read_text())
        files = [path for path in Path(directory).rglob("*") if path.is_file()]
        return summary | times | {"disk_bytes": sum(path.stat().st_size for path in files)}


def measure_run(options: argparse.Namespace) -> dict[str, Any]:
    """Rates, time per phase and memory of the user's run, with the kernels already compiled."""
    box = plan_run(read_parameters(options.parameters, options.set)).physics.box
    run(options, _SMALL_RUN, [])
    idle = run(options, _SMALL_RUN, ["lightcone=[]"])
    summary = run(options, options.parameters, options.set)
    extra_bytes = sum(summary["peak_bytes"]) - sum(idle["peak_bytes"])
    results = {
        "wall time, s": summary["wall"],
        "steps": summary["steps"],
        "particle-updates/s": summary["updates"] / summary["wall"],
        "updates per particle": summary["updates"] / box.particle_count,
        "pairs per update": summary["pairs"] / summary["updates"],
        "pairs/s per rank, in that phase": (
            summary["pairs"] / summary["phase_seconds"]["pairs"] / options.ranks
        ),
        "peak bytes per particle above idle": extra_bytes / box.particle_count,
        "peak MB of the largest rank": max(summary["peak_bytes"]) / 1e6,
        "MB on disk": summary["disk_bytes"] / 1e6,
        **{f"{name}, s": seconds for name, seconds in summary["phase_seconds"].items()},
    }
    if options.peer:
        started = time.perf_counter()
        subprocess.run(shlex.split(options.peer), check=True, stdout=subprocess.DEVNULL)
        results["peer's wall time, s"] = peer = time.perf_counter() - started
        results["times faster than the peer"] = peer / summary["wall"]
    return results


def measure_start(options: argparse.Namespace) -> dict[str, Any]:
    """The best of five times from launch to a first step's end, and to exit, for 512 particles."""
    run(options, _SMALL_RUN, [])
    results = {}
    for name, settings in (("", ["lightcone=[]"]), (" with a light cone", [])):
        runs = [run(options, _SMALL_RUN, settings) for _ in range(5)]
        results[f"first step{name}, s"] = min(summary["first_step"] for summary in runs)
        results[f"exit{name}, s"] = min(summary["wall"] for summary in runs)
    return results


def main() -> None:
    """Print a table, and write the same as JSON if asked."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parameters", nargs="?", type=Path, help="without one, time the start-up")
    parser.add_argument("-n", "--ranks", type=int, default=2)
    parser.add_argument("--threads", type=int, default=1, help="per rank")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    parser.add_argument("--peer", metavar="COMMAND", help="another code's run, timed after ours")
    parser.add_argument("--json", type=Path, metavar="FILE")
    options = parser.parse_args()
    results = measure_run(options) if options.parameters else measure_start(options)
    for name, value in results.items():
        print(f"{name:<42}{value:>12.4g}")
    if options.json:
        options.json.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
