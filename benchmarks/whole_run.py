"""The speed and the peak memory of a whole run, and the time that one takes to start."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median

from benchmarks.launching import SMALL_RUN, Results, idle_bytes, run, stepping_seconds
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters

_TREE_HOOKS = ("TreeBuilder", "HaloAssociations", "HaloCleaning")


def measure_run(
    parameters: Path, settings: Sequence[str], ranks: int, threads: int, keep: Path
) -> Results:
    """Rates, time per phase and memory of the user's run, with the kernels already compiled."""
    box = plan_run(read_parameters(parameters, settings)).physics.box
    idle = idle_bytes(ranks, threads)
    summary = run(parameters, settings, ranks, threads, keep=keep)
    phases, wall = summary["phase_seconds"], summary["wall"]
    hooks = sum(seconds for name, seconds in phases.items() if not name.islower())
    return {
        "wall time, s": wall,
        "steps": summary["steps"],
        "particle-updates/s": summary["updates"] / wall,
        "the same in the stepper alone": summary["updates"] / stepping_seconds(summary),
        "updates per particle": summary["updates"] / box.particle_count,
        "pairs per update": summary["pairs"] / summary["updates"],
        "pairs/s per rank, in that phase": summary["pairs"] / phases["pairs"] / ranks,
        "share in analysis and writing": hooks / wall,
        "share in tree work": sum(phases.get(name, 0) for name in _TREE_HOOKS) / wall,
        "peak bytes per particle above idle": (sum(summary["peak_bytes"]) - idle)
        / box.particle_count,
        "peak MB of the largest rank": max(summary["peak_bytes"]) / 1e6,
        "MB on disk": summary["disk_bytes"] / 1e6,
        **{f"{name}, s": seconds for name, seconds in phases.items()},
        "start-up, report and exit, s": wall - summary["seconds"],
    }


def measure_subhalos(
    parameters: Path, settings: Sequence[str], ranks: int, threads: int, repeats: int
) -> Results:
    """What subhalos add to a run: by their own clock, and by runs with and without them in turn."""
    particles = plan_run(read_parameters(parameters, settings)).physics.box.particle_count
    run(SMALL_RUN, ["subhalos.enabled=true"], ranks, threads)  # compiles
    turns = [
        [
            run(parameters, [*settings, f"subhalos.enabled={on}"], ranks, threads)
            for on in ("false", "true")
        ]
        for _ in range(repeats)
    ]
    own = median(on["phase_seconds"]["SubhaloTrees"] / off["wall"] for off, on in turns)
    more = median(sum(on["peak_bytes"]) - sum(off["peak_bytes"]) for off, on in turns)
    return {
        "wall time without, s": median(off["wall"] for off, _ in turns),
        "wall time with over without": median(on["wall"] / off["wall"] for off, on in turns),
        "their hook's time over the run without": own,
        "more bytes per particle": more / particles,
    }


def measure_start(ranks: int, threads: int) -> Results:
    """The best of five times from launch to a first step's end, and to exit, for 512 particles."""
    run(SMALL_RUN, [], ranks, threads)
    results = {}
    for name, settings in (("", ["lightcone=[]"]), (" with a light cone", [])):
        runs = [run(SMALL_RUN, settings, ranks, threads) for _ in range(5)]
        results[f"first step{name}, s"] = min(summary["first_step"] for summary in runs)
        results[f"exit{name}, s"] = min(summary["wall"] for summary in runs)
    return results
